"""From the user's stack and settings to the stacks and frequencies of a fit."""

import math
import os
from collections.abc import Mapping

import attrs

from thzstack.arrays import Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError, expect
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.frequencies import gigahertz_remedy
from thzstack.geometry import traits
from thzstack.instrument.instrument import spread_of
from thzstack.sample.multilayer import has_unknown, unknown_names
from thzstack.sample.resizing import extras_for, thickened
from thzstack.sample.stack import Stack
from thzstack.traces.band import band_above_noise
from thzstack.traces.series import Series
from thzstack.traces.sweep import Pair, Sweep
from thzstack.traces.trace import Trace

_BAND_ROUNDING = 1e-9  # so that a band which ends exactly on a limit counts as inside it
# In ps. No scan of a terahertz pulse is this short, so its times are in a larger unit.
_SHORTEST_SCAN = 0.2
# A scan in ns is at least this long in its own unit, and one in seconds far shorter.
_SHORTEST_IN_NANOSECONDS = 1e-6


def check_scan(scan: object) -> None:
    """Raise InputError if ``scan`` is a trace, series, stack or path.

    These are often passed by mistake in place of a ``Measurement``, so the message shows the right
    call.
    """
    remedies = {
        Trace: "Join the two traces: extract(Measurement(reference, sample), stack).",
        Series: "For a series, call extract_series(reference, series, stack).",
        Stack: "The scan comes first: extract(scan, stack).",
        str | os.PathLike: "Read the files: extract(read_measurement(reference, sample), stack).",
    }
    for kind, remedy in remedies.items():
        if isinstance(scan, kind):
            raise InputError(
                f"The scan must be a Measurement, not a {type(scan).__name__}. {remedy}"
            )


def check_solvable(stack: Stack) -> None:
    """Refuse a stack that does not have exactly one unknown."""
    expect(stack, Stack, "stack")
    if not has_unknown(stack):
        raise InputError(
            "The stack has no unknown, so there is nothing to find. Give one layer the index "
            'Unknown(), or index = "unknown" in a job file. To find thicknesses alone, use '
            "fit_thicknesses, or `thzstack gauge`; for any parameters, use fit_model, or "
            "`thzstack fit` with --free."
        )
    names = unknown_names(stack)
    if len(names) > 1:
        listed = ", ".join(repr(name) if name else "one without a name" for name in names)
        raise InputError(
            f"The stack has {len(names)} unknowns ({listed}), and one measurement can find only "
            "one. Give the others an index, or fit several measurements with extract_joint "
            "(`thzstack joint` for a job file)."
        )


def stacks_of(stack: Stack, settings: Settings) -> StackPair:
    """Return the sample's and the reference's stacks, in the settings' geometry and beam.

    A stack is refused unless the pulse meets exactly one unknown in it.
    """
    check_solvable(stack)
    stacks = StackPair.of(stack, settings.geometry, settings.reference, settings.band)
    if not has_unknown(stacks.sample):
        raise InputError(
            "The pulse does not meet the crystal's unknown index. The extraordinary one needs an "
            "axis in the plane that is not at 90 degrees, or p polarization at an angle; the "
            "ordinary one needs any axis but 0 degrees. Check the axis and the geometry."
        )
    return attrs.evolve(stacks, spread=spread_of(settings.instrument.convergence))


def with_band_and_step(settings: Settings, stacks: StackPair, pair: Pair) -> Settings:
    """Return the settings with the band and the frequency step filled in if not given.

    They are chosen from the first measurement in ``pair``. A band past the Nyquist frequency is
    refused. A sweep gets no step, since it is fitted at its own frequencies unless one is given.
    """
    if isinstance(pair, Sweep):
        return attrs.evolve(settings, band=_band_of_sweep(pair, settings, stacks))
    _check_duration(1 / pair.resolution)
    step = settings.step or pair.resolution
    band = settings.band or _automatic_band(stacks, pair, step)
    if band[1] > pair.nyquist * (1 + _BAND_ROUNDING):
        remedy = gigahertz_remedy(*band) or "Lower the band, or check time_unit."
        raise InputError(
            f"The band reaches {band[1]:g} THz, past the Nyquist frequency of "
            f"{pair.nyquist:.4g} THz that a time step of {0.5 / pair.nyquist:.4g} ps allows. "
            f"{remedy}"
        )
    return attrs.evolve(settings, band=band, step=step)


def _band_of_sweep(sweep: Sweep, settings: Settings, stacks: StackPair) -> tuple[float, float]:
    """Return the band in THz in which to fit a sweep, and refuse one that holds none of it.

    By default it is all of the sweep at which the materials of ``stacks`` are known. With a step in
    the ``settings``, the user's band stays as it is, and a default one ends on whole steps.
    """
    low, high = settings.band or stacks.span
    inside = sweep.frequency[sweep.within((low, high))]
    is_between_points = settings.step and low <= sweep.band[1] and high >= sweep.band[0]
    if settings.band and is_between_points:
        return settings.band
    if not inside.size:
        what = "The band is" if settings.band else "The materials are known"
        remedy = gigahertz_remedy(low, high) if settings.band else None
        raise InputError(
            f"{what} from {low:g} to {high:g} THz, where the spectrum has no point: it runs from "
            f"{sweep.band[0]:g} to {sweep.band[1]:g} THz. {remedy or 'Check their units.'}"
        )
    band = float(inside[0]), float(inside[-1])
    return _on_whole_steps(band, settings.step) if settings.step else band


def fitted_frequencies(settings: Settings, pair: Pair) -> Floats:
    """Return the frequencies in THz to solve at: the settings' steps, or a sweep's own points."""
    if isinstance(pair, Sweep) and settings.band and not settings.step:
        return pair.frequency[pair.within(settings.band)]
    return frequencies_of(settings)


def resolving_step(step: float | None, *pairs: Pair) -> float | None:
    """Return a frequency step in THz that is no coarser than ``step`` or any scan's resolution.

    It is None for one sweep alone, which is then taken at its own frequencies. Beside traces,
    a sweep does not count, since its steps may be far finer than any line.
    """
    if len(pairs) == 1 and isinstance(pairs[0], Sweep):
        return None
    pulsed = [pair for pair in pairs if not isinstance(pair, Sweep)]
    return min(step or math.inf, *(pair.resolution for pair in pulsed or pairs))


def check_sweep(sweep: Sweep, settings: Settings) -> None:
    """Refuse a sweep that cannot give n and k at each frequency with these ``settings``."""
    if not sweep.has_phase:
        raise InputError(
            "A spectrum of power has no phase, and one number at each frequency cannot give both n "
            "and k. Give the layer an index or a model, such as Lorentz, in place of the unknown, "
            "and fit its parameters with fit_model (`thzstack fit` with --free)."
        )
    if traits.is_plain_reflection(settings.geometry) and settings.geometry.align:
        raise InputError(
            "align takes the drift from the window's echo in time, and a spectrum holds no traces. "
            "Leave out align, and state the drift in an Instrument."
        )


def _check_duration(duration: float) -> None:
    """Refuse a scan of so few ps that its times must be in another unit."""
    if duration < _SHORTEST_SCAN:
        unit, factor = ("seconds", "1e12") if duration < _SHORTEST_IN_NANOSECONDS else ("ns", "1e3")
        raise InputError(
            f"The scan lasts {duration:.3g} ps, too short for a pulse. A Trace takes ps: if the "
            f"times are in {unit}, multiply them by {factor}. For a file, set time_unit."
        )


def _automatic_band(stacks: StackPair, pair: Pair, step: float) -> tuple[float, float]:
    """Return the band (low, high) in THz where sample and reference exceed the noise.

    It lies where all materials of ``stacks`` are known, and its ends are rounded inwards to
    multiples of ``step`` THz. Raises InputError if there is no such band.
    """
    band = band_above_noise(pair, stacks.span)
    if band is None:
        raise InputError(
            "No band can be chosen: nowhere do both spectra stand clear of the noise within "
            "the materials' tables. Check the files and their columns, or give band."
        )
    return _on_whole_steps(band, step)


def _on_whole_steps(band: tuple[float, float], step: float) -> tuple[float, float]:
    """Return a band rounded inwards to multiples of ``step``, which are the same for every scan."""
    low = math.ceil(band[0] / step - _BAND_ROUNDING) * step
    high = math.floor(band[1] / step) * step
    return (round(low, 12), round(high, 12)) if low <= high else band


def with_thicknesses(
    stack: Stack, settings: Settings, thicknesses: Mapping[str, float]
) -> tuple[Stack, Settings]:
    """Return the stack and the settings with these thicknesses in um, by layer name.

    If the settings hold a reference stack, its layers of those names change by as many um.
    """
    extras = extras_for(stack, thicknesses)
    reference = settings.reference and thickened(settings.reference, extras)
    return thickened(stack, extras), attrs.evolve(settings, reference=reference)
