"""The shared tasks, each done through the public interface and with a known answer."""

import re
import runpy

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.helpers import quietly

GROUPS = ("models", "files", "habits", "reflection")
SCRIPT = ROOT.parent / "shared/check-tasks"
SOURCE = SCRIPT.read_text(encoding="utf-8") if SCRIPT.exists() else ""
TASKS = re.findall(rf'@task\("(?:{"|".join(GROUPS)})"\)\ndef (\w+)', SOURCE)


@pytest.fixture(scope="module")
def tasks(shared):
    return runpy.run_path(str(shared / "check-tasks"))["TASKS"]


def test_the_tasks_are_there(tasks):
    assert {tasks[name][0] for name in TASKS} == set(GROUPS)
    assert [name for name, (group, _) in tasks.items() if group in GROUPS] == TASKS


@pytest.mark.parametrize("name", TASKS)
def test_task_holds(tasks, name):
    figure, holds = quietly(tasks[name][1], np.random.default_rng(0))
    assert holds, figure
