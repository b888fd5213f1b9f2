"""A fit of measurements whose stacks hold no unknown: its parameters, starts and estimate."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers, squared_magnitude
from thzstack.experiment.changes import address_of, positions_varied, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import SPREAD
from thzstack.geometry.reflection import OFFSET
from thzstack.regression.search import Starts, solve
from thzstack.regression.specification import FitSpecification
from thzstack.regression.start_table import StartTable
from thzstack.regression.starts import dispersion_starts, spectra_from_each_experiment
from thzstack.regression.trace_objective import TraceModel, TraceObjective, passes_through
from thzstack.roots.problem import Fitter
from thzstack.sample.graded import Graded
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, SEARCHED_MULTIPLES, THICKNESS
from thzstack.sample.materials import N
from thzstack.sample.models import BACKGROUND
from thzstack.significance import PLAUSIBLE
from thzstack.solvers.declarations import Component
from thzstack.solvers.levenberg_marquardt import Minima, levenberg_marquardt
from thzstack.solvers.objective import total
from thzstack.solvers.parameters import Parameters, Role
from thzstack.traces.pair import TracePair
from thzstack.uncertainty import catalogue as priors
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.estimate import Estimate

# The search has a first round of starts, and a second for a row that noise does not explain.
_FIRST_STARTS = 8  # at most
# The fraction of the trace's energy by which a start may fit worse than the best. The table's
# scores are no surer than that.
_FIRST_SLACK = 0.01
_FIRST_APART = 1.0  # cells of the table between starts: a right model's minima lie a period apart
_MORE_STARTS = 8  # for each searched parameter
_SLACK_OVER_MISFIT = 10.0  # their slack grows by so many times the fraction that is still missed
_MORE_APART = 0.5  # a wrong model's minima may lie closer
_SPREAD_STARTS = 25  # regions of the user's bounds, each of which gets a start
# The fraction of the trace's energy, a tenth of its amplitude, beyond which a fit may lie in the
# wrong minimum altogether, and gets the costliest searches.
_LARGE_MISS = 0.01
_ANY_PERMITTIVITY = 1.2, 16.0  # of a dielectric, where no delay measures it
_PUMP_PARAMETERS = "conductivity", "scattering_time", "depth"


@attrs.frozen(eq=False)
class TraceFit:
    """A fit of whole traces, ready to solve: its parameters, and a model of each experiment.

    ``bases`` are the sets of values around which starts are sought, as (sets, parameters), with the
    likeliest first. Experiments that hold an unknown have no model here.
    """

    specification: FitSpecification
    parameters: Parameters
    bases: Floats
    models: tuple[TraceModel, ...]

    @classmethod
    def of(cls, specification: FitSpecification, parameters: Parameters | None = None) -> Self:
        """Return the fit of ``parameters``; by default the user's, and all that is uncertain."""
        if parameters is None:
            uncertain = priors.with_uncertainties(specification)
            parameters = priors.for_whole_traces(uncertain, specification.experiments)
        stated = parameters.clipped(parameters.column("value"))
        bases = np.vstack(
            [
                dispersion_starts(specification, parameters, stated, spectra_from_each_experiment),
                stated,
            ]
        )
        at_start = specification.at(parameters, bases[0])
        parameters = _with_index_ranges(specification, parameters, bases[0])
        if specification.settings.match_echoes and specification.settings.model == "gated":
            echo_priors = priors.echo_priors(_known_transmissions(at_start), parameters)
            parameters = parameters.extended(echo_priors)
            bases = np.pad(bases, ((0, 0), (0, len(parameters) - bases.shape[1])))
        return cls(specification, parameters, bases, ()).for_experiments(specification.experiments)

    def for_experiments(self, experiments: Sequence[Experiment]) -> Self:
        """Return the same fit for experiments with other traces, and so with other references."""
        extremes = np.tile(self.bases[0], (2, 1))  # with all layers thinnest, and all thickest
        for column in self.parameters.fitted:
            item = self.parameters.items[column]
            if varies(item, THICKNESS) and item.searched:
                extremes[:, column] = item.searched
        changes = [self.parameters.changes(values[None]) for values in extremes]
        settings = self.specification.settings
        known = [experiment for experiment in experiments if not experiment.has_unknown]
        models = tuple(TraceModel.of(experiment, settings, changes) for experiment in known)
        band = min(model.band[0] for model in models), max(model.band[1] for model in models)
        settings = attrs.evolve(settings, band=settings.band or band)
        specification = attrs.evolve(
            self.specification, experiments=tuple(experiments), settings=settings
        )
        return attrs.evolve(self, specification=specification, models=models)

    @property
    def _fitted_beams(self) -> list[int]:
        """The indices of the beams that are fitted as nuisance parameters."""
        nuisances = self.parameters.having(Role.NUISANCE)
        return [column for column in nuisances if varies(self.parameters.items[column], SPREAD)]

    def with_unseen_beam_held(self) -> Self:
        """Return the fit with its beam held, unless the experiment's own trace shows a beam.

        This is for a series, whose rows share one beam. Fitting that in each doubles the time, and
        a beam that the typical trace does not show is carried to the errors well enough.
        """
        beams = self._fitted_beams
        if not beams:
            return self
        estimate = self.solve(self.objectives())
        if (np.abs(estimate.values[0, beams]) > PLAUSIBLE * estimate.total_std[0, beams]).any():
            return self
        return attrs.evolve(self, parameters=self.parameters.changed(beams, role=Role.HELD))

    def objectives(self, pair: TracePair | None = None) -> list[TraceObjective]:
        """Return a least-squares objective for each measurement that holds no unknown.

        If there is only one, ``pair`` may give it other traces to fit, such as those of a series.
        """
        return [
            TraceObjective.of(self.parameters, model, pair or model.experiment.pair)
            for model in self.models
        ]

    @functools.cached_property
    def tables(self) -> list[StartTable]:
        """For each measurement, a grid of modelled spectra from which to pick starting values.

        Each grid is laid around the best values from the measurements before it.
        """
        tables, bases = [], self.bases
        for objective in self.objectives():
            table = StartTable.of(objective, bases, self._searched_columns(objective))
            tables.append(table)
            if len(self.models) > 1:
                _, best = table.starts(objective.spectrum, 1, np.zeros(1), 1, one_base=True)
                bases = np.where(table.searches, best[0], bases)
        return tables

    @functools.cached_property
    def _over_stated_bounds(self) -> "TraceFit | None":
        """The same fit with tables that span all the user's bounds; None if they do already."""
        parameters = self.parameters
        for column in parameters.having(Role.FREE):
            item = parameters.items[column]
            table = self.specification.tables.get(item.name, {})
            is_bounded = {"min", "max"} <= table.keys() and np.isfinite(item.high - item.low)
            is_searched = item.searched == (item.low, item.high)
            # A table finds the trace's position and strength wherever they lie.
            if is_bounded and not (is_searched or varies(item, Component.DRIFT, OFFSET)):
                parameters = parameters.changed([column], searched=(item.low, item.high))
        if parameters is self.parameters:
            return None
        return attrs.evolve(self, parameters=parameters, bases=self.bases[:1])

    def solve(
        self,
        objectives: Sequence[TraceObjective],
        fitter: Fitter | None = None,
        *,
        pair: TracePair | None = None,
        starts: Floats | None = None,
        held: Budget | None = None,
    ) -> Estimate:
        """Return the best values for each row of the objectives, with their errors.

        ``pair`` is the one that was given to :meth:`objectives`. ``starts``, one set for each row,
        replace the first round of the search. Rows that noise does not explain get more starts.
        """
        rows = np.arange(len(objectives[0].spectrum))
        if starts is None:
            slack, is_series = np.full(1, _FIRST_SLACK), pair is not None
            first = self._table_starts(
                objectives, rows, _FIRST_STARTS, slack, _FIRST_APART, one_base=is_series
            )
            first = self._descended_without_beam(objectives, first)
        else:
            first = rows, starts
        retries = [functools.partial(self._wider_starts, objectives)]
        if self._over_stated_bounds:
            retries.append(functools.partial(self._over_stated_bounds._spread_starts, objectives))
        retries.append(functools.partial(self._starts_without_matched_echoes, objectives))
        holds_no_unknown = len(self.models) == len(self.specification.experiments)
        if holds_no_unknown and any(self.specification.models()):
            retries.append(functools.partial(self._fresh_model_starts, pair))
        twins = functools.partial(_exchanged_time_constants, self.specification, self.parameters)
        return solve(total([*objectives]), first, retries, fitter, held, twins)

    def _descended_without_beam(
        self, objectives: Sequence[TraceObjective], starts: Starts
    ) -> Starts:
        """Return the starts after a descent in which a fitted beam stays at its stated value.

        The beam, the delay and an index lie along a curved valley. A first step from afar would
        throw them far along it, and the way back is slow.
        """
        beams = self._fitted_beams
        if not beams:
            return starts
        rows, values = starts
        values[:, beams] = 0
        held = self.parameters.changed(beams, role=Role.HELD)
        return rows, levenberg_marquardt(total([*objectives]).with_parameters(held), *starts).values

    def _wider_starts(self, objectives: Sequence[TraceObjective], best: Minima) -> Starts:
        """Return more starts for the rows of ``best``: the worse a row fits, the wider the net."""
        slack = _FIRST_SLACK + _SLACK_OVER_MISFIT * _missed_fraction(objectives, best)
        max_count = _MORE_STARTS * max(1, *(table.columns.size for table in self.tables))
        from_tables = self._table_starts(
            objectives, best.rows, max_count, slack, _MORE_APART, one_base=False
        )
        exchanged = _exchanged_round_trips(self.specification, self.parameters, best)
        return _concatenated([from_tables, *exchanged])

    def _spread_starts(self, objectives: Sequence[TraceObjective], best: Minima) -> Starts:
        """Return, for the badly fitted rows, the best start in each region of the searched ranges.

        A table holds what it does not search at the stated value, such as a loss that is far off.
        It may then rank the right region low, so every region is tried.
        """
        best = best.take(_missed_fraction(objectives, best) > _LARGE_MISS)
        if not best.rows.size:
            return best.rows, best.values
        starts = []
        for table, objective in zip(self.tables, objectives, strict=True):
            indices, values = table.spread_starts(objective.spectrum[best.rows], _SPREAD_STARTS)
            if len(self.tables) > 1:  # what only the other tables search stays as it was found
                values = np.where(table.searches, values, best.values[indices])
            starts.append((best.rows[indices], values))
        return _concatenated(starts)

    def _starts_without_matched_echoes(
        self, objectives: Sequence[TraceObjective], best: Minima
    ) -> Starts:
        """Return the minima that badly fitted rows reach while their echoes stay as modelled.

        A fitted size can silence an echo that lies in the wrong place, and a lag can hold it there.
        """
        echoes = [
            column
            for column, item in enumerate(self.parameters)
            if varies(item, ECHO_SIZE, ECHO_LAG)
        ]
        lost = best.take(_missed_fraction(objectives, best) > _LARGE_MISS)
        if not (echoes and lost.rows.size):
            return best.rows[:0], best.values[:0]
        rows, values = _concatenated(
            [(lost.rows, lost.values), self._wider_starts(objectives, lost)]
        )
        values[:, echoes] = 0
        unmatched = self.parameters.changed(echoes, role=Role.HELD)
        objective = total([*objectives]).with_parameters(unmatched)
        minima = levenberg_marquardt(objective, rows, values).best()
        return minima.rows, minima.values

    def _fresh_model_starts(self, pair: TracePair | None, best: Minima) -> Starts:
        """Return starts for the traces in ``best``, with each dispersion model estimated anew.

        The other parameters stay at that trace's best values. ``pair`` is as for :meth:`solve`.
        """
        starts: list[Starts] = [(best.rows[:0], best.values[:0])]
        for row, values in zip(best.rows, best.values, strict=True):
            specification = self.specification
            if pair:
                of_row = attrs.evolve(specification.experiments[0], pair=pair.rows[row])
                specification = attrs.evolve(specification, experiments=(of_row,))
            fresh = dispersion_starts(
                specification, self.parameters, values, spectra_from_each_experiment, afresh=True
            )
            starts.append((np.full(len(fresh), row), fresh))
        return _concatenated(starts)

    def _table_starts(
        self,
        objectives: Sequence[TraceObjective],
        rows: Integers,
        max_count: int,
        slack: Floats,
        apart: float,
        *,
        one_base: bool,
    ) -> Starts:
        """Return starting values for the traces ``rows``, from each grid of modelled spectra.

        The other arguments are those of :meth:`StartTable.starts`.
        """
        by_table = [
            table.starts(objective.spectrum[rows], max_count, slack, apart, one_base=one_base)
            for table, objective in zip(self.tables, objectives, strict=True)
        ]
        if len(by_table) == 1:
            indices, values = by_table[0]
            return rows[indices], values
        # What one table does not search comes from the best start of a table that does.
        for giver, (_, given) in zip(self.tables, by_table, strict=True):
            for taker, (_, taken) in zip(self.tables, by_table, strict=True):
                missing = giver.searches & ~taker.searches
                taken[:, missing] = given[0, missing]
        return _concatenated(by_table)

    def _searched_columns(self, objective: TraceObjective) -> Integers:
        """Return the indices of the fitted parameters that need a grid search.

        They are those that have a searched range and change this ``objective``. If its model is
        crossed, those of the reference's stack are left out.
        """
        parameters = self.parameters
        has_range = np.array([item.searched is not None for item in parameters])
        is_searched = has_range & objective.depends_on
        if objective.model.forward.crossed:  # the table holds the reference's response as stated
            in_reference = [key for key in objective.addresses if key.position.in_reference]
            is_searched &= ~parameters.reach(in_reference)
        return np.intersect1d(np.flatnonzero(is_searched), parameters.fitted)


def _concatenated(starts: Sequence[Starts]) -> Starts:
    """Return several lists of starts as one."""
    rows, values = zip(*starts, strict=True)
    return np.concatenate(rows), np.concatenate(values)


def _missed_fraction(objectives: Sequence[TraceObjective], best: Minima) -> Floats:
    """Return the fraction of its trace's energy that each minimum misses, weighted by the noise."""
    power = [squared_magnitude(part.spectrum * part.weight) for part in objectives]
    energy = np.hstack(power).sum(axis=1)
    return np.asarray(np.minimum(np.nan_to_num(best.chi2 / energy[best.rows], nan=1), 1))


def _known_transmissions(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Return the experiments that hold no unknown, and whose pulse passes through the stack."""
    return [each for each in experiments if not each.has_unknown and passes_through(each)]


def _with_index_ranges(
    specification: FitSpecification, parameters: Parameters, start: Floats
) -> Parameters:
    """Return the parameters with the range in which to search each free n or background.

    An echo in reflection gives n d, so only one of the two is searched. A transmitted pulse gives
    (n − 1) d too, so there n must follow a thickness that is searched. ``start`` is one set of
    values.
    """
    free_layers = positions_varied(specification.asked, THICKNESS)
    for column, item in enumerate(specification.asked):
        position, quantity, _ = address_of(item)
        if quantity not in (N, BACKGROUND):
            continue
        is_transmitted = passes_through(specification.experiments[position.observation])
        has_free_thickness = position.whole_medium in free_layers
        searched = item.searched
        if has_free_thickness and is_transmitted:
            power = 1 if quantity == N else 2  # a background is a permittivity
            n = start[column] ** (1 / power)
            ends = [max(1 + (n - 1) / multiple, 0) ** power for multiple in SEARCHED_MULTIPLES]
            searched = min(ends), max(ends)
        elif has_free_thickness:
            searched = None
        elif item.name in specification.left_out and not is_transmitted:
            searched = _ANY_PERMITTIVITY
        if searched:
            low, high = max(searched[0], item.low), min(searched[1], item.high)
            searched = (low, high) if low < high else None
        parameters = parameters.changed([column], searched=searched)
    return parameters


def _exchanged_round_trips(
    specification: FitSpecification, parameters: Parameters, best: Minima
) -> Iterator[Starts]:
    """Yield starts like ``best``, but with two layers' echo delays exchanged.

    Each pair of layers whose thicknesses are searched is taken in turn. A transmitted pulse hardly
    shows which layer an echo came from, and the exchanged values may lie in the same cell of the
    search's grid. Those far outside the searched ranges are left out.
    """
    ps_per_um = _round_trip_rates(specification, parameters)
    for first, second in itertools.combinations(ps_per_um, 2):
        columns = [first, second]
        rates = np.array([ps_per_um[first], ps_per_um[second]])
        twins = best.values.copy()
        twins[:, columns] = (twins[:, columns] * rates)[:, ::-1] / rates
        low, high = np.array([parameters.items[column].searched for column in columns]).T
        is_near = (np.abs(twins[:, columns] - (low + high) / 2) < high - low).all(axis=1)
        yield best.rows[is_near], twins[is_near]


def _exchanged_time_constants(
    specification: FitSpecification, parameters: Parameters, best: Minima
) -> Starts:
    """Return starts like ``best``, with a pump's depth and its carriers' scattering time exchanged.

    A weak change in reflection goes as σ d / ((1 − iωτ)(1 − iωT)), where T is the round trip
    through the depth d. So it stays the same if τ and T trade places, while σ d is kept.
    """
    starts: list[Starts] = [(best.rows[:0], best.values[:0])]
    free = {parameters.names[column]: column for column in parameters.having(Role.FREE)}
    for experiment in specification.experiments:
        stacks = attrs.evolve(experiment.stacks, band=(experiment.middle, experiment.middle))
        for name, position, medium in experiment.media():
            columns = [free.get(f"{name}.{key}", -1) for key in _PUMP_PARAMETERS]
            if not isinstance(medium, Graded) or -1 in columns or passes_through(experiment):
                continue
            group_index = stacks.group_indices[position.in_reference][position.medium]
            ps_per_um = float(stacks.transit(2.0, group_index)[0])
            conductivity, time, depth = best.values[:, columns].T
            new_depth = np.maximum(time / ps_per_um, parameters.items[columns[2]].low)
            twins = best.values.copy()
            new_conductivity, new_time = conductivity * depth / new_depth, depth * ps_per_um
            twins[:, columns] = np.c_[new_conductivity, new_time, new_depth]
            starts.append((best.rows, twins))
    return _concatenated(starts)


def _round_trip_rates(specification: FitSpecification, parameters: Parameters) -> dict[int, float]:
    """Return the echo's delay in ps per um of thickness, for each layer that is searched.

    Only layers measured in transmission count. The keys are the indices of their thicknesses among
    the parameters.
    """
    ps_per_um = {}
    for experiment in _known_transmissions(specification.experiments):
        trips, layers = priors.round_trips(experiment), dict(experiment.layers())
        for column in parameters.fitted:
            item = parameters.items[column]
            here = [key for key in positions_varied([item], THICKNESS) if key in trips]
            if here and item.searched and trips[here[0]]:
                ps_per_um[column] = trips[here[0]] / layers[here[0]].thickness
    return ps_per_um
