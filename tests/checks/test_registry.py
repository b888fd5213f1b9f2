"""One registry holds every check, and every warning is made from its details."""

import ast
import importlib
import pickle
import pkgutil

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import BAND, NEWTON, SLAB, changed, quietly
from thzstack import checks
from thzstack.checks.check import Check, Finding, check
from thzstack.checks.registry import CHECKS

WAFER = oracle.WAFER.scan(after=35, noise=1e-4)


def codes(result):
    return [warning.code for warning in result.warnings]


def test_every_check_is_in_the_registry_once():
    modules = [
        importlib.import_module(f"thzstack.checks.{module.name}")
        for module in pkgutil.iter_modules(checks.__path__)
    ]
    defined = {item for module in modules for item in vars(module).values() if type(item) is Check}
    assert defined == set(CHECKS)
    assert len(CHECKS) == len(defined)


def test_a_check_explains_only_codes_that_exist():
    known = {entry.code for entry in CHECKS}
    assert all(entry.explains <= known for entry in CHECKS if isinstance(entry.explains, frozenset))


def test_the_analyses_word_no_warning_outside_the_registry():
    folders = ("uncertainty", "inversion", "regression")
    calls = [
        f"{path.name}:{node.lineno}"
        for folder in folders
        for path in ROOT.glob(f"thzstack/{folder}/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "WarningText"
    ]
    assert calls == []


def test_a_check_is_given_its_level_and_words_its_details():
    @check("too-warm", float, level=300, text="It is {kelvin:g} K at {frequencies}.")
    def too_warm(kelvin, level):
        if kelvin > level:
            yield Finding(0, {"kelvin": kelvin, "points": 1, "low": 0.5, "high": 0.5})

    assert too_warm.findings(290.0) == []
    (finding,) = too_warm.findings(310.0)
    warning = too_warm.warning(finding.details)
    assert (warning, warning.code) == ("It is 310 K at 0.5 THz.", "too-warm")


@pytest.mark.parametrize(
    ("scan", "thickness"),
    [
        (WAFER, 700),
        (WAFER, 0.5),
        (WAFER, 540),
        (ts.Measurement(WAFER.sample, WAFER.reference), 500),
        (WAFER.cropped((15, 26)), 500),
    ],
)
def test_saved_details_give_the_same_text_again(scan, thickness, tmp_path):
    stack = SLAB.replace("slab", thickness=thickness)
    result = quietly(ts.extract, scan, stack, BAND, fitter=NEWTON)
    result.save(tmp_path / "result.json")
    assert result.warnings
    for copy in (ts.Result.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        for warning, original in zip(copy.warnings, result.warnings, strict=True):
            assert warning.details == original.details
            texts = []
            for entry in (entry for entry in CHECKS if entry.code == warning.code):
                try:
                    texts.append(entry.warning(warning.details))
                except (KeyError, ValueError):  # another entry of that code, with other details
                    continue
            assert original in texts


def test_a_raised_warning_and_a_series_flag_have_details(tmp_path):
    swapped = ts.Measurement(WAFER.sample, WAFER.reference)
    with pytest.warns(ts.ThzstackWarning) as caught:
        ts.extract(swapped, SLAB, BAND, fitter=NEWTON)
    advance = caught[0].message.details["advance"]
    assert advance == pytest.approx(2.42 * 500 / oracle.C, rel=0.02)

    series = ts.Series(swapped.sample.time, [swapped.sample.field] * 2)
    quietly(ts.extract_series, swapped.reference, series, SLAB, BAND).save(tmp_path / "series.h5")
    saved = ts.SeriesResult.load(tmp_path / "series.h5")
    assert saved.flags[1,].details["advance"] == pytest.approx(advance)
    assert saved.warnings[0].details["traces"] == 2
    with pytest.raises(TypeError):
        saved.warnings[0].details["traces"] = 0


@pytest.mark.parametrize("route", ["extract", "fit_model"])
def test_a_reference_piece_within_its_stated_uncertainty_is_not_time_running_backwards(route):
    """A piece that is 5 um thicker delays the reference by 40 fs."""
    scan = oracle.Sample([(1, 1.5), (500, 3.42)]).scan(after=8, noise=1e-4)
    scan = changed(scan, time=lambda time: time + 0.04, sides=["reference"])

    def codes_with(mismatch_std):
        base = ts.Layer("base", 500, 3.42, mismatch_std=mismatch_std)
        if route == "extract":
            stack = ts.Stack([ts.Layer("film", 1, ts.Unknown()), base])
            return codes(quietly(ts.extract, scan, stack, BAND, fitter=NEWTON))
        stack, bare = ts.Stack([ts.Layer("film", 1, 1.5), base]), ts.Stack([base])
        return codes(quietly(ts.fit_model, scan, stack, "film.k", BAND, reference=bare))

    early = {"time-reversed", "files-swapped"}
    assert early & set(codes_with(0))
    assert not early & set(codes_with(5))


def test_a_misreading_hides_the_warnings_that_follow_from_it():
    inverted = changed(WAFER, field=np.negative, sides=["sample"])
    result = quietly(ts.extract, inverted, SLAB, BAND, fitter=NEWTON)
    assert codes(result) == ["upside-down"]
    assert not result.valid.any()
