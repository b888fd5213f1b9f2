"""Starts for a dispersion model: its terms, placed on the permittivity at each frequency."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.errors import InputError
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.settings import Settings
from thzstack.inversion.assessment import assess
from thzstack.preparation.stages import PreparedScan, prepare
from thzstack.regression.specification import FitSpecification
from thzstack.regression.term_placement import Spectrum, Variable, starting_values
from thzstack.roots.newton import NewtonFitter, solve_rows
from thzstack.roots.problem import on_branch
from thzstack.sample.materials import Unknown, parameters_of
from thzstack.solvers.parameters import Parameters

#: Finds the index of the unknown of that name, from scenes that hold it, once or several times.
Extractor = Callable[[Sequence[Experiment], str, Settings], Iterator[Spectrum]]
MODELLED = "the modelled material"
_RIVAL_BRANCHES = (-1, 1, -2, 2, -3, 3)
_LEAST_POINTS = 3


def placed(
    specification: FitSpecification,
    parameters: Parameters,
    values: Floats,
    extractor: Extractor,
    *,
    afresh: bool = False,
) -> Floats:
    """Sets of values like these, with each model fitted to its extracted permittivity.

    Values that the user gave are refined, or if ``afresh`` found anew like those left out.
    """
    found: list[Floats] = []
    for prefix, places, model in specification.models():
        changes = dict(parameters.changes(values[None]))
        experiments = [x.at(x.with_delay_as_offset(changes)) for x in specification.experiments]
        own = [x for x in places if not x.in_reference]
        experiments = [x.with_material(own, Unknown(name=MODELLED)) for x in experiments]
        now = dict(
            zip(
                (x.name for x in parameters.with_tied),
                parameters.completed(values[None])[0],
                strict=True,
            )
        )
        variables, columns = {}, {}
        for key, kind in parameters_of(model).items():
            variables[key] = Variable(
                kind.unit, kind.low, kind.high, now.get(prefix + key, kind.value), False
            )
            if (
                prefix + key in parameters.names
                and (at := parameters.names.index(prefix + key)) in parameters.fitted
            ):
                item, columns[key] = parameters.items[at], at
                given = None if afresh or item.name in specification.left_out else values[at]
                variables[key] = Variable(kind.unit, item.low, item.high, given)
        first = len(found)
        for spectrum in (
            extractor(experiments, MODELLED, specification.settings) if own and columns else ()
        ):
            start, new = starting_values(model, variables, spectrum), values.copy()
            new[list(columns.values())] = [start[key] for key in columns]
            found.append(new)
        # The next model is extracted beside this one's start.
        values = found[first] if found[first:] else values
    return parameters.ordered(
        np.reshape(
            found[::-1] if len(list(specification.models())) > 1 else found,
            (len(found), values.size),
        )
    )


def each_alone(
    experiments: Sequence[Experiment], name: str, settings: Settings
) -> Iterator[Spectrum]:
    """From every scene that holds the unknown; on each likely branch, if the phase is unsure."""
    for experiment in (x for x in experiments if x.has_unknown):
        own = attrs.evolve(experiment.settings(settings), reference=experiment.reference, step=None)
        with contextlib.suppress(InputError):  # such a scan gives no start, and others may
            for prepared in on_likely_branches(prepare(experiment.pair, experiment.stack, own)):
                problem = prepared.problem
                root = solve_rows(NewtonFitter(), problem)[0]
                if order := settings.branch:
                    problem = on_branch(problem, order, root)
                    root = solve_rows(NewtonFitter(), problem)[0]
                found = assess(prepared, problem, root, order=order)
                good = found.valid[0] if found.valid.sum() >= _LEAST_POINTS else found.trusted[0]
                yield from spectrum_of(prepared.frequency, root[0], found.noise_std[0], good)


def on_likely_branches(prepared: PreparedScan) -> Iterator[PreparedScan]:
    if not (prepared.phase.undecided[0] and prepared.stacks.through_unknown):
        yield prepared
        return
    for cycles in (0, *_RIVAL_BRANCHES):
        phase = attrs.evolve(prepared.phase.turned(0, cycles), sure_below=np.full(1, np.inf))
        yield attrs.evolve(prepared, phase=phase).at(prepared.frequency)


def spectrum_of(frequency: Floats, index: Complexes, std: Floats, good: Flags) -> list[Spectrum]:
    """One, unless too few points are good."""
    good = good & (std > 0) & (std < np.inf)
    weight = 1 / (2 * np.abs(index[good]) * std[good])
    return [Spectrum(frequency[good], index[good] ** 2, weight)] * bool(good.sum() >= _LEAST_POINTS)
