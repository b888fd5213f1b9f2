"""Messages on the command line name commands, flags and job keys."""

from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_commands import SLAB_FILES, run  # noqa: F401
from thzstack.cli.wording import reworded

# ruff: noqa: F811


def test_flags_without_a_job_and_keys_with_one(run):
    time, field = np.loadtxt("sample.txt").T
    np.savetxt("time_unit.txt", np.c_[1000 * time, field])
    error = run("extract reference.txt time_unit.txt -d 500", 2).err
    assert "time_unit.txt" in error
    assert "Set --time-unit to" in error
    assert "Set --time-unit to" in run("inspect time_unit.txt").out
    Path("job.toml").write_text('layer = [{thickness = 500, index = "unknown"}]')
    assert "Set time_unit to" in run("extract job.toml reference.txt time_unit.txt", 2).err


def test_commands_stand_for_functions(run):
    time, field = np.loadtxt("sample.txt").T
    np.savez("image.npz", time=time, field=np.ones((2, 3, 1)) * field)
    assert "(`thzstack series`)" in run("extract reference.txt image.npz -d 500", 2).err
    run(f"extract {SLAB_FILES} --fitter newton -o saved.json")
    assert "Give it to `thzstack fit` or" in run("extract saved.json", 2).err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("check it or run find_thickness.", "check it or run `thzstack thickness`."),
        ('set time_unit = "mm"; if', "set --time-unit mm; if"),
        ("backwards (reverse_time = true), or", "backwards (--reverse-time), or"),
        (
            "Choose one with column, or give column a",
            "Choose one with --column, or give --column a",
        ),
        ("or set time_column and column.", "or set --time-column and --column."),
        ("reference_layer (reference= in Python), or", "reference_layer, or"),
        ("or give coordinates='T' to", "or give [series] coordinates = 'T' to"),
        ("with coordinates=['x', 'y'], or", "with [series] coordinates = ['x', 'y'], or"),
        ("as in Unknown(name='film'), for", 'as in unknown = "film", for'),
        ("use fit_thicknesses, or `thzstack gauge`.", None),
        ("no times go with column 2. In a/read_series, key 'time_unit', my_fit_model", None),
    ],
)
def test_phrases(message, expected):
    assert reworded(message, has_job=False) == (expected or message)
