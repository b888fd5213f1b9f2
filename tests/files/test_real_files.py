"""Each real file gives the outcome that its owner's README states."""

import tomllib

import numpy as np
import pytest

from tests.files.warning_codes import warns
from thzstack.errors import InputError
from thzstack.files.description import describe
from thzstack.files.formats.matlab_tools import read_matlab_job
from thzstack.files.reading import read_material, read_measurement, read_series, read_trace
from thzstack.traces.series import Series
from thzstack.units import length


@pytest.fixture
def files(shared):
    return shared / "files"


def test_every_case_reads_without_a_warning(shared, monkeypatch):
    jobs = sorted(shared.glob("cases/*/*/job.toml"))
    assert jobs
    for job in jobs:
        monkeypatch.chdir(job.parent)
        options = tomllib.loads(job.read_text())["measurement"]
        scan = read_measurement(options.pop("file", None) or options.pop("reference"), **options)
        assert 0.004 < scan.sample.step < 0.07, job
        assert not scan.warnings


def test_every_case_table_reads_as_a_material(shared):
    tables = sorted(shared.glob("cases/*/*/truth.csv")) + sorted(shared.glob("cases/*/*/nelly.csv"))
    assert tables
    for path in tables:
        table = read_material(path)
        expected = np.loadtxt(path, delimiter=",", skiprows=1)
        np.testing.assert_array_equal(np.c_[table.frequency, table.n, table.k], expected)


def test_stage_positions_need_their_unit(shared):
    with pytest.raises(InputError, match=r'time_unit to "fs".* or "um"'):
        read_trace(shared / "cases/files/stage-micrometres/sample.txt")


def test_advantest(files):
    trace = read_trace(files / "advantest-air.csv.gz")
    assert trace.time.size == 131_072
    assert trace.step == pytest.approx(0.002)
    assert trace.field.max() == 0.4267655


def test_four_traces(files):
    path = files / "four-traces.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    names = ["Empty", "Si_chip", "Paper Only", "Paper+Si"]
    for at, name in enumerate(names):
        trace = read_trace(path, column=name)
        np.testing.assert_array_equal(np.c_[trace.time, trace.field], table[:, 2 * at : 2 * at + 2])
    for reader in (read_trace, read_measurement):
        with pytest.raises(InputError, match="column") as caught:
            reader(path)
        assert all(name in str(caught.value) for name in names)


def test_nan_column(files):
    trace = read_trace(files / "nan-column.csv")
    table = np.loadtxt(files / "nan-column.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.c_[trace.time, trace.field], table[:, :2])


def test_toptica_holds_a_whole_measurement(files):
    scan = read_measurement(files / "toptica-three-columns.csv")
    assert scan.sample.time.size == 4001
    assert (scan.sample.field[0], scan.reference.field[0]) == (-0.038745, -0.007406)


def test_menlo_older_header(files):
    trace = read_trace(files / "menlo-older-header.dat")
    table = np.loadtxt(files / "menlo-older-header.dat")
    np.testing.assert_array_equal(np.c_[trace.time, trace.field], table)


@pytest.mark.parametrize("name", ["PVDF_T01", "PVDF_T02"])
def test_teraview_matches_its_dotthz_copy(shared, files, name):
    project = read_measurement(files / "teraview.tprj", name=name)
    copy = read_measurement(shared / "cases/files/dotthz-pvdf/pvdf.thz", name=name)
    assert copy.thickness == pytest.approx(520)
    for ours, theirs in ((project.sample, copy.sample), (project.reference, copy.reference)):
        np.testing.assert_allclose(ours.field, theirs.field)
        assert np.ptp(ours.time - theirs.time) < 1e-5


def test_spectrum_is_refused(files):
    with pytest.raises(InputError, match="is a spectrum"):
        read_trace(files / "menlo-spectrum.txt")


def test_stage_and_repeats(files):
    trace = read_trace(files / "stage-and-repeats.txt")
    table = np.loadtxt(files / "stage-and-repeats.txt", skiprows=1)
    np.testing.assert_array_equal(trace.time, table[:, 1])
    np.testing.assert_array_equal(trace.repeats, table[:, 2:9].T)
    np.testing.assert_allclose(trace.field, table[:, 9], atol=1e-7)


def test_three_repeats(shared, files):
    trace = read_trace(files / "three-repeats.tims", reverse_time=True)
    mean = read_trace(
        shared / "cases/branches/lactose-opaque-line/reference.tim", reverse_time=True
    )
    assert len(trace.repeats) == 3
    np.testing.assert_array_equal(trace.time, mean.time)
    np.testing.assert_allclose(trace.field, mean.field, atol=1e-6)


def test_air_repeats_are_text(files):
    paths = sorted((files / "air-repeats").glob("*.thz"))
    assert read_trace(paths).repeats.shape == (20, 267)
    assert read_series(paths).fields.shape == (20, 267)


def test_lactose_has_two_references(files):
    path = files / "lactose-three-traces.thz"
    with warns("reference-not-empty", "thickness of its own, 2560 um"):
        pellet = read_measurement(path)
    sample = {"file": path, "column": "Sample"}
    with warns("reference-not-empty", "thickness of its own"):
        assert read_measurement({"file": path, "column": "Reference"}, sample) == pellet
    empty = read_measurement({"file": path, "column": "Baseline"}, sample)
    assert empty.thickness == pellet.thickness == pytest.approx(2650)
    assert empty.sample == pellet.sample
    assert empty.reference != pellet.reference


@pytest.mark.parametrize("reader", [read_series, read_trace, read_measurement])
def test_inconsistent_image(files, reader):
    with pytest.raises(InputError, match=r"4001 .*100 "):
        reader(files / "inconsistent-image.thz")


def test_pump_delays(files):
    reference = read_series(files / "pump-delays-reference.dat")
    with warns("missing-heading", "columns 19, 20, 21 have no heading"):
        change = read_series(files / "pump-delays-change.dat")
    assert reference.fields.shape == change.fields.shape == (20, 1000)
    assert np.isfinite(change.fields).all()
    delays = Series.from_change(reference, change).coordinates["pump_delay"]
    assert delays[[0, 1, 2, -2, -1]].tolist() == [-0.2, 0, 0.2, 10, 100]


@pytest.mark.parametrize(
    ("file", "case", "order"),
    [
        ("nelly-water", "water-cuvette", 1),
        ("nelly-sno2", "sno2-pumped", -1),
        ("mtmm-water", "water-cuvette", 1),
        ("mtmm-sno2", "sno2-pumped", 1),
    ],
)
def test_matlab_tools_give_the_cases_stacks(shared, files, file, case, order):
    def physics(layers):
        return [(length(x["thickness"]), x["index"], x.get("replaces", 1.0)) for x in layers]

    tables, _ = read_matlab_job(files / f"{file}.json")
    job = tomllib.loads((shared / "cases/core" / case / "job.toml").read_text())
    assert physics(tables["layer"]) == physics(job["layer"])[::order]
    assert "reference_layer" not in tables
    assert ("step" in tables["fit"]) == file.startswith("nelly")


def test_every_data_file_can_be_described(files):
    paths = [path for path in files.glob("*.*") if path.suffix not in (".md", ".json")]
    without_trace = {path.name for path in paths if not describe(path).traces}
    assert without_trace == {"inconsistent-image.thz", "menlo-spectrum.txt"}


def test_teraflash(shared):
    alone = read_trace(shared / "files/teraflash-idle-channel.csv")
    scan = read_measurement(shared / "files/teraflash-with-reference.csv")
    assert scan.reference == alone
    assert (alone.field[0], scan.sample.field[0]) == (-0.081763, -0.003858)
