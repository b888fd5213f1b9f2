"""Starts for a dispersion model: its terms, placed on the permittivity at each frequency."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.errors import InputError
from thzstack.estimation.parameters import Parameters
from thzstack.extraction.stages import Inversion, prepare
from thzstack.extraction.uncertainty import assess
from thzstack.fitting.newton import NewtonFitter, solve_rows
from thzstack.fitting.problem import on_branch
from thzstack.results.settings import Settings
from thzstack.sample.materials import Unknown
from thzstack.sample.models import parameters_of
from thzstack.studies.modelling.question import Question
from thzstack.studies.modelling.scene import Scene
from thzstack.studies.modelling.terms import Spectrum, Variable, starting_values

#: Finds the index of the unknown of that name, from scenes that hold it, once or several times.
Extractor = Callable[[Sequence[Scene], str, Settings], Iterator[Spectrum]]
MODELLED = "the modelled material"
_RIVAL_BRANCHES = (-1, 1, -2, 2, -3, 3)
_LEAST_POINTS = 3


def placed(
    question: Question,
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
    for prefix, places, model in question.models():
        changes = dict(parameters.changes(values[None]))
        scenes = [x.at(x.with_delay_as_offset(changes)) for x in question.scenes]
        own = [x for x in places if not x.in_reference]
        scenes = [x.with_material(own, Unknown(name=MODELLED)) for x in scenes]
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
                given = None if afresh or item.name in question.left_out else values[at]
                variables[key] = Variable(kind.unit, item.low, item.high, given)
        first = len(found)
        for spectrum in extractor(scenes, MODELLED, question.settings) if own and columns else ():
            start, new = starting_values(model, variables, spectrum), values.copy()
            new[list(columns.values())] = [start[key] for key in columns]
            found.append(new)
        # The next model is extracted beside this one's start.
        values = found[first] if found[first:] else values
    return parameters.ordered(
        np.reshape(
            found[::-1] if len(list(question.models())) > 1 else found, (len(found), values.size)
        )
    )


def each_alone(scenes: Sequence[Scene], name: str, settings: Settings) -> Iterator[Spectrum]:
    """From every scene that holds the unknown; on each likely branch, if the phase is unsure."""
    for scene in (x for x in scenes if x.has_unknown):
        own = attrs.evolve(scene.settings(settings), reference=scene.reference, step=None)
        with contextlib.suppress(InputError):  # such a scan gives no start, and others may
            for inversion in on_likely_branches(prepare(scene.pair, scene.stack, own)):
                problem = inversion.problem
                root = solve_rows(NewtonFitter(), problem)[0]
                if order := settings.branch:
                    problem = on_branch(problem, order, root)
                    root = solve_rows(NewtonFitter(), problem)[0]
                found = assess(inversion, problem, root, order=order)
                good = found.valid[0] if found.valid.sum() >= _LEAST_POINTS else found.trusted[0]
                yield from spectrum_of(inversion.frequency, root[0], found.noise_std[0], good)


def on_likely_branches(inversion: Inversion) -> Iterator[Inversion]:
    if not (inversion.phase.undecided[0] and inversion.stacks.through_unknown):
        yield inversion
        return
    for cycles in (0, *_RIVAL_BRANCHES):
        phase = attrs.evolve(inversion.phase.turned(0, cycles), sure_below=np.full(1, np.inf))
        yield attrs.evolve(inversion, phase=phase).at(inversion.frequency)


def spectrum_of(frequency: Floats, index: Complexes, std: Floats, good: Flags) -> list[Spectrum]:
    """One, unless too few points are good."""
    good = good & (std > 0) & (std < np.inf)
    weight = 1 / (2 * np.abs(index[good]) * std[good])
    return [Spectrum(frequency[good], index[good] ** 2, weight)] * bool(good.sum() >= _LEAST_POINTS)
