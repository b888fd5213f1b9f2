"""Any parameters over a series, and the loop that every study of a series shares."""

import concurrent.futures
import functools
import threading

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import quietly
from tests.studies.gauging.samples import codes, transmitted
from tests.studies.gauging.test_mapping import Pickling
from tests.studies.model_fit.samples import (
    BAND,
    SIGMAS,
    assert_found,
    doped_series,
    ideal,
    series_of,
    slab,
)

INDICES = np.array([3.3, 3.35, 3.4, 3.45])
REFERENCE, SERIES = series_of(INDICES)
FREE = {"slab.thickness": {"min": 380, "max": 430}, "slab.n": {"min": 3.15, "max": 3.6}}


def modelled(series=SERIES, stack=None, **keywords):
    keywords = {"reference_trace": REFERENCE, "free": FREE} | keywords
    return quietly(ideal, series, stack or slab(420, 3.2), **keywords)


def gauged(series=SERIES, stack=None, **keywords):
    keywords |= {"reference_trace": REFERENCE, "band": BAND}
    return quietly(ts.fit_thicknesses, series, stack or slab(420, 3.4), "slab", **keywords)


def array(fit):
    return np.hstack(list(fit.values.values()))


shared = functools.partial(modelled, shared="slab.thickness")
every_study = pytest.mark.parametrize(
    "study", [modelled, shared, gauged], ids=["own", "shared", "gauged"]
)


def test_each_trace_equals_its_own_fit():
    fit, single = modelled(), ideal(ts.Measurement(REFERENCE, SERIES[2]), slab(420, 3.2), FREE)
    assert_found(fit, {"slab.thickness": 400, "slab.n": INDICES}, 1e-3)
    for name in FREE:
        error = single.errors[name]
        assert fit.values[name][2] == pytest.approx(single.values[name], abs=0.1 * error)
        assert fit.errors[name][2] == pytest.approx(error, rel=0.02)


def test_a_shared_value_is_one_number_and_better_known():
    fit = shared()
    assert isinstance(fit.values["slab.thickness"], float)
    assert_found(fit, {"slab.thickness": 400, "slab.n": INDICES}, 1e-3)
    assert fit.errors["slab.thickness"] < modelled().errors["slab.thickness"].min()


def test_a_model_with_no_start_at_each_temperature():
    reference, series = doped_series()
    free, common = ["slab.*", "slab.thickness"], ["slab.thickness", "slab.background"]
    fit = ideal(series, slab(412, ts.Drude()), free, reference_trace=reference, shared=common)
    truth = {"thickness": 400, "background": 11.7, "conductivity": SIGMAS, "scattering_time": 0.2}
    assert_found(fit, {f"slab.{name}": x for name, x in truth.items()}, 0.02)


@pytest.mark.parametrize("common", [(), "slab.thickness"])
def test_a_thickness_beside_an_unknown(common):
    series, free = ts.Series(SERIES.time, SERIES.fields[:2]), "slab.thickness"
    fit = modelled(series, slab(420, ts.Unknown()), free=free, shared=common)
    assert np.shape(fit.values["slab.thickness"]) == (() if common else (2,))
    assert fit.values["slab.thickness"] == pytest.approx(400, abs=0.1)


def test_each_trace_may_have_its_own_reference():
    gains = np.array([[1], [2], [3], [4]])
    references = ts.Series(REFERENCE.time, gains * REFERENCE.field)
    fit = shared(ts.Series(SERIES.time, gains * SERIES.fields), reference_trace=references)
    assert fit.values["slab.n"] == pytest.approx(INDICES, abs=1e-3)


@pytest.mark.parametrize("study", [modelled, shared], ids=["own", "shared"])
def test_bad_traces_are_flagged_and_the_rest_go_on(study):
    good = SERIES.fields
    fit = study(ts.Series(SERIES.time, [good[0], 0 * good[0], np.nan * good[0], -good[2], good[3]]))
    flags = {place: text.code for place, text in fit.flags.items()}
    assert flags == {(1,): "flat-trace", (2,): "trace-not-finite", (3,): "upside-down"}
    assert fit.values["slab.n"][fit.valid] == pytest.approx(INDICES[[0, 3]], abs=1e-3)
    assert np.isnan(fit.values["slab.n"][1:3]).all()


def plates(layers):
    """A series of plates of (thickness, index), all in one gap of 450 um."""
    scans = [
        transmitted([(thickness, index), (450 - thickness, 1.0)], noise=1e-4, seed=seed)
        for seed, (thickness, index) in enumerate(layers)
    ]
    return ts.Series(IN_GAP.time, [scan.cropped((16, 40)).sample.field for scan in scans])


IN_GAP = transmitted([(450, 1.0)], noise=1e-4, seed=99).cropped((16, 40)).reference
in_gap = functools.partial(modelled, reference_trace=IN_GAP, shared="slab.thickness")


@pytest.mark.parametrize("beside", ["air", "a holder"])
def test_a_shared_value_survives_traces_that_miss_the_sample(beside):
    is_on = np.isin(np.arange(9), [1, 3, 5])
    fields = np.array(plates([(400, 1.5 if on else 1.0) for on in is_on]).fields)
    if beside == "a holder":
        fields[~is_on] = np.random.default_rng(0).normal(0, 1e-4, fields[~is_on].shape)
    fit = in_gap(ts.Series(IN_GAP.time, fields), slab(410, 1.5), free=list(FREE))
    assert_found(fit, {"slab.thickness": 400}, 2e-3)
    assert fit.valid[is_on].all()
    assert "observations-disagree" not in codes(fit)


@pytest.mark.parametrize("index", [3.42, ts.Unknown()], ids=["known", "unknown"])
def test_traces_that_disagree_about_a_shared_value_widen_its_error(index):
    series = plates([(380, 3.42), (400, 3.42), (420, 3.42)])
    fit = in_gap(series, slab(400, index), free="slab.thickness")
    details = fit.warnings[codes(fit).index("observations-disagree")].details
    assert (details["lowest"], details["highest"]) == pytest.approx((380, 420), abs=0.2)
    assert 15 < fit.errors["slab.thickness"] < 30
    assert not in_gap(series, slab(400, index), free="slab.thickness", shared=()).warnings


def test_one_odd_trace_is_flagged_and_does_not_pull_a_shared_value():
    series = plates([(405 if row == 3 else 400, 3.42) for row in range(9)])
    fit = in_gap(series, slab(400, 3.42), free="slab.thickness")
    assert fit.values["slab.thickness"] == pytest.approx(400, abs=0.02)
    assert list(fit.flags) == [(3,)]


def test_a_small_misfit_is_flagged_but_only_a_large_one_voids_a_trace(tmp_path):
    series = plates([(400, 3.42 + 1j * k) for k in (0, 0.007, 0.07)])
    fit = in_gap(series, slab(400, 3.4), free="slab.n", shared=())
    assert [flag.code for flag in fit.flags.values()] == ["model-misses"] * 2
    assert fit.valid.tolist() == [True, True, False]
    assert fit.values["slab.n"][1] == pytest.approx(3.42, abs=3 * fit.total_errors["slab.n"][1])
    fit.save(tmp_path / "fit.json")
    assert ts.ModelFit.load(tmp_path / "fit.json").valid.tolist() == [True, True, False]


def test_a_value_near_zero_is_valid_but_not_one_that_means_nothing():
    series = plates([(400, oracle.drude(11.7, sigma, 0.2)) for sigma in (0, 40, 80)])
    stack = slab(400, ts.Drude(30, 0.2, background=11.7))
    assert in_gap(series, stack, free="slab.conductivity", shared=()).valid.all()
    both = in_gap(series, stack, free=["slab.conductivity", "slab.scattering_time"], shared=())
    assert both.valid.tolist() == [False, True, True]


@every_study
def test_the_files_names_are_kept(study, tmp_path):
    paths = [tmp_path / f"T_{x}K.txt" for x in (10, 20)]
    for path, field in zip(paths, (SERIES.fields[2], -SERIES.fields[2]), strict=True):
        np.savetxt(path, np.column_stack([SERIES.time, field]))
    fit = study(ts.read_series(paths))
    assert [name[-9:] for name in fit.names] == ["T_10K.txt", "T_20K.txt"]
    assert "T_20K.txt" in fit.warnings[codes(fit).index("upside-down")]


@every_study
def test_chunks_and_workers_change_nothing(study):
    with Pickling(2) as pool:
        assert array(study(chunk=1, executor=pool)) == pytest.approx(array(study()), abs=1e-4)


class Counting(concurrent.futures.ThreadPoolExecutor):
    tasks = 0

    def submit(self, *task):
        self.tasks += 1
        return super().submit(*task)


@every_study
def test_a_checkpoint_leaves_only_the_rest_to_do(study, tmp_path):
    first = study(chunk=1, checkpoint=tmp_path)
    min(tmp_path.glob("*.npz")).unlink()
    with Counting(1) as pool:
        again = study(chunk=1, checkpoint=tmp_path, executor=pool)
    assert pool.tasks == 1
    assert array(again) == pytest.approx(array(first), abs=1e-6)
    with pytest.raises(ts.InputError, match=tmp_path.name):
        study(stack=slab(410, 3.3), checkpoint=tmp_path)


@every_study
def test_a_users_class_is_not_called_from_threads(study, monkeypatch):
    monkeypatch.setattr("thzstack.batch.parallel.usable_cores", lambda: 4)
    threads = set()

    class Air(ts.Material):
        def index(self, frequency):
            threads.add(threading.current_thread())
            return np.ones(np.shape(frequency), complex)

    study(stack=slab(420, 3.4) + ts.Layer("gap", 10, Air()), chunk=1)
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reference_trace": None}, "A series needs its reference"),
        ({"reference": REFERENCE}, "as reference_trace"),
        ({"shared": ["slab.k"]}, "shared names 'slab.k', which is not free"),
        ({"series": ts.Series(SERIES.time, 0 * SERIES.fields)}, "no trace to fit"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    with pytest.raises(ts.InputError, match=message):
        modelled(**keywords)


def test_a_dispersion_fit_of_a_series_result_points_to_fit_model():
    result = ts.extract_series(REFERENCE, SERIES, slab(400, ts.Unknown()), BAND)
    for given in (result, result[1]):
        with pytest.raises(ts.InputError, match=r"keeps no traces.*fit_model"):
            ts.fit_dispersion(given, ts.Drude())


def test_a_series_with_errors_that_nothing_bounds_is_drawn_and_saved(tmp_path):
    stack = slab(400, ts.Drude(0, 0.2, background=11))
    fit = modelled(stack=stack, free=["slab.background", "slab.scattering_time"])
    assert np.isinf(fit.errors["slab.scattering_time"]).all()
    assert not fit.valid.any()
    fit.plot()
    fit.save(tmp_path / "fit.json")
    assert ts.ModelFit.load(tmp_path / "fit.json") == fit
