"""The shared tasks on fits of measured data, each with a known answer."""

import re
import runpy
import warnings

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.helpers import quietly

SCRIPT = ROOT.parent / "shared/check-work"
SOURCE = SCRIPT.read_text(encoding="utf-8") if SCRIPT.exists() else ""
TASKS = re.findall(r'@task\("measured"\)\ndef (\w+)', SOURCE)


@pytest.fixture(scope="module")
def tasks(shared):
    with warnings.catch_warnings():
        # The script imports its helpers by a method that Python has deprecated.
        warnings.simplefilter("ignore", DeprecationWarning)
        return dict(runpy.run_path(str(shared / "check-work"))["TASKS"])


def test_no_task_is_left_out(tasks):
    assert [name for name, (group, _) in tasks.items() if group == "measured"] == TASKS
    assert TASKS


@pytest.mark.parametrize("name", TASKS)
def test_task_holds(tasks, name):
    figure, holds = quietly(tasks[name][1], np.random.default_rng(0))
    assert holds, figure
