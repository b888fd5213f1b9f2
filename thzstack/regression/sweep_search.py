"""Starts for a fit to a sweep: a search over the order of its Fabry-Perot fringes.

χ² has a minimum wherever the modelled fringes are a whole number of periods from the measured ones.
In a narrow band, or without a phase, those minima are nearly as deep as the true one. So candidates
are scored all over the searched ranges, the best descend to their minima, and the deepest of those
are moved on to the neighbouring orders until none is better. All this uses a few hundred points.
"""

import functools
import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, squared_magnitude
from thzstack.experiment.changes import Changes, varies
from thzstack.experiment.experiment import Experiment
from thzstack.optics.drift import drift_log
from thzstack.regression.search import Starts
from thzstack.regression.start_table import DelayParameter, delay_parameter, phase_rates
from thzstack.regression.trace_objective import TraceModel, TraceObjective
from thzstack.sample.materials import N
from thzstack.sample.models import BACKGROUND
from thzstack.solvers.levenberg_marquardt import (
    RIVAL_COST,
    Minima,
    curvature_of,
    inverse,
    levenberg_marquardt,
)
from thzstack.solvers.objective import gram, residual_and_jacobian, residuals_in_blocks
from thzstack.solvers.parameters import Parameter, Role
from thzstack.traces.sweep import Sweep

# More points would only add work. The fit that follows uses them all.
_MAX_SCORED_POINTS = 300
# Bounds the work of scoring, for all sets of base values together.
_MAX_SCORED_CANDIDATES = 6000
# So many of the best candidates descend to their minima.
_DESCENDING_CANDIDATES = 24
# A cell is one radian of phase. Candidates within so many cells would descend to one minimum.
_SAME_MINIMUM = 2.0
# The moves to other orders, in cells. A period is 2π cells of the echo that shifts most, and fewer
# of a weaker, later one.
_HOPS = np.array([-12.6, -6.3, -3.1, 3.1, 6.3, 12.6])
# Ends a walk from order to order that keeps finding better ones.
_MAX_ORDER_MOVES = 12
# Minima go on to the whole sweep if their χ² is within this factor of the best one's.
_FINALIST_FACTOR = 1.5
# Without a phase nothing else measures an index, so it is sought from 1 up to this, or up to so
# many times its start.
_USUAL_INDEX, _INDEX_FACTOR = 4.0, 1.6
# In ps: a reflecting sample is sought this far beyond the delay of the phase's slope, either way.
_DELAY_MARGIN = 5.0
# Trial delays in each one over the bandwidth, which is the width of a correlation's peak.
_LAGS_PER_PEAK = 3


@attrs.frozen(eq=False)
class SweepSearch:
    """The minima of a fit to one sweep, the deepest first. It has the methods of a ``StartTable``.

    ``columns`` are the indices of the parameters that were searched, and ``searches`` marks those
    and any delay. ``coarse`` says that the candidates lay further apart than they should.
    """

    minima: Minima
    columns: Integers
    searches: Flags
    coarse: bool

    @classmethod
    def of(cls, objective: TraceObjective, bases: Floats, columns: Integers) -> Self:
        """Search the parameters with the indices ``columns`` for the minima of an ``objective``.

        ``bases``, as (sets, parameters), gives the values of the other parameters. A free index is
        always searched, and over a wide range.
        """
        space = _SearchSpace.of(objective.thinned(_MAX_SCORED_POINTS), bases, columns)
        minima = space.descended(np.vstack([bases, space.best_candidates()]))
        for _ in range(_MAX_ORDER_MOVES if space.columns.size or space.delay else 0):
            before = minima.best()
            minima = minima.joined(space.descended(space.neighbours(before.values[0])))
            if not minima.cost.min() < before.cost[0] - 1:
                break
        searched = [*space.columns, space.delay.column] if space.delay else space.columns
        searches = np.isin(np.arange(bases.shape[1]), searched)
        return cls(space.distinct(minima), space.columns, searches, space.is_coarse)

    def starts(self, _spectra: object, max_count: int, *_: object, **__: object) -> Starts:
        """Return up to ``max_count`` of the deepest minima, as starts for the sweep's one row."""
        cost = self.minima.cost[:max_count]
        values = self.minima.values[:max_count][cost <= _FINALIST_FACTOR * cost[0] + RIVAL_COST]
        return np.zeros(len(values), np.int64), values

    spread_starts = starts


@attrs.frozen(eq=False)
class _SearchSpace:
    """The searched parameters of an objective, with their ``ranges`` and their ``cells``' sizes."""

    objective: TraceObjective
    bases: Floats
    columns: Integers
    ranges: Floats  # (columns, 2)
    cells: Floats  # the change of each that shifts the phase by a radian

    @classmethod
    def of(cls, objective: TraceObjective, bases: Floats, columns: Integers) -> Self:
        """Return the ranges in which to search some parameters, and the step that each needs.

        They are those with the indices ``columns``, and any free refractive index. A step, or cell,
        shifts the modelled phase by one radian.
        """
        parameters = objective.parameters
        ranges = {int(column): parameters.items[column].searched for column in columns}
        for column in np.intersect1d(parameters.having(Role.FREE), parameters.fitted).tolist():
            item = parameters.items[column]
            if varies(item, N, BACKGROUND) and objective.depends_on[column] and item.std == np.inf:
                ranges[column] = _index_range(item, bases[0, column])
        ends = np.reshape([*ranges.values()], (-1, 2)).astype(float)
        columns = np.array([*ranges], np.int64)
        radians = phase_rates(_without_data(objective), bases[0], columns, ends)
        return cls(objective, bases, columns, ends, np.ptp(ends, axis=1) / np.maximum(radians, 1))

    @property
    def _cell_count(self) -> float:
        return float(np.prod(np.ptp(self.ranges, axis=1) / self.cells))

    @property
    def is_coarse(self) -> bool:
        """True if the search tries too few sets of values to come near every minimum of χ²."""
        return self._cell_count > _MAX_SCORED_CANDIDATES * (2 * np.pi) ** self.columns.size

    @functools.cached_property
    def delay(self) -> DelayParameter | None:
        """The parameter that shifts the whole phase, if it is uncertain by a radian or more."""
        frame = self.objective.model.frame
        if not frame.has_phase:
            return None
        return delay_parameter(self.objective, 1 / (2 * np.pi * frame.frequency.mean()))

    @functools.cached_property
    def _without_nuisances(self) -> TraceObjective:
        """The objective with the nuisances held that are not searched, since they slow it."""
        parameters = self.objective.parameters
        searched = [*self.columns, *([self.delay.column] if self.delay else [])]
        held = np.setdiff1d(parameters.having(Role.NUISANCE), searched)
        return self.objective.with_parameters(parameters.changed(held, role=Role.HELD))

    def best_candidates(self) -> Floats:
        """Return the sets of trial values that fit the sweep best, each near another minimum."""
        count = min(math.ceil(2 * self._cell_count), _MAX_SCORED_CANDIDATES // len(self.bases))
        fractions = _even_cloud(count if self.columns.size else 1, self.columns.size)
        values = np.repeat(self.bases[:, None], len(fractions), axis=1)
        values[..., self.columns] = self.ranges[:, 0] + fractions * np.ptp(self.ranges, axis=1)
        values, scores = self._scored(values.reshape(-1, self.bases.shape[1]))
        others = np.setdiff1d(np.arange(values.shape[1]), self.columns)
        chosen: list[Floats] = []
        while len(chosen) < _DESCENDING_CANDIDATES and np.isfinite(scores.min()):
            best = values[scores.argmin()]
            chosen.append(best)
            distance = np.abs(values - best)
            is_near = (distance[:, self.columns] < _SAME_MINIMUM * self.cells).all(axis=1)
            scores[is_near & ~distance[:, others].any(axis=1)] = np.inf
        return np.reshape(chosen, (-1, values.shape[1]))

    def _scored(self, values: Floats) -> tuple[Floats, Floats]:
        """Return sets of trial ``values`` with a score each, lowest where the fringes match.

        A score is minus the correlation of model and data, so a wrong loss matters little. Where a
        delay is sought, each candidate is returned a second time, at its best delay.
        """
        objective = self.objective
        weighted_models = residuals_in_blocks(_without_data(objective), values)
        modelled = np.nan_to_num(weighted_models, posinf=0, neginf=0).view(complex)
        measured = objective.spectrum[0] * objective.weight[0]
        modelled /= np.sqrt(squared_magnitude(modelled).sum(axis=1, keepdims=True)) + 1e-300
        scores = -(modelled @ measured.conj()).real
        if not self.delay:
            return values, scores
        frequency = objective.model.frame.frequency
        reach = abs(objective.model.experiment.pair.delay[0]) + _DELAY_MARGIN
        lags = np.arange(-reach, reach, 1 / (_LAGS_PER_PEAK * np.ptp(frequency)))
        lags = lags if lags.size > 1 else np.zeros(1)
        correlation = modelled @ (measured.conj() * np.exp(drift_log(frequency, lags[:, None]))).T
        best = np.abs(correlation).argmax(axis=1)
        peak = correlation[np.arange(best.size), best]
        # The envelope gives the delay roughly, and the phase at its peak to within a period.
        middle = np.average(frequency, weights=squared_magnitude(measured))
        moved = values.copy()
        lag = lags[best] - np.angle(peak) / (2 * np.pi * middle)
        moved[:, self.delay.column] += lag / self.delay.ps_per_unit
        return np.vstack([values, moved]), np.r_[scores, -np.abs(peak)]

    def descended(self, starts: Floats) -> Minima:
        """Return the minima that Levenberg-Marquardt steps reach from ``starts``."""
        starts = self.objective.parameters.clipped(starts)
        return levenberg_marquardt(self._without_nuisances, np.zeros(len(starts), int), starts)

    def distinct(self, minima: Minima) -> Minima:
        """Return each minimum once, the deepest first.

        Neighbouring orders may agree to a per cent in their values and in their χ², so those that
        lie a cell apart are kept apart.
        """
        minima, kept = minima.take(np.argsort(minima.cost, kind="stable")), [0]
        for number in range(1, minima.cost.size):
            distance = np.abs(minima.values[kept] - minima.values[number])[:, self.columns]
            with np.errstate(invalid="ignore"):
                is_alike = minima.cost[number] - minima.cost[kept] < 1
            if not (is_alike & (distance < self.cells).all(axis=1)).any():
                kept.append(number)
        return minima.take(np.array(kept))

    def neighbours(self, values: Floats) -> Floats:
        """Return starting values that shift the modelled fringes by periods from ``values``.

        Each searched parameter is moved alone, and again with the others following it along the
        valley of χ², as an index follows a thickness.
        """
        parameters = self._without_nuisances.parameters
        fitted = parameters.fitted
        cells = dict(zip(self.columns.tolist(), self.cells, strict=True))
        if self.delay:
            middle = self.objective.model.frame.frequency.mean()
            cells[self.delay.column] = 1 / (2 * np.pi * middle * self.delay.ps_per_unit)
        vectors = residual_and_jacobian(self.objective, values[None], np.zeros(1, int), fitted)
        weight = np.ones((1, fitted.size))
        curvature = curvature_of(parameters, fitted, gram(np.nan_to_num(vectors[:, 1:])), weight)
        covariance = np.zeros((values.size, values.size))
        covariance[np.ix_(fitted, fitted)] = inverse(curvature)[0]
        moves = [cell * np.eye(values.size)[column] for column, cell in cells.items()]
        if len(cells) > 1:
            with np.errstate(all="ignore"):
                moves += [cell * covariance[i] / covariance[i, i] for i, cell in cells.items()]
        steps = _HOPS[:, None, None] * np.nan_to_num(moves, posinf=0, neginf=0)
        return np.asarray(values + steps.reshape(-1, values.size))


def with_modelled_phases(
    experiments: Sequence[Experiment], models: Sequence[TraceModel], changes: Changes
) -> tuple[Experiment, ...]:
    """Return the experiments with each spectrum of power given the phase that its model has.

    ``changes`` are one set of changes to the ``models``. An index can then be extracted, whose k
    shows roughly where the absorption lines lie.
    """
    phased = {}
    for model in models:
        experiment, frequency = model.experiment, model.frame.frequency
        if isinstance(experiment.pair, Sweep) and not model.frame.has_phase:
            power, noise = experiment.pair.at(frequency)
            size = np.sqrt(np.maximum(power.real, noise))
            phase = np.angle(model.forward.sides(experiment.select(changes), 1)[0, 0])
            sweep = Sweep(frequency, size * np.exp(1j * phase), noise / size)
            phased[experiment.number] = attrs.evolve(experiment, pair=sweep)
    return tuple(phased.get(experiment.number, experiment) for experiment in experiments)


def _without_data(objective: TraceObjective) -> TraceObjective:
    """Return the objective with zeros as its data, so that its residual is the weighted model."""
    return attrs.evolve(objective, spectrum=np.zeros_like(objective.spectrum))


def _index_range(item: Parameter, start: float) -> tuple[float, float]:
    """Return the range in which to seek an index or a background permittivity."""
    power = 1 if varies(item, N) else 2
    low, high = min(1.0, start), max(_USUAL_INDEX**power, _INDEX_FACTOR**power * start)
    if item.searched:
        low, high = min(low, item.searched[0]), max(high, item.searched[1])
    return max(low, item.low), min(high, item.high)


def _even_cloud(count: int, dimensions: int) -> Floats:
    """Return ``count`` points that fill the unit cube evenly, as (points, dimensions).

    Unlike a grid's, they also lie closely along any one direction, such as that of n times d.
    """
    from scipy.stats import qmc

    if not dimensions:
        return np.zeros((count, 0))
    return np.asarray(qmc.Halton(dimensions, scramble=False).random(count + 1)[1:])
