"""All that any release offered is still there: names, arguments, commands, flags and job keys.

Names, commands and flags are recorded by ``python -m tests.interface``. The job keys of a release
are those in tests/stored/jobs-VERSION/, where each file's name starts with its command.
"""

import argparse
import json
import re
import shutil

import numpy as np
import pytest

import thzstack as ts
from tests import interface
from tests.conftest import ROOT
from tests.helpers import write_scan
from thzstack.cli import main

RECORDS = sorted(interface.STORED.glob("interface-*.json"))
JOBS = sorted(interface.STORED.glob("jobs-*/*.toml"))


@pytest.fixture(scope="module")
def objects():
    return interface.returned_objects()


def breaks(objects, record=interface.STORED / "interface-0.1.0.json"):
    released = json.loads(record.read_text(encoding="utf-8"))
    return interface.breaks(released, interface.describe(objects))


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_names_arguments_and_flags_are_still_there(record, objects):
    found = breaks(objects, record)
    assert not found, "\n".join(found)


def write_inputs(tmp_path):
    """The files that the stored jobs name."""
    slab = ts.Stack([ts.Layer("slab", 400, ts.Unknown())])
    scan = ts.simulate(slab, ts.Drude(10, 0.2, background=9), noise=1e-4)
    write_scan(tmp_path, scan)
    (tmp_path / "glass.csv").write_text("frequency,n\n0.01,2\n30,2.1\n")
    np.savez(
        tmp_path / "matrices.npz",
        sample=np.column_stack([scan.sample.time, scan.sample.field]),
        glass=np.linspace([0.01, 2, 0], [30, 2.1, 0.1], 20),
    )
    gigahertz = np.linspace(500, 750, 26)  # through 400 um of an index of 3
    np.savetxt(tmp_path / "sweep.txt", np.c_[gigahertz, np.full(26, -2.5), -0.96 * gigahertz])
    mirror = ts.Reflection(10, "p", mirror=True)
    reflected = ts.simulate(ts.Stack(back=ts.Unknown()), 3, geometry=mirror, noise=1e-4)
    ts.write_dotthz(tmp_path / "mirror.thz", reflected, name="wafer")


@pytest.mark.parametrize("job", JOBS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_jobs_with_every_key_still_run(job, tmp_path, capsys):
    """An unknown key is an error, so a job that runs has lost none."""
    write_inputs(tmp_path)
    command = job.stem.partition("-")[0]
    assert main([command, shutil.copy(job, tmp_path)]) == 0, capsys.readouterr().err


def test_each_documented_key_is_in_a_stored_job():
    page = (ROOT / "docs/job-file.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\|([^|]*\|[^|]*)\|", page.split("\n## Keys")[1].split("\n## ")[0])
    documented = set(re.findall(r"`\[*(\w+)\]*`", " ".join(rows)))
    text = "\n".join(job.read_text(encoding="utf-8") for job in JOBS)
    assert len(documented) > 40
    assert documented <= set(re.findall(r"(\w+)(?: =|\])", text))


def test_a_lost_name_or_member_is_found(objects, monkeypatch):
    monkeypatch.setattr(ts, "__all__", [name for name in ts.__all__ if name != "tinkham"])
    monkeypatch.delattr(ts.Stack, "replace")
    monkeypatch.delattr(ts.Stack, "__mul__")
    monkeypatch.delattr(type(objects["fit_dispersion()"]), "plot")
    assert set(breaks(objects)) >= {
        "thzstack.tinkham: it is gone",
        "thzstack.Stack.replace: it is gone",
        "thzstack.Stack.__mul__: it is gone",
        "returned fit_dispersion().plot: it is gone",
    }


def test_a_new_abstract_method_is_found(objects, monkeypatch):
    monkeypatch.setattr(ts.Fitter, "__abstractmethods__", frozenset({"solve", "_prepare"}))
    assert "thzstack.Fitter: _prepare is now abstract" in breaks(objects)


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (lambda path, measurement, *, name="Measurement": 0, None),
        (lambda path, measurement, name="Measurement", extra=None: 0, None),
        (lambda path, measurement: 0, "the argument name is gone"),
        (lambda measurement, path, *, name="Measurement": 0, "path is no longer argument 1"),
        (lambda path, *, measurement, name="Measurement": 0, "measurement is no longer argument"),
        (lambda path, /, measurement, *, name="Measurement": 0, "no longer be passed by name"),
        (lambda path, measurement, *, name="Scan": 0, "the default of name was 'Measurement'"),
        (lambda path, measurement, *, name: 0, "name is now required"),
        (lambda path, measurement, *, name="Measurement", extra: 0, "extra is new and required"),
    ],
)
def test_a_changed_argument_is_found_and_an_added_one_is_not(
    objects, monkeypatch, function, problem
):
    monkeypatch.setattr(ts, "write_dotthz", function)
    found = " ".join(line for line in breaks(objects) if "write_dotthz" in line)
    assert problem in found if problem else not found


def test_a_lost_or_changed_flag_is_found(objects, monkeypatch):
    add_argument = argparse._ActionsContainer.add_argument
    changes = {
        "--band": {"nargs": 3},
        "--fitter": {"choices": ["newton"]},
        "-o": {"required": True},
    }

    def altered(container, *flags, **keywords):
        flags = [flag.replace("--step", "--stride") for flag in flags]
        return add_argument(container, *flags, **keywords | changes.get(flags[0], {}))

    monkeypatch.setattr(argparse._ActionsContainer, "add_argument", altered)
    assert set(breaks(objects)) >= {
        "$ thzstack extract --step: it is gone",
        "$ thzstack extract --band: 'takes' was 2 and is 3",
        "$ thzstack extract --fitter: population has left its choices",
        "$ thzstack extract: --output is now required",
    }
