"""The advice of the analyses: extractions, fits, the sampler and calibration."""

import functools
import types
from pathlib import Path

import numpy as np

import thzstack as ts
from tests import oracle
from tests.checks.advice import advice
from tests.helpers import BAND, IDEAL, changed, write_scan
from tests.studies.gauging.samples import coats, gauged, painted, transmitted
from tests.traces import test_pump_map as pump_map
from thzstack.warning import collecting


def extract(scan, stack, band=BAND, **keywords):
    return ts.extract(scan, stack, band, fitter="newton", **keywords)


def fit(scan, stack, free, band=BAND, **keywords):
    return ts.fit_model(scan, stack, free, band, fitter="newton", **keywords)


def slab(thickness=400, index=None, **keywords):
    return ts.Stack([ts.Layer("slab", thickness, index or ts.Unknown(), **keywords)])


@functools.cache
def wafer():
    return transmitted([(400, 3.42)], noise=1e-4)


@functools.cache
def pellet(centre=1.0, width=0.1):
    return transmitted([(500, oracle.lorentz(3.0, [(centre, width, 0.02)]))], after=40, noise=1e-4)


def pumped(follows, as_change):
    dark, lit = (oracle.amplitudes([(5, n)], back=3.42)[1] for n in (3.42, 3.5 + 0.3j))
    scan = oracle.record([dark, lit - dark if as_change else lit], 10)
    if follows == as_change:
        scan = ts.Measurement.from_change(scan.reference, scan.sample)
    return extract(scan, ts.Stack([ts.Layer("lit", 5, ts.Unknown(3.42))], back=3.42))


@advice("looks-differential", "differential = true")
def declare_a_change(follows):
    return pumped(follows, as_change=True)


@advice("not-differential", "leave out differential")
def declare_a_whole_trace(follows):
    return pumped(follows, as_change=False)


@advice("time-reversed", "reverse_time")
def reverse_the_time(follows):
    for name in ("reference", "sample"):
        trace = getattr(wafer(), name)
        np.savetxt(f"{name}.txt", np.column_stack([trace.time, trace.field[::-1]]))
    return extract(ts.read_measurement("reference.txt", "sample.txt", reverse_time=follows), slab())


@advice("pulse-cut-off", "window")
def widen_a_window_that_ends_on_the_pulse(follows):
    scan = wafer()
    peak = scan.sample.time[np.abs(scan.sample.field).argmax()]
    return extract(scan.cropped((scan.sample.time[0], peak + (6 if follows else 0.2))), slab())


@advice("response-cut-off", "window")
def widen_a_window_that_ends_on_the_ringing(follows):
    scan = transmitted([(300, oracle.lorentz(2.9, [(1.0, 0.03, 0.03)]))], after=60, noise=1e-4)
    peak = scan.sample.time[np.abs(scan.sample.field).argmax()]
    return extract(scan.cropped((scan.sample.time[0], peak + (59 if follows else 7))), slab(300))


@advice("thickness-unit", "mm")
def write_the_unit(follows):
    return extract(wafer(), slab("0.4 mm" if follows else 0.4))


@advice("step-too-wide", "'50 GHz'")
def write_the_step_in_gigahertz(follows):
    return extract(wafer(), slab(), step="50 GHz" if follows else 50)


@advice("ripple", "gated")
def use_the_gated_model(follows):
    return extract(wafer(), slab(), model="gated" if follows else "spm")


@advice("echo-mismatch", "find_thickness")
def find_the_thickness(follows):
    thickness = ts.find_thickness(wafer(), slab(420), band=BAND).thickness if follows else 420
    return extract(wafer(), slab(thickness))


@advice("cut-assumed", "quartz-o")
def name_the_ray(follows):
    window = ts.Layer("window", 500, ts.material("quartz-o" if follows else "quartz"))
    stack = window + slab()
    return extract(ts.simulate(stack, 1.5), stack)


@advice("assumed-doubt", "delay_std")
def state_the_drift(follows):
    instrument = ts.Instrument(delay_std=0.001, gain_std=0.001) if follows else None
    return extract(transmitted([(10, 2.0)], noise=1e-5), slab(10), instrument=instrument)


@advice("offset-contradicted", '"estimate"')
def estimate_the_offset(follows):
    scan = oracle.against_mirror([], oracle.drude(11.7, 500, 0.15), offset=40)
    geometry = ts.Reflection(30, mirror=True, offset="estimate" if follows else 0)
    return extract(scan, ts.Stack(back=ts.Unknown()), geometry=geometry)


@advice("offset-undetermined", "state it")
def state_the_offset(follows):
    scan = oracle.against_mirror([], oracle.lorentz(3.4, [(3, 4, 2.5)]), offset=20, noise=1e-3)
    geometry = ts.Reflection(30, mirror=True, offset=20 if follows else "estimate")
    return extract(scan, ts.Stack(back=ts.Unknown()), geometry=geometry)


@advice("front-echo-differs", "leave out align")
def leave_out_align(follows):
    bare, wet = (oracle.amplitudes([(1000, 2.1)], back=back)[0] for back in (1.0, 2.2 + 0.6j))
    scan = oracle.record([bare, wet * np.exp(-(oracle.FREQUENCY**2) / 3)], 25)
    stack = ts.Stack([ts.Layer("window", 1000, 2.1)], back=ts.Unknown())
    return extract(scan, stack, geometry=ts.Reflection(0, align=not follows))


@advice("layers-too-slow", "reference=")
def state_the_reference(follows):
    base = ts.Layer("base", 500, 3.1)
    scan = transmitted([(30, 2.0), (500, 3.1)], [(500, 3.1)], noise=1e-4)
    reference = ts.Stack([base]) if follows else None
    return fit(scan, slab(30, 1.9) + base, ["slab.n"], reference=reference)


def late_wafer():
    return changed(wafer(), time=lambda time: time + 0.08, sides=("sample",))


@advice("drift-needed", "Instrument(delay_std=")
def state_a_large_delay(follows):
    instrument = ts.Instrument(delay_std=0.08) if follows else None
    return fit(late_wafer(), slab(400, 3.42), ["slab.thickness"], instrument=instrument)


@advice("drift-needed", "name 'delay'")
def free_the_delay(follows):
    return fit(late_wafer(), slab(400, 3.42), ["slab.thickness", *["delay"] * follows])


@advice("stated-thickness-off", "larger uncertainty")
def state_a_larger_thickness_std(follows):
    return fit(
        wafer(), slab(410, 3.4, thickness_std=10 if follows else 1), ["slab.n"], instrument=IDEAL
    )


@advice("prior-contradicted", "larger uncertainty")
def widen_a_prior(follows):
    free = {"slab.n": {"std": 0.2 if follows else 0.01}}
    return fit(wafer(), slab(400, 3.3), free, instrument=IDEAL)


@advice("echo-mismatch", "vary")
def let_the_thickness_vary(follows):
    return fit(wafer(), slab(412, 3.4), ["slab.n", *["slab.thickness"] * follows], instrument=IDEAL)


@advice("parameter-on-bound", "Widen the bound")
def widen_a_bound(follows):
    return fit(
        wafer(), slab(400, 3.3), {"slab.n": {"max": 4 if follows else 3.4}}, instrument=IDEAL
    )


@advice("parameter-undetermined", "give it a prior")
def give_a_prior(follows):
    stack = ts.Stack([ts.Layer("a", 200, 3.42), ts.Layer("b", 200, 3.42)])
    free = {"a.thickness": {"std": 2} if follows else {}, "b.thickness": {}}
    return fit(wafer(), stack, free, instrument=IDEAL)


@advice("rival-minima", "bounds")
def rule_out_a_rival(follows):
    window = ts.Layer("gap", 50, 1.0)
    stack = ts.Stack([ts.Layer("a", 300, 1.5), window, ts.Layer("b", 340, 1.5)])
    bounds = {"min": 250, "max": 315} if follows else {}
    free = {"a.thickness": bounds, "b.thickness": {}}
    return fit(transmitted([(300, 1.5), (50, 1.0), (340, 1.5)]), stack, free, instrument=IDEAL)


@advice("line-outside-band", "widen the band")
def widen_the_band(follows):
    stack = slab(500, ts.Lorentz(1.45, 0.1, 0.02, background=3.0))
    return fit(pellet(1.5), stack, ["slab.*"], (0.4, 2.0 if follows else 1.4), instrument=IDEAL)


@advice("observations-disagree", "out of shared")
def stop_sharing(follows):
    stacks = [[(thickness, 3.42), (500 - thickness, 1.0)] for thickness in (390, 400, 410)]
    scans = [transmitted(layers, noise=1e-4).cropped((18.01, 42.01)) for layers in stacks]
    series = ts.Series(scans[0].sample.time, [scan.sample.field for scan in scans])
    shared = [] if follows else ["slab.thickness"]
    keywords = {"reference_trace": scans[0].reference, "shared": shared, "progress": False}
    return fit(series, slab(400, 3.42), ["slab.thickness"], **keywords)


@advice("unnamed-unknowns", "Unknown(name=")
def name_the_unknown(follows):
    unknown = ts.Unknown(name="glass") if follows else ts.Unknown()
    walls = [ts.Layer(name, 300, unknown) for name in ("first", "second")]
    stack = ts.Stack([walls[0], ts.Layer("gap", 100, 1.0), walls[1]])
    return extract(transmitted([(300, 2.0), (100, 1.0), (300, 2.0)], noise=1e-4), stack)


@advice("no-thickness", "Widen the band")
def widen_the_band_for_a_thickness(follows):
    return ts.find_thickness(wafer(), slab(410), band=(0.4, 2.0 if follows else 0.55))


@advice("thickness-uncertain", "Widen the band")
def widen_the_band_for_a_better_thickness(follows):
    scan = transmitted([(300, 1.6)], noise=1.6e-2)
    return ts.find_thickness(scan, slab(305), band=(0.4, 2.5 if follows else 1.3))


@advice("no-thickness", "Widen or move the span")
def move_the_span(follows):
    return ts.find_thickness(wafer(), slab(410), span=(390 if follows else 404, 420), band=BAND)


@advice("files-swapped", "exchange reference and sample")
def exchange_the_traces(follows):
    swapped = ts.Measurement(wafer().sample, wafer().reference)
    return extract(wafer() if follows else swapped, slab())


@advice("files-swapped", "reverse_time")
def reverse_the_time_of_a_stronger_sample(follows):
    scan = changed(
        transmitted([(500, 1.1)], noise=1e-5), field=lambda e: 1.01 * e, sides=["sample"]
    )
    write_scan(Path(), changed(scan, time=np.negative))
    scan = ts.read_measurement("reference.txt", "sample.txt", reverse_time=follows)
    return extract(scan, slab(500))


@advice("no-signal", "set band within that")
def move_the_band_to_the_signal(follows):
    scan = transmitted([(400, 3.42)], noise=1e-3)
    result = extract(scan, slab(), (7, 9))
    return extract(scan, slab(), result.warnings[0].details["band"]) if follows else result


@advice("mostly-not-valid", "Narrow the band")
def narrow_the_band(follows):
    return extract(transmitted([(400, 3.42)], noise=1e-3), slab(), (0.4, 2 if follows else 9))


@advice("stated-thickness-off", "Use the new value")
def use_the_thickness_that_is_named(follows):
    result = extract(wafer(), slab(520), (0.4, 1.4))
    return extract(wafer(), slab(result.warnings[0].details["thickness"])) if follows else result


@advice("echo-mismatch", "mismatch_std")
def allow_for_another_piece(follows):
    scan = transmitted([(100, 2.0), (500, 3.42)], [(506, 3.42)], noise=1e-4)
    base = ts.Layer("base", 500, 3.42, mismatch_std=6 * follows)
    return extract(scan, slab(100) + base)


@advice("cut-assumed", 'axis="normal"')
def state_the_axis(follows):
    quartz = ts.material("quartz", axis="normal") if follows else ts.material("quartz")
    stack = ts.Layer("window", 500, quartz) + slab()
    return extract(ts.simulate(stack, 1.5), stack)


@advice("assumed-doubt", "differential = true")
def give_the_difference(follows):
    dark, lit = (oracle.amplitudes([(2, n)], back=3.42)[1] for n in (3.42, 3.5 + 0.3j))
    scan = oracle.record([dark, lit - dark if follows else lit], 10)
    if follows:
        scan = ts.Measurement.from_change(scan.reference, scan.sample)
    return extract(scan, ts.Stack([ts.Layer("lit", 2, ts.Unknown(3.42))], back=3.42))


def misplaced_glass(offset):
    scan = oracle.against_mirror([], 1.96 + 0.005j, 31, "p", offset=8.0, noise=1e-3)
    geometry = ts.Reflection(31, "p", mirror=True, offset=offset)
    return extract(scan, ts.Stack(back=ts.Unknown()), geometry=geometry)


@advice("index-below-one", "state the offset")
def state_the_offset_of_glass(follows):
    return misplaced_glass(8 if follows else 0)


@advice("index-below-one", '"estimate"')
def estimate_the_offset_of_glass(follows):
    return misplaced_glass("estimate" if follows else 0)


@advice("gain", "mirror's offset")
def mend_the_offset_that_gives_gain(follows):
    scan = oracle.against_mirror([], 2.0, offset=3, noise=1e-4)
    geometry = ts.Reflection(30, mirror=True, offset=3 if follows else 0, offset_std=0)
    return extract(scan, ts.Stack(back=ts.Unknown()), geometry=geometry, instrument=IDEAL)


@advice("branch-jump", "use a smaller step")
def resolve_a_sharp_line(follows):
    scan = oracle.against_mirror([(900, oracle.lorentz(3, [(1.1, 0.1, 0.02)]))], 1, after=60)
    geometry = ts.Reflection(30, mirror=True, offset=0)
    return extract(scan, slab(900), step=0.02 if follows else 0.1, geometry=geometry)


@advice("sign-undetermined", "State sign")
def state_the_sign(follows):
    s, p = (oracle.amplitudes([], 1, 2.0, 60, polarization)[0] for polarization in "sp")
    geometry = ts.Ellipsometry(60, sign=-1) if follows else ts.Ellipsometry(60)
    result = extract(
        oracle.record([s, p], 22, noise=1e-4), ts.Stack(back=ts.Unknown()), geometry=geometry
    )
    assert np.allclose(result.index, 2, atol=0.01) == follows
    return result


def two_pieces(thickness_std=0.0, **keywords):
    """A joint fit of two pieces of one material. The thinner is stated 10 um too thick."""
    observations = []
    for name, true, stated, std in ("thin", 300, 310, thickness_std), ("thick", 800, 800, 0):
        layer = ts.Layer(name, stated, ts.Unknown(name="glass"), thickness_std=std)
        scan = transmitted([(true, 2.0)], seed=true)
        observations.append(ts.Observation(scan, ts.Stack([layer]), instrument=IDEAL, name=name))
    return ts.extract_joint(observations, BAND, 0.1, fitter="newton", **keywords)


@advice("gauge-differs", "larger uncertainty")
def doubt_the_gauge(follows):
    return two_pieces(10 if follows else 1, thicknesses="thin")


@advice("observations-disagree", "thickness_std")
def give_a_piece_a_thickness_std(follows):
    return two_pieces(10 * follows)


@advice("observations-disagree", "naming it in thicknesses")
def fit_the_thickness_of_a_piece(follows):
    return two_pieces(thicknesses=["thin"] * follows)


@advice("model-misses", "bounds")
def widen_bounds_that_leave_a_misfit(follows):
    return fit(wafer(), slab(400, 2.5), {"slab.n": {"min": 2, "max": 4 if follows else 3}})


@advice("parameter-on-bound", "Check the formula, or widen the bound")
def widen_the_bound_of_a_tie(follows):
    stack = ts.Stack([ts.Layer("a", 150, 3.42), ts.Layer("b", 150, 3.42)])
    tie = {"expr": "a.thickness", "max": 250 if follows else 180}
    return fit(wafer(), stack, {"a.thickness": {}, "b.thickness": tie}, instrument=IDEAL)


@advice("parameter-undetermined", "calibrate the convergence")
def state_the_beam_that_acts_as_an_angle(follows):
    scan = oracle.against_mirror([(500, 3.42)], 1, angle=2, noise=1e-4)
    geometry, instrument = ts.Reflection(2, mirror=True), ts.Instrument(convergence=0)
    return fit(
        scan,
        slab(500, 3.42),
        ["angle"],
        geometry=geometry,
        instrument=instrument if follows else None,
    )


@advice("thickness-at-limit", "Widen the bound")
def widen_a_gauged_span(follows):
    return gauged(painted([70]), coats([60]), spans={"coat1": (40, 90 if follows else 69.9)})


@advice("rival-thicknesses", "bounds")
def rule_out_a_gauged_rival(follows):
    stack = ts.Stack([ts.Layer("a", 300, 1.5), ts.Layer("gap", 50, 1.0), ts.Layer("b", 340, 1.5)])
    scan = transmitted([(300, 1.5), (50, 1.0), (340, 1.5)])
    spans = {"a": (250, 315)} if follows else None
    return ts.fit_thicknesses(scan, stack, ["a", "b"], spans, BAND, instrument=IDEAL)


@advice("thickness-not-fixed", "merge like layers")
def merge_like_coats(follows):
    return gauged(painted([40, 60], [1.6, 1.6]), coats([110] if follows else [55, 55], [1.6, 1.6]))


@advice("not-converged", "Raise steps")
def draw_for_longer(follows):
    fitted = fit(wafer(), slab(400, 3.42), ["slab.n"], instrument=IDEAL)
    return fitted.sample(100, steps=1000 if follows else 12, progress=False)


@advice("parameter-undetermined", "Give it a min and a max")
def bound_the_draws(follows):
    stack = slab(400, ts.Drude(0, 0.2, background=3.42**2))
    free = {"slab.thickness": {}, "slab.scattering_time": {"min": 0.1, "max": 5} if follows else {}}
    return fit(wafer(), stack, free, instrument=IDEAL).sample(100, progress=False)


def calibrated(scan, stack):
    """An instrument keeps no warnings, so these are those that its calibration raises."""
    with collecting() as warnings:
        ts.calibrate(scan, stack, BAND)
    return types.SimpleNamespace(warnings=warnings)


@advice("calibration-misfit", "thickness_std")
def doubt_the_thickness_of_the_standard(follows):
    scan = oracle.converging_scan([(520, 3.42)], 10, noise=1e-4)
    return calibrated(scan, slab(535, 3.42, thickness_std=15 * follows))


@advice("calibration-vague", "Use a thicker sample")
def calibrate_on_a_thicker_sample(follows):
    thickness = 1000 if follows else 30
    scan = oracle.converging_scan([(thickness, 1.5)], 10, noise=1e-3)
    return calibrated(scan, slab(thickness, 1.5, thickness_std=1))


def swept(frequency, thickness, index):
    """A plate's transmission over the empty beam's, by Airy's formula, with a little noise."""
    depth, reflectance = (
        2 * np.pi * frequency / oracle.C * thickness,
        ((index - 1) / (index + 1)) ** 2,
    )
    ratio = (
        (1 - reflectance)
        * np.exp(1j * depth * (index - 1))
        / (1 - reflectance * np.exp(2j * depth * index))
    )
    return ratio + np.random.default_rng(0).normal(0, 1e-3, (frequency.size, 2)) @ [1, 1j]


SWEEP = np.linspace(0.3, 0.6, 200)


@advice("time-reversed", "complex conjugate")
def conjugate_a_sweep(follows):
    ratio = swept(SWEEP, 1000, 1.6 + 0.01j)
    return extract(ts.Spectrum(SWEEP, ratio if follows else ratio.conj()), slab(1000), None)


@advice("time-reversed", "phase_sign")
def reverse_the_sign_of_a_file(follows):
    ratio = swept(SWEEP, 1000, 1.6 + 0.01j)
    table = np.column_stack([SWEEP, ratio.real, ratio.imag])
    np.savetxt("sweep.csv", table, delimiter=",", header="f (THz),real,imag", comments="")
    return extract(ts.read_spectrum("sweep.csv", phase_sign=1 if follows else -1), slab(1000), None)


@advice("files-swapped", "exchange the two")
def invert_a_sweep(follows):
    ratio = swept(SWEEP, 1000, 1.6 + 0.01j)
    return extract(ts.Spectrum(SWEEP, ratio if follows else 1 / ratio), slab(1000), None)


@advice("branch-in-doubt", "sweep a wider band")
def sweep_a_wider_band(follows):
    frequency = np.linspace(0.3 if follows else 0.97, 1.03, 300)
    ratio = swept(frequency, 5000, oracle.debye(2.5, [(0.3, 0.1)])(frequency))
    return extract(ts.Spectrum(frequency, ratio), slab(5000), None)


@advice("repeats-differ", "extract_series")
def fit_unlike_repeats_as_a_series(follows):
    reference, sample = wafer().reference, wafer().sample
    fields = np.outer([0.9, 0.95, 1.0, 1.05], sample.field)
    if follows:
        series = ts.Series(sample.time, fields)
        return ts.extract_series(reference, series, slab(), BAND, progress=False)
    mean = ts.Trace.mean([ts.Trace(sample.time, field) for field in fields])
    return extract(ts.Measurement(reference, mean), slab())


@advice("fast-transient", "set gate_scanned to true")
def say_that_the_gate_was_scanned(follows):
    return pump_map.pumped(pump_map.UNEVEN, gate_scanned=True if follows else None)


@advice("fast-transient", "set it to false")
def say_that_the_pump_moved_with_the_gate(follows):
    return pump_map.pumped(pump_map.UNEVEN, gate_scanned=False if follows else None)


@advice("delays-too-coarse", "finer steps")
def record_finer_delays(follows):
    return pump_map.pumped(np.arange(-3.3, 6, 0.1 if follows else 1), gate_scanned=True)
