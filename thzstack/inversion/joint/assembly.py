"""From a finished fit to its result."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.inversion.joint.checks import Review, of_agreement, of_values
from thzstack.inversion.joint.errors import errors_of
from thzstack.inversion.joint.plan import Plan
from thzstack.inversion.joint.seeds import Solved
from thzstack.inversion.joint.singles import held_stacks
from thzstack.inversion.joint.uncertainties import excused_echoes
from thzstack.regression.agreement import judge
from thzstack.regression.joint_trial import JointTrial
from thzstack.regression.specification import FitSpecification
from thzstack.results.budget import BudgetPart
from thzstack.results.joint import CommonValue, JointResult
from thzstack.results.result import Result
from thzstack.sample.multilayer import unknown_names
from thzstack.sample.unknowns import thickness_of
from thzstack.uncertainty.estimate import Estimate
from thzstack.warning import WarningText


class _Reported(NamedTuple):
    name: str
    unit: str
    stated: float
    moves: list[float]  # for each unit of each parameter


def result_of(
    specification: FitSpecification,
    solved: Solved,
    found: JointTrial,
    of_input: Sequence[WarningText],
    *,
    drift: bool | None = None,
) -> tuple[JointResult, Estimate]:
    """With ``drift`` None, the fitted values are left for the caller to report and to check."""
    state, verdict, stated = found.state, judge(found), found.state.plan
    reported = [] if drift is None else _reported(specification, found, drift)
    moves = np.reshape([x.moves for x in reported], (len(reported), found.values.size))
    excused = excused_echoes(found)
    errors = errors_of(found, verdict, moves, excused)
    review, parts = Review(solved, found, verdict, errors), 2 * len(stated.names)
    std, total = errors.std(stated=True)[0, parts:], errors.std()[0, parts:]
    moved = moves @ (found.values - found.parameters.column("value"))
    values = [
        CommonValue(x.name, float(x.stated + moved[i]), float(std[i]), float(total[i]), x.unit)
        for i, x in enumerate(reported)
    ]
    remarks = [
        review.of_singles(excused),
        of_agreement(stated, verdict),
        ([], []) if drift is None else of_values(found, values, errors.unfixed),
        review.of_branches(),
    ]
    warnings = [
        *of_input,
        *(text for own, _ in remarks for text in own),
        *review.root_warnings(),
    ]
    notes = [text for _, own in remarks for text in own]
    correlations = _correlations(errors.total, state.equations.is_sheet)
    checked = verdict.fit.state.equations
    experiments = specification.at(specification.asked, found.values[: len(specification.asked)])
    plan = attrs.evolve(
        stated, observations=tuple(x.described for x in experiments if x.has_unknown)
    )
    suspects = verdict.suspects if verdict.disagree else ()
    result = JointResult(
        names=stated.names,
        results=[_result(plan, review, place, warnings, notes) for place in range(parts // 2)],
        chi_square=verdict.chi_square,
        misfit=verdict.misfit,
        disagreeing=[stated.observations[x].name for x in suspects],
        common=values,
        part_correlations=correlations[:, :parts],
        value_correlations=correlations[0, parts:, parts:].tolist(),
        misses=np.where(checked.used, checked.log_ratio(verdict.fit.state.roots), np.nan),
        warnings=warnings,
        notes=notes,
        observations=plan.observations,
        settings=attrs.evolve(stated.settings, match_echoes=specification.settings.match_echoes),
    )
    return result, errors.estimate


def _reported(specification: FitSpecification, found: JointTrial, drift: bool) -> list[_Reported]:
    """The free thicknesses, and each observation's drift if that is fitted."""
    parameters = found.parameters
    reported = []
    for item in specification.asked:
        moves = [float(name == item.name) for name in parameters.names]
        reported.append(_Reported(item.name.rpartition(".")[0], "um", item.value, moves))
    for experiment in specification.experiments if drift else ():
        for kind, stated in ((DELAY, 0.0), (GAIN, 1.0)):
            if any(moves := [x.moves.get(experiment.address(kind), 0.0) for x in parameters]):
                reported.append(
                    _Reported(
                        f"{experiment.observation.name} {kind.name}", kind.unit, stated, moves
                    )
                )
    return reported


def _correlations(covariance: Floats, is_sheet: Sequence[bool] | np.ndarray) -> Floats:
    """A sheet's root is i Z0 σ, whose parts are σ's in the other order, one of them negated."""
    order, sign = np.arange(covariance.shape[1]), np.ones(covariance.shape[1])
    for place in 2 * np.flatnonzero(is_sheet):
        order[place : place + 2], sign[place + 1] = (place + 1, place), -1
    covariance = covariance[:, order][:, :, order]
    size = sign * np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
    return np.asarray(np.clip(covariance / size[:, :, None] / size[:, None, :], -1, 1))


def _result(
    plan: Plan, review: Review, place: int, warnings: Sequence[WarningText], notes: Sequence[str]
) -> Result:
    """With the scan and stack of the observation that holds the fewest other unknowns."""
    state, errors, name = review.state, review.errors, plan.names[place]
    own = [x for x in state.links if name in x.names]
    link = min(
        own,
        key=lambda x: (
            name not in unknown_names(x.stacks.sample),
            not x.used.any(),
            len(x.names),
            -thickness_of(x.stacks.sample, name),
        ),
    )
    observation, prepared = plan.observations[link.number], link.prepared
    stack, reference = held_stacks(plan, link.number, [name], state.estimates)
    settings = attrs.evolve(prepared.settings, reference=prepared.settings.reference and reference)
    both = slice(2 * place, 2 * place + 2)
    std, total = errors.std(stated=True)[:, both].T, errors.std()[:, both].T
    limits = [x.single.found.absorption_limit[0] for x in own if x.single.lead == name]
    with np.errstate(all="ignore"):
        modelled = link.transfer.transfer(state.equations.by_name(state.roots))
    return Result(
        frequency=plan.frequency,
        root=state.roots[:, place].copy(),
        real_std=std[0],
        imag_std=std[1],
        real_total=total[0],
        imag_total=total[1],
        parts=[BudgetPart(source, *errors.std(source)[:, both].T) for source in errors.sources],
        valid=review.valid[:, place],
        absorption_limit=np.fmax.reduce([np.full(plan.frequency.size, np.nan), *limits]),
        measured_transfer=prepared.problem.transfer[0],
        modelled_transfer=modelled,
        history=review.solved.history,
        warnings=warnings,
        notes=notes,
        correction=next(iter(prepared.drift.corrections), None),
        chain=link.model.chains[0],
        scan=observation.scan,
        stack=stack,
        settings=settings,
    )
