"""Each button under a warning is offered for a real warning, and mends what it is about."""

import re

import numpy as np
import pytest

import thzstack as ts
from tests.app.scans import (
    both_in_one_file,
    dotthz_with_baseline,
    files_of,
    plate,
    pump_map_files,
)
from tests.app.tools import SCAN, SLAB_JOB, TRACES, layer_of, order_of, preview, text_file
from thzstack.app.entries import MediumEntry
from thzstack.app.remedies import mirror_remedies, remedies_of
from thzstack.app.studies import run_study
from thzstack.app.wording import in_page_words, without_job_places

HALF_SPACE_JOB = SLAB_JOB.partition("[[")[0] + '[back]\nindex = "unknown"\n[geometry]\n'
# A key, a function, a flag, or a key with its value.
NOT_ON_THE_PAGE = re.compile(r"\b[a-z]+_[a-z]+\b|--[a-z]|\b[a-z]+ = (true|false|\")|\w\(\)|\[\w+\]")


def extracted(tab):
    return run_study("extract", order_of(tab), lambda *_: None)


def median_n(tab):
    return np.median(extracted(tab).result.n)


def buttons(tab, warning):
    return {each.label: each for each in remedies_of(warning, tab.form, preview(tab).traces)}


def press(tab, code, label, warnings=None):
    """Press a button under the warning of this code, by default one of the Result tab's."""
    warning = next(each for each in warnings or extracted(tab).warnings if each.code == code)
    assert not NOT_ON_THE_PAGE.search(in_page_words(tab.uploads.without_folders(warning)))
    # The text plays no part.
    offered = buttons(tab, ts.WarningText("", code, warning.details))
    (remedy,) = (offered[each] for each in offered if re.fullmatch(label, each))
    remedy.change(tab.form)


def drop_plate(tab, files, thickness="500"):
    tab.drop(files)
    tab.form.layers[0].thickness.number = thickness


def test_the_field_for_smoothing_reaches_the_result(tab):
    drop_plate(tab, files_of(plate(2.0, 500)))
    fine = extracted(tab).result
    tab.form.texts["fit.smooth"] = "200 GHz"
    assert extracted(tab).result.index == pytest.approx(fine.smoothed(0.2).index)


def test_a_found_thickness_comes_with_its_error(tab):
    drop_plate(tab, files_of(plate(2.0, 953)), "1200")
    press(tab, "stated-thickness-off", r"Use 95[23](\.\d+)? ± [\d.]+ µm")
    assert order_of(tab).job().stack["sample"].thickness_std > 0
    assert median_n(tab) == pytest.approx(2.0, abs=0.003)


def test_a_unit(tab):
    drop_plate(tab, TRACES, "0.5")
    press(tab, "thickness-unit", "Use 0.5 mm")
    assert median_n(tab) == pytest.approx(2.0, abs=0.003)


def test_a_recorded_thickness(tab, tmp_path):
    ts.write_dotthz(tmp_path / "a.thz", ts.Measurement(SCAN.reference, SCAN.sample, thickness=500))
    drop_plate(tab, [("a.thz", (tmp_path / "a.thz").read_bytes())], "600")
    press(tab, "thickness-recorded", "Use 500 µm")
    assert order_of(tab).job().stack.thickness == 500


def test_a_gap(tab):
    sample, base = ts.Layer("sample", 300, ts.Unknown()), ts.Layer("base", 500, 3.42)
    scan = ts.simulate(ts.Stack([sample, ts.Layer("gap", 40, 1), base]), 2.0, noise=1e-4)
    drop_plate(tab, files_of(scan), "300")
    tab.form.layers.append(layer_of("base", "500", MediumEntry(text="3.42")))
    press(tab, "layer-missing", r"Add a gap of [\d.]+ µm")
    stack = order_of(tab).job().stack
    assert [layer.name for layer in stack] == ["sample", "gap", "base"]
    assert stack["gap"].thickness == pytest.approx(40, abs=3)


@pytest.mark.parametrize("in_one_file", [False, True])
def test_swap(tab, in_one_file):
    swapped = ts.Measurement(SCAN.sample, SCAN.reference)
    both = [both_in_one_file(swapped.reference, swapped.sample)]
    drop_plate(tab, both if in_one_file else files_of(swapped))
    press(tab, "files-swapped", "Swap the two traces")
    assert median_n(tab) == pytest.approx(2.0, abs=0.003)


@pytest.mark.parametrize(("sign", "ticked", "label"), [(-1, None, "Tick"), (1, True, "Untick")])
def test_reverse_time(tab, sign, ticked, label):
    traces = {"reference.txt": SCAN.reference, "sample.txt": SCAN.sample}
    drop_plate(tab, [(name, text_file(sign * x.time, x.field)) for name, x in traces.items()])
    tab.form.choices["measurement.reverse_time"] = ticked
    press(tab, "time-reversed", f"{label} Reverse time")
    assert median_n(tab) == pytest.approx(2.0, abs=0.003)


def test_differential_is_ticked(tab):
    pulse = SCAN.reference
    drop_plate(tab, [TRACES[0], ("sample.txt", text_file(pulse.time, -0.02 * pulse.field))], "5")
    tab.form.layers[0].medium.text = "3.4"
    press(tab, "looks-differential", "Tick Differential")
    assert order_of(tab).job().scan.differential


def test_differential_is_unticked(tab):
    drop_plate(tab, TRACES)
    tab.form.choices["measurement.differential"] = True
    press(tab, "not-differential", "Untick Differential")
    assert median_n(tab) == pytest.approx(2.0, abs=0.003)


def test_a_baseline(tab, tmp_path):
    drop_plate(tab, [dotthz_with_baseline(tmp_path, SCAN)])
    press(tab, "reference-not-empty", "Use Baseline as the reference", preview(tab).traces.warnings)
    assert preview(tab).traces.warnings == ()
    assert median_n(tab) == pytest.approx(2.0, abs=0.003)


def test_a_mirror(tab):
    geometry = ts.Reflection(mirror=True)
    scan = ts.simulate(ts.Stack(back=ts.Unknown()), 3.42, geometry=geometry, noise=1e-4)
    tab.drop([("job.toml", f'{HALF_SPACE_JOB}kind = "reflection"'.encode()), *files_of(scan)])
    with pytest.raises(ts.InputError, match="mirror") as refusal:
        extracted(tab)
    assert "choose A mirror" in in_page_words(str(refusal.value))
    (remedy,) = mirror_remedies(tab.form)
    remedy.change(tab.form)
    assert median_n(tab) == pytest.approx(3.42, abs=0.02)
    assert not list(mirror_remedies(tab.form))


def test_an_offset(tab):
    geometry = ts.Reflection(mirror=True, offset=-320)
    scan = ts.simulate(ts.Stack(back=ts.Unknown()), 3.42, geometry=geometry, noise=1e-4)
    job = f'{HALF_SPACE_JOB}kind = "reflection"\nmirror = true\noffset = 10'
    tab.drop([("job.toml", job.encode()), *files_of(scan)])
    press(tab, "offset-contradicted", r"Use an offset of −3(20|19)\.\d µm")
    assert median_n(tab) == pytest.approx(3.42, abs=0.02)


@pytest.mark.parametrize(("label", "sign"), [(r"Use \+1", 1), ("Use −1", -1)])
def test_a_sign(tab, label, sign):
    job = f'{HALF_SPACE_JOB}kind = "ellipsometry"\nangle = 60'
    tab.drop([("job.toml", job.encode()), *TRACES])
    press(tab, "sign-undetermined", label, [ts.WarningText("", "sign-undetermined")])
    assert order_of(tab).job().settings.geometry.sign == sign


@pytest.mark.parametrize(
    ("label", "regrids"),
    [("The pump stood still: regrid", True), ("It moved with the gate", False)],
)
def test_a_fast_transient(tab, label, regrids):
    tab.drop(pump_map_files())
    recorded = preview(tab).traces
    press(tab, "fast-transient", label, recorded.warnings)
    traces = preview(tab).traces
    assert "fast-transient" not in [warning.code for warning in traces.warnings]
    assert (traces.series.shape < recorded.series.shape) == regrids


def test_repeats_that_differ(tab):
    time, field = SCAN.sample.time, SCAN.sample.field
    tab.drop(
        [TRACES[0], *((f"run{gain}.txt", text_file(time, gain * field)) for gain in (1, 2, 3))]
    )
    tab.form.sample.is_series = False
    tab.form.layers[0].thickness.number = "500"
    press(tab, "repeats-differ", "Take them as a series")
    assert preview(tab).traces.series.shape == (3,)


def test_references_that_were_averaged(tab):
    def matrix(trace, word):
        header = ",".join(["Time (ps)", *(f"{word} {number}" for number in (1, 2, 3))])
        return text_file(trace.time, *[trace.field] * 3, header=header)

    tab.drop([("ref.csv", matrix(SCAN.reference, "scan")), ("x.csv", matrix(SCAN.sample, "spot"))])
    tab.form.sample.is_series = True
    press(tab, "references-averaged", "Tick One reference each", preview(tab).traces.warnings)
    assert preview(tab).traces.references.shape == (3,)


@pytest.mark.parametrize(
    ("code", "details", "study"),
    [
        ("ripple", {"thickness_suspected": True}, "thickness"),
        ("echo-mismatch", {"thickness_suspected": True}, "thickness"),
        ("ripple", {"thickness_suspected": False}, None),
        ("branch-in-doubt", {}, "branches"),
        ("turns-undecided", {}, "branches"),
        ("branch-jump", {}, "branches"),
        ("no-thickness", {}, "dispersion"),
    ],
)
def test_a_tab_is_offered_by_code(tab, code, details, study):
    offered = buttons(tab, ts.WarningText("Run find_thickness.", code, details))
    assert [remedy.study for remedy in offered.values()] == ([study] if study else [])


@pytest.mark.parametrize(
    "code",
    [
        "offset-contradicted",
        "thickness-unit",
        "thickness-recorded",
        "stated-thickness-off",
        "layer-missing",
    ],
)
def test_a_warning_without_details_gets_no_button(tab, code):
    text = "Layer 'sample' is 532 ± 8 um: write '0.5 mm', about 40 um, an offset of 3."
    assert buttons(tab, ts.WarningText(text, code)) == {}


def test_a_message_names_a_tab_and_leaves_a_files_name_alone():
    text = "Check it or run find_thickness. See fit_model.csv."
    assert in_page_words(text) == "Check it or open the Thickness tab. See fit_model.csv."


@pytest.mark.parametrize(
    "job",
    [
        SLAB_JOB.replace('"unknown"', "2"),
        SLAB_JOB + '[[layer]]\nthickness = 5\nindex = "unknown"\nunknown = "other"',
        SLAB_JOB + "[fit]\nband = [1, 500]",
        SLAB_JOB + '[geometry]\nkind = "ellipsometry"',
        SLAB_JOB + "[instrument]\nconvergence_std = 1",
    ],
)
def test_an_error_names_no_key_and_no_flag(tab, job):
    tab.drop([("job.toml", job.encode()), *TRACES])
    with pytest.raises(ts.InputError) as refusal:
        extracted(tab)
    assert not NOT_ON_THE_PAGE.search(in_page_words(without_job_places(refusal.value)))


def test_a_question_about_a_file_names_its_menu(tab):
    tab.drop([TRACES[0], ("sample.txt", text_file(1000 * SCAN.sample.time, SCAN.sample.field))])
    words = in_page_words(tab.uploads.without_folders(preview(tab).traces.problems[0]))
    assert "Time unit" in words
    assert not NOT_ON_THE_PAGE.search(words)
