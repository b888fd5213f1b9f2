"""How far a sample's face lies from the mirror's plane, and what is done about that.

The offset follows from a fitted delay (``delay_fit.py``) or, for a bare half-space, from causality.
It is used if it was asked for or is significant. One that the user stated is never replaced.
"""

import contextlib
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.display import with_error
from thzstack.echoes.models import EchoModel
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.geometry.base import Correction
from thzstack.geometry.reflection import is_bare, stated_offset
from thzstack.instrument.drift import Drift, correction_of
from thzstack.instrument.instrument import ASSUMED_DELAY_STD, Instrument
from thzstack.preparation.delay_fit import PINNED, ROUGH_FIT, delay_starts, fit_delay
from thzstack.roots.constant_index import (
    table_frequencies,
)
from thzstack.sample.multilayer import slabs_of
from thzstack.significance import SIGNIFICANT, STRONG
from thzstack.traces.band import PERIODS_PER_PULSE, pulse_period
from thzstack.traces.sweep import Pair, Sweep
from thzstack.warning import WarningText

# The traces plainly show an offset only if it takes away this fraction of what was missed.
_MIN_IMPROVEMENT = 0.5
_SUSPECT_DELAY = 0.5  # of a plain one; the quick fit's prior and dispersion hide part of a delay
_ANY_HALF_SPACE = 2 + 0.5j  # a start for the index: without echoes there is one minimum
# In periods of the pulse, which is 5 um for a usual one. A larger error of the delay turns the
# phase at the band's top by half a radian, and no longer moves the roots in proportion.
_LINEAR_PERIODS = 1 / 30
_FEW_FREQUENCIES = 24  # enough to see a misfit, though not to tell one delay from another


def may_be_misplaced(pair: Pair, stacks: StackPair) -> bool:
    """True if the offset between the sample's face and the reference should be sought.

    That is so in reflection if the user asked for an estimate. It is also so if the reference is a
    mirror or the user gave an offset, unless the scan is differential, recording only a change of
    the field.
    """
    geometry = stacks.geometry
    if not traits.corrects_as_reflection(geometry):
        return False
    is_replaced = traits.has_mirror(geometry) or traits.states_offset(geometry)
    return traits.estimates_offset(geometry) or (is_replaced and not pair.differential.any())


@np.errstate(all="ignore")
def with_offsets(
    drift: Drift,
    pair: Pair,
    stacks: StackPair,
    echoes: EchoModel,
    constant: Complexes | None,
    instrument: Instrument,
) -> Drift:
    """Return ``drift``, corrected for any offset between sample and reference mirror.

    ``drift`` holds the delay and gain that are taken out of each measurement's sample trace. The
    offset is estimated from each measurement's traces. An offset that the user gave is kept, and
    gets a warning if the traces contradict it. An estimate that is small, not significant and not
    asked for is not used, but widens the errors. If no measurement is changed, the very same object
    is returned.

    ``constant`` is the frequency-independent index that fits each measurement best with the sample
    where the user put it. If it is None, every measurement of a layered sample is searched for an
    offset.
    """
    geometry = stacks.geometry
    is_asked = traits.estimates_offset(geometry)
    is_stated = traits.states_offset(geometry)
    per_um = stacks.delay_per_offset
    usual_drift = max(instrument.delay_std or 0.0, ASSUMED_DELAY_STD)
    leeway = np.hypot(usual_drift / per_um, traits.offset_std_um(geometry))
    # To contradict the user takes more standard deviations.
    level = STRONG if is_stated else SIGNIFICANT
    plain_delay = abs(level * leeway * per_um)
    if is_bare(stacks.first_optics[0]):
        estimates = {} if is_asked else _half_space_offsets(pair, stacks, echoes, plain_delay)
    else:
        estimates = _layered_offsets(pair, stacks, echoes, constant, plain_delay)
    linear_range = _linear_range(pair, stacks)
    corrections = list(drift.corrections or [Correction()] * len(pair))
    for row, estimate in estimates.items():
        beyond = abs(estimate.offset - traits.offset_um(geometry))
        is_significant = beyond > level * np.hypot(estimate.offset_std, leeway)
        # Left out, such an offset would be more than an error bar can carry.
        is_too_large = not is_stated and beyond > max(linear_range[row], estimate.offset_std)
        if not (is_asked or is_significant or is_too_large):
            if not is_stated:
                corrections[row] = _uncertainty_alone(estimate, leeway, per_um)
        elif is_stated:
            warning = contradiction(estimate.offset, estimate.offset_std)
            corrections[row] = attrs.evolve(corrections[row], warning=warning)
        else:
            corrections[row] = estimate
    is_changed = set(corrections) - {*drift.corrections, Correction()}
    return Drift(tuple(corrections)) if is_changed else drift


def _linear_range(pair: Pair, stacks: StackPair) -> Floats:
    """Return the largest offset in um that each measurement's error bars can carry."""
    return _LINEAR_PERIODS * pulse_period(pair) / abs(stacks.delay_per_offset)


def _uncertainty_alone(estimate: Correction, leeway: float, per_um: float) -> Correction:
    """Return a correction that shifts nothing but adds an ignored offset's error.

    ``estimate`` is a mirror's offset that is too uncertain to be used. The error's square is
    offset² + std² − leeway², where ``leeway`` is the uncertainty in um that the error bars already
    include. The correction carries a note, and is empty if that square is not positive. ``per_um``
    is the delay in ps for each um of offset.
    """
    excess_variance = estimate.offset**2 + estimate.offset_std**2 - leeway**2
    if not excess_variance > 0:
        return Correction()
    std = float(np.sqrt(excess_variance))
    note = (
        f"The traces hint at a mirror's offset of {_text(estimate.offset, estimate.offset_std)}. "
        "That is too unsure to be used, but the error bars carry it. State the offset, or set it "
        'to "estimate".'
    )
    return Correction(delay_std=abs(std * per_um), offset_std=std, note=note)


def _text(offset: float, std: float) -> str:
    return with_error(offset, std, "um", signed=True)


def offset_note(offset: float, std: float) -> str:
    """Return the note that the reference mirror's offset was estimated and used.

    ``offset`` is the mirror's displacement from the sample's face as estimated from the traces, and
    ``std`` its standard deviation, both in um.
    """
    return f"The traces put the mirror's offset at {_text(offset, std)}, and that was used."


def contradiction(offset: float, std: float) -> WarningText:
    """Return a warning that the traces contradict the mirror offset the user gave.

    ``offset`` is the reference mirror's displacement from the sample's face as estimated from the
    traces, and ``std`` its standard deviation, both in um.
    """
    return WarningText(
        f"The traces show an offset of {_text(offset, std)}, and not the stated one. It is "
        'positive if the mirror lay behind the sample\'s face. Mend it, or set it to "estimate".',
        "offset-contradicted",
        {"offset": offset, "offset_std": std},
    )


def _may_have_offset(
    pair: Pair, stacks: StackPair, echoes: EchoModel, start: Complexes, plain_delay: float
) -> Flags:
    """Mark the measurements whose sample may lie off the reference mirror's plane.

    A delay and an index are fitted quickly, at a few frequencies, from the first guess ``start`` of
    each measurement's index. A measurement is marked if that fit is poor, or if its delay exceeds
    half of ``plain_delay``. That is the least delay, in ps, that counts as a significant offset.
    """
    low, high = table_frequencies(stacks, pair)[[0, -1]]
    # On an even grid, an echo whose delay is one over the step would pass for the first pulse.
    few = np.geomspace(low + high, 2 * high, _FEW_FREQUENCIES) - high
    quick = fit_delay(
        pair, attrs.evolve(stacks, spread=0.0), echoes, few, start, np.zeros(len(pair))
    )
    return (quick.missed > ROUGH_FIT) | (np.abs(quick.delay) > _SUSPECT_DELAY * plain_delay)


def _face_is_in_place(pair: Pair, stacks: StackPair, unknown: Floats, plain_delay: float) -> Flags:
    """Mark the measurements whose front-face reflection shows no offset of the sample.

    That pulse must be the strongest, be separate from the first echo, and arrive when expected. It
    then gives the offset from the reference mirror's plane by itself, however badly the echoes are
    modelled. ``unknown`` is each measurement's estimate of n for the unknown material.
    ``plain_delay`` is the least delay, in ps, that counts as a significant offset.
    """
    slabs = slabs_of(stacks.sample)
    if not slabs or isinstance(pair, Sweep):
        return np.zeros(len(pair), bool)
    index = unknown if slabs[0].is_unknown else stacks.group_indices[0][1]
    is_apart = (
        stacks.transit(2 * slabs[0].thickness, index) > PERIODS_PER_PULSE * pair.reference.period
    )
    reference, sample, due = pair.reference.scans, pair.sample.scans, stacks.path.delay
    is_first = sample.onset > reference.onset + due - reference.taper
    return np.asarray(
        is_apart & is_first & (np.abs(pair.delay - due) < _SUSPECT_DELAY * plain_delay)
    )


def _half_space_offsets(
    pair: Pair, stacks: StackPair, echoes: EchoModel, plain_delay: float
) -> dict[int, Correction]:
    """Estimate from causality how far a half-space lies from the mirror's plane.

    The sample has no layers, and the mirror is its reference. Returns the corrections by the
    measurements' numbers. The estimate is slow, so it is made only where a quick fit is poor or the
    delay is near or above ``plain_delay``, the least delay in ps that counts as a significant
    offset. A measurement that is too noisy for it is left out.
    """
    geometry: Any = stacks.geometry
    start = np.full(len(pair), _ANY_HALF_SPACE)
    moved = _may_have_offset(pair, stacks, echoes, start, plain_delay)
    # That fit may take a lag for loss.
    moved |= np.abs(pair.delay - stacks.path.delay) > plain_delay
    estimating = attrs.evolve(
        stacks, geometry=attrs.evolve(geometry, offset="estimate", offset_std=0.0)
    )
    estimates = {}
    for row in np.flatnonzero(moved).tolist():
        with contextlib.suppress(InputError):  # too noisy for an estimate that nobody asked for
            estimates[row] = correction_of(pair.rows[row], estimating, echoes)
    return estimates


def _layered_offsets(
    pair: Pair,
    stacks: StackPair,
    echoes: EchoModel,
    constant: Complexes | None,
    plain_delay: float,
) -> dict[int, Correction]:
    """Estimate how far a layered sample lies from the reference mirror's plane.

    A delay is fitted together with an index that varies slowly with frequency. Returns the
    corrections by the measurements' numbers.

    ``constant`` is the frequency-independent index that fits each measurement best with the sample
    where the user put it. A measurement gets a correction only if its delay exceeds ``plain_delay``
    ps and fits far better than no delay. That test is skipped if ``constant`` is None or the user
    asked for an estimate.
    """
    geometry: Any = stacks.geometry
    frequency = table_frequencies(stacks, pair, fine=True)
    suspect = np.ones(len(pair), bool)
    stated = None if geometry.offset == "estimate" else constant
    if stated is not None:
        suspect = ~_face_is_in_place(pair, stacks, stated[:, 0].real, plain_delay)
        suspect &= suspect.any() and _may_have_offset(
            pair, stacks, echoes, stated[:, 0], plain_delay
        )
    estimates = {}
    # A beam is too slow for the search.
    plane = attrs.evolve(stacks, spread=0.0) if stacks.spread else stacks
    for row in np.flatnonzero(suspect).tolist():
        row_pair = pair.rows[row]
        starts = delay_starts(row_pair, plane, echoes)
        fits = [
            fit_delay(row_pair, plane, echoes, frequency, start[:1], start[1:], np.inf)
            for start in starts
        ]
        best_start = int(np.argmin([fit.missed[0] for fit in fits]))
        best = fits[best_start]
        if stacks.spread:
            lead = stated_offset(geometry) * stacks.delay_per_offset
            axial = (best.delay + lead) / stacks.mean_obliquity - lead
            best = fit_delay(
                row_pair, stacks, echoes, frequency, starts[best_start, :1], axial, np.inf
            )
        delay, std, missed = (float(x[0]) for x in best)
        if not np.isfinite([delay, std]).all():
            continue
        if stated is not None:
            if abs(delay) < plain_delay:
                continue
            pinned = fit_delay(
                row_pair, stacks, echoes, frequency, stated[row], np.zeros(1), PINNED
            )
            if missed >= (1 - _MIN_IMPROVEMENT) * pinned.missed[0]:
                continue
        estimates[row] = _correction(delay, std, row_pair, stacks)
    return estimates


def _correction(delay: float, delay_std: float, pair: Pair, stacks: StackPair) -> Correction:
    """Return the correction for the mirror's offset that one measurement's fitted delay implies.

    The delay, in ps, is what remains beyond any offset that the user gave. The correction carries a
    note for the user, or a warning if the offset is too uncertain.
    """
    geometry: Any = stacks.geometry
    stated, per_um = stated_offset(geometry), stacks.delay_per_offset
    offset = stated + delay / per_um
    std = abs(delay_std / per_um)
    correction = Correction(delay=delay, delay_std=delay_std, offset=offset, offset_std=std)
    if std <= _linear_range(pair, stacks)[0]:
        return attrs.evolve(correction, note=offset_note(offset, std))
    warning = WarningText(
        f"The data cannot fix the mirror's offset: they give {_text(offset, std)}, which "
        "was used, and the error bars carry that. Check the stack, or measure the offset and state "
        "it.",
        "offset-undetermined",
        {"offset": offset, "offset_std": std},
    )
    return attrs.evolve(correction, warning=warning)
