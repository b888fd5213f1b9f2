"""A fit of measurements whose stacks hold no unknown: its parameters, starts and estimate."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers, squared_magnitude
from thzstack.experiment.changes import varies
from thzstack.experiment.experiment import Experiment
from thzstack.regression.search import Starts, solve
from thzstack.regression.specification import FitSpecification
from thzstack.regression.start_table import Table
from thzstack.regression.starts import each_alone, placed
from thzstack.regression.trace_objective import TraceModel, TraceObjective, passes_through
from thzstack.roots.problem import Fitter
from thzstack.sample.layer import SEARCHED_MULTIPLES, THICKNESS
from thzstack.sample.materials import N
from thzstack.sample.models import BACKGROUND
from thzstack.solvers.levenberg_marquardt import Minima
from thzstack.solvers.objective import total
from thzstack.solvers.parameters import Parameter, Parameters, Role
from thzstack.traces.pair import TracePair
from thzstack.uncertainty import catalogue as priors
from thzstack.uncertainty.estimate import Budget, Estimate

# The first round's most starts, and the share of the trace's energy by which a start may fit worse
# than the best. The table's scores are no surer than that.
_FIRST_STARTS, _FIRST_SLACK = 8, 0.01
# A row that noise does not explain gets this many more for each searched parameter. Their slack
# grows by this many times the share that is still missed.
_MORE_STARTS, _SLACK_OVER_MISFIT = 8, 10.0
# In cells of the table, between the starts of either round. A right model's minima lie a period
# apart, and a wrong one's may lie closer.
_FIRST_APART, _MORE_APART = 1.0, 0.5
_ANY_PERMITTIVITY = 1.2, 16.0  # of a dielectric, where no delay measures it


@attrs.frozen(eq=False)
class TraceFit:
    """``bases`` are sets of values around which the tables are laid, the likeliest first."""

    specification: FitSpecification
    parameters: Parameters
    bases: Floats
    models: tuple[TraceModel, ...]

    @classmethod
    def of(cls, specification: FitSpecification, parameters: Parameters | None = None) -> Self:
        """By default every uncertainty is a parameter too."""
        parameters = priors.with_uncertainties(specification) if parameters is None else parameters
        stated = parameters.clipped(parameters.column("value"))
        bases = np.vstack([placed(specification, parameters, stated, each_alone), stated])
        experiments = [x for x in specification.at(parameters, bases[0]) if not x.has_unknown]
        parameters = _with_ranges(specification, parameters, bases[0])
        if specification.settings.match_echoes and specification.settings.model == "gated":
            parameters = parameters.extended(
                priors.echo_priors(filter(passes_through, experiments), parameters)
            )
            bases = np.pad(bases, ((0, 0), (0, len(parameters) - bases.shape[1])))
        return cls(specification, parameters, bases, ()).for_experiments(specification.experiments)

    def for_experiments(self, experiments: Sequence[Experiment]) -> Self:
        """The same fit with other traces, and so with other references."""
        extremes = np.tile(self.bases[0], (2, 1))
        for place in self.parameters.fitted:
            if varies(item := self.parameters.items[place], THICKNESS) and item.searched:
                extremes[:, place] = item.searched
        changes = [self.parameters.changes(x[None]) for x in extremes]
        settings = self.specification.settings
        models = [TraceModel.of(x, settings, changes) for x in experiments if not x.has_unknown]
        band = min(x.band[0] for x in models), max(x.band[1] for x in models)
        settings = attrs.evolve(settings, band=settings.band or band)
        specification = attrs.evolve(
            self.specification, experiments=tuple(experiments), settings=settings
        )
        return attrs.evolve(self, specification=specification, models=tuple(models))

    def objectives(self, pair: TracePair | None = None) -> list[TraceObjective]:
        """One for each scene. ``pair`` has other rows for the only one."""
        return [
            TraceObjective.of(self.parameters, x, pair or x.experiment.pair) for x in self.models
        ]

    @functools.cached_property
    def tables(self) -> list[Table]:
        """One table for each scene, centred on the best values from the scenes before it."""
        tables, bases = [], self.bases
        for objective in self.objectives():
            tables.append(Table.of(objective, bases, self._searched(objective)))
            if len(self.models) > 1:
                best = tables[-1].starts(objective.spectrum, 1, np.zeros(1), 1, one_base=True)[1][0]
                bases = np.where(_set_by(tables[-1]), best, bases)
        return tables

    def solve(
        self,
        objectives: Sequence[TraceObjective],
        fitter: Fitter | None = None,
        *,
        pair: TracePair | None = None,
        starts: Floats | None = None,
        held: Budget | None = None,
    ) -> Estimate:
        """``pair`` is that of :meth:`objectives`. ``starts``, one a row, replace the search."""
        objective, rows = total([*objectives]), np.arange(len(objectives[0].spectrum))
        energy = np.hstack([squared_magnitude(x.spectrum * x.weight) for x in objectives]).sum(1)

        def wider(best: Minima) -> Starts:
            share = np.minimum(np.nan_to_num(best.chi2 / energy[best.rows], nan=1), 1)
            most = _MORE_STARTS * max(1, *(x.columns.size for x in self.tables))
            slack = _FIRST_SLACK + _SLACK_OVER_MISFIT * share
            found = self._starts(objectives, best.rows, most, slack, _MORE_APART, one_base=False)
            return _joined([found, *_twins(self.specification, self.parameters, best)])

        def afresh(best: Minima) -> Starts:
            found: list[Starts] = [(rows[:0], best.values[:0])]
            for row, values in zip(best.rows, best.values, strict=True):
                experiments = self.specification.experiments
                experiments = (
                    (attrs.evolve(experiments[0], pair=pair.rows[row]),) if pair else experiments
                )
                specification = attrs.evolve(self.specification, experiments=experiments)
                own = placed(specification, self.parameters, values, each_alone, afresh=True)
                found.append((np.full(len(own), row), own))
            return _joined(found)

        slack, is_series = np.full(1, _FIRST_SLACK), pair is not None
        first = (
            self._starts(objectives, rows, _FIRST_STARTS, slack, _FIRST_APART, one_base=is_series)
            if starts is None
            else (rows, starts)
        )
        has_models = any(self.specification.models()) and len(self.models) == len(
            self.specification.experiments
        )
        return solve(objective, first, [wider, afresh][: 1 + has_models], fitter, held)

    def _starts(
        self,
        objectives: Sequence[TraceObjective],
        rows: Integers,
        most: int,
        slack: Floats,
        apart: float,
        *,
        one_base: bool,
    ) -> Starts:
        found = [
            table.starts(x.spectrum[rows], most, slack, apart, one_base=one_base)
            for table, x in zip(self.tables, objectives, strict=True)
        ]
        if len(found) == 1:
            return rows[found[0][0]], found[0][1]
        # What a scene's own table does not set comes from the best of the others.
        for table, (_, values) in zip(self.tables, found, strict=True):
            for other, (_, own) in zip(self.tables, found, strict=True):
                theirs = _set_by(table) & ~_set_by(other)
                own[:, theirs] = values[0, theirs]
        return _joined(found)

    def _searched(self, objective: TraceObjective) -> Integers:
        parameters = self.parameters
        ranged = np.array([x.searched is not None for x in parameters]) & objective.depends_on
        if objective.model.forward.crossed:  # the table holds the reference's response as stated
            ranged &= ~parameters.reach(x for x in objective.targets if x.position.in_reference)
        return np.intersect1d(np.flatnonzero(ranged), parameters.fitted)


def _set_by(table: Table) -> np.ndarray:
    places = [*table.columns, *(table.slide or ())[:1]]
    return np.isin(np.arange(table.values.shape[1]), places)


def _joined(found: Sequence[Starts]) -> Starts:
    return np.concatenate([x[0] for x in found]), np.concatenate([x[1] for x in found])


def _with_ranges(
    specification: FitSpecification, parameters: Parameters, start: Floats
) -> Parameters:
    """An echo in reflection gives n d, so one of the two is searched. A transmitted pulse gives
    (n − 1) d too, so there n must follow a thickness that is searched.
    """
    sought = {t.position for x in specification.asked for t in x.moves if t.quantity == THICKNESS}
    for place, item in enumerate(specification.asked):
        target = next(iter(item.moves))
        if target.quantity not in (N, BACKGROUND):
            continue
        through = passes_through(specification.experiments[target.position.observation])
        power, searched = 1 + (target.quantity != N), item.searched
        if target.position.whole_medium in sought:
            n = start[place] ** (1 / power)
            ends = sorted(max(1 + (n - 1) / x, 0) ** power for x in SEARCHED_MULTIPLES)
            searched = (ends[0], ends[1]) if through else None
        elif item.name in specification.left_out and not through:
            searched = _ANY_PERMITTIVITY
        if searched:
            searched = max(searched[0], item.low), min(searched[1], item.high)
        parameters = parameters.changed(
            [place], searched=searched if searched and searched[0] < searched[1] else None
        )
    return parameters


def _twins(
    specification: FitSpecification, parameters: Parameters, best: Minima
) -> Iterator[Starts]:
    """Starts at which two layers have exchanged their round trips.

    A pulse that passes through hardly shows which layer an echo came from, and such a twin may lie
    in the same cell of the table.
    """
    rates: dict[int, tuple[Parameter, float]] = {}
    for experiment in filter(
        passes_through, (x for x in specification.experiments if not x.has_unknown)
    ):
        trips, layers = priors.round_trips(experiment), dict(experiment.layers())
        for place in parameters.having(Role.FREE, Role.NUISANCE):
            item = parameters.items[place]
            own = [
                t.position for t in item.moves if t.quantity == THICKNESS and t.position in trips
            ]
            if own and item.searched and trips[own[0]]:
                rates[place] = item, trips[own[0]] / layers[own[0]].thickness
    for pair in map(list, itertools.combinations(rates, 2)):
        twin, rate = best.values.copy(), np.array([rates[x][1] for x in pair])
        twin[:, pair] = (twin[:, pair] * rate)[:, ::-1] / rate
        low, high = np.transpose([rates[x][0].searched or (0, math.inf) for x in pair])
        inside = (np.abs(twin[:, pair] - (low + high) / 2) < high - low).all(axis=1)
        yield best.rows[inside], twin[inside]
