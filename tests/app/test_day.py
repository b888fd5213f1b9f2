"""Samples, series and free parameters in the form."""

import asyncio
import io
import zipfile

import h5py
import numpy as np
import pytest

import thzstack as ts
from tests.app.tools import (
    SAMPLE,
    SCAN,
    SLAB_JOB,
    TRACES,
    free,
    layer_of,
    order_of,
    preview,
    text_file,
)
from thzstack.app import downloads, session
from thzstack.app.entries import MediumEntry
from thzstack.app.order import archive_of
from thzstack.app.samples import AxisEntry
from thzstack.app.studies import run_study
from thzstack.app.view import series_charts
from thzstack.cli import main


def extracted(tab):
    return run_study("extract", order_of(tab), lambda *_: None)


def take_scan(tab, scan):
    traces = {"reference.txt": scan.reference, "sample.txt": scan.sample}
    tab.drop([(name, text_file(x.time, x.field)) for name, x in traces.items()])


def test_a_series_job_gives_the_commands_table(tab, tmp_path):
    job = f"{SLAB_JOB}[series]\nsample = 'T_*.txt'\n[fit]\nband = [0.5, 1.5]\nstep = 0.5"
    files = [("job.toml", job.encode()), TRACES[0], *((f"T_{x}.txt", SAMPLE) for x in (10, 5))]
    tab.drop(files)
    table = downloads.table_of({"": extracted(tab).result})
    for name, content in files:
        (tmp_path / name).write_bytes(content)
    with zipfile.ZipFile(io.BytesIO(archive_of([order_of(tab)]))) as archive:
        archive.extractall(tmp_path / "saved")
    for folder in (tmp_path, tmp_path / "saved"):
        assert main(["series", str(folder / "job.toml"), "-o", str(folder / "out.csv")]) == 0
        assert (folder / "out.csv").read_bytes() == table


def test_a_folder_of_temperatures_is_put_in_pairs(tab, shared):
    tab.drop([(path.name, path.read_bytes()) for path in (shared / "field/data/pbte").iterdir()])
    tab.form.choices["measurement.time_unit"] = "mm"
    traces, kelvin = preview(tab).traces, [10, *range(20, 301, 20)]
    for series, word in (traces.references, "bare"), (traces.series, "film"):
        assert series.coordinates["temperature"].tolist() == kelvin
        assert all(word in name for name in series.names)


def test_a_matrix_is_a_series_and_a_new_one_has_its_own_axis(tab):
    def matrix(*kelvin):
        header = ",".join(["Time (ps)", *(f"{x} K" for x in kelvin)])
        return "map.csv", text_file(SCAN.sample.time, *[SCAN.sample.field] * 3, header=header)

    tab.drop([TRACES[0], matrix(10, 20, 30)])
    assert preview(tab).traces.series.coordinates["temperature"].tolist() == [10, 20, 30]
    tab.form.sample.axes = [AxisEntry("T", "temperature", "1 2 3")]
    assert preview(tab).traces.series.coordinates["T"].tolist() == [1, 2, 3]
    tab.drop([("later.csv", matrix(40, 50, 60)[1])])
    assert preview(tab).traces.series.coordinates["temperature"].tolist() == [40, 50, 60]


@pytest.mark.parametrize("has_reference", [False, True])
def test_a_dotthz_raster_is_an_image(tab, tmp_path, has_reference):
    with h5py.File(tmp_path / "scan.thz", "w") as file:
        file["a/ds1"], file["a/ds2"] = SCAN.sample.time, np.ones((3, 2, 1)) * SCAN.sample.field
        if has_reference:
            file["a/ds3"] = SCAN.reference.field
        names = "Time,Sample,Reference" if has_reference else "Time,Sample"
        file["a"].attrs.update(dsDescription=names, x_min=2, dx=0.5)
    tab.drop([("scan.thz", (tmp_path / "scan.thz").read_bytes())])
    if not has_reference:
        tab.drop([("before.txt", TRACES[0][1])])
    tab.form.layers[0].thickness.number = "500"
    traces = preview(tab).traces
    (raw,) = series_charts.raw_charts(traces.series, traces.references)
    assert raw["data"][0]["x"] == [2, 2.5, 3]
    n, _ = series_charts.result_charts(extracted(tab).result, "index", 1.0)
    assert np.array(n["data"][0]["z"]) == pytest.approx(np.full((2, 3), 2), abs=0.002)


def test_a_parameter_of_an_image_is_a_map(tab):
    thicknesses = [[490, 495], [500, 505], [510, 515]]
    slabs = [ts.Stack([ts.Layer("x", x, ts.Unknown())]) for x in np.ravel(thicknesses)]
    scans = [ts.simulate(slab, 2.0, ts.gaussian_pulse((0, 30)), noise=1e-4) for slab in slabs]
    take_scan(tab, scans[0])
    tab.drop([("map.csv", text_file(scans[0].sample.time, *(x.sample.field for x in scans)))])
    tab.form.sample.is_series = True
    tab.form.sample.axes = [AxisEntry("x", "x", "0 1 2"), AxisEntry("y", "y", "0 1")]
    tab.form.layers = [layer_of("plate", "500", MediumEntry(text="2"))]
    free(tab.form, "plate.thickness")
    fit = run_study("parameters", order_of(tab), lambda *_: None).result
    (chart,) = series_charts.parameter_charts(fit)
    assert np.transpose(chart["data"][0]["z"]) == pytest.approx(np.array(thicknesses), abs=0.5)
    assert downloads.figure_of({"": fit}, None, None, ".png").startswith(b"\x89PNG")


def test_files_that_each_hold_both_are_samples_with_their_thicknesses(tab, tmp_path):
    for thickness in (400, 500, 600):
        scan = ts.Measurement(SCAN.reference, SCAN.sample, thickness=thickness)
        ts.write_dotthz(tmp_path / f"{thickness}.thz", scan)
    tab.drop([(path.name, path.read_bytes()) for path in tmp_path.glob("*.thz")])
    assert asyncio.run(tab.refresh())
    orders = [tab.order(view) for view in tab.form.views()]
    found = {order.label: order.job().stack.thickness for order in orders}
    assert found == {"400": 400, "500": 500, "600": 600}


def test_a_job_keeps_its_model_bounds_and_priors(tab):
    model = [{"model": "drude", "background": 11.7}, {"model": "lorentz", "centre": 1.5}]
    job = SLAB_JOB.replace('"unknown"', '[{ model = "drude", background = 11.7 }, ')
    job += '{ model = "lorentz", centre = 1.5 }]\nname = "film"\n[parameters.free]\n"film.*" = {}\n'
    job += 'film.thickness = { min = "0.4 mm", std = 2 }\ndelay = { value = 0.1, vary = false }'
    tab.drop([("job.toml", job.encode()), *TRACES])
    tables = order_of(tab).tables
    assert tables["layer"][0]["index"] == model
    assert tables["parameters"]["free"] == {
        "film.*": {},
        "film.thickness": {"min": "0.4 mm", "std": 2},
        "delay": {"value": 0.1, "vary": False},
    }
    names = {f"film.{name}" for name in tab.form.layers[0].medium.model_values()}
    listed = {x.name for x in preview(tab).parameters.values() if x.name.startswith("film.")}
    assert names == listed - {"film.thickness"}


def test_a_tab_that_comes_back_keeps_its_files_and_another_loses_them(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_KEPT_SECONDS", 0)

    async def leave_both():
        sessions = session.Sessions(tmp_path)
        paths = [sessions.enter(tab).uploads.store("a.txt", SAMPLE) for tab in ("one", "two")]
        for tab in ("one", "two"):
            sessions.leave(tab)
        sessions.enter("one")
        await asyncio.sleep(0.01)
        return [path.exists() for path in paths]

    assert asyncio.run(leave_both()) == [True, False]
