"""A result at a coarser resolution. The method is in uncertainty/smoothing.py."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.errors import InputError
from thzstack.frequencies import frequency_text, terahertz
from thzstack.results.base import (
    ResultBase,
    budget_of,
    conductance_of,
    error_arrays,
    root_of,
    root_stds,
    smoothing_of,
)
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.significance import DECISIVE
from thzstack.traces.sweep import usual_step
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.condensed import POINT_ERROR_NAMES, condense
from thzstack.uncertainty.smoothing import LineSmoother, PointErrors

# Widths that differ by less than this fraction differ by rounding.
_SAME_WIDTH = 1e-6
_NOTE_START = "Smoothed to"


def smoothing_width(width: object) -> float:
    """Return a user's width for smoothing in THz, and refuse one that is not positive."""
    in_terahertz = terahertz(width, "The width for smoothing")
    if in_terahertz <= 0:
        raise InputError(
            f"The width for smoothing is {in_terahertz:g} THz. It must be positive, such as "
            "'100 GHz'."
        )
    return in_terahertz


def checked_width(result: ResultBase, width: object) -> float:
    """Return a user's width for smoothing in THz, and refuse one that does not suit the result."""
    wanted = smoothing_width(width)
    span, present = float(np.ptp(result.frequency)), smoothing_of(result)
    step = usual_step(result.frequency) if span else np.inf
    if wanted > span * (1 + _SAME_WIDTH):
        in_gigahertz = f" Plain numbers are THz; for GHz, write '{wanted:g} GHz'."
        is_slip = step < wanted / 1e3 <= span
        raise InputError(
            f"Cannot smooth over {frequency_text(wanted)}, since the band is only "
            f"{frequency_text(span)} wide.{in_gigahertz if is_slip else ' Give a smaller width.'}"
        )
    if wanted <= step * (1 + _SAME_WIDTH):
        raise InputError(
            f"Smoothing over {frequency_text(wanted)} has nothing to average, since the "
            f"frequencies lie {frequency_text(step)} apart. Give a larger width. If "
            "you chose that step, extract again without it: a coarse step only leaves points out."
        )
    if present and wanted < present * (1 - _SAME_WIDTH):
        raise InputError(
            f"This result is already smoothed to {frequency_text(present)}, which cannot be "
            f"undone. For {frequency_text(wanted)}, smooth the original."
        )
    return wanted


def point_errors_of(result: ResultBase) -> PointErrors:
    """Return the errors that set each of a result's frequencies apart from its neighbours.

    An older file lacks them. Its stated errors then weigh the points, and none averages out.
    """
    arrays = error_arrays(result)
    if arrays["point_std"] is None:
        zeros = np.zeros(result.valid.shape)
        return PointErrors(np.hypot(*root_stds(result)) / np.sqrt(2), zeros, zeros)
    return PointErrors(*(arrays[name] for name in POINT_ERROR_NAMES))


def smoother_of(result: ResultBase, width: float, errors: PointErrors) -> LineSmoother:
    """Return the smoother that takes a result to a resolution of ``width`` THz.

    It weighs the valid points by their own ``errors``, and fills no gap in which the sample is
    more opaque than its neighbours suggest.
    """
    # The widths of two smoothings add in quadrature. A kernel of one step changes nothing.
    step, present = usual_step(result.frequency), smoothing_of(result) or 0.0
    kernel_width = float(np.sqrt(max(width**2 - present**2, step**2)))
    usable = result.valid & np.isfinite(root_of(result))
    total_std = budget_of(result).variance().rms
    smoother = LineSmoother.of(kernel_width, result.frequency, usable, errors.point_std, total_std)
    # A water line takes the reference too, and so leaves the loss open. A line of the sample shows
    # clearly more loss than would be filled in, at least at the gap's edges.
    loss = root_of(result).imag
    is_opaque = ~usable & (loss > smoother(loss) + DECISIVE * errors.point_std)
    return attrs.evolve(smoother, valid=smoother.valid & ~_whole_gaps(is_opaque, ~usable))


def _whole_gaps(marked: Flags, gaps: Flags) -> Flags:
    """True throughout each run of ``gaps`` along the last axis that holds a ``marked`` point."""
    from scipy.ndimage import binary_propagation

    neighbours = np.ones((1,) * (gaps.ndim - 1) + (3,), bool)
    return np.asarray(binary_propagation(marked, neighbours, mask=gaps))


def smoothed_arrays(
    result: ResultBase, smoother: LineSmoother, errors: PointErrors
) -> tuple[dict[str, Any], Budget]:
    """Return a result's root, valid points and errors after smoothing, by name, and their budget.

    ``errors`` says how much of the result's errors averages out.
    """
    budget, left = smoother.budget(budget_of(result), errors), smoother.point_errors(errors)
    arrays = condense(budget, budget.stated.variance(), budget.variance(), left, result.stack)
    return arrays | {"root": smoother(root_of(result)), "valid": smoother.valid}, budget


def smoothing_note(
    result: ResultBase, width: float, smoother: LineSmoother, errors: PointErrors
) -> str:
    """Return the note that tells what the ``smoother`` of ``width`` THz does to a single result.

    ``errors`` says how much of the result's errors averages out.
    """
    note = (
        f"{_NOTE_START} {frequency_text(width)}: narrower lines are flattened, and points closer "
        "than that share their noise."
    )
    resolution = np.median(errors.noise_resolution[result.valid]) if result.valid.any() else np.inf
    if not (resolution or errors.independent_std.any()):
        note += " The errors did not shrink, since this older file does not say which are noise."
    elif 0 < 2 * resolution <= usual_step(result.frequency):
        # At least half of the points were left out. A spectrum's own points have a resolution of 0.
        note += " The default step would give more points to average, and less noise."
    with np.errstate(all="ignore"):
        change = np.abs(smoother(root_of(result)) - root_of(result))
        significance = change / budget_of(result).variance().rms
    significance = np.where(result.valid & np.isfinite(significance), significance, 0)
    if significance.max() > DECISIVE:
        note += (
            f" At {result.frequency[significance.argmax()]:.3g} THz it moved the curve by "
            f"{significance.max():.0f} times its error, so use a smaller width for that feature."
        )
    return note


def without_smoothing_note(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if not note.startswith(_NOTE_START)]


@np.errstate(all="ignore")  # a point without a root has no finite error
def correlations_after_smoothing(
    correlations: Floats, before: Sequence[ResultBase], after: Sequence[ResultBase]
) -> Floats:
    """Return the correlations between the total errors of a joint fit's smoothed unknowns.

    ``correlations`` holds those ``before`` smoothing, as (frequencies, parts, parts and then fitted
    values), with two parts for each unknown. The covariance from signed shifts is that of the
    results ``after`` smoothing. The rest is noise, and shrinks as each part's own noise does.
    """
    (old_std, old_shared), (new_std, new_shared) = map(_covariance_of_shifts, (before, after))
    old_noise, new_noise = (
        np.fmax(std**2 - np.einsum("fii->fi", shared), 0)
        for std, shared in ((old_std, old_shared), (new_std, new_shared))
    )
    kept = np.sqrt(np.where(old_noise > 0, new_noise / old_noise, 0))
    count = old_std.shape[1]

    def outer(vectors: Floats) -> Floats:
        return vectors[:, :, None] * vectors[:, None, :]

    noise = correlations[..., :count] * outer(old_std) - old_shared
    among_parts = (new_shared + noise * outer(kept)) / outer(new_std)
    among_parts[:, range(count), range(count)] = 1
    # What a part shares with a fitted value is a shift, which smoothing leaves.
    with_values = correlations[..., count:] * (old_std / new_std)[..., None]
    return np.concatenate([among_parts, with_values], axis=2).clip(-1, 1)


def _covariance_of_shifts(results: Sequence[ResultBase]) -> tuple[Floats, Floats]:
    """Return the total errors of a joint fit's unknowns, and their covariance from signed shifts.

    They are (frequencies, parts) and (frequencies, parts, parts), with two parts for each unknown:
    n and k, or the real and the imaginary part of a sheet's conductance.
    """
    stds, shifts = [], []
    for result in results:
        per_root = conductance_of(np.ones(1, complex)) if has_unknown_sheet(result.stack) else 1
        budget = budget_of(result).derived(np.asarray(per_root, complex))
        variance = budget.variance()
        values = [part.values for part in budget.shifts]
        moves = np.concatenate([np.zeros((1, *budget.shape)), *values])
        stds += [variance.real_std, variance.imag_std]
        shifts += [moves.real, moves.imag]
    return np.transpose(stds), np.einsum("isf,jsf->fij", shifts, shifts)
