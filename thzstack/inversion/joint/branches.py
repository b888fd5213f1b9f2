"""The multiples of 2π in each measured phase, chosen so that the observations agree on a branch.

Unwrapping can slip by 2π only in a gap, so each unbroken stretch of frequencies is decided whole.
The candidates are the roots that lie near each single fit and its neighbouring branches. A
candidate's score is ln(1 + χ²), plus penalties for the phases that it has to move.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.inversion.joint.equation import ObservationEquation
from thzstack.roots.simultaneous import Equations
from thzstack.significance import PLAUSIBLE

#: In ln TF: what drift, a gauge's error or dispersion leave of a rough fit on the right branch.
LOG_TRANSFER_FLOOR = 0.05
# The branches that are tried, counted from each single fit's.
_RELATIVE_ORDERS = (0, -1, 1, -2, 2)
# Up to this χ² for each observation, in units of the floor, a branch fits.
_MAX_FITTING_CHI2 = PLAUSIBLE**2
# For moving a phase of which its measurement is sure. A wrong thickness leaves a residual that
# grows with frequency, of which a shift of 2π takes out no more than nine tenths over two octaves.
_SURE_PHASE_PENALTY = np.log(25)
# For moving an unsure phase. It only breaks ties, in favour of what the measurement found alone.
_UNSURE_PHASE_PENALTY = 0.3
# For each multiple of 2π. It only breaks ties, in favour of the smaller move.
_CYCLE_PENALTY = 0.02
# The best candidate is decided if no other's score comes within this.
_DECISIVE_LEAD = np.log(4)
# Fewer frequencies than this may agree by chance, and count for less.
_FULL_EVIDENCE_POINTS = 5


class BranchChoice(NamedTuple):
    """The branches on which the observations agree best.

    ``seed`` has roots on them, and ``undecided`` marks those for which another branch is about as
    good; both are (frequencies, unknowns). ``added_cycles`` is the multiple of 2π to add to each
    measured phase, as (frequencies, observations).
    """

    seed: Complexes
    added_cycles: Floats
    undecided: Flags


def choose_branches(
    system: Equations, equations: Sequence[ObservationEquation], seed: Complexes
) -> BranchChoice:
    """Return the multiples of 2π to add to each phase so that the observations agree.

    The result also holds the unknowns' values for those phases, and marks where the choice remains
    ambiguous. ``equations`` has one entry for each observation, and ``system`` is all of them
    combined. Nothing is added where the phases were reliably unwrapped and the solution reached
    from the starting values ``seed`` fits.
    """
    nearest = system.descend(seed)
    # A doubt about the whole phase can be settled only by another observation.
    has_others = len(equations) > 1
    sure = [one.sure_of_branch if has_others else one.phase_is_followed for one in equations]
    unsure = system.used & system.counted & ~np.transpose(sure)
    choice = BranchChoice(nearest.copy(), np.zeros(unsure.shape), np.zeros(nearest.shape, bool))
    chi2 = system.rough_cost(system.log_ratio(nearest), LOG_TRANSFER_FLOOR)
    doubtful = [
        stretch
        for stretch in _unchanging_stretches(np.hstack([system.used, unsure]))
        if unsure[stretch].any() or chi2[stretch].mean() > _MAX_FITTING_CHI2 * len(equations)
    ]
    if not doubtful:
        return choice

    others = system.with_wrapped_phase.descend(_starts_on_branches(system, equations, seed))
    candidates = np.concatenate([nearest[None], others])
    residuals = system.log_ratio(candidates)
    for stretch in doubtful:
        roots, residual = candidates[:, stretch], residuals[:, stretch]
        cycles = np.rint(np.median(residual.imag, axis=1) / (2 * np.pi)) * system.counted
        cycles[0] = 0  # the first candidate keeps the phases as they were unwrapped
        remaining = residual - 2j * np.pi * cycles[:, None]
        in_stretch = attrs.evolve(system, variance=system.variance[stretch])
        chi2 = in_stretch.rough_cost(remaining, LOG_TRANSFER_FLOOR)
        scores = _candidate_scores(chi2, cycles, unsure[stretch.start])
        has_negative_n = (np.median(roots.real, axis=1) <= 0) & ~system.is_sheet
        scores[1:][has_negative_n[1:].any(axis=1)] = np.inf
        best = int(scores.argmin())
        choice.seed[stretch] = roots[best]
        choice.added_cycles[stretch] = cycles[best]

        is_rival = (scores < scores[best] + _DECISIVE_LEAD) & (cycles != cycles[best]).any(axis=1)
        differs = np.abs(roots[is_rival] - roots[best]) > system.scale(candidates[best])[stretch]
        choice.undecided[stretch] = (differs.mean(axis=1) > 0.5).any(axis=0)
    return choice


def _unchanging_stretches(flags: Flags) -> list[slice]:
    """Return a slice for each run of equal consecutive rows in a 2-D boolean array."""
    changes = np.flatnonzero((flags[1:] != flags[:-1]).any(axis=1)) + 1
    edges = [0, *changes.tolist(), len(flags)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _starts_on_branches(
    system: Equations, equations: Sequence[ObservationEquation], seed: Complexes
) -> Complexes:
    """Return starting values of the unknowns on several 2π branches per observation.

    Each set is a copy of the initial estimate ``seed``, in which one unknown takes the value from a
    fit of one observation alone, shifted by up to a few branches. ``equations`` has one entry for
    each observation, and ``system`` is all of them combined. The result is (sets, frequencies,
    unknowns).
    """
    starts = []
    for equation in equations:
        fit, spacing = equation.single_fit, equation.prepared.problem.spacing
        column = system.names.index(fit.unknown)
        has_root = equation.used & np.isfinite(fit.root)
        has_branches = np.isfinite(spacing).all()
        for order in _RELATIVE_ORDERS if has_branches else (0,):
            start = seed.copy()
            shift = order * spacing if order else 0.0
            on_branch = fit.as_variable(fit.root + shift)
            start[:, column] = np.where(has_root, on_branch, seed[:, column] + shift)
            starts.append(start)
    return np.array(starts)


def _candidate_scores(chi2: Floats, cycles: Floats, unsure: Flags) -> Floats:
    """Score each choice of 2π branches over a range of frequencies; lowest is best.

    ``chi2`` is (candidates, frequencies). ``cycles`` (candidates, observations) has the multiples
    of 2π that each candidate adds to the phases. ``unsure`` marks the observations whose phase was
    not reliably unwrapped.

    The score grows with χ² and with the shifts, most of all with those of a reliably unwrapped
    phase. It is infinite if a candidate shifts such a phase and still does not fit.
    """
    mean_chi2, moved = chi2.mean(axis=1), cycles != 0
    overruled_count = (moved & ~unsure).sum(axis=1)
    scores = np.log1p(mean_chi2) * min(1, chi2.shape[1] / _FULL_EVIDENCE_POINTS)
    scores += _SURE_PHASE_PENALTY * overruled_count
    scores += _UNSURE_PHASE_PENALTY * (moved & unsure).any(axis=1)
    scores += _CYCLE_PENALTY * np.abs(cycles).max(axis=1)
    misses = mean_chi2 > _MAX_FITTING_CHI2 * unsure.size
    return np.where((overruled_count > 0) & misses, np.inf, scores)
