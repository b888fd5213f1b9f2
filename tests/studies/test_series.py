import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, SLAB, local_cluster, quietly
from thzstack.batch import mapping
from thzstack.studies import series as series_module

STEP = 0.1
PULSE = ts.gaussian_pulse((0, 20), 0.04)
REFERENCE = ts.simulate(SLAB, 1.5, PULSE, noise=1e-3).reference


@attrs.frozen
class Resonant(ts.Material):
    def index(self, frequency):
        return oracle.lorentz(3, [(1.2, 0.08, 0.15)])(frequency)


def raster():
    """Air, slabs whose echoes fall in and after the scan, an opaque line, and a blocked pixel."""
    indices = [1.0, *np.linspace(1.3, 5, 20) + 0.003j, Resonant(), 2 + 0.3j, 50 + 50j]
    fields = [
        ts.simulate(SLAB, x, PULSE, noise=1e-3, seed=i + 1).sample.field
        for i, x in enumerate(indices)
    ]
    return ts.Series(
        PULSE.time,
        np.reshape(fields, (4, 6, -1)),
        {"x (mm)": range(4), "y (mm)": 0.5 * np.arange(6)},
    )


@pytest.fixture(scope="module")
def image():
    return raster()


def fit(series, reference=REFERENCE, stack=SLAB, **keywords):
    return quietly(
        ts.extract_series, reference, series, stack, BAND, STEP, progress=False, **keywords
    )


@pytest.fixture(scope="module")
def result(image):
    return fit(image)


def assert_same(first, second):
    np.testing.assert_array_equal(first.valid, second.valid)
    np.testing.assert_allclose(first.index[first.valid], second.index[first.valid], atol=1e-10)
    assert first.flags == second.flags


def assert_pixels_match(result, series, reference=REFERENCE, stack=SLAB, **keywords):
    assert result.valid.mean() > 0.5, "Only valid points are compared."
    for place in np.ndindex(series.shape):
        own = reference[place] if isinstance(reference, ts.Series) else reference
        alone = quietly(
            ts.extract, ts.Measurement(own, series[place]), stack, BAND, STEP, **keywords
        )
        np.testing.assert_array_equal(result.valid[place], alone.valid)
        np.testing.assert_allclose(
            result.index[place][alone.valid], alone.index[alone.valid], rtol=0, atol=1e-8
        )
        for name in ("n_std", "k_std", "absorption_limit"):
            ours, theirs = getattr(result, name)[place], getattr(alone, name)
            np.testing.assert_allclose(ours[alone.valid], theirs[alone.valid], rtol=1e-5)


def test_each_pixel_equals_its_own_extract(image, result):
    assert result.index.shape == (4, 6, 17)
    assert 0.85 < result.valid.mean() < 0.96
    assert_pixels_match(result, image)
    np.testing.assert_allclose(result.n[..., 6].ravel()[1:21], np.linspace(1.3, 5, 20), atol=5e-3)


@pytest.mark.parametrize(
    "keywords", [{"model": "mtmm"}, {"model": "spm"}, {"branch": 1}, {"causal_unwrap": False}]
)
def test_each_pixel_equals_its_own_extract_under_other_settings(image, keywords):
    stack = SLAB.replace("slab", thickness=700, thickness_std=2)
    assert_pixels_match(
        fit(image, stack=stack, **keywords), image, stack=stack, fitter=NEWTON, **keywords
    )


def test_one_reference_for_each_trace():
    pulses = [
        ts.gaussian_pulse((0, 20), 0.04, centre=4 + i / 3, width=0.15 + i / 40) for i in range(5)
    ]
    scans = [ts.simulate(SLAB, 2.0, pulse, noise=1e-4, seed=i) for i, pulse in enumerate(pulses)]
    references, samples = (
        ts.Series(PULSE.time, [getattr(x, side).field for x in scans])
        for side in ("reference", "sample")
    )
    result = fit(samples, references)
    assert_pixels_match(result, samples, references)
    np.testing.assert_allclose(result.index, 2, atol=2e-3)


def test_a_series_behind_a_window_with_drift():
    window, geometry = (
        ts.Stack([ts.Layer("window", 600, 2.1)], back=ts.Unknown()),
        ts.Reflection(10, align=True),
    )
    scans = [ts.simulate(window, n, PULSE, geometry=geometry, noise=1e-5) for n in (1.3, 1.7, 2.6)]
    series = ts.Series(PULSE.time, [np.roll(scan.sample.field, i) for i, scan in enumerate(scans)])
    result = fit(series, scans[0].reference, window, geometry=geometry)
    assert_pixels_match(result, series, scans[0].reference, window, geometry=geometry)
    np.testing.assert_allclose(result.n[:, 6], [1.3, 1.7, 2.6], atol=2e-3)


def test_any_fitter_serves(image, result):
    assert_same(fit(image, fitter=ts.PopulationFitter()), result)


def test_a_bad_trace_is_flagged_and_the_rest_go_on(image, result):
    fields = image.fields.copy()
    fields[0, 1, 7], fields[0, 2], fields[1, 0] = np.nan, 3.0, np.roll(fields[0, 0], -40)
    with pytest.warns(ts.ThzstackWarning) as caught:
        damaged = ts.extract_series(REFERENCE, attrs.evolve(image, fields=fields), SLAB, BAND, STEP)
    for place, cause in {
        (0, 1): "NaN",
        (0, 2): "flat",
        (1, 0): "before the reference",
        (3, 5): "above the noise",
    }.items():
        assert cause in damaged.flags[place]
        assert not damaged.valid[place].any()
    assert "1 of 24 traces, the first at [0, 1]: The trace holds NaN" in str(caught[0].message)
    assert np.isnan(damaged.n[0, 1]).all()
    np.testing.assert_allclose(damaged.index[2], result.index[2], atol=1e-10)


def test_a_wrong_thickness_is_flagged():
    field = ts.simulate(SLAB, 2.5, PULSE).sample.field
    result = fit(ts.Series(PULSE.time, [field, field]), stack=SLAB.replace("slab", thickness=470))
    assert [flag.code for flag in result.flags.values()] == ["echo-mismatch"] * 2


def test_chunks_and_workers_change_nothing(image, result):
    assert_same(fit(image, chunk=1), result)
    with ThreadPoolExecutor(2) as threads:
        assert_same(fit(image, chunk=5, executor=threads), result)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        assert_same(fit(image, chunk=7, executor=processes), result)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_survives_a_killed_worker(image, result, tmp_path, monkeypatch):
    from distributed import Client

    with local_cluster(tmp_path, workers=2) as cluster, Client(cluster) as client:
        workers, killed, run_tasks = client.run(os.getpid), [], mapping.run_tasks

        def killing_midway(*arguments):
            for count, outcome in enumerate(run_tasks(*arguments)):
                busy = [address for address, tasks in client.processing().items() if tasks]
                if count >= 2 and busy and not killed:
                    killed.append(busy[0])
                    os.kill(workers[busy[0]], getattr(signal, "SIGKILL", signal.SIGTERM))
                yield outcome

        monkeypatch.setattr(mapping, "run_tasks", killing_midway)
        assert_same(fit(image, chunk=1, executor=client.get_executor()), result)
        assert killed
        assert workers[killed[0]] not in client.run(os.getpid).values()
        explorer = ts.PhaseBranchExplorer(ts.Measurement(REFERENCE, image[1, 1]), SLAB, BAND, STEP)
        remote = explorer.explore(2, executor=client.get_executor())
        np.testing.assert_array_equal(remote.index, explorer.explore(2).index)


def test_an_interrupted_run_resumes(image, result, tmp_path, monkeypatch):
    solved, solve_chunk = [], series_module.solve_chunk

    def counting(*arguments):
        if sum(solved) == 10 and not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            raise KeyboardInterrupt
        solved.append(len(arguments[-1].fields))
        return solve_chunk(*arguments)

    monkeypatch.setattr("thzstack.batch.parallel.usable_cores", lambda: 1)  # a fixed order
    monkeypatch.setattr(series_module, "solve_chunk", counting)
    monkeypatch.setattr("thzstack.batch.parallel.usable_cores", lambda: 1)  # chunks in order
    folder = tmp_path / "chunks"
    with pytest.raises(KeyboardInterrupt):
        fit(image, chunk=5, checkpoint=folder)
    assert_same(fit(image, chunk=8, checkpoint=folder), result)
    assert solved == [5, 5, 8, 6]
    min(folder.iterdir()).write_bytes(b"cut off")
    assert_same(fit(image, checkpoint=folder), result)
    assert solved[4:] == [5]
    for changes in (
        {"stack": SLAB.replace("slab", thickness=501)},
        {"series": attrs.evolve(image, fields=image.fields[::-1])},
    ):
        with pytest.raises(ts.InputError, match="other traces or settings"):
            fit(**{"series": image} | changes, checkpoint=folder)


def test_a_result_is_saved_and_converted(result, tmp_path):
    result.save(tmp_path / "image.h5")
    assert ts.SeriesResult.load(tmp_path / "image.h5") == result
    dataset = result.to_xarray()
    assert dataset["n"].dims == ("x (mm)", "y (mm)", "frequency")
    assert dataset["k"].sel({"x (mm)": 2, "y (mm)": 1.5, "frequency": 1.0}) == result.k[2, 3, 6]
    attrs.evolve(result, coordinates={"=1+1": np.arange(4.0), "n": np.arange(6.0)}).save(
        tmp_path / "image.csv"
    )
    header, *rows = (tmp_path / "image.csv").read_text().splitlines()
    assert header.startswith("frequency_thz,n,k,")
    assert ",'=1+1,n_axis,n_total_std,k_total_std,sheet_conductance_total_std_s," in header
    assert float(rows[17].split(",")[1]) == result.n[0, 1, 0]
    (tmp_path / "cut.h5").write_bytes((tmp_path / "image.h5").read_bytes()[:3000])
    with pytest.raises(ts.InputError, match="damaged"):
        ts.SeriesResult.load(tmp_path / "cut.h5")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda image: fit(image, ts.Series(PULSE.time, image.fields[0])),
            "one reference for each",
        ),
        (lambda image: fit(image.fields), "must be a Series"),
        (lambda image: fit(image, chunk=0), "at least 1"),
        (lambda image: fit(attrs.evolve(image, fields=0 * image.fields)), "no trace to fit"),
        (
            lambda image: fit(
                ts.Series(PULSE.time, np.broadcast_to(image.fields[1, 1], (10**8, 501)))
            ),
            "over the limit",
        ),
    ],
)
def test_bad_series_are_refused(image, call, cause):
    with pytest.raises(ts.InputError, match=cause):
        call(image)


def test_the_pump_delay_files_go_through(shared):
    reference, pumped = (
        quietly(ts.read_series, shared / f"files/pump-delays-{x}.dat")
        for x in ("reference", "change")
    )
    sheet = ts.Stack([ts.Sheet("film", ts.Unknown())])
    result = quietly(ts.extract_series, reference, pumped, sheet, (2, 8), 0.5)
    assert list(result.coordinates) == ["pump_delay"]
    # The pumped traces are the stronger ones, and only that gain makes points invalid.
    assert result.valid.mean() > 0.8
    assert (result.sheet_conductance.real[~result.valid] < 0).all()
    change = np.abs(result.sheet_conductance.mean(axis=1))
    assert change[3:8].min() > 3 * change[0]  # the first delay comes before the pump
