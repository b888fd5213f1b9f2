"""Users' geometries that add pulses or subtract them, on scans from the independent oracle."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, IDEAL, NEWTON, SLAB, extract_ideal, quietly
from tests.oracle import C
from thzstack.testing import GeometryContract

PLASTIC = oracle.lorentz(3, [(1.2, 0.2, 0.02)])
WATER = ts.Debye(73.5, 8.2, background=3.5) + ts.Debye(1.4, 0.18)
WINDOW = ts.Stack([ts.Layer("window", 2000, 2.1)], back=ts.Unknown())


@attrs.frozen
class MirrorBehind(ts.Geometry):
    gap: float
    angle: float = 0.0
    polarization: str = "s"

    def responses(self, sample, reference):
        wave = self.angle, self.polarization
        trip = 2 * self.gap * np.cos(np.radians(self.angle)) / C
        mirror = 1 if self.polarization == "p" else -1
        r, t = sample.reflection(*wave), sample.transmission(*wave)
        returned = mirror * (t**2).delayed(trip) / (1 - mirror * r.delayed(trip))
        return r + returned, mirror * (reference.transmission(*wave) ** 2).delayed(trip)


@attrs.frozen
class LaterPulses(ts.Geometry):
    amplitude: str = "reflection"

    def responses(self, sample, reference):
        first = getattr(sample.without_echoes(), self.amplitude)()
        return getattr(sample, self.amplitude)() - first, first


@attrs.frozen
class WholeAgainstFront(ts.Geometry):
    def responses(self, sample, reference):
        return sample.reflection(), sample.without_echoes().reflection()


def trace_of(response, start, stop, seed=0, ringing=0.0):
    """The pulse comes at 20 ps."""
    spectrum = np.fft.rfft(oracle.pulse(ringing=ringing))
    field = np.fft.irfft(spectrum * np.conj(response), oracle.POINTS)
    kept = (start <= oracle.TIME) & (stop >= oracle.TIME)
    noise = np.random.default_rng(seed).normal(0, 1e-4, kept.sum())
    return ts.Trace(oracle.TIME[kept], field[kept] + noise)


def mirror_scan(index, geometry, stop, start=15, thickness=500):
    """A plate before a near-perfect metal, against the metal alone."""
    wave = {"back": 1e9 + 1e9j, "angle": geometry.angle, "polarization": geometry.polarization}
    responses = (
        oracle.amplitudes([(thickness, plate), (geometry.gap, 1)], **wave)[0]
        for plate in (1, index)
    )
    return ts.Measurement(*(trace_of(r, start, stop, seed) for seed, r in enumerate(responses)))


def cut_in_two(trace, time):
    return ts.Measurement(trace.cropped((0, time)), trace.cropped((time, 1000)))


def window_trace(stop=70, **keywords):
    return trace_of(oracle.amplitudes([(2000, 2.1)], back=WATER.index)[0], 15, stop, **keywords)


def check_within_errors(result, truth):
    miss = result.index - oracle.at(truth, result.frequency)
    assert result.valid.all()
    assert 0.5 < np.sqrt(np.mean((miss.real / result.n_std) ** 2)) < 1.6
    assert 0.5 < np.sqrt(np.mean((miss.imag / result.k_std) ** 2)) < 1.6


@pytest.mark.parametrize(
    ("geometry", "index", "stop"),
    [
        (MirrorBehind(1500), PLASTIC, 76),
        (MirrorBehind(1500), 3.42, 52),  # the reference is over before the sample's echoes
        (MirrorBehind(0), PLASTIC, 60),
        (MirrorBehind(1500, 45, "p"), PLASTIC, 60),
    ],
)
def test_a_mirror_behind_the_plate(geometry, index, stop):
    scan = mirror_scan(index, geometry, stop)
    # At an angle, a converging beam's two pulses walk apart, so one that is assumed would warn.
    beam = ts.Instrument(convergence=0 if geometry.angle else None)
    result = ts.extract(scan, SLAB, BAND, 0.02, geometry=geometry, fitter=NEWTON, instrument=beam)
    check_within_errors(result, index)


def test_the_branch_is_kept_across_a_line_that_hides_the_mirror():
    geometry, plate = MirrorBehind(1500), SLAB.replace("slab", thickness=3000)
    scan = mirror_scan(PLASTIC, geometry, 125, thickness=3000)
    result = ts.extract(scan, plate, BAND, 0.02, geometry=geometry, fitter=NEWTON)
    assert result.valid.all()
    assert_allclose(result.n, PLASTIC(result.frequency).real, atol=5e-3)  # branches are 0.025 apart


def test_the_beam_enters_the_total_error_of_a_double_pass():
    geometry = MirrorBehind(1500)
    scan = mirror_scan(2.0, geometry, 70)
    steady = ts.Instrument(delay_std=0, gain_std=0)
    result = ts.extract(scan, SLAB, BAND, 0.1, geometry=geometry, instrument=steady, fitter=NEWTON)
    # A beam raises n by s² (1 − 1/n) / 2, and s² is in doubt by 0.03.
    assert np.median(result.n_total_std) == pytest.approx(0.03 * (1 - 1 / 2) / 2, rel=0.15)


def test_a_known_plate_is_measured_against_as_much_air():
    geometry = MirrorBehind(1500)
    known = SLAB.replace("slab", index=2.0)
    pulse = ts.gaussian_pulse((0, 60))
    with_unknown = ts.simulate(SLAB, 2.0, pulse, geometry=geometry)
    without = ts.simulate(known, pulse=pulse, geometry=geometry)
    assert_allclose(without.reference.field, with_unknown.reference.field, atol=1e-12)
    # The plate's own reflection comes first, and so takes the pulse's place.
    assert_allclose(without.sample.field[:300], -pulse.field[:300] / 3, atol=1e-9)


@pytest.mark.parametrize(("time", "stop"), [(42, 70), (28, 100)])
def test_a_window_is_its_own_reference(time, stop):
    scan = cut_in_two(window_trace(stop), time)
    result = extract_ideal(scan, WINDOW, BAND, 0.02, geometry=LaterPulses(), fitter=NEWTON)
    check_within_errors(result, WATER.index)
    assert str(WINDOW.explain(scan, geometry=LaterPulses()).chain) == "T01·T1·T12"


def test_the_defocusing_of_a_windows_later_pulse_is_corrected_or_else_in_the_errors():
    spread, (nodes, weights) = 0.01, np.polynomial.laguerre.laggauss(4)
    reflections = [
        weight / 2 * oracle.amplitudes([(2000, 2.1)], 1, WATER.index, angle, polarization)[0]
        for angle, weight in zip(
            np.degrees(np.arcsin(np.sqrt(spread * nodes))), weights, strict=True
        )
        for polarization in "sp"
    ]
    scan = cut_in_two(trace_of(sum(reflections), 15, 70), 42)
    beam = attrs.evolve(IDEAL, convergence=np.degrees(np.arcsin(np.sqrt(spread))))
    stated = ts.extract(scan, WINDOW, BAND, 0.1, geometry=LaterPulses(), instrument=beam)
    truth = WATER.index(stated.frequency)
    assert_allclose(stated.index, truth, atol=0.01)
    with pytest.warns(ts.ThzstackWarning, match="beam"):
        assumed = ts.extract(scan, WINDOW, BAND, 0.1, geometry=LaterPulses())
    miss = np.abs(assumed.index - truth)
    assert np.median(miss) > 0.05
    assert (miss < np.hypot(assumed.n_total_std, assumed.k_total_std)).all()


def test_a_fit_knows_when_the_later_pulse_is_due():
    """The reference still rings where it is cut, so it must be timed against that pulse."""
    trace = trace_of(oracle.amplitudes([(2000, 2.1)], back=3 + 0.4j)[0], 15, 70, ringing=0.05)
    scan = ts.Measurement(trace.cropped((15, 28)), trace.cropped((40, 70)))
    guess = attrs.evolve(WINDOW, back=2.7 + 0.3j)
    fit = quietly(ts.fit_model, scan, guess, ["back.*"], BAND, geometry=LaterPulses())
    assert_allclose(list(fit.values.values()), [3, 0.4], atol=0.02)


def test_the_gap_can_be_fitted():
    scan = mirror_scan(2.0, MirrorBehind(1500), 70)
    known = SLAB.replace("slab", index=2.0)
    fit = ts.fit_model(scan, known, ["geometry.gap"], BAND, geometry=MirrorBehind(1560))
    assert fit.values["geometry.gap"] == pytest.approx(1500, abs=0.1)


@attrs.frozen
class LaterPulsesAtAnAngle(ts.Geometry):
    angle: float

    def responses(self, sample, reference):
        first = sample.without_echoes().reflection(self.angle)
        return sample.reflection(self.angle) - first, first


def test_an_oblique_beam_is_corrected_or_else_in_the_errors():
    spread, axis, (nodes, weights) = 0.003, np.radians(30), np.polynomial.hermite.hermgauss(8)
    # The rays' tilt across the plane of incidence matters little, and is taken at its rms.
    tilts = np.arccos(np.cos(axis + np.sqrt(spread) * nodes) * np.sqrt(1 - spread / 2))
    reflection = sum(
        weight / np.sqrt(np.pi) * oracle.amplitudes([(2000, 2.1)], 1, WATER.index, angle)[0]
        for angle, weight in zip(np.degrees(tilts), weights, strict=True)
    )
    scan = cut_in_two(trace_of(reflection, 15, 70), 42)
    keywords = {"band": (0.3, 1.5), "step": 0.1, "geometry": LaterPulsesAtAnAngle(30)}
    beam = attrs.evolve(IDEAL, convergence=np.degrees(np.arcsin(np.sqrt(spread))))
    stated = ts.extract(scan, WINDOW, instrument=beam, fitter=NEWTON, **keywords)
    truth = WATER.index(stated.frequency)
    assert_allclose(stated.index, truth, atol=0.01)
    with pytest.warns(ts.ThzstackWarning, match="beam"):
        assumed = ts.extract(scan, WINDOW, fitter=NEWTON, **keywords)
    miss = np.abs(assumed.index - truth)
    assert np.median(miss) > 0.05
    assert (miss < np.hypot(assumed.n_total_std, assumed.k_total_std)).all()


def test_the_whole_trace_may_stand_against_its_first_pulse():
    trace = window_trace()
    scan = ts.Measurement(trace.cropped((15, 40)), trace)
    result = ts.extract(scan, WINDOW, BAND, 0.02, geometry=WholeAgainstFront(), instrument=IDEAL)
    assert_allclose(result.index, WATER.index(result.frequency), atol=0.01)


@pytest.mark.parametrize(("amplitude", "time"), [("reflection", 28), ("transmission", 34)])
def test_a_plate_is_measured_by_its_echo_against_its_first_pulse(amplitude, time):
    response = oracle.amplitudes([(500, 3.42 + 0.002j)])[amplitude == "transmission"]
    scan = cut_in_two(trace_of(response, 15, 70), time)
    result = ts.extract(scan, SLAB, BAND, 0.02, geometry=LaterPulses(amplitude), fitter=NEWTON)
    check_within_errors(result, 3.42 + 0.002j)


@pytest.mark.parametrize("geometry", [LaterPulses(), WholeAgainstFront()])
def test_a_trace_that_was_not_cut_in_two_is_refused(geometry):
    trace = window_trace()
    with pytest.raises(ts.InputError, match=r"Measurement\(trace\.cropped"):
        ts.extract(ts.Measurement(trace, trace), WINDOW, BAND, geometry=geometry)
    known = attrs.evolve(WINDOW, back=2.5)
    with pytest.raises(ts.InputError, match=r"Measurement\(trace\.cropped"):
        ts.fit_model(ts.Measurement(trace, trace), known, ["back.n"], BAND, geometry=geometry)


def test_a_reference_that_holds_the_later_pulse_is_refused():
    trace = window_trace(100)
    scan = ts.Measurement(trace, trace.cropped((42, 100)))
    with pytest.raises(ts.InputError, match="holds both"):
        ts.extract(scan, WINDOW, BAND, geometry=LaterPulses())


def test_a_scan_that_misses_the_first_pulse_is_refused():
    scan = mirror_scan(PLASTIC, MirrorBehind(1500), 70, start=28)
    with pytest.raises(ts.InputError, match="Start the scan sooner"):
        ts.extract(scan, SLAB, BAND, geometry=MirrorBehind(1500))


class TestMirrorBehind(GeometryContract):
    geometry = MirrorBehind(600)


class TestLaterPulses(GeometryContract):
    geometry = LaterPulses()
    stack = WINDOW.replace("window", thickness=700)
    index = 2.6 + 0.5j


def double_pass_scan(gap):
    r, t = oracle.amplitudes([(500, PLASTIC)])
    trip = np.exp(4j * np.pi * oracle.FREQUENCY * gap / C)
    by_mirror = -(oracle.amplitudes([(500, 1)])[1] ** 2) * trip
    return oracle.record((by_mirror, r - t**2 * trip / (1 + r * trip)), 15, before=16)


@pytest.mark.parametrize("as_list", [False, True], ids=["scan", "observations"])
def test_a_dispersion_fit_frees_a_field_of_the_geometry(as_list):
    scan, plate = double_pass_scan(900), ts.Stack([ts.Layer("plate", 500, ts.Unknown())])
    setup = {"geometry": MirrorBehind(930), "instrument": IDEAL}
    model = ts.Lorentz(1.2, 0.2, 0.02, background=3.1)
    keywords = {"band": (0.5, 1.5), "parameters": {"geometry.gap": {}}, "fitter": "newton"}
    if as_list:
        fit = ts.fit_dispersion([ts.Observation(scan, plate, **setup)], model, **keywords)
    else:
        fit = ts.fit_dispersion(scan, plate, model, **setup, **keywords)
    assert fit.values["geometry.gap"] == pytest.approx(900, abs=0.1)
    assert_allclose(fit.result.index, PLASTIC(fit.result.frequency), atol=2e-3)


def test_responses_add_up_with_sum():
    @attrs.frozen
    class Unpolarised(ts.Geometry):
        def responses(self, sample, reference):
            mean = sum(sample.transmission(40, each) for each in "sp") / 2
            return mean, reference.transmission(40)

    def through(index, polarization):
        return oracle.amplitudes([(300, index)], angle=40, polarization=polarization)[1]

    scan = oracle.record((through(1, "s"), (through(PLASTIC, "s") + through(PLASTIC, "p")) / 2), 25)
    plate = ts.Stack([ts.Layer("plate", 300, ts.Unknown())])
    result = ts.extract(scan, plate, BAND, 0.1, geometry=Unpolarised(), fitter="newton")
    assert_allclose(result.index, PLASTIC(result.frequency), atol=1e-3)
