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
from thzstack.experiment.instrument_parameters import CONVERGENCE, DELAY, SPREAD
from thzstack.geometry.reflection import OFFSET
from thzstack.regression.beam_refit import has_head_on_beam, refitted_with_summed_beam
from thzstack.regression.narrow_lines import longer_axes
from thzstack.regression.search import Starts, solve
from thzstack.regression.specification import FitSpecification
from thzstack.regression.start_table import StartTable
from thzstack.regression.starts import dispersion_starts, spectra_from_each_experiment
from thzstack.regression.sweep_search import SweepSearch, with_modelled_phases
from thzstack.regression.trace_objective import TraceModel, TraceObjective, passes_through
from thzstack.roots.problem import Fitter
from thzstack.sample.graded import Graded
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, SEARCHED_MULTIPLES, THICKNESS
from thzstack.sample.materials import N
from thzstack.sample.models import BACKGROUND
from thzstack.significance import PLAUSIBLE, SIGNIFICANT
from thzstack.solvers.declarations import Component
from thzstack.solvers.levenberg_marquardt import Minima, levenberg_marquardt
from thzstack.solvers.objective import total
from thzstack.solvers.parameters import CONTRADICTED, Parameters, Role
from thzstack.traces.sweep import Pair, Sweep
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
# So many measurements search for a parameter that they share. One may hardly show it, and another
# may favour a false minimum, but more would only repeat the same starts.
_MAX_SEARCHES = 3
# Each start is fitted to all measurements, so together they give no more than this many would.
_MAX_START_GIVERS = 4
# In degrees. A beam this slight needs few plane waves, and has a slope that leads to the true one.
_SLIGHT_CONVERGENCE = 0.25
_SPREAD_STARTS = 25  # regions of the user's bounds, each of which gets a start
# The fraction of the trace's energy, a tenth of its amplitude, beyond which a fit may lie in the
# wrong minimum altogether, and gets the costliest searches.
_LARGE_MISS = 0.01
# A time constant under this fraction of 1 / ω, at the band's top, has no effect but a delay.
_COLLAPSED_FRACTION = 0.1
_ANY_PERMITTIVITY = 1.2, 16.0  # of a dielectric, where no delay measures it
_PUMP_PARAMETERS = "conductivity", "scattering_time", "depth"


@attrs.frozen(eq=False)
class TraceFit:
    """A fit of whole traces, ready to solve: its parameters, and a model of each experiment.

    ``bases`` are the sets of values around which starts are sought, as (sets, parameters), with the
    likeliest first. Experiments that hold an unknown have no model here. With ``sums_beam``, a
    converging beam at normal incidence is in the end modelled as a sum of plane waves.
    """

    specification: FitSpecification
    parameters: Parameters
    bases: Floats
    models: tuple[TraceModel, ...]
    sums_beam: bool = True

    @classmethod
    def of(cls, specification: FitSpecification, parameters: Parameters | None = None) -> Self:
        """Set up a least-squares fit of modelled traces to measured ones, without solving.

        If ``parameters`` is None, they are those that the user set free, and each input that has an
        uncertainty, such as the drift; only then is the beam summed over its plane waves. Starting
        values for dispersion models and search ranges for indices are worked out. With
        ``match_echoes`` and the gated model, further parameters let each modelled echo's delay and
        amplitude adjust to the measured one.
        """
        sums_beam = parameters is None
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
        fit = cls(specification, parameters, bases, (), sums_beam)
        return fit.for_experiments(specification.experiments)

    def for_experiments(self, experiments: Sequence[Experiment]) -> Self:
        """Return a copy of the fit that uses the measured traces of other experiments.

        The parameters are kept. The models of the traces are rebuilt, since they depend on the
        reference trace.
        """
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
        """The indices of the nuisance parameters that describe a beam's convergence."""
        nuisances = self.parameters.having(Role.NUISANCE)
        return [column for column in nuisances if varies(self.parameters.items[column], SPREAD)]

    @property
    def _free_oblique_beams(self) -> list[int]:
        """The indices of the free convergences, if any beam is a sum of plane waves."""
        if not any(model.forward.stacks.sums_plane_waves for model in self.models):
            return []
        free = self.parameters.having(Role.FREE).tolist()
        return [column for column in free if varies(self.parameters.items[column], CONVERGENCE)]

    def with_unseen_beam_held(self) -> Self:
        """Return the fit with the beam's convergence fixed, unless the data detect it.

        To decide, the experiment's own trace is fitted once. The convergence stays free if it then
        differs significantly from the value that the user gave. This is for a series, whose traces
        share one beam. Fitting the convergence in each doubles the time, and if a typical trace
        does not detect it, it is enough to propagate its uncertainty to the errors. Likewise, the
        beam is summed over its plane waves only if that changes the fit of this trace.
        """
        beams, objectives = self._fitted_beams, self.objectives()
        stated = [model for model in self.models if model.forward.stacks.spread]
        if not (beams or any(map(has_head_on_beam, stated))):
            return self
        quick = attrs.evolve(self, sums_beam=False)
        unsummed = quick.solve(objectives)
        estimate = refitted_with_summed_beam(objectives, unsummed)
        fit = quick if estimate is unsummed else self
        if (np.abs(estimate.values[0, beams]) > PLAUSIBLE * estimate.total_std[0, beams]).any():
            return fit
        return attrs.evolve(fit, parameters=self.parameters.changed(beams, role=Role.HELD))

    def objectives(self, pair: Pair | None = None) -> list[TraceObjective]:
        """Return a least-squares objective for each measurement of this fit.

        Their stacks hold no unknown material. With ``pair`` None, each is compared with its own
        reference and sample traces. A fit of one measurement may be given other traces as ``pair``,
        such as those of a series.
        """
        return [
            TraceObjective.of(self.parameters, model, pair or model.experiment.pair)
            for model in self.models
        ]

    @functools.cached_property
    def tables(self) -> list[StartTable | SweepSearch]:
        """For each measurement, modelled spectra on a grid of parameter values.

        The spectra nearest to the data give the fit's starting values. Parameters that a grid does
        not vary take the best values from the grids of the earlier measurements. A parameter that
        many measurements share is varied only by the first few.
        """
        tables, bases = [], self.bases
        times_searched = np.zeros(len(self.parameters), int)
        for objective in self.objectives():
            is_swept = isinstance(objective.model.experiment.pair, Sweep)
            columns = self._searched_columns(objective)
            columns = columns[times_searched[columns] < _MAX_SEARCHES]
            times_searched[columns] += 1
            table = (SweepSearch if is_swept else StartTable).of(objective, bases, columns)
            tables.append(table)
            if len(self.models) > 1:
                _, best = table.starts(objective.spectrum, 1, np.zeros(1), 1, one_base=True)
                bases = np.where(table.searches, best[0], bases)
        return tables

    @functools.cached_property
    def _over_stated_bounds(self) -> "TraceFit | None":
        """A copy of the fit whose grid search spans the full bounds that the user gave.

        It is None if the grid search already spans them.
        """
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
        pair: Pair | None = None,
        starts: Floats | None = None,
        held: Budget | None = None,
    ) -> Estimate:
        """Fit the parameters to each trace in ``objectives``, and return them with errors.

        ``starts`` has one set of starting values for each trace; if None, they come from a grid
        search. A trace whose residual exceeds the noise is retried from further starting values.
        ``pair`` has the traces of the series from which the objectives were built, or is None if
        there is no series.

        A population ``fitter`` adds its global search when there is a single trace. ``held`` has
        the errors of the fixed parameters; None takes them from their priors.
        """
        rows = np.arange(len(objectives[0].spectrum))
        if starts is None:
            slack, is_series = np.full(1, _FIRST_SLACK), pair is not None
            first = self._table_starts(
                objectives, rows, _FIRST_STARTS, slack, _FIRST_APART, one_base=is_series
            )
            first = self._descended_without_beam(objectives, self._with_start_at_priors(first))
        else:
            first = rows, starts
        estimate = self._searched_from(first, objectives, fitter, pair, held)
        if longer := longer_axes(objectives, estimate, pair):
            objectives, again = longer
            estimate = self._searched_from(again, objectives, None, pair, held)
        if not self.sums_beam:
            return estimate
        return refitted_with_summed_beam(objectives, estimate, held)

    def _searched_from(
        self,
        first: Starts,
        objectives: Sequence[TraceObjective],
        fitter: Fitter | None,
        pair: Pair | None,
        held: Budget | None,
    ) -> Estimate:
        """Fit from the starts ``first``, and from further ones where those leave a misfit.

        The other arguments are those of :meth:`solve`.
        """
        retries = [functools.partial(self._wider_starts, objectives)]
        if self._over_stated_bounds:
            retries.append(functools.partial(self._over_stated_bounds._spread_starts, objectives))
        retries.append(functools.partial(self._starts_without_matched_echoes, objectives))
        retries.append(functools.partial(self._starts_with_longer_times, objectives))
        holds_no_unknown = len(self.models) == len(self.specification.experiments)
        if holds_no_unknown and any(self.specification.models()):
            retries.append(functools.partial(self._fresh_model_starts, pair))

        def twins(best: Minima) -> Starts:
            exchanged = _exchanged_time_constants(self.specification, self.parameters, best)
            return _concatenated([exchanged, self._starts_with_offsets_freed(objectives, best)])

        return solve(total([*objectives]), first, retries, fitter, held, twins)

    def _with_start_at_priors(self, starts: Starts) -> Starts:
        """Add the likeliest base to the starts of each trace whose starts all contradict a prior.

        A grid may be far coarser than a free parameter's prior, as for a film of 100 ± 10 nm. From
        a start outside it the prior has no weight, and so would never draw the fit back.
        """
        (rows, values), free = starts, self.parameters.having(Role.FREE)
        mean, std = (self.parameters.column(field)[free] for field in ("value", "std"))
        contradicts = (np.abs(values[:, free] - mean) > CONTRADICTED * std).any(axis=1)
        lacking = np.setdiff1d(rows, rows[~contradicts])
        return _concatenated([starts, (lacking, np.tile(self.bases[0], (lacking.size, 1)))])

    def _descended_without_beam(
        self, objectives: Sequence[TraceObjective], starts: Starts
    ) -> Starts:
        """Improve starting values by a first fit with the beam's convergence fixed.

        It is fixed at the value that the user gave. The convergence, the delay and a refractive
        index are strongly and nonlinearly correlated, so varying all three from a poor start would
        overshoot and converge slowly. ``starts`` and the result are (trace numbers, parameter
        values). If no convergence is fitted, ``starts`` is returned as it is.

        A convergence that the user set free is treated so only in a beam that is a sum of plane
        waves. The best result is then also returned with that parameter's own starting value.
        """
        parameters, beams, asked = self.parameters, self._fitted_beams, self._free_oblique_beams
        if not (beams or asked):
            return starts
        rows, values = starts
        values[:, beams + asked] = [parameters.items[column].origin for column in beams + asked]
        held = parameters.changed(beams + asked, role=Role.HELD)
        minima = levenberg_marquardt(total([*objectives]).with_parameters(held), rows, values)
        distinct, best = minima.take(minima.distinct()), minima.best()
        if not asked:
            return distinct.rows, distinct.values
        distinct.values[:, asked] = np.maximum(distinct.values[:, asked], _SLIGHT_CONVERGENCE)
        best.values[:, asked] = parameters.column("value")[asked]
        return _concatenated([(distinct.rows, distinct.values), (best.rows, best.values)])

    def _wider_starts(self, objectives: Sequence[TraceObjective], best: Minima) -> Starts:
        """Return further starting values for traces, given their ``best`` minima so far.

        They are the points of a grid of modelled spectra that match a trace nearly as well as the
        best point does. The worse a trace is fitted, the poorer the matches that are accepted.
        Copies of the minima with two layers' round-trip times swapped are added. The result is
        (trace numbers, parameter values).
        """
        slack = _FIRST_SLACK + _SLACK_OVER_MISFIT * _missed_fraction(objectives, best)
        max_count = _MORE_STARTS * max(1, *(table.columns.size for table in self.tables))
        from_tables = self._table_starts(
            objectives, best.rows, max_count, slack, _MORE_APART, one_base=False
        )
        exchanged = _exchanged_round_trips(self.specification, self.parameters, best)
        return _concatenated([from_tables, *exchanged])

    def _spread_starts(self, objectives: Sequence[TraceObjective], best: Minima) -> Starts:
        """Return starting values from all over the search grid for badly fitted traces.

        ``best`` has each trace's best minimum so far. A trace that it fits badly gets the best grid
        point of every region of the searched ranges. The grid fixes all other parameters at the
        user's values, and if one such as a loss is far off, the right region may not rank first.
        The result is (trace numbers, parameter values).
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
        if len(starts) == 1:
            return starts[0]
        return _best_of_each(starts, _MAX_START_GIVERS * _SPREAD_STARTS)

    def _starts_without_matched_echoes(
        self, objectives: Sequence[TraceObjective], best: Minima
    ) -> Starts:
        """Refit badly fitted traces without echo corrections, for new starting values.

        ``best`` has the best minima so far. The corrections are to each echo's amplitude and delay.
        They can trap a fit in a wrong minimum, by suppressing or shifting a modelled echo that lies
        at the wrong time, so here they are fixed at zero. The result is (trace numbers, parameter
        values), and is empty if there are no such traces or corrections.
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

    def _starts_with_offsets_freed(
        self, objectives: Sequence[TraceObjective], best: Minima
    ) -> Starts:
        """Refit reflections whose mirror's offset may be trapped at its prior, with it free.

        No step leads out of a narrow prior. The signs of that trap are a large delay, which has
        taken the offset's place, or a residual beyond the noise. ``best`` has the best minima so
        far, and the result is (trace numbers, parameter values).
        """
        parameters, objective = self.parameters, total([*objectives])
        nuisances = parameters.having(Role.NUISANCE).tolist()
        offsets, delays = (
            [column for column in nuisances if varies(parameters.items[column], quantity)]
            for quantity in (OFFSET, DELAY)
        )
        pulls = np.abs(parameters.pulls(best.values))
        is_held = (pulls[:, offsets] < CONTRADICTED).any(axis=1)
        is_late = (pulls[:, delays] > SIGNIFICANT).any(axis=1)
        trapped = best.take(is_held & (is_late | (best.chi2 > objective.noise_limit)))
        if trapped.rows.size:
            freed = objective.with_parameters(parameters.changed(offsets, std=np.inf))
            trapped = levenberg_marquardt(freed, trapped.rows, trapped.values)
        return trapped.rows, trapped.values

    def _starts_with_longer_times(
        self, objectives: Sequence[TraceObjective], best: Minima
    ) -> Starts:
        """Refit traces whose material's time constant has collapsed to zero, from a longer one.

        To first order a short scattering or relaxation time only delays the pulse, as a thickness
        or a drift does. So zero can be a false minimum, from which no step leads away. Such a time
        is held at a value that the band resolves while the other parameters follow. ``best`` has
        the best minima so far, and the result is (trace numbers, parameter values).
        """
        parameters = self.parameters
        resolved_time = 1 / (2 * np.pi * max(model.band[1] for model in self.models))
        starts: list[Starts] = [(best.rows[:0], best.values[:0])]
        for column in parameters.having(Role.FREE):
            item = parameters.items[column]
            collapsed = best.take(best.values[:, column] < _COLLAPSED_FRACTION * resolved_time)
            if item.unit == "ps" and item.low >= 0 and collapsed.rows.size:
                collapsed.values[:, column] = resolved_time
                held = total([*objectives]).with_parameters(
                    parameters.changed([column], role=Role.HELD)
                )
                followed = levenberg_marquardt(held, collapsed.rows, collapsed.values)
                starts.append((followed.rows, followed.values))
        return _concatenated(starts)

    def _fresh_model_starts(self, pair: Pair | None, best: Minima) -> Starts:
        """Return new starting values, with each dispersion model estimated from scratch.

        ``best`` has the best minimum so far of each trace that is to be retried, and the other
        parameters keep their values from there. ``pair`` has the traces of a series, or is None to
        use each measurement's own. The result is (trace numbers, parameter values).
        """
        starts: list[Starts] = [(best.rows[:0], best.values[:0])]
        for row, values in zip(best.rows, best.values, strict=True):
            specification = self.specification
            if pair:
                of_row = attrs.evolve(specification.experiments[0], pair=pair.rows[row])
                specification = attrs.evolve(specification, experiments=(of_row,))
            changes = self.parameters.changes(values[None])
            experiments = with_modelled_phases(specification.experiments, self.models, changes)
            specification = attrs.evolve(specification, experiments=experiments)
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
        """Pick starting values for the traces numbered ``rows`` from grids of spectra.

        Each measurement has a grid of modelled spectra, in which the best matches to its trace are
        looked up. A trace gets up to ``max_count`` matches, at least ``apart`` grid cells from each
        other. None has a squared residual more than ``slack`` above the best, as a fraction of the
        trace's energy. With ``one_base``, all come from the grid around the same initial guess as
        the best.

        Returns the trace number and the parameter values of each starting point.
        """
        by_table = [
            table.starts(objective.spectrum[rows], max_count, slack, apart, one_base=one_base)
            for table, objective in zip(self.tables, objectives, strict=True)
        ]
        if len(by_table) == 1:
            indices, values = by_table[0]
            return rows[indices], values
        # What one table does not search comes from the best start of a table that does.
        likeliest = np.full(len(self.parameters), np.nan)
        for table, (_, values) in zip(self.tables, by_table, strict=True):
            likeliest = np.where(table.searches, values[0], likeliest)
        for table, (_, values) in zip(self.tables, by_table, strict=True):
            missing = ~np.isnan(likeliest) & ~table.searches
            values[:, missing] = likeliest[missing]
        return _best_of_each(by_table, _MAX_START_GIVERS * max_count)

    def _searched_columns(self, objective: TraceObjective) -> Integers:
        """Return the indices of the fitted parameters that need a grid search.

        They are those that have a range to search and that affect ``objective``. If its model
        multiplies the sample's spectrum by the reference stack's response, that stack's parameters
        are left out, since the grid keeps that response fixed.
        """
        parameters = self.parameters
        has_range = np.array([item.searched is not None for item in parameters])
        is_searched = has_range & objective.depends_on
        if objective.model.forward.crossed:  # the table holds the reference's response as stated
            in_reference = [key for key in objective.addresses if key.position.in_reference]
            is_searched &= ~parameters.reach(in_reference)
        return np.intersect1d(np.flatnonzero(is_searched), parameters.fitted)


def _concatenated(starts: Sequence[Starts]) -> Starts:
    """Join several (trace numbers, starting parameter values) pairs into one pair."""
    rows, values = zip(*starts, strict=True)
    return np.concatenate(rows), np.concatenate(values)


def _best_of_each(by_measurement: Sequence[Starts], max_count: int) -> Starts:
    """Join the starting values that several measurements of one fit suggest, without repeats.

    Each measurement lists its likeliest first. They take turns until there are ``max_count``.
    """
    rows, values = _concatenated(by_measurement)
    ranks = np.concatenate([np.arange(len(suggested)) for _, suggested in by_measurement])
    in_turns = np.argsort(ranks, kind="stable")
    first_seen = np.unique(values[in_turns], axis=0, return_index=True)[1]
    chosen = in_turns[np.sort(first_seen)[:max_count]]
    return rows[chosen], values[chosen]


def _missed_fraction(objectives: Sequence[TraceObjective], best: Minima) -> Floats:
    """Return, for each minimum in ``best``, the fraction of the trace left unfitted.

    That is its χ² divided by the trace's noise-weighted energy, and is at most 1.
    """
    power = [squared_magnitude(part.spectrum * part.weight) for part in objectives]
    energy = np.hstack(power).sum(axis=1)
    return np.asarray(np.minimum(np.nan_to_num(best.chi2 / energy[best.rows], nan=1), 1))


def _known_transmissions(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Return the experiments that hold no unknown, and whose pulse passes through the stack."""
    return [each for each in experiments if not each.has_unknown and passes_through(each)]


def _with_index_ranges(
    specification: FitSpecification, parameters: Parameters, start: Floats
) -> Parameters:
    """Return the parameters with a grid-search range for each free refractive index.

    A dispersion model's background permittivity is treated in the same way. An echo in reflection
    gives only n d, so n is not searched if the thickness d is. A transmitted pulse gives (n − 1) d
    too, so there the range of n keeps that product constant over the range of d. ``start`` has the
    starting value of each parameter.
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
    """Yield new starting values in which two layers have swapped round-trip times.

    They are made from ``best``, the best minima so far, by changing two thicknesses, for each pair
    of layers whose thicknesses are searched. A transmitted pulse hardly shows which layer an echo
    came from, and the search's grid may be too coarse to separate the two solutions. Values far
    outside the searched ranges are left out. Each item is (trace numbers, parameter values).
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
    """Return starting values with a photoexcited layer's two time constants swapped.

    They are the carriers' scattering time τ, and the round-trip time T through the excited depth d.
    For a conductivity σ, a weak change in reflection goes as σ d / ((1 − iωτ)(1 − iωT)). So it
    stays the same if τ and T are swapped while σ d is kept. That swap is applied to ``best``, the
    best minima so far. The result is (trace numbers, parameter values).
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
    """Return each layer's round-trip time per unit of thickness, in ps per um.

    Only layers that are measured in transmission, and whose thickness is found by a grid search,
    are included. The keys are the indices of those thicknesses in ``parameters``.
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
