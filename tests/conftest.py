import os
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    """The real measurements, which belong to others and so lie beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        reason = "the folder ../shared, with the real measurements, is absent"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def work_tasks(shared):
    """The tasks of ``../shared/check-work``, as (group, function) by name."""
    with warnings.catch_warnings():
        # The script imports its helpers by a method that Python has deprecated.
        warnings.simplefilter("ignore", DeprecationWarning)
        return dict(runpy.run_path(str(shared / "check-work"))["TASKS"])
