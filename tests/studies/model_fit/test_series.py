"""Any parameters over a series, and the loop that every study of a series shares."""

import concurrent.futures
import functools
import threading

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import quietly
from tests.studies.gauging.samples import codes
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
