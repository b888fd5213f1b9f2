"""Checks of fitted values against their priors: of a thickness, a drift or a mirror's offset."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.check import Finding, check, findings_where
from thzstack.checks.parameters import FittedValues
from thzstack.display import rounded_to_error, with_error
from thzstack.experiment.changes import address_of, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.geometry import traits
from thzstack.geometry.reflection import OFFSET
from thzstack.instrument.instrument import largest_value
from thzstack.preparation.offset import contradiction
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS
from thzstack.significance import STRONG
from thzstack.solvers.declarations import Quantity
from thzstack.solvers.parameters import Parameter, Role
from thzstack.uncertainty.estimate import Estimate
from thzstack.warning import Details

# A sample that reflects may return less than it should, but not this many times less.
_MAX_REFLECTION_LOSS = 1.5
#: A freed drift explains a residual if it leaves under this fraction of it.
RESIDUAL_LEFT = 0.5
# What a warning adds to the name of each kind of drift, to say what it is.
_DRIFT_MEANINGS = {
    "delay": " (the drift in time between the two scans)",
    "gain": " (the relative drift in strength between the two scans)",
}


@attrs.frozen(eq=False)
class FreedDrift:
    """What a fit would become if its drift had no prior.

    ``values`` are (rows, parameters). ``residual_left`` is each row's rms residual then, as a
    fraction of that in the ``estimate``.
    """

    estimate: Estimate
    values: Floats
    residual_left: Floats


def _far_from_prior(fit: FittedValues, level: float) -> Iterator[tuple[Parameter, int, Flags]]:
    """Yield each parameter fitted over ``level`` standard deviations from its prior.

    With it come its position among the parameters, and a mask of the traces in which that is so.
    """
    is_far = np.abs(fit.estimate.pulls) > level
    for index in np.flatnonzero(is_far.any(axis=0)).tolist():
        yield fit.parameters[index], index, is_far[:, index]


def _prior_findings(fit: FittedValues, index: int, rows: Flags, **more: Any) -> Iterator[Finding]:
    """Yield a record of a fitted parameter's distance from its prior, for each trace.

    ``index`` is the parameter's position in ``fit``, and the mask ``rows`` selects the traces. Each
    record holds the parameter's name, value and unit, its difference from the prior, the prior's
    standard deviation, and the extra entries in ``more``.
    """
    parameter, values = fit.parameters[index], fit.estimate.values[:, index]
    return findings_where(
        rows,
        parameter=parameter.name,
        value=values,
        difference=values - parameter.value,
        prior_std=parameter.std,
        unit=parameter.unit,
        **more,
    )


def _prior_text(details: Details) -> str:
    """Return the warning text for a fitted value that contradicts its prior.

    ``details`` holds the names and numbers to quote.
    """
    return f"{_contradiction(details)} Check the stack, or state a larger uncertainty."


def _contradiction(details: Details) -> str:
    """Return the sentences of a warning that a fitted value lies far from its prior.

    They give the value and the prior from ``details``, and add that a wrong index or a missing
    layer can also cause the difference.
    """
    return (
        f"The fit needs {_distance_from_prior(details)}. Either that is wrong, or the fit is "
        "making up for a wrong index or a missing layer, which would move the other values too."
    )


def _distance_from_prior(details: Details) -> str:
    """Return words that give a parameter's fitted value, its prior, and how far apart they lie."""
    unit, std = details["unit"], details["prior_std"]
    value = f"{rounded_to_error(details['value'], std)[0]} {unit}".strip()
    prior = with_error(details["value"] - details["difference"], std, unit)
    meaning = _DRIFT_MEANINGS.get(details.get("quantity", ""), "")
    return (
        f"{details['parameter']}{meaning} to be {value}, which is "
        f"{abs(details['difference']) / std:.0f} standard deviations from the stated or assumed "
        f"{prior}"
    )


def _is_nuisance_of_reflection(fit: FittedValues, parameter: Parameter, *kinds: Quantity) -> bool:
    """True if a parameter is one of ``kinds`` in a reflection, and the user did not set it free."""
    is_nuisance = parameter.role is Role.NUISANCE and varies(parameter, *kinds)
    return is_nuisance and not fit.passes_through(fit.experiment_of(parameter))


def _shows_offset(fit: FittedValues, parameter: Parameter) -> bool:
    """True if a parameter that lies far from its prior means that a reflecting sample is displaced.

    That holds for the offset, and for the delay, which cannot be told from it. It holds for neither
    if the user has set the offset free.
    """
    offset = fit.experiment_of(parameter).address(OFFSET)
    is_asked = fit.asked.reach([offset]).any()
    return _is_nuisance_of_reflection(fit, parameter, DELAY, OFFSET) and not is_asked


@check("stated-thickness-off", FittedValues, level=STRONG, text=_prior_text)
def contradicted_thickness(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find fitted thicknesses that contradict the thicknesses which the user gave.

    They must differ by over ``level`` standard deviations.
    """
    for parameter, index, rows in _far_from_prior(fit, level):
        if varies(parameter, THICKNESS):
            layer = dict(fit.experiment_of(parameter).layers())[address_of(parameter).position]
            yield from _prior_findings(
                fit,
                index,
                rows,
                layer=layer.name,
                thickness=fit.estimate.values[:, index],
                thickness_std=fit.estimate.total_std[:, index],
                stated=parameter.value,
            )


def apparent_offset(experiment: Experiment, estimate: Estimate) -> tuple[Floats, Floats]:
    """Return the offset of sample from mirror that a reflection's traces show, and its error.

    That is the fitted offset together with the fitted delay, which looks the same. Both results are
    in um, with one value for each trace.
    """
    offset, delay = experiment.address(OFFSET), experiment.address(DELAY)
    parameters, ps_per_um = estimate.parameters, experiment.delay_per_um
    um_per_unit = np.array(
        [one.moves.get(offset, 0.0) + one.moves.get(delay, 0.0) / ps_per_um for one in parameters]
    )
    change = (estimate.values - [one.origin for one in parameters]) @ um_per_unit
    std = estimate.budget.transformed(um_per_unit[None, None]).std()[:, 0]
    return traits.offset_um(experiment.observation.geometry) + change, std


@check(
    "offset-contradicted",
    FittedValues,
    level=STRONG,
    text=lambda details: contradiction(details["offset"], details["offset_std"]),
)
def contradicted_offset(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find reflections whose traces contradict the given sample-mirror offset.

    The offset is the displacement between the sample's face and the reference mirror. A fit is
    reported if the user gave one, and it or the delay lies over ``level`` standard deviations from
    its prior. Each finding has the offset that the traces show, and its error.
    """
    contradicted: dict[int, Flags] = {}
    for parameter, _, rows in _far_from_prior(fit, level):
        experiment = fit.experiment_of(parameter)
        if traits.states_offset(experiment.observation.geometry) and _shows_offset(fit, parameter):
            contradicted[experiment.number] = contradicted.get(experiment.number, rows) | rows
    for number, rows in contradicted.items():
        offset, std = apparent_offset(fit.experiments[number], fit.estimate)
        yield from findings_where(rows, offset=offset, offset_std=std)


def _how_to_free(quantity: str, size: float) -> str:
    """Return advice on how to let a fit vary the delay or gain between two scans.

    ``quantity`` is "delay" or "gain". ``size`` is how far it is off, and sets the standard
    deviation that the advice suggests.
    """
    std = min(abs(size), largest_value(f"{quantity}_std"))
    return f"state Instrument({quantity}_std={std:.2g}), or name {quantity!r} in fit_model's free"


def _freed_drift_text(details: Details) -> str:
    """Return the warning text that a large drift would explain a fit's residual.

    The drift is a change between the two scans, far beyond its prior uncertainty. ``details`` holds
    the parameter's name, the change needed, that uncertainty, and the fraction of the residual that
    would remain.
    """
    return (
        f"A large drift would explain much of the misfit, leaving {details['residual_left']:.0%} "
        f"of the residual. That needs {_distance_from_prior(details)}. The fit did not allow it, "
        "since it could also hide a wrong model. If the scans can have drifted so much, "
        f"{_how_to_free(details['quantity'], details['difference'])}."
    )


@check("drift-needed", FreedDrift, level=STRONG, explains={"drift-needed"}, text=_freed_drift_text)
def drift_would_explain_residual(freed: FreedDrift, level: float) -> Iterator[Finding]:
    """Find fits whose residual a large drift in delay or gain would explain.

    ``freed`` is the fit with no prior on the drift between the two scans. A delay or gain is
    reported if it then lies over ``level`` standard deviations from its prior, and the rms residual
    falls below half.
    """
    parameters = freed.estimate.parameters
    is_far = np.abs(parameters.pulls(freed.values)) > level
    for index, parameter in enumerate(parameters):
        if parameter.has_firm_prior and varies(parameter, DELAY, GAIN):
            yield from findings_where(
                is_far[:, index] & (freed.residual_left < RESIDUAL_LEFT),
                parameter=parameter.name,
                quantity=address_of(parameter).quantity.name,
                value=freed.values[:, index],
                difference=freed.values[:, index] - parameter.value,
                prior_std=parameter.std,
                unit=parameter.unit,
                residual_left=freed.residual_left,
            )


def _fitted_drift_text(details: Details) -> str:
    """Return the warning text for a fitted delay or gain that contradicts its prior.

    ``details`` holds the names and numbers to quote. The text says how to allow a larger drift.
    """
    advice = _how_to_free(details["quantity"], details["difference"])
    return f"{_contradiction(details)} Check the stack. If the drift is real, {advice}."


@check("drift-needed", FittedValues, level=STRONG, text=_fitted_drift_text)
def contradicted_drift(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find fitted drifts in delay or gain between two scans that are improbably large.

    A drift is reported if it lies over ``level`` standard deviations from its prior. In reflection,
    the delay is not reported where a displaced sample explains it, and the gain only if it is more
    than a tilt could cause.
    """
    for parameter, index, rows in _far_from_prior(fit, level):
        quantity = address_of(parameter).quantity.name
        if _is_nuisance_of_reflection(fit, parameter, GAIN):
            factor = np.abs(1 + fit.estimate.values[:, index]) + 1e-9
            is_beyond_tilt = np.abs(np.log(factor)) > np.log(_MAX_REFLECTION_LOSS)
            yield from _prior_findings(fit, index, rows & is_beyond_tilt, quantity=quantity)
        elif varies(parameter, DELAY, GAIN) and not _shows_offset(fit, parameter):
            yield from _prior_findings(fit, index, rows, quantity=quantity)


@check("prior-contradicted", FittedValues, level=STRONG, text=_prior_text)
def contradicted_prior(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find fitted values that lie over ``level`` standard deviations from their priors.

    Thicknesses, drifts, corrections of echoes and a displaced sample are left to other checks.
    """
    for parameter, index, rows in _far_from_prior(fit, level):
        has_other_check = varies(parameter, THICKNESS, DELAY, GAIN, ECHO_SIZE, ECHO_LAG)
        if not (has_other_check or _shows_offset(fit, parameter)):
            yield from _prior_findings(fit, index, rows)
