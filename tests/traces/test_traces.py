import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thzstack as ts
from tests.helpers import BAND, NEWTON, SLAB, changed
from tests.oracle import Sample, pulse, relative_error
from thzstack.traces.fourier import exact_spectrum, minimum_phase

TIME = np.arange(100.0)
WAFER = Sample([(500, 3.42)])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: ts.Trace(TIME, np.where(TIME == 7, np.nan, TIME), source="a.txt"),
            "a.txt: the field is NaN.*point 8",
        ),
        (lambda: ts.Trace(TIME, 0 * TIME), "holds no pulse"),
        (lambda: ts.Trace(TIME, TIME[1:]), "one field value for each time"),
        (lambda: ts.Trace(TIME[:5], TIME[:5]), "16 to"),
        (lambda: ts.Trace(*np.zeros((2, 5_000_001))), "5,000,000 points"),
        (lambda: ts.Trace(TIME // 2, TIME), "repeats or turns back"),
        (lambda: ts.Trace(TIME, 1j * TIME), "complex"),
        (lambda: ts.Trace(TIME, TIME).cropped((200, 300)), "scan's own times"),
        (lambda: ts.TimeWindow(3, 1), "earlier time first"),
        (lambda: ts.Measurement("a.txt", "b.txt"), "read_measurement"),
        (
            lambda: ts.Trace.mean([ts.Trace(TIME, TIME), ts.Trace(TIME + 90, TIME)]),
            "belong together",
        ),
    ],
)
def test_bad_traces_are_refused_with_their_cause(make, cause):
    with pytest.raises(ts.InputError, match=cause):
        make()


@given(st.floats(-3, 12), st.sampled_from([0.01, 0.04, 0.07]), st.sampled_from([1, -1]))
def test_delay_is_finer_than_a_step(delay, step, sign):
    reference = ts.gaussian_pulse((0, 20), step)
    sample = ts.gaussian_pulse((delay + 1.23, 25), step, centre=5 + delay)
    scan = changed(ts.Measurement(reference, sample), field=lambda field: sign * field)
    assert scan.delay == pytest.approx(delay, abs=step / 50)


@given(st.integers(1, 9), st.integers(1, 150) | st.just(2000), st.booleans(), st.integers(0, 100))
def test_spectra_are_exact_at_any_times_and_frequencies(rows, count, even, seed):
    random = np.random.default_rng(seed)
    time, values = np.sort(random.uniform(0, 50, 300)), random.normal(size=(rows, 300))
    frequency = 0.137 + 0.0213 * (np.arange(count) + (not even) * random.random(count))
    for points in (slice(None), slice(seed, 200), slice(seed, seed)):
        expected = values[:, points] @ np.exp(2j * np.pi * np.outer(time[points], frequency))
        found = exact_spectrum(values[:, points], time, frequency, points)
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("points", [slice(None), slice(7, 208), slice(100, 300)])
def test_spectra_of_many_rows_on_an_even_axis_are_exact(points):
    time, frequency = 3.3 + 0.05 * np.arange(301), 0.137 + 0.0213 * np.arange(40)
    values = np.random.default_rng(0).normal(size=(120, time.size))[:, points]
    expected = values @ np.exp(2j * np.pi * np.outer(time[points], frequency))
    np.testing.assert_allclose(exact_spectrum(values, time, frequency, points), expected, atol=1e-9)


def test_minimum_phase_of_a_damped_resonance():
    frequency = np.linspace(0, 20, 4000)
    logarithm = 0.05j * frequency / (1 - frequency**2 - 0.1j * frequency)
    assert np.abs(minimum_phase(logarithm.real) - logarithm.imag)[:1000].max() < 1e-3


def thinned(scan):
    return ts.Measurement(scan.reference, ts.Trace(scan.sample.time[::2], scan.sample.field[::2]))


def uneven(scan):
    from scipy.interpolate import CubicSpline

    time = scan.sample.time[1:-1] + 0.008 * np.sin(scan.sample.time[1:-1] * 3)
    field = CubicSpline(scan.sample.time, scan.sample.field)(time)
    return ts.Measurement(scan.reference, ts.Trace(time, field))


@pytest.mark.parametrize(
    "alter",
    [
        pytest.param(lambda s: changed(s, time=lambda t: t - 5000), id="far from zero"),
        pytest.param(
            lambda s: changed(s, time=lambda t: (t + 1 / 7).astype("f4")), id="rounded times"
        ),
        pytest.param(lambda s: changed(s, field=lambda e: -1e-12 * e), id="negative and tiny"),
        pytest.param(lambda s: changed(s, field=lambda e: e + 7, sides=["sample"]), id="baseline"),
        pytest.param(lambda s: changed(s, lambda t: t[::-1], lambda e: e[::-1]), id="falling rows"),
        pytest.param(
            lambda s: ts.Measurement(s.reference, s.sample.cropped((22, 99))), id="later start"
        ),
        pytest.param(
            lambda s: ts.Measurement(s.reference.cropped((0, 30)), s.sample), id="short reference"
        ),
        pytest.param(thinned, id="other step"),
        pytest.param(uneven, id="uneven steps"),
    ],
)
def test_the_way_a_scan_was_recorded_does_not_matter(alter):
    result = ts.extract(alter(WAFER.scan()), WAFER.stack, BAND, 0.05, fitter=NEWTON)
    assert relative_error(result, WAFER) < 2e-5


def test_equal_cuts_cancel_the_ringing_of_humid_air():
    plate = Sample([(3000, 1.9)])
    scan = plate.scan(after=4, incident=pulse(ringing=0.2))
    assert relative_error(ts.extract(scan, plate.stack, BAND, 0.02, fitter=NEWTON), plate) < 1e-5


def test_a_ringing_sample_is_left_whole_when_the_reference_is_over():
    from tests.oracle import lorentz

    pellet = Sample([(800, lorentz(3, [(1.1, 0.04, 0.01)]))])
    scan = pellet.scan(after=70)
    short = ts.Measurement(scan.reference.cropped((0, 28)), scan.sample)
    assert relative_error(ts.extract(short, pellet.stack, BAND, 0.01, fitter=NEWTON), pellet) < 1e-4


def test_a_change_is_added_to_its_reference():
    scan = ts.simulate(SLAB, 1.5)
    change = ts.Trace(scan.sample.time, scan.sample.field - scan.reference.field)
    pumped = ts.Measurement.from_change(scan.reference, change)
    np.testing.assert_allclose(pumped.sample.field, scan.sample.field, atol=1e-15)
