"""The fast fit of parameters to a series: similar traces share their start and their Jacobian.

``fast_starts.py`` makes the warm starts, and ``expansion.py`` carries the model's slopes from each
to the traces near it. A trace for which those are too rough gets slopes of its own. Every trace
keeps its own noise, its own exact residual, its own budget and its own checks. All that it lacks is
a search for other minima. So it is accepted only if it fits as well as its warm start, whose search
found no other minimum nearly as good, and has the same warnings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.batch import similar
from thzstack.batch.mapping import (
    CHUNK_VALUES,
    Findings,
    Rows,
    pair_of_rows,
    solve_isolating_bad_rows,
)
from thzstack.regression.beam_refit import has_head_on_beam, refitted_with_summed_beam
from thzstack.regression.expansion import Expansion
from thzstack.regression.jitter_weights import rows_to_weigh
from thzstack.regression.linearised_rows import LinearisedRows, rows_of_objective
from thzstack.regression.rows import TraceRowsFitter
from thzstack.regression.search import final_estimate
from thzstack.regression.shared_step import SharedStep
from thzstack.regression.start_table import DelayParameter, StartTable
from thzstack.regression.trace_fit import TraceFit
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.levenberg_marquardt import (
    Minima,
    levenberg_marquardt,
)
from thzstack.traces.fourier import fourier_kernel
from thzstack.traces.pair import TracePair
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.skewed import with_skewed_errors

# A trace gets at most so many steps along the shared slopes. Most need one.
_MAX_SHARED_STEPS = 3


class Traces(NamedTuple):
    """Sample traces with their objective, and their shapes by which they are compared.

    ``shapes`` are the spectra as real rows, advanced by ``lags`` in ps. ``shifts`` are the changes
    of the parameters that would delay a trace by its lag.
    """

    objective: TraceObjective
    lags: Floats
    shapes: Floats
    shifts: Floats

    def take(self, rows: Integers) -> "Traces":
        """Return only the traces with these indices, in that order."""
        objective = rows_of_objective(self.objective, rows)
        return Traces(objective, self.lags[rows], self.shapes[rows], self.shifts[rows])

    @property
    def signal_to_noise(self) -> Floats:
        """The size of each trace's spectrum, in standard deviations of its noise."""
        whitened = self.objective.spectrum * self.objective.weight
        return np.asarray(np.sqrt(squared_magnitude(whitened).sum(axis=1)))


class WarmStart(NamedTuple):
    """A full fit that similar traces start from, and what they must meet to be accepted."""

    shape: Floats
    values: Floats  # less the trace's shift
    sensitivity: Floats  # of the values to the shape
    expansion: Expansion
    codes: list[str]  # of its warnings
    max_chi2: float
    min_signal_to_noise: float
    reach: float = math.inf


@attrs.frozen(eq=False)
class FastRowsFitter:
    """Fits a chunk of traces from warm starts, and leaves any that is in doubt to ``full``."""

    full: TraceRowsFitter
    warm_starts: Sequence[WarmStart]

    def __call__(self, reference: Rows, sample: Rows) -> Findings:
        """Fit each trace of a chunk of a series; return the values, errors and warnings."""
        block_size = max(similar.FAST_CHUNK_VALUES // sample.time.size, 1)
        shapes = np.array([start.shape for start in self.warm_starts])
        reaches = np.array([start.reach for start in self.warm_starts])
        needs_full_fit = np.zeros(len(sample.fields), bool)

        def fit_block(rows: Integers) -> Findings | list[Integers]:
            """Return the quick fits of these traces, or smaller blocks if they are too many."""
            if rows.size > block_size:
                return similar.blocks(rows, block_size)
            pair = pair_of_rows(reference, sample.take(rows))
            traces = traces_of(self.full, pair)
            served = similar.within_reach(traces.shapes, shapes, reaches)
            findings, accepted = self.fit_similar(pair, traces, *served)
            needs_full_fit[rows] = ~accepted
            return findings

        blank = self.full.blank(len(sample.fields))
        findings = solve_isolating_bad_rows(fit_block, blank, reference, sample)
        full_block_size = CHUNK_VALUES // sample.time.size
        for rows in similar.blocks(np.flatnonzero(needs_full_fit), full_block_size):
            findings.put(rows, self.full(reference, sample.take(rows)))
        return findings

    def fit_similar(
        self, pair: TracePair, traces: Traces, rows: Integers, numbers: Integers
    ) -> tuple[Findings, Flags]:
        """Fit the traces with the indices ``rows``, each from the warm start in ``numbers``.

        ``traces`` are those of ``pair``. The findings are blank for a trace that was not fitted or
        is not accepted, and the mask marks the others.
        """
        start_of_row = np.zeros(len(pair), int)
        start_of_row[rows] = numbers
        block = _Block(self, pair, traces, start_of_row)
        waiting = rows[block.signal_to_noise[rows] > block.limit("min_signal_to_noise", rows)]
        rough = []
        for _ in range(_MAX_SHARED_STEPS):
            if waiting.size:
                waiting, need_own_slopes = block.take_shared_step(waiting)
                rough.append(need_own_slopes)
        if (remaining := np.concatenate([waiting, *rough])).size:
            block.descend_exactly(remaining)
        return block.findings, block.accepted


class _Block:
    """The quick fit of some traces while it goes on. Its methods take indices of those traces.

    ``numbers`` has each trace's warm start. ``values`` are the best so far, and ``findings`` those
    of the traces that are ``accepted``.
    """

    def __init__(
        self, fitter: FastRowsFitter, pair: TracePair, traces: Traces, numbers: Integers
    ) -> None:
        """Begin with the values that each trace's shape predicts."""
        self.full, self.warm_starts = fitter.full, fitter.warm_starts
        self.pair, self.objective, self.numbers = pair, traces.objective, numbers
        self.signal_to_noise, self.values = traces.signal_to_noise, traces.shifts.copy()
        self.findings, self.accepted = self.full.blank(len(pair)), np.zeros(len(pair), bool)
        for number in np.unique(numbers).tolist():
            start, served = self.warm_starts[number], numbers == number
            change = traces.shapes[served] - start.shape
            self.values[served] += start.values + change @ start.sensitivity

    def limit(self, name: str, rows: Integers) -> Floats:
        """Return the attribute with this ``name`` of each trace's warm start."""
        return np.array([getattr(start, name) for start in self.warm_starts])[self.numbers[rows]]

    def take_shared_step(self, rows: Integers) -> tuple[Integers, Integers]:
        """Take one Gauss-Newton step with derivatives that are shared between similar traces.

        Traces that have then converged are checked and accepted. Returns the traces that need
        another step, and those that need derivatives of their own.
        """
        exact = rows_of_objective(self.objective, rows)
        expansions = [start.expansion for start in self.warm_starts]
        step = SharedStep.from_values(exact, expansions, self.numbers[rows], self.values[rows])
        has_good_slopes, has_sure_errors = step.judge_slopes(self.signal_to_noise[rows])
        minima = levenberg_marquardt(step.objective, np.arange(rows.size), self.values[rows])
        has_arrived = step.is_linear_up_to(minima.values, minima.chi2)
        self.values[rows[has_good_slopes]] = minima.values[has_good_slopes]
        is_sound = has_good_slopes & has_arrived & self._fit_as_usual(rows, minima)
        if is_sound.any():
            step, minima = step.take(is_sound), minima.take(is_sound)
            step.make_held_slopes_exact(np.flatnonzero(~has_sure_errors[is_sound]))
            estimate = _estimate_at_points(self.full.trace_fit, step.objective, minima)
            # A misfit lowers the data's weight, which moves the values once more.
            if (estimate.values != minima.values).any():
                has_arrived[is_sound] = step.is_linear_up_to(estimate.values, minima.chi2)
                has_good_slopes[is_sound] &= has_arrived[is_sound]
            self._finish(rows[is_sound], step.objective.exact, estimate, has_arrived[is_sound])
        return rows[has_good_slopes & ~has_arrived], rows[~has_good_slopes]

    def descend_exactly(self, rows: Integers) -> None:
        """Fit some traces with their exact derivatives, starting from their values so far."""
        minima = levenberg_marquardt(self.objective, rows, self.values[rows])
        minima = minima.take(self._fit_as_usual(rows, minima))
        if (rows := minima.rows).size:
            exact = rows_of_objective(self.objective, rows)
            minima = minima._replace(rows=np.arange(rows.size))
            estimate = final_estimate(exact, minima, None, polish=False)
            self._finish(rows, exact, estimate, np.ones(rows.size, bool))

    def _fit_as_usual(self, rows: Integers, minima: Minima) -> Flags:
        """Mark the traces whose ``minima`` are about as good as those of their warm starts."""
        return minima.settled & (minima.chi2 <= self.limit("max_chi2", rows))

    def _finish(
        self, rows: Integers, exact: TraceObjective, estimate: Estimate, is_final: Flags
    ) -> None:
        """Check some traces' fits, and accept each final one that has its warm start's warnings."""
        trace_fit = self.full.trace_fit
        if trace_fit.sums_beam:
            estimate = refitted_with_summed_beam([exact], estimate)
        reviewed = self.full.reviewed(trace_fit, exact, estimate, self.pair.take(rows))
        usual = [self.warm_starts[number].codes for number in self.numbers[rows].tolist()]
        is_alike = [codes_of(reviewed, row) == codes for row, codes in enumerate(usual)]
        # Only a full fit can weigh a trace for its jitter.
        done = np.setdiff1d(np.flatnonzero(is_final & is_alike), rows_to_weigh(exact, estimate))
        self.findings.put(rows[done], reviewed.take(done))
        self.accepted[rows[done]] = True


def _estimate_at_points(trace_fit: TraceFit, linear: LinearisedRows, minima: Minima) -> Estimate:
    """Return the estimate at the ``minima`` of a linear objective, as its exact one would give it.

    Its influence is left in the linear objective's coordinates, unless a beam's sum will need it.
    """
    rows = np.arange(minima.rows.size)
    estimate = final_estimate(linear, minima._replace(rows=rows), None, polish=False)
    estimate = attrs.evolve(estimate, residual=linear.residual_at(estimate.values))
    if trace_fit.sums_beam and has_head_on_beam(linear.exact.model):
        estimate = attrs.evolve(estimate, influence=linear.at_points(estimate.influence, rows))
    return with_skewed_errors(linear.exact, estimate)


def searched_delay(full: TraceRowsFitter) -> DelayParameter | None:
    """Return the parameter by which a full fit searches for the pulse's delay, if it does."""
    (table,) = full.trace_fit.tables
    return table.delay if isinstance(table, StartTable) else None


def traces_of(full: TraceRowsFitter, pair: TracePair) -> Traces:
    """Return the objective of a series' sample traces, and spectra by which to compare them.

    If the fit searches for the pulse's delay, as in reflection, that delay is taken out of those
    spectra.
    """
    (objective,) = full.trace_fit.objectives(pair)
    lags = pair.delay if searched_delay(full) else np.zeros(len(pair))
    return Traces(objective, lags, *advanced(full, objective.spectrum, lags))


def advanced(full: TraceRowsFitter, spectra: Complexes, lags: Floats) -> tuple[Floats, Floats]:
    """Return spectra advanced by ``lags`` in ps as real rows, and the changes that undo this.

    Those are changes of the parameters of the fit ``full``, as (spectra, parameters). They are zero
    if the fit does not search for a delay.
    """
    (model,) = full.trace_fit.models
    shifts = np.zeros((len(spectra), len(full.trace_fit.parameters)))
    if delay := searched_delay(full):
        shifts[:, delay.column] = lags / delay.ps_per_unit
    advance = fourier_kernel(-lags, model.frame.frequency)
    return np.multiply(spectra, advance, order="C").view(float), shifts


def codes_of(findings: Findings, row: int) -> list[str]:
    return [warning.code for warning in findings.flags.get(row, [])]
