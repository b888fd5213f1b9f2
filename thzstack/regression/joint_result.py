"""From a finished joint fit to its result, with its warnings and notes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.notes import notes_of
from thzstack.checks.registry import CHECKS, recoded, warnings_about
from thzstack.checks.subjects import Curves
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.inversion.assessment import absorption_limit, scan_warnings
from thzstack.inversion.joint.assessment import (
    assess_jointly,
    is_cross_checked,
    main_equation,
    moved_phase_remarks,
)
from thzstack.inversion.joint.problem import JointProblem
from thzstack.inversion.joint.root_search import RootSearch
from thzstack.inversion.joint.single_fits import SingleFit, stacks_with_one_unknown
from thzstack.inversion.joint.solution import JointSolution
from thzstack.inversion.single import root_fields
from thzstack.regression.agreement import agreement_remarks, assess_agreement, excused_echoes
from thzstack.regression.diagnosis import diagnose_stack
from thzstack.regression.joint_errors import correlations, errors_of
from thzstack.regression.joint_trial import JointTrial
from thzstack.regression.nuisances import nuisance_of_one_fit
from thzstack.regression.review import fitted_values
from thzstack.regression.specification import FitSpecification
from thzstack.results.joint import CommonValue, JointResult
from thzstack.results.parameter_tables import budget_of_values
from thzstack.results.result import Result
from thzstack.sample.dilution import Mixing, mixture_in
from thzstack.traces.measurement import warnings_of
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.inclusions import inclusion_fields, inclusion_limit
from thzstack.uncertainty.unbounded import unbounded_values
from thzstack.warning import WarningText, code_of, passed_on

# What a single fit says of its curve, the joint fit says of its own. A weak ray may be strong in
# another observation.
_CHECKED_JOINTLY = {check.code for check in CHECKS if check.subject is Curves} | {"weak-ray"}
# A single fit's doubts about which root is right, which other observations settle.
_SETTLED_BY_OTHERS = {"second-solution", "branch-in-doubt"}
_ABOUT_ECHOES = {"echo-mismatch", "ripple"}
# The code under which extract_joint has always reported a thickness that contradicts its gauge.
_RELEASED_CODES = {"stated-thickness-off": "gauge-differs"}
# A layer under this fraction of its stated thickness has vanished, as a gap may.
_VANISHED_FRACTION = 0.05
# The data have fixed a value if they leave under this fraction of its prior's standard deviation.
_FIXED_FRACTION = 0.1


class _Reported(NamedTuple):
    """A value that the user sees, with what a unit of each parameter adds to the ``stated`` one."""

    name: str
    unit: str
    stated: float
    rates: list[float]


def joint_result(
    specification: FitSpecification,
    root_search: RootSearch,
    fit: JointTrial,
    input_warnings: Sequence[WarningText],
    *,
    drift: bool | None = None,
) -> tuple[JointResult, Estimate]:
    """Return the result of a joint fit, and the estimate of its parameters.

    ``fit`` is the best solution, and ``root_search`` the search for the unknown indices that led to
    it. ``input_warnings`` are put before the fit's own warnings. The result lists the fitted
    thicknesses, and also each measurement's delay and gain if ``drift`` is True. If ``drift`` is
    None it lists none of these, and the caller must report and check them.
    """
    solution = fit.solution
    agreement = assess_agreement(fit)
    excused = excused_echoes(fit)
    errors = errors_of(fit, agreement, excused)
    estimate = errors.estimate
    curves, of_unknowns = assess_jointly(root_search, solution, errors.roots, errors.noise)
    reported = [] if drift is None else _reported_values(specification, estimate, drift)
    rates = np.reshape(
        [value.rates for value in reported], (len(reported), len(estimate.parameters))
    )
    value_budget = errors.parameters.transformed(rates[None])
    changes = rates @ (estimate.values[0] - estimate.parameters.column("value"))
    is_unbounded = rates[:, unbounded_values(estimate)[0]].any(axis=1)
    stds = np.where(is_unbounded, np.inf, [value_budget.stated.std()[0], value_budget.std()[0]])
    numbers = zip(reported, changes, *stds, strict=True)
    values = [
        CommonValue(value.name, float(value.stated + change), float(std), float(total), value.unit)
        for value, change, std, total in numbers
    ]

    remarks = [
        _observation_remarks(fit, agreement.disagree, excused),
        agreement_remarks(solution.problem, agreement),
        _value_remarks(specification, estimate, values, rates),
        moved_phase_remarks(root_search, solution),
    ]
    warnings = [*input_warnings, *(warning for some, _ in remarks for warning in some)]
    warnings += _unknown_warnings(solution, of_unknowns, warnings)
    notes = [note for _, some in remarks for note in some]

    experiments = specification.at(specification.asked, fit.values[: len(specification.asked)])
    observations = tuple(one.described for one in experiments if one.has_unknown)
    problem = attrs.evolve(solution.problem, observations=observations)
    matrix = correlations(solution, errors, curves.total, value_budget)
    parts = 2 * len(problem.names)  # the real and the imaginary one of each root
    closest = agreement.fit.solution
    result = JointResult(
        names=problem.names,
        results=[
            _result_of_unknown(problem, solution, curves, row, root_search.history, warnings, notes)
            for row in range(len(problem.names))
        ],
        chi_square=agreement.chi_square,
        misfit=agreement.misfit,
        disagreeing=[observations[one].name for one in agreement.suspects if agreement.disagree],
        common=values,
        part_correlations=matrix[:, :parts],
        value_correlations=matrix[0, parts:, parts:].tolist(),
        misses=np.where(closest.system.used, closest.system.log_ratio(closest.roots), np.nan),
        warnings=warnings,
        notes=notes,
        observations=observations,
        settings=attrs.evolve(problem.settings, match_echoes=specification.settings.match_echoes),
        signed_budget=budget_of_values(value_budget, range(len(values))),
        nuisance=nuisance_of_one_fit(
            attrs.evolve(estimate, budget=errors.parameters), specification.experiments
        ),
    )
    return result, estimate


def _reported_values(
    specification: FitSpecification, estimate: Estimate, drift: bool
) -> list[_Reported]:
    """Return the values that a joint fit reports: thicknesses, delays and gains.

    The thicknesses are those that the user freed. Each measurement's delay and gain are included
    only if ``drift`` is True. An entry holds a name, a unit, the value before the fit, and its
    derivatives by the parameters of the ``estimate``.
    """
    parameters, reported = estimate.parameters, []
    for asked in specification.asked:
        rates = [float(name == asked.name) for name in parameters.names]
        reported.append(_Reported(asked.name.rpartition(".")[0], "um", asked.value, rates))
    for experiment in specification.experiments if drift else ():
        for quantity, stated in ((DELAY, 0.0), (GAIN, 1.0)):
            rates = [one.moves.get(experiment.address(quantity), 0.0) for one in parameters]
            if any(rates):
                name = f"{experiment.observation.name} {quantity.name}"
                reported.append(_Reported(name, quantity.unit, stated, rates))
    return reported


def _observation_remarks(
    fit: JointTrial, disagree: bool, excused: Flags
) -> tuple[list[WarningText], list[str]]:
    """Return the measurements' own warnings and notes that still apply in a joint fit.

    They come from fitting each measurement alone. Those on matters that the joint fit resolves or
    checks itself are dropped. ``disagree`` says whether the measurements contradict each other.
    ``excused`` marks those whose echoes may seem wrong only because of other unknown materials;
    they get no warning about echoes.
    """
    solution, has_fitted = fit.solution, bool(fit.parameters.fitted.size)
    warnings: list[WarningText] = []
    notes: list[str] = []
    observations = zip(
        solution.equations, solution.problem.observations, is_cross_checked(solution), strict=True
    )
    for equation, observation, is_checked in observations:
        single_fit, name, scan = equation.single_fit, observation.name, observation.scan
        dropped = _CHECKED_JOINTLY | (_SETTLED_BY_OTHERS if is_checked else set())
        if len(equation.names) > 1:
            dropped |= {"branch-in-doubt"}
        if excused[equation.number] or (is_checked and (has_fitted or disagree)):
            dropped |= _ABOUT_ECHOES
        of_scan: Sequence[str] = warnings_of(scan)
        # A fault elsewhere reaches a single fit through the unknowns that it holds fixed.
        stands_alone = len(equation.names) == 1 or not equation.used.any()
        if single_fit.is_reliable and (stands_alone or not disagree):
            of_scan = scan_warnings(scan, single_fit.assessment)
            if len(equation.names) == 1 and not (is_checked or has_fitted):
                of_scan = [*diagnose_stack(scan, single_fit.assessment, of_scan), *of_scan]
            if not has_fitted:
                notes += [f"{name}: {note}" for note in notes_of(scan, single_fit.assessment)]
        warnings += [
            passed_on(f"{name}: ", warning, observation=name)
            for warning in of_scan
            if code_of(warning) not in dropped
        ]
    return warnings, notes


def _unknown_warnings(
    solution: JointSolution,
    of_unknowns: Mapping[int, Sequence[WarningText]],
    earlier: Sequence[WarningText],
) -> list[WarningText]:
    """Return the warnings on a joint fit's unknown materials, each with its name.

    ``of_unknowns`` holds the warnings by the unknown's number, and ``earlier`` those already
    raised. A warning that few or no frequencies are valid is dropped if ``earlier`` has a warning
    on every measurement of that unknown, since the cause is then known.
    """
    with_cause = {warning.details.get("observation") for warning in earlier}
    observations, warnings = solution.problem.observations, []
    for row, name in enumerate(solution.problem.names):
        seen_by = {observations[one.number].name for one in solution.equations if name in one.names}
        for warning in of_unknowns.get(row, []):
            if (
                warning.code not in ("nothing-valid", "mostly-not-valid")
                or not seen_by <= with_cause
            ):
                warnings.append(passed_on(f"Unknown {name!r}: ", warning, unknown=name))
    return warnings


def _value_remarks(
    specification: FitSpecification,
    estimate: Estimate,
    values: Sequence[CommonValue],
    rates: Floats,
) -> tuple[list[WarningText], list[str]]:
    """Return the warnings and the notes on the reported thicknesses, delays and gains.

    ``rates`` is the derivative of each of these ``values`` by each parameter of the ``estimate``.
    """
    if not values:
        return [], []
    layers = [layer for one in specification.experiments for _, layer in one.layers()]
    # A thickness that rests on its gauge is as well known as the user said.
    gauged = {layer.name for layer in layers if layer.thickness_std}
    resting = [
        (value.name, value.error, value.unit)
        for value, rests in zip(values, _rests_on_prior(estimate, rates), strict=True)
        if rests and value.name not in gauged
    ]
    subject = attrs.evolve(fitted_values(specification, estimate), resting_on_start=resting)
    notes = [
        f"Layer {value.name!r} came out with no thickness to speak of."
        for asked, value in zip(specification.asked, values, strict=False)
        if value.value < _VANISHED_FRACTION * asked.value
    ]
    return recoded(warnings_about(subject), _RELEASED_CODES), notes


def _rests_on_prior(estimate: Estimate, rates: Floats) -> Flags:
    """Mark the reported values whose error comes more from the priors than from the data.

    ``rates`` is the derivative of each reported value by each parameter of the ``estimate``.
    """
    fitted = estimate.parameters.fitted
    rates, prior_std = rates[:, fitted], estimate.parameters.column("std")[fitted]
    covariance = estimate.posterior[0]
    before = np.square(rates * np.minimum(prior_std, 1e30)).sum(axis=1)
    from_priors = np.square(rates @ covariance / prior_std).sum(axis=1)
    from_data = np.diag(rates @ covariance @ rates.T) - from_priors
    return np.asarray(from_priors > np.maximum(from_data, _FIXED_FRACTION**2 * before))


def _result_of_unknown(
    problem: JointProblem,
    solution: JointSolution,
    curves: Curves,
    row: int,
    history: Floats,
    warnings: Sequence[WarningText],
    notes: Sequence[str],
) -> Result:
    """Return the :class:`Result` for one unknown material of a joint fit.

    ``row`` is the unknown's position in ``problem.names`` and in ``curves``, which holds the
    extracted spectra and their errors. The result takes its traces and its stack from the
    measurement of this unknown that has the fewest other unknowns. The search's ``history``, the
    ``warnings`` and the ``notes`` are stored as given.
    """
    name = problem.names[row]
    equation = main_equation(solution, name)
    prepared = equation.prepared
    estimates = {
        other: solution.problem.mixing(other).remixed(root, problem.mixing(other))
        for other, root in solution.estimates.items()
    }
    stack, reference = stacks_with_one_unknown(problem, equation.number, [name], estimates)
    settings = attrs.evolve(prepared.settings, reference=prepared.settings.reference and reference)
    limits = [
        _absorption_limit(one.single_fit)
        for one in solution.equations
        if one.single_fit.unknown == name
    ]
    with np.errstate(all="ignore"):
        modelled = equation.transfer.transfer(solution.system.by_name(solution.roots))
    return Result(
        **inclusion_fields(
            root_fields(curves, row), solution.problem.mixing(name), problem.frequency
        ),
        frequency=problem.frequency,
        absorption_limit=np.fmax.reduce([np.full(problem.frequency.size, np.nan), *limits]),
        measured_transfer=prepared.problem.transfer[0],
        modelled_transfer=modelled,
        history=history,
        warnings=warnings,
        notes=notes,
        correction=next(iter(prepared.drift.corrections), None),
        chain=equation.model.forward.chains[0],
        scan=problem.observations[equation.number].scan,
        stack=stack,
        settings=settings,
    )


def _absorption_limit(fit: SingleFit) -> Floats:
    """Return the largest absorption of its unknown, in 1/cm, that one observation could measure."""
    prepared, root = fit.prepared, fit.root[None]
    mixing = Mixing.of(mixture_in(prepared.stack), prepared.frequency)
    return inclusion_limit(
        absorption_limit(prepared, root)[0], fit.root, mixing, prepared.frequency
    )
