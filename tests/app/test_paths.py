"""No path that a dropped file names is read or written."""

import io
import stat
import zipfile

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
    zipped,
)
from thzstack.app import archive, uploads
from thzstack.app.order import archive_of

BENCH = b"[instrument]\ndelay_std = 0.002\n"
KNOWN = "\n[[layer]]\nthickness = 10\nindex = "
#: Each place in which a job can name a file, and what would be a good file there.
PLACES = {
    "trace": (SLAB_JOB.replace('"sample.txt"', "PATH"), SAMPLE),
    "repeat": (SLAB_JOB.replace('"sample.txt"', '["sample.txt", { file = PATH }]'), SAMPLE),
    "index": (f"{SLAB_JOB}{KNOWN}PATH", TABLE),
    "table": (f"{SLAB_JOB}{KNOWN}{{ file = PATH }}", TABLE),
    "replaces": (f"{SLAB_JOB}replaces = PATH", TABLE),
    "graded": (f"{SLAB_JOB}{KNOWN}{{ surface = 3, bulk = PATH, depth = 1 }}", TABLE),
    "term": (
        f'{SLAB_JOB}{KNOWN}{{ model = "debye", strength = 1, relaxation_time = 1, '
        "background = PATH }",
        TABLE,
    ),
    "back": (f"{SLAB_JOB}[back]\nindex = PATH", TABLE),
    "reference layer": (f"{SLAB_JOB}[[reference_layer]]\nthickness = 500\nindex = PATH", TABLE),
    "mirror": (f'{SLAB_JOB}[geometry]\nkind = "reflection"\nmirror = PATH', TABLE),
    "model": (f'{SLAB_JOB}[dispersion]\nmodel = {{ model = "drude", background = PATH }}', TABLE),
    "instrument": (f"{SLAB_JOB}[instrument]\nfile = PATH", BENCH),
}


@pytest.mark.parametrize("spelling", ["whole", "relative", "home"])
@pytest.mark.parametrize("place", PLACES)
def test_a_job_reads_only_what_was_dropped(tab, tmp_path, monkeypatch, place, spelling):
    text, content = PLACES[place]
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    path = {"whole": tmp_path / "own.txt", "relative": "own.txt", "home": "~/own.txt"}[spelling]
    job = text.replace("PATH", f"'{path}'").encode()
    for name, data in [("job.toml", job), ("own.txt", content), *TRACES]:
        (tmp_path / name).write_bytes(data)
    trusted = ts.Job.load(tmp_path / "job.toml")

    tab.drop([("job.toml", job), *(trace for trace in TRACES if trace[0] in text)])
    with pytest.raises(ts.InputError, match=r"not among the dropped files.*Drop own\.txt"):
        order_of(tab).job()
    with pytest.raises(ts.InputError, match="not among the dropped files"):
        archive_of([order_of(tab)])

    tab.drop([("own.txt", content)])
    made = order_of(tab).job()
    assert (made.stack, made.settings) == (trusted.stack, trusted.settings)


@pytest.mark.parametrize("key", ["sample", "reference"])
@pytest.mark.parametrize("source", ["'{}/T_*.txt'", "['{0}/T_1.txt', '{0}/T_2.txt']"])
def test_a_series_reads_only_what_was_dropped(tab, tmp_path, key, source):
    files = [("T_1.txt", SAMPLE), ("T_2.txt", SAMPLE)]
    for name, data in files:
        (tmp_path / name).write_bytes(data)
    both = {"sample": "['a.txt', 'b.txt']", "reference": "['a.txt', 'b.txt']"}
    lines = [f"{x} = {text}" for x, text in (both | {key: source.format(tmp_path)}).items()]
    job = "\n".join([SLAB_JOB, "[series]", *lines]).encode()
    tab.drop([("job.toml", job)])
    tab.drop([("a.txt", SAMPLE), ("b.txt", SAMPLE)])
    assert "not among the dropped files" in preview(tab).traces.problems[0]
    for read in (order_of(tab).series, order_of(tab).fit_arguments, order_of(tab).named_files):
        with pytest.raises(ts.InputError, match="not among the dropped files"):
            read()
    tab.drop(files)
    assert order_of(tab).series()[1].shape == (2,)


def test_the_preview_reads_no_typed_path(tab, tmp_path):
    (tmp_path / "n.csv").write_bytes(TABLE)
    (tmp_path / "own.txt").write_bytes(SAMPLE)
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    tab.form.layers[0].medium.text = str(tmp_path / "n.csv")
    tab.form.traces["sample"].files = [str(tmp_path / "own.txt")]
    shown = preview(tab)
    assert "not among the dropped files" in shown.stack_problems[0]
    assert "not among the dropped files" in shown.traces.problems[0]
    assert list(shown.traces.descriptions) == ["reference.txt"]


def test_a_tab_cannot_name_the_files_of_another(tab):
    other = uploads.Uploads(tab.uploads.root)
    theirs = other.store("theirs.txt", SAMPLE)
    tab.drop([("job.toml", SLAB_JOB.replace('"sample.txt"', f"'{theirs}'").encode()), TRACES[0]])
    with pytest.raises(ts.InputError, match="not among the dropped files"):
        order_of(tab).job()
    tab.uploads.remove()
    assert [path for path in tab.uploads.root.rglob("*") if path.is_file()] == [theirs]


@pytest.mark.parametrize("way", ["inside", "link", "virtual", "external"])
def test_an_hdf5_file_leads_to_no_other(tab, tmp_path, way):
    time, field, outside = SCAN.sample.time, SCAN.sample.field, str(tmp_path / "outside.h5")
    with h5py.File(outside, "w") as file:
        file["field"] = field
    field.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "sample.h5", "w") as file:
        file["time"] = time
        if way == "virtual":
            layout = h5py.VirtualLayout(field.shape, float)
            layout[:] = h5py.VirtualSource(outside, "field", field.shape)
            file.create_virtual_dataset("field", layout)
        elif way == "external":
            place = [(str(tmp_path / "raw"), 0, field.nbytes)]
            file.create_dataset("field", field.shape, float, external=place)
        else:
            file["field"] = h5py.ExternalLink(outside, "field") if way == "link" else field
    with h5py.File(tmp_path / "sample.h5") as file:
        np.testing.assert_array_equal(file["field"], field)  # HDF5 itself would follow it
    tab.drop([("sample.h5", (tmp_path / "sample.h5").read_bytes())])
    traces = preview(tab).traces
    assert bool(traces.by_role or traces.candidates) == (way == "inside")
    assert bool(tab.news.problems or traces.problems) == (way != "inside")


def test_names_and_members_write_nowhere_else(tab, tmp_path):
    names = ["../../a.txt", str(tmp_path / "b.txt"), "..\\..\\c.txt", "C:d.txt", "x" * 999, "~"]
    tab.drop([("all.zip", zipped((name, SAMPLE) for name in names))])
    tab.drop([(name, SAMPLE) for name in [*names, "..", "", "a\0b", "NUL.txt"]])
    written = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not tab.news.problems
    assert len(written) == 2 * len(names) + 4
    assert {path.parent.parent for path in written} == {tab.uploads.root}


def test_a_link_in_an_archive_is_not_followed(tab, tmp_path):
    (tmp_path / "own.txt").write_bytes(SAMPLE)
    link = zipfile.ZipInfo("sample.txt")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    members = [("job.toml", SLAB_JOB), TRACES[0], (link, str(tmp_path / "own.txt"))]
    tab.drop([("job.zip", zipped(members))])
    assert list(preview(tab).traces.by_role) == ["reference"]


@pytest.mark.parametrize(
    ("members", "method", "message"),
    [
        ([("a.txt", b"0" * 2000)], zipfile.ZIP_DEFLATED, "more than the page takes"),
        ([(f"{at}.txt", b"") for at in range(201)], zipfile.ZIP_STORED, "more than the page takes"),
        ([("a.txt", b"0")], zipfile.ZIP_BZIP2, "unusual archive"),
        ([], zipfile.ZIP_STORED, "empty archive"),
    ],
)
def test_an_archive_is_held_to_the_limits(tab, monkeypatch, members, method, message):
    monkeypatch.setattr(archive, "MAX_UPLOAD_BYTES", 1000)
    tab.drop([("big.zip", zipped(members, method))])
    assert message in tab.news.problems[0]
    assert not list(tab.uploads.root.iterdir())


def test_a_tab_holds_only_so_much(tab, monkeypatch):
    monkeypatch.setattr(uploads, "MAX_TAB_BYTES", len(REFERENCE) + 1)
    tab.drop(TRACES)
    assert list(tab.uploads.files) == ["reference.txt"]
    assert tab.news.problems[0].startswith("sample.txt does not fit")


def test_files_of_one_name_in_two_folders_stay_apart(tab):
    job = SLAB_JOB.replace("reference.txt", "air/scan.txt").replace("sample.txt", "slab/scan.txt")
    tab.drop([("job.toml", job.encode()), ("scan.txt", SAMPLE)])
    with pytest.raises(ts.InputError, match="same name"):
        order_of(tab).job()
    members = [("job.toml", job), ("air/scan.txt", REFERENCE), ("slab/scan.txt", SAMPLE)]
    tab.drop([("run.zip", zipped((f"run/{name}", data) for name, data in members))])
    assert order_of(tab).job().scan.delay == pytest.approx(SCAN.delay)
    with zipfile.ZipFile(io.BytesIO(archive_of([order_of(tab)]))) as saved:
        assert saved.namelist() == ["job.toml", "scan.txt", "scan (2).txt"]
