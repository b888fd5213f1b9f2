"""Thicknesses over a series."""

import concurrent.futures
import pickle

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests.helpers import quietly
from tests.studies.gauging.samples import LATER_BY_PIXEL, array, coats, codes, gauged, panel

REFERENCE, IMAGE, TRUTH = panel()
GUESS = coats([50, 60])


def mapped(series=IMAGE, reference=REFERENCE, stack=GUESS, layers=None, **keywords):
    return quietly(gauged, series, stack, layers, reference_trace=reference, **keywords)


def assert_equals_its_own_fit(found, place, scan, *arguments, **keywords):
    single = quietly(gauged, scan, *arguments, **keywords)
    for name in ("values", "errors", "total_errors"):
        own = array(getattr(found, name))[:, *place]
        assert own == pytest.approx(array(getattr(single, name)), abs=1e-6, rel=0)
    assert found.delay[place] == pytest.approx(single.delay, abs=1e-6)
    assert found.flags.get(place, "") == " ".join(single.warnings)


def test_a_map_has_the_images_shape_and_its_thicknesses():
    found = mapped()
    assert found.values["coat1"].shape == found.shape == IMAGE.shape
    assert np.abs(array(found.values) - TRUTH).max() < 0.3
    assert found.delay.ravel() == pytest.approx(LATER_BY_PIXEL * np.arange(12), abs=2e-3)
    assert found.valid.all()
    assert not found.warnings


@pytest.mark.parametrize(
    "stack", [GUESS, GUESS.replace("coat2", index=2.3)], ids=["fits", "misses"]
)
def test_each_pixel_equals_its_own_fit(stack):
    found = mapped(stack=stack)
    for place in [(0, 0), (1, 2), (2, 3)]:
        assert_equals_its_own_fit(found, place, ts.Measurement(REFERENCE, IMAGE[place]), stack)


class Pickling(concurrent.futures.ThreadPoolExecutor):
    """Sends each task through pickle, as a pool of processes does."""

    def submit(self, *task):
        return super().submit(*pickle.loads(pickle.dumps(task)))


def test_chunks_and_workers_change_nothing():
    whole = array(mapped().values)
    with Pickling(2) as pool:
        for keywords in ({"chunk": 1}, {"chunk": 5, "executor": pool}):
            assert array(mapped(**keywords).values) == pytest.approx(whole, abs=1e-6, rel=0)


def test_each_trace_may_have_its_own_reference():
    series = ts.Series(IMAGE.time, IMAGE.fields[0, :3] * [[1], [1], [2]])
    references = ts.Series(REFERENCE.time, REFERENCE.field * np.array([[np.nan], [1], [2]]))
    found = mapped(series, references)
    assert found.valid.tolist() == [False, True, True]
    assert_equals_its_own_fit(found, (2,), ts.Measurement(references[2], series[2]), GUESS)


def test_a_window_in_doubt_goes_row_by_row():
    window = ts.Layer("window", 600, 2.1, thickness_std=3)
    keywords = {"geometry": ts.Reflection(), "reference": ts.Stack([window])}
    scans = [
        ts.simulate(window + coats([d], back=1), noise=1e-3, seed=d, **keywords) for d in (40, 55)
    ]
    series, stack = (
        ts.Series(scans[0].sample.time, [x.sample.field for x in scans]),
        window + coats([50], back=1),
    )
    found = quietly(gauged, series, stack, "coat1", reference_trace=scans[1].reference, **keywords)
    assert found.values["coat1"] == pytest.approx([40, 55], abs=0.3)
    assert_equals_its_own_fit(found, (1,), scans[1], stack, "coat1", **keywords)


def test_bad_traces_are_flagged_and_the_rest_go_on():
    fields = IMAGE.fields.copy()
    fields[0, 1], fields[0, 2, 7], fields[1, 0, 9] = 0, np.nan, np.inf
    fields[1, 1] = np.random.default_rng(0).normal(0, 1e-3, IMAGE.time.size)
    fields[2, 2] *= -1
    found = mapped(attrs.evolve(IMAGE, fields=fields))
    assert codes(found)[:4] == ["flat-trace", "trace-not-finite", "no-signal", "stack-misfit"]
    assert found.warnings[1].startswith("2 of 12 traces, the first at [0, 2]")
    assert set(found.flags) == {(0, 1), (0, 2), (1, 0), (1, 1), (2, 2)}
    assert np.isnan(found.values["coat1"][0, 1])
    assert np.abs(array(found.values) - TRUTH)[:, found.valid].max() < 0.3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reference": None}, "Give reference_trace"),
        ({"reference": ts.Series(REFERENCE.time, [REFERENCE.field])}, "one reference for each"),
        ({"series": ts.Series(IMAGE.time, 0 * IMAGE.fields)}, "no trace to fit.*flat"),
        ({"chunk": 0}, "chunk"),
        ({"executor": 2}, "executor must be"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    with pytest.raises(ts.InputError, match=message):
        mapped(**keywords)
