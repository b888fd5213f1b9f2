"""Following the advice of a warning that names a setting removes that warning."""

import functools

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, IDEAL, changed, quietly
from tests.studies.gauging.samples import transmitted

CASES = []


def advice(code, words):
    """Register a function that makes the mistake, or with ``follows`` does as ``words`` say."""

    def register(attempt):
        CASES.append(pytest.param(code, words, attempt, id=attempt.__name__))
        return attempt

    return register


def extract(scan, stack, band=BAND, **keywords):
    return quietly(ts.extract, scan, stack, band, fitter="newton", **keywords)


def fit(scan, stack, free, band=BAND, **keywords):
    return quietly(ts.fit_model, scan, stack, free, band, fitter="newton", **keywords)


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
def reverse_the_time(follows, folder):
    for name in ("reference", "sample"):
        trace = getattr(wafer(), name)
        np.savetxt(folder / f"{name}.txt", np.column_stack([trace.time, trace.field[::-1]]))
    files = folder / "reference.txt", folder / "sample.txt"
    return extract(ts.read_measurement(*files, reverse_time=follows), slab())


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
    return extract(quietly(ts.simulate, stack, 1.5), stack)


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
    return quietly(ts.find_thickness, wafer(), slab(410), band=(0.4, 2.0 if follows else 0.55))


@pytest.mark.parametrize(("code", "words", "attempt"), CASES)
def test_following_the_advice_removes_the_warning(code, words, attempt, tmp_path):
    if attempt is reverse_the_time:
        attempt = functools.partial(attempt, folder=tmp_path)
    mistaken = attempt(False).warnings
    assert any(words in warning for warning in mistaken if warning.code == code), mistaken
    # An assumed drift is large against a thin layer, whatever else is done.
    assert {warning.code for warning in attempt(True).warnings} <= {"assumed-doubt"} - {code}
