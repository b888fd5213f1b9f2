"""Starts for a dispersion model: its terms, fitted to the permittivity at each frequency."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.errors import InputError
from thzstack.experiment.changes import Position
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.settings import Settings
from thzstack.inversion.assessment import assess
from thzstack.preparation.stages import PreparedScan, prepare
from thzstack.regression.specification import FitSpecification
from thzstack.regression.term_placement import PermittivityCurve, Variable, starting_values
from thzstack.roots.newton_fitter import NewtonFitter, solve_rows
from thzstack.roots.problem import on_branch
from thzstack.sample.layer import THICKNESS
from thzstack.sample.magnetic import PERMEABILITY_PREFIX
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Material, N, Unknown
from thzstack.sample.models import BACKGROUND
from thzstack.solvers.parameters import Parameters

#: Yields one or more spectra of the unknown of that name, from the experiments that hold it.
Extractor = Callable[[Sequence[Experiment], str, Settings], Iterator[PermittivityCurve]]
#: The name of the unknown that takes a model's place while its permittivity is extracted.
MODELLED = "the modelled material"
_RIVAL_BRANCHES = (-1, 1, -2, 2, -3, 3)  # in cycles of phase, the nearest first
_MIN_POINTS_FOR_TERM = 3  # a term has up to so many parameters


def dispersion_starts(
    specification: FitSpecification,
    parameters: Parameters,
    values: Floats,
    extractor: Extractor,
    *,
    afresh: bool = False,
) -> Floats:
    """Return starting values for the free dispersion models, as (sets, parameters).

    Each model in turn is replaced by an unknown material. ``extractor`` yields one or more spectra
    of its permittivity, while the other parameters stay at ``values``. The model is fitted to each
    spectrum, and each such fit gives one set of starting values.

    Those fits begin at the values that the user gave, and estimate any missing ones from the
    spectrum. With ``afresh``, all are estimated from the spectrum.
    """
    starts: list[Floats] = []
    models = list(specification.models())
    for prefix, positions, model in models:
        in_sample = [position for position in positions if not position.in_reference]
        experiments = _with_model_unknown(specification, parameters, values, in_sample)
        sought = frozenset(parameters.names) if afresh else specification.left_out
        variables, columns = _variables_of(model, prefix, parameters, values, sought)
        takes_offset = _offset_taker(prefix, variables, parameters)
        if takes_offset:
            variables[BACKGROUND.name] = attrs.evolve(variables[BACKGROUND.name], vary=True)
        if not (in_sample and columns):
            continue
        of_model = []
        for spectrum in extractor(experiments, MODELLED, specification.settings):
            fitted = starting_values(model, variables, spectrum)
            start = values.copy()
            start[list(columns.values())] = [fitted[key] for key in columns]
            if takes_offset:
                column, power = takes_offset
                ratio = fitted[BACKGROUND.name] / (variables[BACKGROUND.name].value or 1.0)
                start[column] *= ratio**power
            of_model.append(parameters.clipped(start) if takes_offset else start)
        starts += of_model
        if of_model:  # the next model is extracted beside this one's start
            values = of_model[0]
    if len(models) > 1:  # the last sets hold a start for every model, so they are the likeliest
        starts.reverse()
    return parameters.ordered(np.reshape(starts, (len(starts), values.size)))


def _offset_taker(
    prefix: str, variables: Mapping[str, Variable], parameters: Parameters
) -> tuple[int, float] | None:
    """Return the fitted parameter that takes up a constant factor on a permeability, if any.

    A permeability is extracted beside its medium's index and thickness, and is off by a factor if
    they are. With its background fixed, that would draw a weak line away. The result is the
    parameter's column, and the power of the factor by which it must grow. A thickness is searched
    for anyway, so its power is 0. ``prefix`` and ``variables`` are those of the model being fitted.
    """
    background = variables.get(BACKGROUND.name)
    if not prefix.endswith(PERMEABILITY_PREFIX) or background is None or background.vary:
        return None
    medium = prefix.removesuffix(PERMEABILITY_PREFIX)
    fitted = {parameters.names[column]: int(column) for column in parameters.fitted}
    for quantity, power in ((N, 0.5), (BACKGROUND, 1.0), (THICKNESS, 0.0)):
        if medium + quantity.name in fitted:
            return fitted[medium + quantity.name], power
    return None


def _with_model_unknown(
    specification: FitSpecification,
    parameters: Parameters,
    values: Floats,
    positions: Sequence[Position],
) -> list[Experiment]:
    """Return the experiments with the materials at ``positions`` made unknown.

    All else in them is set to the parameter ``values``. This lets a dispersion model's permittivity
    be extracted at each frequency. The unknown is named by the constant ``MODELLED``.
    """
    changes = parameters.changes(values[None])
    changed = [each.at(each.with_delay_as_offset(changes)) for each in specification.experiments]
    return [each.with_material(positions, Unknown(name=MODELLED)) for each in changed]


def _variables_of(
    model: Material, prefix: str, parameters: Parameters, values: Floats, sought: frozenset[str]
) -> tuple[dict[str, Variable], dict[str, int]]:
    """Return a dispersion model's parameters with bounds, ready to fit to a spectrum.

    The first dict has each parameter's unit, bounds and starting value from ``values``. The second
    has each fitted one's index among ``parameters``. The keys are the model's own names, to which
    ``prefix`` is added to give the full names. Those whose full names are in ``sought`` get no
    starting value, so that one is estimated from the spectrum. Those that are not fitted are fixed
    at their present values.
    """
    names = [item.name for item in parameters.with_tied]
    present = dict(zip(names, parameters.completed(values[None])[0], strict=True))
    fitted = {parameters.names[index]: int(index) for index in parameters.fitted}
    variables, columns = {}, {}
    for key, stated in parameters_of(model).items():
        name = prefix + key
        if name in fitted:
            columns[key] = fitted[name]
            item = parameters.items[fitted[name]]
            start = None if name in sought else values[fitted[name]]
            variables[key] = Variable(stated.unit, item.low, item.high, start)
        else:
            value = present.get(name, stated.value)
            variables[key] = Variable(stated.unit, stated.low, stated.high, value, vary=False)
    return variables, columns


def spectra_from_each_experiment(
    experiments: Sequence[Experiment], name: str, settings: Settings
) -> Iterator[PermittivityCurve]:
    """Yield the unknown's permittivity spectrum, extracted from each experiment alone.

    If the multiple of 2π in a measured phase is in doubt, there is a spectrum for each likely
    multiple. Experiments that hold no unknown, or cannot be solved, are skipped. The unknown's
    ``name`` is ignored, since each experiment holds only one; it is there to match the
    ``Extractor`` signature.
    """
    for experiment in experiments:
        if not experiment.has_unknown:
            continue
        its_settings = attrs.evolve(
            experiment.settings(settings), reference=experiment.reference, step=None
        )
        with contextlib.suppress(InputError):  # such a scan gives no start, and others may
            prepared = prepare(experiment.pair, experiment.stack, its_settings)
            for on_one_branch in on_likely_branches(prepared):
                yield from _extracted_spectrum(on_one_branch, settings.branch)


def _extracted_spectrum(prepared: PreparedScan, branch: int) -> list[PermittivityCurve]:
    """Extract a scan's permittivity spectrum by Newton's method, for starting values.

    ``branch`` is the number of multiples of 2π by which the phase is shifted; 0 is the physical
    solution. The result is a list of one spectrum, or an empty list if too few frequencies are
    reliable.
    """
    problem = prepared.problem
    root = solve_rows(NewtonFitter(), problem)[0]
    if branch:
        problem = on_branch(problem, branch, root)
        root = solve_rows(NewtonFitter(), problem)[0]
    assessed = assess(prepared, problem, root, order=branch).reported
    good = (
        assessed.valid[0] if assessed.valid.sum() >= _MIN_POINTS_FOR_TERM else assessed.trusted[0]
    )
    return spectrum_of(prepared.frequency, assessed.root[0], assessed.noise_std[0], good)


def on_likely_branches(prepared: PreparedScan) -> Iterator[PreparedScan]:
    """Yield the scan once for each multiple of 2π that its unwrapped phase may be off by.

    If the phase is not in doubt, only the scan as it is is yielded. It comes first in any case.
    """
    if not (prepared.phase.undecided[0] and prepared.stacks.through_unknown):
        yield prepared
        return
    for cycles in (0, *_RIVAL_BRANCHES):
        phase = attrs.evolve(prepared.phase.turned(0, cycles), sure_below=np.full(1, np.inf))
        yield attrs.evolve(prepared, phase=phase).at(prepared.frequency)


def spectrum_of(
    frequency: Floats, index: Complexes, std: Floats, good: Flags
) -> list[PermittivityCurve]:
    """Convert a complex index to a permittivity spectrum with weights for a fit.

    Only the frequencies marked by ``good`` are kept. ``std`` is the standard deviation of
    ``index``, and each weight is one over that of the permittivity. The result is a list of one
    spectrum, or an empty list if too few frequencies remain.
    """
    good = good & (std > 0) & (std < np.inf)
    if good.sum() < _MIN_POINTS_FOR_TERM:
        return []
    permittivity_std = 2 * np.abs(index[good]) * std[good]
    return [PermittivityCurve(frequency[good], index[good] ** 2, 1 / permittivity_std)]
