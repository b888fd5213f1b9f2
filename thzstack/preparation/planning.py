"""From the user's stack and settings to the stacks and frequencies of a fit."""

import math
import os
from collections.abc import Mapping

import attrs

from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError, expect
from thzstack.experiment.settings import Settings
from thzstack.frequencies import gigahertz_remedy
from thzstack.instrument.instrument import spread_of
from thzstack.sample.multilayer import has_unknown, unknown_names
from thzstack.sample.resizing import extras_for, thickened
from thzstack.sample.stack import Stack
from thzstack.traces.band import band_above_noise
from thzstack.traces.pair import TracePair
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace

_ROUNDING = 1e-9  # so that a band which ends exactly on a limit counts as inside it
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


def with_band_and_step(settings: Settings, stacks: StackPair, pair: TracePair) -> Settings:
    """Return the settings with the band and the frequency step filled in if not given.

    They are chosen from the first measurement in ``pair``. A band past the Nyquist frequency is
    refused.
    """
    _check_duration(1 / pair.resolution)
    step = settings.step or pair.resolution
    band = settings.band or _automatic_band(stacks, pair, step)
    if band[1] > pair.nyquist * (1 + _ROUNDING):
        remedy = gigahertz_remedy(*band) or "Lower the band, or check time_unit."
        raise InputError(
            f"The band reaches {band[1]:g} THz, past the Nyquist frequency of "
            f"{pair.nyquist:.4g} THz that a time step of {0.5 / pair.nyquist:.4g} ps allows. "
            f"{remedy}"
        )
    return attrs.evolve(settings, band=band, step=step)


def _check_duration(duration: float) -> None:
    """Refuse a scan of so few ps that its times must be in another unit."""
    if duration < _SHORTEST_SCAN:
        unit, factor = ("seconds", "1e12") if duration < _SHORTEST_IN_NANOSECONDS else ("ns", "1e3")
        raise InputError(
            f"The scan lasts {duration:.3g} ps, too short for a pulse. A Trace takes ps: if the "
            f"times are in {unit}, multiply them by {factor}. For a file, set time_unit."
        )


def _automatic_band(stacks: StackPair, pair: TracePair, step: float) -> tuple[float, float]:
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
    # Whole steps give round frequencies, the same for every scan.
    low = math.ceil(band[0] / step - _ROUNDING) * step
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
