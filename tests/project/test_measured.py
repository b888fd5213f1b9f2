"""The shared tasks on fits of measured data, each with a known answer."""

import re

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.helpers import quietly

SCRIPT = ROOT.parent / "shared/check-work"
SOURCE = SCRIPT.read_text(encoding="utf-8") if SCRIPT.exists() else ""
TASKS = re.findall(r'@task\("measured"\)\ndef (\w+)', SOURCE)


def test_no_task_is_left_out(work_tasks):
    assert [name for name, (group, _) in work_tasks.items() if group == "measured"] == TASKS
    assert TASKS


@pytest.mark.parametrize("name", TASKS)
def test_task_holds(work_tasks, name):
    figure, holds = quietly(work_tasks[name][1], np.random.default_rng(0))
    assert holds, figure
