"""What becomes of dropped files, and what the page then shows."""

import copy
import io

import h5py
import numpy as np
import pytest

import thzstack as ts
from tests.app.tools import (
    REFERENCE,
    SAMPLE,
    SCAN,
    SLAB_JOB,
    TABLE,
    TRACES,
    order_of,
    preview,
    text_file,
)
from thzstack.app.demo import demo_files
from thzstack.app.entries import LayerEntry, MediumEntry
from thzstack.app.preview import preview_of

TIME, AIR, SLAB = SCAN.reference.time, SCAN.reference.field, SCAN.sample.field


def files_of(tab):
    return [entry.files for entry in tab.form.traces.values()]


@pytest.mark.parametrize(
    ("drops", "placed"),
    [
        ([["wafer.txt", "air.txt"]], ["air.txt", "wafer.txt"]),
        ([["sample.txt", "b.txt"]], ["b.txt", "sample.txt"]),
        ([["a.txt", "b.txt"]], ["a.txt", "b.txt"]),
        ([["sample.txt"], ["a.txt"]], ["a.txt", "sample.txt"]),
        ([["a.txt", "b.txt"], ["c.txt"]], ["a.txt", "c.txt"]),
        ([["a.txt", "b.txt"], ["ref2.txt"]], ["ref2.txt", "b.txt"]),
        ([["a.txt", "b.txt"], ["b.txt"]], ["a.txt", "b.txt"]),
        ([["scan.txt"], ["scan.txt"]], ["scan.txt", "scan (2).txt"]),
        ([["ref1.txt", "ref2.txt", "x.txt", "y.txt"]], ["ref1.txt", "x.txt"]),
    ],
)
def test_each_file_finds_its_role(tab, drops, placed):
    for names in drops:
        tab.drop([(name, SAMPLE) for name in names])
    assert files_of(tab) == [[name] for name in placed]


def test_one_trace_shows_before_the_other_comes(tab):
    tab.drop(TRACES[:1])
    traces = preview(tab).traces
    assert (list(traces.by_role), traces.scan, traces.problems) == (["reference"], None, [])
    assert f"{TIME.size} points" in traces.descriptions["reference.txt"]


def test_one_file_may_hold_both(tab):
    tab.drop([("both.csv", text_file(TIME, SLAB, AIR, header="Time (ps),Sample,Reference"))])
    assert preview(tab).traces.scan.delay == pytest.approx(SCAN.delay)


def test_numpy_arrays_are_no_archive(tab):
    np.savez(content := io.BytesIO(), time=TIME, reference=AIR, sample=SLAB)
    tab.drop([("both.npz", content.getvalue())])
    assert preview(tab).traces.scan.delay == pytest.approx(SCAN.delay)


def test_columns_that_do_not_say_what_they_are_get_a_menu(tab):
    tab.drop([("run.csv", text_file(TIME, SLAB, AIR, header="Time (ps),Monday,Tuesday"))])
    traces = preview(tab).traces
    assert traces.scan is None
    assert list(traces.candidates) == ["Monday", "Tuesday"]
    assert traces.menus["sample"] == {"column": [(2, "2 'Monday'"), (3, "3 'Tuesday'")]}
    tab.form.traces["reference"].column, tab.form.traces["sample"].column = 3, 2
    assert preview(tab).traces.scan.delay == pytest.approx(SCAN.delay)


def test_several_measurements_get_a_menu(tab, tmp_path):
    ts.write_dotthz(tmp_path / "two.thz", SCAN, name="first")
    with h5py.File(tmp_path / "two.thz", "a") as file:
        file.copy("first", "second")
    tab.drop([("two.thz", (tmp_path / "two.thz").read_bytes())])
    traces = preview(tab).traces
    assert [name for name, _ in traces.menus["sample"]["name"]] == ["first", "second"]
    assert (traces.scan, traces.pair_names) == (None, {"first", "second"})


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("photo.png", b"\x89PNG\r\n\x1a\n\0\0\0", "is a binary file"),
        ("sample.txt", b"", "empty"),
        ("notes.txt", b"Remember the purge.", "numbers"),
        ("n.csv", TABLE, "not a trace"),
        ("job.toml", b"[[layer]]\nindex = unknown", "not valid TOML"),
        ("job.toml", b"layer = 3", "double brackets"),
        ("job.toml", b"fit = 3", "heading"),
        ("job.toml", b"[parameters]\nfree = [3]", "list names"),
        ("job.zip", b"PK\x03\x04 and no more", "damaged"),
        ("bench.toml", b"[instrument]\ndelay_std = 5", "such as 0.005"),
    ],
)
def test_a_wrong_file_gets_a_message_and_changes_nothing(tab, name, content, cause):
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    before = copy.deepcopy(tab.form)
    tab.drop([(name, content)])
    (problem,) = map(tab.uploads.without_folders, tab.news.problems)
    assert problem.startswith(name)
    assert cause in problem
    assert tab.form == before
    assert preview(tab).traces.scan.delay == pytest.approx(SCAN.delay)


def test_an_instrument_fills_its_fields(tab, tmp_path):
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    for name, delay in ("bench.toml", 0.002), ("bench.json", 0.003):
        bench = ts.Instrument(delay_std=delay, gain_std=0, convergence=11)
        bench.save(tmp_path / name)
        tab.drop([(name, (tmp_path / name).read_bytes())])
        assert order_of(tab).job().settings.instrument == bench


def test_a_layer_that_waits_for_a_table_takes_it_and_no_trace(tab):
    tab.form.layers.append(LayerEntry(medium=MediumEntry("table")))
    tab.drop([*TRACES, ("glass.txt", b"0.1 1.95\n1 1.96\n4 1.99\n")])
    assert (tab.form.layers[1].medium.text, tab.news.problems) == ("glass.txt", ())
    assert files_of(tab) == [["reference.txt"], ["sample.txt"]]


def test_a_job_with_no_traces_keeps_those_that_are_there(tab):
    tab.drop([("a.txt", REFERENCE), ("b.txt", SAMPLE)])
    tab.form.ranges["measurement.window"] = ["0", "15"]
    tab.drop([("stack.toml", b'[[layer]]\nthickness = "0.5mm"\nindex = "unknown"')])
    job = order_of(tab).job()
    assert (job.stack.thickness, round(job.scan.sample.time[-1])) == (500, 15)


def test_a_trace_may_stand_in_for_one_that_a_job_lacks(tab):
    tab.drop([("job.toml", SLAB_JOB.encode()), TRACES[0], ("today.txt", SAMPLE)])
    assert files_of(tab) == [["reference.txt"], ["today.txt"]]
    assert tab.news.notes == (
        "job.toml was opened.",
        "today.txt is the sample, in place of the job's sample.txt.",
    )


def test_the_chain_follows_the_layers_and_no_file_is_read_again(tab):
    tab.drop(demo_files())
    first = preview(tab)
    assert (first.chain, first.band) == ("M01·T1·T12·T2·M23·T3·T34", (0.2, 2.2))
    assert first.automatic.band[1] > 2.2
    tab.form.layers[0].thickness.unit = "um"
    second = preview_of(tab.form, tab.uploads.files, first.traces)
    assert second.chain.startswith("T01·")
    assert second.traces is first.traces


def test_each_mistake_is_told_in_its_own_place(tab):
    tab.drop(demo_files())
    tab.form.ranges["fit.band"][1] = "500"
    assert "Nyquist" in preview(tab).setting_problems[0]
    tab.form.layers[1].thickness.number = "thin"
    shown = preview(tab)
    assert shown.stack_problems[0].startswith("Layer 2: Cannot read 'thin um'")
    assert (shown.chain, shown.traces.problems) == ("", [])
    assert shown.traces.scan is not None
