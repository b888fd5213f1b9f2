"""Following the advice of a warning that names a setting removes that warning."""

import pytest

import thzstack as ts
from tests.checks.advice import CASES, analyses, readers, texts
from thzstack.cli import main
from thzstack.traces.measurement import warnings_of

# The warnings that hold a setting's name only as a plain word, or as one of several things to
# check where the cause is not known.
NO_ADVICE_TO_SET = {
    "material-gain": {"sign"},
    "not-a-material": {"sign", "offset"},
    "nothing-valid": {"band"},
    "scans-extended": {"span"},
    "short-column": {"column"},
}


def warnings_from(outcome):
    return warnings_of(outcome) if isinstance(outcome, ts.Measurement) else outcome.warnings


def lacking_cases(settings_by_code):
    """By code, the settings that its warnings name and that need a case.

    A code needs one at least, and one for each name that cannot be a plain word.
    """
    lacking = {}
    for code, settings in settings_by_code.items():
        followed = " ".join(case.words for case in CASES if case.code == code)
        needed = {name for name in settings if "_" in name or not followed}
        if missing := {name for name in needed if name not in followed}:
            lacking[code] = missing
    return lacking


@pytest.mark.filterwarnings("ignore::thzstack.ThzstackWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.attempt.__name__)
def test_following_the_advice_removes_the_warning(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mistaken = warnings_from(case.attempt(False))
    assert any(case.words in warning for warning in mistaken if warning.code == case.code), mistaken
    left = warnings_from(case.attempt(True))
    # An assumed drift is large against a thin layer, whatever else is done.
    assert {warning.code for warning in left} <= {"assumed-doubt"} - {case.code}, left


def test_each_warning_that_names_a_setting_has_a_case():
    assert lacking_cases(texts.settings_by_code(texts.package_sources())) == NO_ADVICE_TO_SET


def test_new_advice_without_a_case_is_found():
    source = """
REMEDY = "Widen the window."

@check("lid-open", Lid, text=lambda details: "The lid is open. " + REMEDY)
def open_lid(lid): ...

def read():
    text = "Set time_unit, or use a gauge."
    return WarningText(text, "ripple"), WarningText("Close the lid.", "draught")
"""
    lacking = lacking_cases(texts.settings_by_code([source]))
    assert lacking == {"lid-open": {"window"}, "ripple": {"time_unit"}}


def test_a_command_does_not_print_a_readers_warning_that_the_job_answers(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    path, _ = readers.plate_as_reference()
    job = f"""
measurement = {{ file = "{path}" }}
fit = {{ band = [0.4, 2], fitter = "newton" }}
layer = [{{ name = "slab", thickness = 500, index = "unknown" }}]
"""
    remedy = 'reference_layer = [{ name = "plate", thickness = 300, index = 1.5 }]'
    for follows in False, True:
        (tmp_path / "job.toml").write_text(job + remedy * follows)
        assert main(["extract", "job.toml"]) == 0
        assert ("not the empty beam" in capsys.readouterr().err) != follows


def test_another_piece_in_the_reference_is_not_called_a_gap():
    with pytest.warns(ts.ThzstackWarning):
        result = analyses.allow_for_another_piece(False)
    assert {warning.code for warning in result.warnings} == {"echo-mismatch"}
