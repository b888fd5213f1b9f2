"""Checks of a spectrum that stand in for those of two pulses: its phase's sign and its branch."""

from collections.abc import Iterator

import numpy as np

from thzstack.arrays import Floats
from thzstack.checks.check import Finding, check
from thzstack.checks.echoes import EXPLAINING_FACTOR
from thzstack.checks.subjects import MISREAD_CODES, ROOT_CODES, Assessment, SweptRatio
from thzstack.geometry import traits
from thzstack.significance import DECISIVE, SIGNIFICANT
from thzstack.traces.measurement import Scan
from thzstack.traces.spectrum import Spectrum, sweep_of
from thzstack.traces.sweep import Sweep

# In periods. A conducting sheet advances the phase by up to this much.
_LEAD_BY_SHEET = 0.25
# With fewer fringes in the band, their period cannot be told from the trend of the loss.
_MIN_FRINGES = 1.0
# The degree of the polynomial in frequency that stands for a plate's loss.
_LOSS_DEGREE = 2


def _early_arrival(ratio: SweptRatio, level: float) -> Iterator[Finding]:
    """Yield a finding if the phase's slope says that the wave crosses the stack faster than light.

    Within an absorption line or a plasma the slope may truly be so. So the other sign must be the
    likelier, and the points stay valid unless it is by ``level`` standard deviations. Where that
    is not known, the wave must be early by as many more than a conducting sheet could explain.
    """
    sweep, stacks = ratio.sweep, ratio.stacks
    crosses = stacks.through_unknown and not stacks.splits_pulse
    if ratio.against_sign < 0 or not (crosses and sweep.has_phase and sweep.clear.sum() > 2):
        return
    frequency = sweep.frequency[sweep.clear]
    phase_std = np.median(sweep.noise[sweep.clear] / np.abs(sweep.values[sweep.clear]))
    delay_std = np.hypot(phase_std / (2 * np.pi * np.ptp(frequency)), ratio.arrival_std()[0])
    advance = float((stacks.path.arrival(np.ones(1)) - sweep.delay)[0])
    if (
        np.isfinite(ratio.against_sign)
        or advance > _LEAD_BY_SHEET / frequency.mean() + level * delay_std
    ):
        longest_delay = 0.5 / sweep.resolution
        details = {"advance": advance, "delay": sweep.delay[0], "longest_delay": longest_delay}
        yield Finding(0, details, ratio.against_sign > level**2)


@check(
    "files-swapped",
    SweptRatio,
    level=SIGNIFICANT,
    voids=True,
    explains=MISREAD_CODES | ROOT_CODES,
    text="The ratio is above 1, and its phase has the wave arrive {advance:.3g} ps sooner than "
    "light could. It seems to be the reference over the sample: exchange the two.",
)
def inverted_ratio(ratio: SweptRatio, level: float) -> Iterator[Finding]:
    """Find a ratio that arrives sooner than light and is above 1, as if it were upside down."""
    if ratio.sweep.rms > 1:
        yield from _early_arrival(ratio, level)


@check(
    "time-reversed",
    SweptRatio,
    level=SIGNIFICANT,
    voids=True,
    explains=MISREAD_CODES | ROOT_CODES,
    text="The phase seems to have the wrong sign: its slope is a delay of {delay:.3g} ps, which is "
    "{advance:.3g} ps sooner than light could arrive. Give the complex conjugate, so that a delay "
    "makes the phase rise; for a file, reverse phase_sign. If the sign is right, check the stack, "
    "and that its delay is under the {longest_delay:.3g} ps that the step between the frequencies "
    "can follow.",
)
def conjugate_ratio(ratio: SweptRatio, level: float) -> Iterator[Finding]:
    """Find a ratio that arrives sooner than light, as one does whose phase has the other sign."""
    return _early_arrival(ratio, level)


def _residual_beside(values: Floats, columns: Floats, weight: Floats) -> Floats:
    """Return what a least-squares sum of ``columns`` leaves of ``values``, times the ``weight``."""
    coefficients = np.linalg.lstsq(columns * weight[:, None], values * weight, rcond=None)[0]
    return np.asarray((values - columns @ coefficients) * weight)


@check(
    "ripple",
    SweptRatio,
    level=DECISIVE,
    voids=True,
    explains=ROOT_CODES,
    text="The fringes show that the phase was measured between the plate's own faces, as a network "
    "analyser's S21 may be, and not against the air that it displaces. That puts n off by about 1. "
    "Give a sweep of the empty holder as the reference, or multiply the ratio by "
    "exp(-2j * pi * f * {air_delay:.5g}), with f in THz.",
)
def ratio_between_faces(ratio: SweptRatio, level: float) -> Iterator[Finding]:
    """Find a single plate's ratio that has not been divided by the air in the plate's place.

    A plate's echo lags by twice the phase between its faces. If the ratio's own phase is that, its
    delay gives the index and so the size of the fringes, and nothing of them is left to fit. They
    must then explain the amplitude far better than any fringes of the period that is expected.
    """
    sweep, stacks = ratio.sweep.take(ratio.sweep.clear), ratio.stacks
    is_plate = traits.is_plain_transmission(stacks.geometry) and len(stacks.sample.layers) == 1
    if not (is_plate and sweep.has_phase and stacks.through_unknown and sweep.frequency.size):
        return
    frequency, delay, air_delay = sweep.frequency, ratio.sweep.delay[0], -stacks.path.delay
    if not 0 < air_delay < delay or 2 * delay * np.ptp(frequency) < _MIN_FRINGES:
        return
    log_amplitude, weight = np.log(np.abs(sweep.values)), sweep.strength(sweep.noise)
    weight = weight * np.abs(sweep.values)
    trends = np.vander(np.interp(frequency, sweep.band, [-1, 1]), _LOSS_DEGREE + 1)
    mean_level = log_amplitude - _residual_beside(log_amplitude, trends, weight) / weight
    reflectance = ((delay - air_delay) / (delay + air_delay)) ** 2
    round_trip = np.exp(2 * mean_level + 2j * np.angle(sweep.values)) / (1 - reflectance) ** 2
    by_faces = _residual_beside(log_amplitude - reflectance * round_trip.real, trends, weight)
    expected = round_trip * np.exp(4j * np.pi * frequency * air_delay)
    by_air = _residual_beside(log_amplitude, np.c_[trends, expected.real, expected.imag], weight)
    excess = by_air @ by_air / (by_faces @ by_faces)
    if excess > EXPLAINING_FACTOR**2 and (excess - 1) * frequency.size > level**2:
        yield Finding(0, {"air_delay": air_delay})


@check(
    "branch-in-doubt",
    Assessment,
    voids=True,
    text="The slope of the phase and the fringes from {low:.3g} to {high:.3g} THz do not settle "
    "the phase's multiple of 2 pi, so n may be off by multiples of {spacing:.2g}, and no point is "
    "valid. Check the thicknesses and the sign of the phase, and compare the branches with "
    "PhaseBranchExplorer. Or sweep a wider band, add a second thickness, or use fit_model.",
)
def unsettled_branch(assessment: Assessment) -> Iterator[Finding]:
    """Find a spectrum whose 2π branch neither its phase's slope nor a causal model has settled."""
    prepared = assessment.prepared
    if isinstance(prepared.pair, Sweep) and prepared.phase.undecided[0]:
        low, high = prepared.pair.band
        spacing = np.median(prepared.problem.spacing)
        details = {"intercept": prepared.phase.intercept[0], "low": low, "high": high}
        yield Finding(0, details | {"spacing": spacing})


def spectrum_notes(scan: Scan) -> list[str]:
    """Return a spectrum's notes from its reader, and one on any spikes; none for traces."""
    if not isinstance(scan, Spectrum):
        return []
    sweep = sweep_of(scan)
    stray = sweep.frequency[sweep.is_stray]
    if not stray.size:
        return list(scan.notes)
    where = f"at {stray[0]:.4g}" if stray.size == 1 else f"from {stray[0]:.4g} to {stray[-1]:.4g}"
    count = "1 point" if stray.size == 1 else f"{stray.size} points"
    return [*scan.notes, f"Left out as spikes, far from their neighbours: {count} {where} THz."]
