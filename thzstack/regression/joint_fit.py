"""The fit of measurements with unknowns: roots at each frequency, and parameters beside them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.experiment.changes import described_changes, positions_varied, quantity_of, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.experiment.settings import Settings
from thzstack.inversion.joint.problem import joint_problem_of
from thzstack.inversion.joint.root_search import RootSearch, find_joint_roots
from thzstack.regression.agreement import MAX_NOISE_CHI2
from thzstack.regression.joint_trial import JointTrial, echo_size_parameters
from thzstack.regression.projection import ProjectedObjective
from thzstack.regression.specification import FitSpecification
from thzstack.regression.starts import dispersion_starts, spectrum_of
from thzstack.regression.term_placement import PermittivityCurve
from thzstack.regression.thickness_search import scan_thickness
from thzstack.regression.trace_fit import TraceFit
from thzstack.regression.trace_objective import TraceObjective
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.roots.population_fitter import PopulationFitter
from thzstack.sample.layer import THICKNESS
from thzstack.sample.multilayer import has_unknown
from thzstack.solvers.parameters import Parameters, Role, Source
from thzstack.uncertainty.catalogue import with_uncertainties


def with_nuisances_held(parameters: Parameters, *, fit_drift: bool = False) -> Parameters:
    """Return the parameters with the nuisance parameters fixed instead of fitted.

    Their uncertainties still contribute to the errors. With ``fit_drift``, the delay and gain
    between the scans are still fitted, and their errors are classed with the uncertainties that the
    user gave, not with those that the package assumes.
    """
    drifts = [
        index for index, one in enumerate(parameters) if fit_drift and varies(one, DELAY, GAIN)
    ]
    for index in drifts:
        source = Source(quantity_of(parameters.items[index]).source)
        parameters = parameters.changed([index], source=source)
    held = np.setdiff1d(parameters.having(Role.NUISANCE), drifts)
    return parameters.changed(held, role=Role.HELD)


def fit_unknowns(
    specification: FitSpecification,
    assign_roles: Callable[[Parameters], Parameters] = lambda parameters: parameters,
    *,
    fits_parameters: bool = True,
) -> tuple[RootSearch, JointTrial]:
    """Fit each unknown at every frequency, together with the model's parameters.

    Return the search that chose the unknowns' 2π branches, and the final fit. In ``specification``,
    the experiments with unknowns must come first. ``assign_roles`` takes the parameters and returns
    them with any changes to which are fitted and which are fixed.

    If ``fits_parameters`` is true, the modelled echoes are not adjusted to the measured ones
    beforehand, since their difference determines thicknesses and drift; corrections to their sizes
    become parameters of the fit instead. If it is false, they are adjusted beforehand.
    """
    fitter = specification.settings.fitter
    if not isinstance(fitter, PopulationFitter | NewtonFitter):
        raise InputError(
            f"{type(fitter).__name__} solves for one unknown in one measurement. "
            "A joint fit takes PopulationFitter or NewtonFitter."
        )
    asked = specification.asked

    def roots_at(values: Floats) -> RootSearch:
        return _solve_roots(specification, values[: len(asked)], fits_parameters)

    start = asked.clipped(asked.column("value"))
    start = next(iter(dispersion_starts(specification, asked, start, _joint_permittivity)), start)
    root_search = roots_at(start)
    corrected = {
        equation.number: equation.prepared.drift for equation in root_search.solution.equations
    }
    parameters = assign_roles(with_uncertainties(specification, corrected))
    start = np.r_[start, parameters.column("value")[start.size :]]
    without_unknowns: tuple[TraceObjective, ...] = ()
    if len(root_search.solution.equations) < len(specification.experiments):
        trace_fit = TraceFit.of(specification, parameters)
        parameters, without_unknowns = trace_fit.parameters, tuple(trace_fit.objectives())
        start = trace_fit.solve(without_unknowns).values[0]
        root_search = roots_at(start)

    def trial_at(root_search: RootSearch, values: Floats) -> JointTrial:
        """Return a joint fit that is set up at a starting point, but not yet minimised.

        ``root_search`` holds the unknowns' values at each frequency, and ``values`` the
        parameters'. If the enclosing fit's ``fits_parameters`` is true, corrections to the echoes'
        sizes are added as further parameters.
        """
        projection = ProjectedObjective(parameters, specification.experiments, root_search.solution)
        sizes = echo_size_parameters(root_search.solution.equations) if fits_parameters else ()
        trial = JointTrial(projection, values, without_unknowns)
        return trial.with_parameters(parameters.extended(sizes))

    best = trial_at(root_search, start).fitted(from_far=True)
    if not (len(asked) and (best.solution.degrees_of_freedom.any() or without_unknowns)):
        return root_search, best
    if best.reduced_chi2 > MAX_NOISE_CHI2:
        other_start = _start_from_echoes(specification, best, start)
        if (other_start != start).any():
            rival = trial_at(roots_at(other_start), other_start).fitted()
            best = min(best, rival, key=lambda fit: fit.reduced_chi2)
    # The cuts, the branches and the choice of roots all belong to the values found.
    root_search = roots_at(best.values)
    return root_search, trial_at(root_search, best.values[: len(parameters)]).fitted()


def _solve_roots(
    specification: FitSpecification, values: Floats, fits_parameters: bool
) -> RootSearch:
    """Solve for the unknowns at each frequency, with the parameters at ``values``.

    Every drift between the scans is taken as zero. ``fits_parameters`` says that the parameters are
    to be fitted afterwards. The modelled echoes are then not adjusted to the measured ones, since
    their difference is what determines thicknesses and drift.
    """
    changes = described_changes(specification.asked.changes(values[None]))
    experiments = [experiment for experiment in specification.experiments if experiment.has_unknown]
    observations = [experiment.at(changes).described for experiment in experiments]
    problem = joint_problem_of(observations, specification.settings)
    if fits_parameters and len(problem.observations) == len(problem.names):
        # Nothing could fit the size of an echo that a single fit finds to be off.
        problem = attrs.evolve(problem, settings=attrs.evolve(problem.settings, match_echoes=False))
    root_search = find_joint_roots(problem, matched=not fits_parameters)
    equations = tuple(
        equation.counted_from(experiment.stacks, experiment.select(changes))
        for equation, experiment in zip(root_search.solution.equations, experiments, strict=True)
    )
    solution = attrs.evolve(root_search.solution, equations=equations)
    return attrs.evolve(root_search, solution=solution)


def _start_from_echoes(specification: FitSpecification, fit: JointTrial, start: Floats) -> Floats:
    """Return the starting values ``start`` with free thicknesses estimated by echoes.

    Each thickness comes from a search in one measurement alone, the first in the joint ``fit`` that
    contains the layer and has a single unknown. If there is none, or if the search fails, that
    starting value is kept.
    """
    start = start.copy()
    with_one_unknown = {
        equation.number for equation in fit.solution.equations if len(equation.names) == 1
    }
    for index, parameter in enumerate(specification.asked):
        numbers = [
            position.observation
            for position in positions_varied([parameter], THICKNESS)
            if not position.in_reference and position.observation in with_one_unknown
        ]
        if not numbers or has_unknown(specification.experiments[numbers[0]].reference):
            continue
        experiment = specification.experiments[numbers[0]]
        searched = parameter.searched if parameter.std == np.inf else None
        low, high = searched or (parameter.low, parameter.high)
        alone = FitSpecification.of(
            [attrs.evolve(experiment, number=0)],
            {parameter.name: {"min": low, "max": high}},
            experiment.settings(fit.solution.problem.settings),
        )
        if estimate := scan_thickness(alone).estimate:
            start[index] = estimate.values[0, 0]
    return start


def _joint_permittivity(
    experiments: Sequence[Experiment], name: str, settings: Settings
) -> Iterator[PermittivityCurve]:
    """Yield the permittivity spectrum of the unknown ``name``, from all experiments.

    It is solved for at each frequency, and serves to find starting values for a dispersion model.
    Nothing is yielded if the experiments do not suffice to solve for it.
    """
    settings = attrs.evolve(settings, fitter=NewtonFitter(), step=None)
    with contextlib.suppress(InputError):  # too few measurements give no start
        problem = joint_problem_of(
            [one.described for one in experiments if one.has_unknown], settings
        )
        solution = find_joint_roots(problem, matched=True).solution
        column = problem.names.index(name)
        index, std = solution.roots[:, column], solution.linear.std[:, column]
        mixing = problem.mixing(name)
        index, std = mixing.inclusion_index(index), std * np.abs(mixing.slope(index))
        yield from spectrum_of(problem.frequency, index, std, solution.above_noise[:, column])
