"""A series on disk, and a result that goes to disk, equal those in memory."""

import errno
import multiprocessing
import os
import shutil
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest

import thzstack as ts
from tests.helpers import BAND, SLAB, lower_the_limits, quietly
from tests.studies.test_series import PULSE, REFERENCE, STEP, Resonant, fit, raster
from thzstack.batch import mapping
from thzstack.cli import main
from thzstack.files.formats.saved_hdf5 import RowWriter
from thzstack.studies import series as extraction

ARRAYS = ("index", "n_std", "k_std", "n_total_std", "k_total_std", "cost", "absorption_limit")


@pytest.fixture(scope="module")
def image():
    whole = raster()
    fields = whole.fields.copy()
    fields[0, 1, 7], fields[2, 2], fields[3, 0] = np.nan, 0, 0
    return ts.Series(whole.time, fields, {"x": range(4), "y": range(6)})


@pytest.fixture(scope="module")
def usual(image):
    return fit(image)


def write_raster(fields):
    with h5py.File("big.thz", "w") as file:
        file.update({"a/ds1": PULSE.time, "a/ds2": fields, "a/ds3": REFERENCE.field})
        file["a"].attrs["dsDescription"] = "Time,Sample,Reference"
    return ts.read_series("big.thz", column="Sample")


@pytest.fixture
def series(image, usual, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lower_the_limits(monkeypatch)
    series = write_raster(image.fields)
    assert not isinstance(series.fields, np.ndarray)
    return series


def assert_equal(result, usual):
    np.testing.assert_array_equal(result.valid, usual.valid)
    np.testing.assert_array_equal(np.isnan(result.n), np.isnan(usual.n))
    for name in ARRAYS:
        ours, theirs = (getattr(x, name)[usual.valid] for x in (result, usual))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)
    assert len(result.flags) == len(usual.flags) > 3
    assert [(x, flag, flag.code) for x, flag in result.flags.items()] == [
        (x, flag, flag.code) for x, flag in usual.flags.items()
    ]
    assert result.warnings == usual.warnings


def after_chunks(monkeypatch, count, act):
    """Calls ``act`` as the chunk after so many is fitted. Gives the sizes of those fitted."""
    sizes, solve_chunk = [], extraction.solve_chunk

    def solving(*arguments):
        sizes.append(len(arguments[-1].fields))
        if len(sizes) == count + 1:
            act()
        return solve_chunk(*arguments)

    monkeypatch.setattr(extraction, "solve_chunk", solving)
    monkeypatch.setattr("thzstack.batch.parallel.usable_cores", lambda: 1)
    return sizes


def test_streaming_chunks_and_workers_change_nothing(series, usual, monkeypatch):
    monkeypatch.setattr(mapping, "_LISTED_CHUNKS", 2)
    assert_equal(fit(series), usual)
    for chunk in (1, 5, None):
        assert_equal(fit(series, chunk=chunk, output="out.h5"), usual)
    with ThreadPoolExecutor(3) as threads:
        assert_equal(fit(series, chunk=2, executor=threads, output="out.h5"), usual)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        assert_equal(fit(series, chunk=7, executor=processes, output="out.h5"), usual)


def test_the_output_is_an_ordinary_saved_result(series, usual, monkeypatch):
    result = fit(series, chunk=5, output="out.h5")
    assert not result.n.flags.writeable
    assert [x in result.flags for x in ((2, 2), (1, 1), (9, 9), (2,), "x")] == [True] + [False] * 4
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["n"][()] + 1j * file["k"][()], result.index)
    monkeypatch.setattr("thzstack.results.series._SAVED_VALUES", 100)
    result.save("out.h5")  # over the very file that it is mapped from
    result.save("parts.csv")
    monkeypatch.setattr("thzstack.results.series._SAVED_VALUES", 10**6)
    result.save("whole.csv")
    assert Path("parts.csv").read_text() == Path("whole.csv").read_text()
    monkeypatch.setattr("thzstack.limits.LARGE_RESULT_BYTES", 10**9)
    assert ts.SeriesResult.load("out.h5") == result
    assert_equal(ts.SeriesResult.load("out.h5"), usual)


def test_references_on_disk_and_a_users_own_material(series, image):
    stack = ts.Stack([ts.Layer("coat", 1, Resonant()), *SLAB.layers])
    result = fit(series, series, stack, output="out.h5")
    assert result.stack == stack
    assert_equal(result, fit(image, image, stack))


def test_thicknesses_of_a_series_on_disk(series):
    stacks = [ts.Stack([ts.Layer("slab", d, 2.0)]) for d in np.linspace(490, 510, 8)]
    fields = np.reshape([ts.simulate(x, None, PULSE).sample.field for x in stacks], (2, 4, -1))
    found, expected = (
        quietly(ts.fit_thicknesses, x, stacks[3], {"slab": (450, 550)}, reference_trace=REFERENCE)
        for x in (write_raster(fields), ts.Series(PULSE.time, fields))
    )
    assert np.isfinite(found.values["slab"]).all()
    np.testing.assert_array_equal(found.values["slab"], expected.values["slab"])


def test_the_command_streams_and_resumes(series, usual, monkeypatch, capsys):
    def interrupt():
        raise KeyboardInterrupt

    sizes = after_chunks(monkeypatch, 2, interrupt)
    monkeypatch.setattr(extraction, "CHUNK_VALUES", 5 * PULSE.time.size)
    monkeypatch.setattr(extraction, "MAX_SERIES_VALUES", 1)
    words = "series big.thz --column Reference --column Sample -d 500 -o out.h5 --plot out.png"
    words = [*words.split(), "--band", *map(str, BAND), "--step", str(STEP)]
    assert main(words) == 130
    assert sorted(map(str, Path().iterdir())) == ["big.thz", "out.h5.chunks"]
    assert main(words) == 0, capsys.readouterr().err
    assert sizes == [5, 5, 5, 5, 5, 4]
    assert sorted(map(str, Path().iterdir())) == ["big.thz", "out.h5", "out.png"]
    assert_equal(ts.SeriesResult.load("out.h5"), usual)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: Path("big.thz").unlink(), r"^\S*big\.thz is gone"),
        (lambda: os.truncate("big.thz", 50_000), r"^\S*big\.thz has changed"),
    ],
)
def test_an_input_lost_midway_leaves_the_old_output(series, monkeypatch, act, cause):
    Path("out.h5").write_text("old")
    after_chunks(monkeypatch, 1, act)
    with pytest.raises(ts.InputError, match=cause):
        fit(series, chunk=5, output="out.h5")
    assert Path("out.h5").read_text() == "old"
    assert not list(Path().glob(".draft*"))


def test_a_full_disk_before_the_work_and_midway(series, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        sizes, nearly_full = after_chunks(patch, 99, None), shutil.disk_usage(".")._replace(free=9)
        patch.setattr(shutil, "disk_usage", lambda _: nearly_full)
        with pytest.raises(ts.InputError, match=r"Cannot write out\.h5: it needs .* Free some"):
            fit(series, output="out.h5")
    assert not sizes
    after_chunks(monkeypatch, 2, lambda: monkeypatch.setattr(RowWriter, "_put", full))
    with pytest.raises(ts.InputError, match=r"Cannot write out\.h5: No space .* Free some"):
        fit(series, chunk=5, output="out.h5")
    assert list(map(str, Path().iterdir())) == ["big.thz"]


@pytest.mark.parametrize("room", [100, 30_000, 120_000])
def test_a_write_that_the_system_refuses(series, room):
    """At first, and only at the end. HDF5 itself must not meet it, or it fails again on exit."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(ts.InputError, match=r"Cannot write out\.h5: File too large\. Choose"):
            fit(series, output="out.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(map(str, Path().iterdir())) == ["big.thz"]


def test_a_workers_failure_is_not_blamed_on_the_output(series, monkeypatch):
    def lose():
        raise ConnectionResetError(errno.ECONNRESET, "lost")

    after_chunks(monkeypatch, 1, lose)
    with pytest.raises(ConnectionResetError):
        fit(series, chunk=5, output="out.h5")
    assert list(map(str, Path().iterdir())) == ["big.thz"]


def test_bad_outputs_are_refused(series):
    series = ts.read_series(Path("big.thz").rename("big.h5"), column="Sample")
    causes = {"big.h5": "holds the traces", "a.csv": "an .h5", 1: "an .h5", "no/a.h5": "no folder"}
    for output, cause in causes.items():
        with pytest.raises(ts.InputError, match=cause):
            fit(series, output=output)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_flags_and_numbers_take_no_memory_for_each_trace(series, image, monkeypatch):
    monkeypatch.setattr("thzstack.batch.parallel.usable_cores", lambda: 1)

    def peak(lines):
        with h5py.File("blank.h5", "w") as file:
            file["t"] = PULSE.time
            blank = file.create_dataset("E", (lines, 100, PULSE.time.size), "f4", chunks=True)
            blank[0, 0] = image.fields[1, 1]
        blanks = ts.read_series("blank.h5")
        return peak_bytes(lambda: repr(fit(blanks, chunk=200, output="out.h5")))

    few, many = peak(20), peak(200)
    assert len(ts.SeriesResult.load("out.h5").flags) == 19_999
    assert many - few < 18_000 * 20  # bytes; a trace's numbers are over 1,000 and its flag 300


@pytest.mark.parametrize("shape", [(100, 100), (10_000,)])
def test_figures_and_summaries_work_out_only_what_they_show(usual, shape):
    def spread(values):
        return np.broadcast_to(values[1, 1, :1], (*shape, 2000))

    fields = {x.alias: getattr(usual, x.name) for x in attrs.fields(ts.SeriesResult)}
    large = attrs.evolve(
        usual,
        **{name: spread(x) for name, x in fields.items() if getattr(x, "ndim", 0) == 3},
        frequency=np.linspace(*BAND, 2000),
        coordinates={name: np.arange(size) for name, size in zip("xy", shape, strict=False)},
    )
    usual.plot()  # so that matplotlib's own start is not counted
    peak = peak_bytes(lambda: (large.plot(quantity="conductivity"), large._repr_html_()))
    assert peak < large.n.nbytes / 8


def test_the_legend_of_a_map_costs_no_memory_for_each_cell(usual, tmp_path):
    fields = {x.alias: getattr(usual, x.name) for x in attrs.fields(ts.SeriesResult)}
    tiled = {n: np.tile(x, (75, 50, 1)) for n, x in fields.items() if getattr(x, "ndim", 0) == 3}
    large = attrs.evolve(usual, **tiled, coordinates={"x": np.arange(300), "y": np.arange(300)})
    usual.plot_map().savefig(tmp_path / "a.png")
    figure = large.plot_map()
    assert figure.axes[0].get_legend()
    assert peak_bytes(lambda: figure.savefig(tmp_path / "a.png")) < 200 * 300**2


def test_a_map_of_many_pixels_is_thinned_evenly(usual, monkeypatch):
    monkeypatch.setattr("thzstack.plots.series._MAX_CELLS", 4)
    drawn = usual.plot_map("n", 1.0).axes[0].collections[0].get_array()
    expected = np.where(usual.valid, usual.n, np.nan)[:, ::2, 6].T
    np.testing.assert_array_equal(drawn.filled(np.nan), expected)


@pytest.mark.parametrize("checkpoint", [True, False, 5])
def test_a_checkpoint_must_be_a_path(image, checkpoint):
    with pytest.raises(ts.InputError, match="checkpoint must be the path of a folder"):
        fit(image, checkpoint=checkpoint)
