"""A sample's sweep over a reference's, even if the two were taken at different frequencies."""

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.errors import InputError
from thzstack.files.tables.to_sweep import RawSweep
from thzstack.files.tables.to_trace import GAP_RATIO
from thzstack.traces.spectrum import MIN_FREQUENCIES
from thzstack.traces.sweep import group_delay, nearest_points

#: Frequencies that differ by under this fraction of a step are the same but for rounding.
_SAME_FRACTION = 1e-3
#: The reference is the one to be interpolated, unless its steps are this many times the sample's.
_COARSER_RATIO = 1.2
#: Neighbouring fields that correlate less than this do not tell the field between them.
_MIN_NEIGHBOUR_CORRELATION = 0.7


def ratio_of(reference: RawSweep, sample: RawSweep) -> RawSweep:
    """Return the sample's sweep divided by the reference's, at the frequencies that both cover."""
    if reference.signal_unit != sample.signal_unit and reference.signal_unit and sample.signal_unit:
        raise InputError(
            f"{reference.source} is in {reference.signal_unit}, and {sample.source} in "
            f"{sample.signal_unit}. Save both in one unit."
        )
    notes = [*reference.notes, *sample.notes]
    if reference.has_phase != sample.has_phase:
        notes.append("Only one of the two sweeps has a phase, so the ratio is that of the powers.")
        reference, sample = reference.as_power(), sample.as_power()
    reference, sample, grid_notes = _on_one_grid(reference, sample)
    has_signal = reference.values != 0 if reference.has_phase else reference.values > 0
    if not has_signal.all():
        notes.append(f"The reference has no signal at {np.sum(~has_signal)} points, left out here.")
    reference, sample = reference.at(has_signal), sample.at(has_signal)
    std = None
    with np.errstate(all="ignore"):  # The spectrum refuses what overflows.
        ratio = sample.values / reference.values
        if reference.std is not None and sample.std is not None:
            std = np.hypot(sample.std, np.abs(ratio) * reference.std) / np.abs(reference.values)
        elif reference.std is not None or sample.std is not None:
            notes.append("Only one of the two sweeps has errors, so those were left out.")
    source = sample.source
    if reference.source != source:
        source += f" over {reference.source}"
    else:
        notes.append(f"{source}: the first of those two sweeps is the reference of the second.")
    warnings = [*reference.warnings, *sample.warnings]
    return RawSweep(source, sample.frequency, ratio, std, "", notes + grid_notes, warnings)


def _on_one_grid(reference: RawSweep, sample: RawSweep) -> tuple[RawSweep, RawSweep, list[str]]:
    """Return both sweeps at the same frequencies, and a note if one had to be interpolated.

    That is the one with the finer steps, so that no point is made up.
    """
    if np.array_equal(reference.frequency, sample.frequency):
        return reference, sample, []
    reference, sample = _in_order(reference), _in_order(sample)
    is_sample_finer = _step(reference) > _COARSER_RATIO * _step(sample)
    fine, coarse = (sample, reference) if is_sample_finer else (reference, sample)
    nearest = nearest_points(fine.frequency, coarse.frequency)
    is_shared = np.abs(fine.frequency[nearest] - coarse.frequency) <= _SAME_FRACTION * _step(fine)
    is_covered = is_shared | _is_between_points(fine.frequency, coarse.frequency)
    if is_covered.sum() < MIN_FREQUENCIES:
        spans = [f"{each.frequency[0]:g} to {each.frequency[-1]:g}" for each in (reference, sample)]
        raise InputError(
            f"{reference.source} covers {spans[0]} THz and {sample.source} {spans[1]} THz, so "
            f"they share under {MIN_FREQUENCIES} points. Check the files and their frequency_unit."
        )
    coarse, notes = coarse.at(is_covered), []
    if is_shared[is_covered].all():
        fine = fine.at(nearest[is_covered])
    else:
        notes = [f"{fine.source} was interpolated to the frequencies of {coarse.source}."]
        if fine.has_phase:  # no sweep can show that its own phase is aliased
            notes.append(
                f"That is right only if the beam's path delays it by under {0.5 / _step(fine):.3g} "
                "ps, half a cycle in each step. If not, take both sweeps at the same frequencies."
            )
        fine = _interpolated(fine, coarse.frequency)
    if not is_covered.all():
        notes.append(f"Points that only one sweep covers were left out: {np.sum(~is_covered)}.")
    return (coarse, fine, notes) if is_sample_finer else (fine, coarse, notes)


def _in_order(sweep: RawSweep) -> RawSweep:
    """Return a sweep at rising frequencies, with the mean of the points that share one."""
    frequency, groups, counts = np.unique(sweep.frequency, return_inverse=True, return_counts=True)
    if frequency.size < MIN_FREQUENCIES:
        raise InputError(
            f"{sweep.source} holds only {frequency.size} different frequencies. Check its columns."
        )
    total = np.zeros(frequency.size, sweep.values.dtype)
    np.add.at(total, groups, sweep.values)
    std = None if sweep.std is None else np.sqrt(np.bincount(groups, sweep.std**2)) / counts
    return attrs.evolve(sweep, frequency=frequency, values=total / counts, std=std)


def _step(sweep: RawSweep) -> float:
    return float(np.median(np.diff(sweep.frequency)))


def _is_between_points(known: Floats, wanted: Floats) -> Flags:
    """Return a mask of the ``wanted`` frequencies that lie among the ``known``, and in no gap."""
    steps = np.diff(known)
    step_before, step_after = np.r_[steps[1], steps[:-1]], np.r_[steps[1:], steps[-2]]
    beside = np.maximum(step_before, step_after)
    is_gap = steps > GAP_RATIO * np.maximum(beside, np.median(steps))
    return np.asarray(np.r_[False, ~is_gap, False][np.searchsorted(known, wanted)])


def _interpolated(sweep: RawSweep, frequency: Floats) -> RawSweep:
    """Return a sweep at other frequencies within its band.

    The beam's path turns a field's phase quickly, so its delay is taken out first and put back
    after. Akima's cubics follow standing waves, and do not ring around a spike.
    """
    from scipy.interpolate import Akima1DInterpolator

    def between(values: Floats) -> Floats:
        return np.asarray(Akima1DInterpolator(sweep.frequency, values)(inside))

    inside = np.clip(frequency, sweep.frequency[0], sweep.frequency[-1])
    std = None if sweep.std is None else np.interp(frequency, sweep.frequency, sweep.std)
    if not sweep.has_phase:
        return attrs.evolve(sweep, frequency=frequency, values=between(sweep.values), std=std)
    slope = 2 * np.pi * group_delay(sweep.frequency, sweep.values)
    slow = sweep.values * np.exp(-1j * slope * sweep.frequency)
    if abs(np.vdot(slow[:-1], slow[1:])) < _MIN_NEIGHBOUR_CORRELATION * np.vdot(slow, slow).real:
        raise InputError(
            f"{sweep.source} was taken at other frequencies than the second sweep, and changes too "
            "much from point to point to be interpolated. Take both at the same frequencies."
        )
    values = (between(slow.real) + 1j * between(slow.imag)) * np.exp(1j * slope * frequency)
    return attrs.evolve(sweep, frequency=frequency, values=values, std=std)
