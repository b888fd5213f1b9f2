"""Checks of fitted parameters, which every fit runs: of a model, of thicknesses or of a drift."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.check import EVERY_CODE, Finding, check, failing_rows, findings_where
from thzstack.display import rounded_to_error, with_error
from thzstack.experiment.changes import address_of, positions_varied, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.geometry import traits
from thzstack.instrument.instrument import largest_value
from thzstack.preparation.offset import contradiction
from thzstack.sample.dispersion import is_line_centre, line_width_name
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS
from thzstack.significance import STRONG
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Parameter, Parameters, Role
from thzstack.uncertainty.catalogue import round_trips
from thzstack.uncertainty.echo_lags import MIN_LAG_STD, FittedLag
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.unbounded import reported_std
from thzstack.warning import Details

#: Drift, wedge and focus leave about this fraction of a real sample's effect unexplained.
TOLERATED_MISFIT = 0.03
#: A model that misses more of the sample's effect is another sample's. Sensible fits of measured
#: traces miss by up to 17 %.
MAX_USABLE_MISFIT = 0.2
# A smaller misfit still matters if its error alone takes these fractions of a parameter's relative
# and absolute tolerance.
_MISFIT_OF_RELATIVE_TOLERANCE = 0.1
_MISFIT_OF_ABSOLUTE_TOLERANCE = 0.2
# A sample that changes under this fraction of its trace is told its misfit against that change too.
_WEAK_EFFECT = 0.7
# A sample that reflects may return less than it should, but not this many times less.
_MAX_REFLECTION_LOSS = 1.5
#: A freed drift explains a residual if it leaves under this fraction of it.
RESIDUAL_LEFT = 0.5
# A line is cut off if its ringing keeps over this fraction of its amplitude at the scan's end.
_STILL_RINGING = 0.05
# The model is cut off alike, so that matters only if the width's error is over this fraction of it.
_ROUGH_WIDTH = 0.1
# A value within this fraction of its error of a bound has ended on it.
_ON_BOUND = 0.05
# In ps. A smaller lack of delay may be a drift, or the phase of a conducting film.
_MIN_MISSING_DELAY = 0.2
# A delay matches another reference if that explains it to this fraction of the layers it holds.
_DELAY_MATCH = 0.25
# A tie that misses its formula by under this fraction of the parameter's scale is only rounded.
_ROUNDING = 1e-9
# The correlation from which two parameters are said to act alike.
_ACT_ALIKE = 0.99
# What a warning adds to the name of each kind of drift, to say what it is.
_DRIFT_MEANINGS = {
    "delay": " (the drift in time between the two scans)",
    "gain": " (the relative drift in strength between the two scans)",
}


@attrs.frozen(eq=False)
class FitResidual:
    """What a fit leaves of each row's trace, beyond the noise.

    ``of_trace`` is the rms residual over the trace, and ``of_effect`` over what the sample changes
    in it. ``is_noise`` marks the rows that hold no pulse at all. ``lags`` are the echoes' lags that
    the fit took up.
    """

    estimate: Estimate
    of_trace: Floats
    of_effect: Floats
    is_noise: Flags
    lags: Sequence[FittedLag] = ()


@attrs.frozen(eq=False)
class FreedDrift:
    """What a fit would become if its drift had no prior.

    ``values`` are (rows, parameters). ``residual_left`` is each row's rms residual then, as a
    fraction of that in the ``estimate``.
    """

    estimate: Estimate
    values: Floats
    residual_left: Floats


@attrs.frozen(eq=False)
class FittedValues:
    """The values of a fit, with the tied ones, and what was asked of it.

    Attributes
    ----------
    experiments, asked, band
        The measurements as stated, the free parameters, and the band in THz if there is one.
    passes_through
        A function that tells whether an experiment's pulse crosses its layers.
    resting_on_start
        The errors, by name, of values that only a prior which the user did not give holds in place.
    """

    estimate: Estimate
    experiments: Sequence[Experiment]
    asked: Parameters
    band: tuple[float, float] | None
    passes_through: Callable[[Experiment], bool]
    resting_on_start: Sequence[tuple[str, float, str]] = ()

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.estimate.parameters.items

    @functools.cached_property
    def is_free(self) -> Flags:
        """Marks the parameters that are fitted and reported."""
        return np.array([parameter.role is Role.FREE for parameter in self.parameters], bool)

    @functools.cached_property
    def is_undetermined(self) -> Flags:
        """Marks the fitted values that the data do not determine, as (traces, parameters).

        Their error exceeds their tolerance, or they cannot be told from other parameters.
        """
        too_wide = ~(self.estimate.fitted_std <= _tolerances(self.estimate))
        return np.asarray(too_wide | (self.estimate.collinear & self.is_free))

    def experiment_of(self, parameter: Parameter) -> Experiment:
        """Return the first measurement whose model depends on a parameter."""
        return self.experiments[address_of(parameter).position.observation]

    def listed(self, numbers: Floats, chosen: Flags) -> list[tuple[str, float, str]]:
        """Return (name, number, unit) for each parameter that ``chosen`` marks.

        ``numbers`` has one for every parameter, such as its value or its error.
        """
        return [
            (self.parameters[index].name, numbers[index], self.parameters[index].unit)
            for index in np.flatnonzero(chosen).tolist()
        ]


def _tolerances(estimate: Estimate, relative: float = 1.0, absolute: float = 1.0) -> Floats:
    """Return the largest error at which each fitted value still counts as determined.

    Each parameter has its own fractional tolerance r and absolute tolerance a. The result is
    max(relative × r × |value|, absolute × a), so the two arguments scale those tolerances. It is
    infinite for a parameter that is not free.
    """
    fractions, floors = np.transpose(
        [one.tolerance if one.role is Role.FREE else (0, np.inf) for one in estimate.parameters]
    )
    return np.asarray(np.maximum(relative * fractions * np.abs(estimate.values), absolute * floors))


def _values_phrase(values: Sequence[tuple[str, float, str]]) -> str:
    """Join (name, value, unit) triples into text such as "a.n = 2.1, a.thickness = 50 um"."""
    return ", ".join(f"{name} = {value:.4g} {unit}".strip() for name, value, unit in values)


def _errors_phrase(errors: Sequence[tuple[str, float, str]]) -> str:
    """Join (name, error, unit) triples into text such as "a.n (± 0.52), a.k (± 0.31)"."""
    sizes = [
        f"± {rounded_to_error(0, error)[1]} {unit}".strip()
        if np.isfinite(error)
        else "no limit to its error"
        for _, error, unit in errors
    ]
    return ", ".join(f"{name} ({size})" for (name, _, _), size in zip(errors, sizes, strict=True))


@check(
    "no-signal",
    FitResidual,
    explains=EVERY_CODE,
    text="Nothing of the sample's trace is above the noise, so the fitted values mean nothing. "
    "Check the file and the window, or average more scans.",
)
def trace_is_all_noise(residual: FitResidual) -> Iterator[Finding]:
    """Find the measurements whose sample trace holds no pulse."""
    return findings_where(residual.is_noise)


@attrs.frozen(eq=False)
class EmptyBeamTaken:
    """A transmission whose reference was not stated, and so was taken as the empty beam.

    Attributes
    ----------
    delay
        The ps by which each row's pulse follows the reference's.
    layer_delays
        By the layer's name, the ps that it adds to that delay as it was stated.
    is_contradicted
        Marks the rows that the fit misses, or meets only far from what was stated.
    """

    delay: Floats
    layer_delays: Mapping[str, float]
    is_contradicted: Flags


@check(
    "layers-too-slow",
    EmptyBeamTaken,
    level=_MIN_MISSING_DELAY,
    explains={"drift-needed", "stated-thickness-off", "echo-mismatch", "rival-minima"},
    text="No reference was stated, so it was taken as the empty beam, against which the stack "
    "delays the pulse by {expected_delay:.2f} ps. The traces show {delay:.2f} ps, so the fitted "
    "values are probably wrong. If the reference scan went through a bare substrate or an empty "
    "cell, give that as reference=Stack([...]), or in a job as [[reference_layer]]. If not, check "
    "that the beam met the sample.",
)
def reference_holds_layers(taken: EmptyBeamTaken, level: float) -> Iterator[Finding]:
    """Find transmission fits whose reference seems to hold layers, and is not empty.

    ``taken`` describes a measurement for which the empty beam was assumed as the reference. A trace
    is reported if its fit is poor or implausible, and its measured delay matches one layer or none
    instead of the whole stack. The other layers must account for over ``level`` ps of delay.
    """
    expected = sum(taken.layer_delays.values())
    alone = np.array([0.0, *taken.layer_delays.values()])
    missing = expected - alone
    matches = np.abs(taken.delay[:, None] - alone) < _DELAY_MATCH * missing
    fails = taken.is_contradicted & (matches & (missing > level)).any(axis=1)
    return findings_where(fails, delay=taken.delay, expected_delay=expected)


def _misses_text(details: Details) -> str:
    """Return the warning text for a fitted model that disagrees with the measurement.

    ``details["fraction"]`` is the misfit beyond the noise, as a fraction of the measured trace, and
    "fraction_of_effect" is the same as a fraction of what the sample changes in that trace.
    """
    of_trace, of_effect = details["fraction"], details["fraction_of_effect"]
    amount = f"by {_percentage(of_trace)} of the trace, beyond its noise"
    if _WEAK_EFFECT * of_effect > of_trace:
        amount += f", which is {_percentage(of_effect)} of what the sample does to the pulse"
    if not round(of_trace, 5):
        amount = "slightly, as a wrong index would"
    consequence = (
        "The errors were widened for this misfit, but if the stack is wrong, the values may be "
        "further off than that."
    )
    if of_effect > MAX_USABLE_MISFIT:
        consequence = (
            "So large a misfit means that the model does not describe this sample: trust neither "
            "the values nor their errors."
        )
    return (
        f"The model misses the measurement {amount}. {consequence} Look at the plot. Check the "
        "layers, their indices and bounds, the reference, the geometry and the traces' signs, or "
        "add a term to the material."
    )


def _percentage(fraction: float) -> str:
    """Return a fraction as a percentage of two significant digits, such as "0.35%" or "100%"."""
    return f"{float(f'{100 * fraction:.2g}'):g}%"


@check(
    "model-misses",
    FitResidual,
    level=TOLERATED_MISFIT,
    explains={"parameter-undetermined"},  # a poor fit determines nothing well
    text=_misses_text,
)
def model_misses_trace(residual: FitResidual, level: float) -> Iterator[Finding]:
    """Find traces that the fitted model fails to reproduce.

    A trace is reported if its residual exceeds the noise, and is over the fraction ``level`` of the
    change that the sample makes to the pulse. It is also reported if the misfit gives a parameter a
    larger error than both its tolerance and its error from noise.
    """
    estimate = residual.estimate
    is_large = (estimate.inflation > 1) & (residual.of_effect > level)
    tolerated = _tolerances(estimate, _MISFIT_OF_RELATIVE_TOLERANCE, _MISFIT_OF_ABSOLUTE_TOLERANCE)
    # A value that noise alone leaves loose is not the misfit's doing.
    tolerated = np.maximum(tolerated, estimate.budget.only("noise").std())
    spoils_value = (estimate.budget.only("model").std() > tolerated).any(axis=1)
    return findings_where(
        is_large | spoils_value, fraction=residual.of_trace, fraction_of_effect=residual.of_effect
    )


def _lag_text(details: Details) -> str:
    """Return the warning that a layer's echo arrives earlier or later than modelled.

    It gives the lag, and the error in the layer's thickness that would explain it.
    """
    lag = details["lag"]
    return (
        f"The echo of layer {details['layer']!r} is {1e3 * abs(lag):.0f} fs "
        f"{'late' if lag > 0 else 'early'}, as if the layer were "
        f"{abs(details['thickness_error']):.3g} um {'thicker' if lag > 0 else 'thinner'} than "
        "stated. The modelled echo was matched to it and the total errors were widened, but a "
        "wrong thickness shifts the other values. Check the thickness, or let the fit vary it."
    )


@check("echo-mismatch", FitResidual, level=STRONG, text=_lag_text)
def lagging_echo(residual: FitResidual, level: float) -> Iterator[Finding]:
    """Yield a record of each echo whose fitted delay is far from the modelled one.

    Far means by more than ``level`` standard deviations. The record holds the echo's layer, the
    difference in ps, and the error of thickness in um that would cause it.
    """
    for echo in residual.lags:
        fails = np.abs(echo.lag) > level * np.hypot(echo.std, MIN_LAG_STD)
        error = echo.lag / echo.per_um
        yield from findings_where(fails, layer=echo.layer, lag=echo.lag, thickness_error=error)


def _rivals_text(details: Details) -> str:
    """Return the warning that other parameter values fit about as well, listing them."""
    return (
        f"Other {details['kind']} fit about as well: {_values_phrase(details['rival'])}. The data "
        "cannot choose between the two answers, and the errors describe only the reported one. "
        "Rule one out with bounds, or fix a value that you know."
    )


@check("rival-minima", FittedValues, text=_rivals_text)
def rival_minima(fit: FittedValues) -> Iterator[Finding]:
    """Find traces for which a second set of parameter values fits about as well.

    Each finding lists the free parameters' values at that other minimum of χ².
    """
    kind = "thicknesses" if all(varies(one, THICKNESS) for one in fit.asked) else "values"
    for row, rivals in sorted(fit.estimate.rivals.items()):
        yield Finding(row, {"kind": kind, "rival": fit.listed(rivals[0], fit.is_free)})


def _undetermined_text(details: Details) -> str:
    """Return the warning text for fitted values that the data do not determine.

    ``details`` holds their names and errors, which of them cannot be told apart, and whether they
    rest largely on the values that the user gave.
    """
    errors, alike = _errors_phrase(details["errors"]), details["alike"]
    if details["rests_on_start"]:
        return (
            f"The data cannot fix {errors}, so the result rests largely on what was stated, and is "
            "no new measurement of that. It takes more measurements than unknowns, and they must "
            "differ from one another. Add one, fix a value, or for one layer try find_thickness."
        )
    cause = ""
    if len(alike) > 1:
        cause = f" They cannot separate {' and '.join(alike)}, which act alike on the trace."
    return (
        f"The data do not determine {errors}.{cause} Do not quote such a value as measured. Fix a "
        "value or give it a prior, drop a term, merge like layers, or record a wider band or a "
        "longer scan."
    )


@check("parameter-undetermined", FittedValues, text=_undetermined_text)
def undetermined_values(fit: FittedValues) -> Iterator[Finding]:
    """Find fitted parameters that the data do not determine.

    Their error exceeds their tolerance, or they cannot be told from other parameters. Each finding
    has their errors, and names the parameters that are strongly correlated with them. If some
    values are constrained only by a prior that the user did not give, those alone are reported.
    """
    if fit.resting_on_start:
        yield Finding(0, {"errors": fit.resting_on_start, "alike": (), "rests_on_start": True})
        return
    rows = failing_rows(fit.is_undetermined.any(axis=1))
    if not rows:
        return
    estimate, correlation = fit.estimate, np.abs(fit.estimate.budget.correlation())
    fitted, names = estimate.parameters.fitted, np.array(estimate.parameters.names)
    std = reported_std(estimate, estimate.fitted_std)
    for row in rows:
        loose = fit.is_undetermined[row]
        alike = names[fitted][(correlation[row, loose][:, fitted] > _ACT_ALIKE).any(axis=0)]
        errors = fit.listed(std[row], loose)
        yield Finding(row, {"errors": errors, "alike": alike, "rests_on_start": False})


def _bound_text(details: Details) -> str:
    """Return the warning text for fitted parameters that ended on a bound.

    ``details["values"]`` lists the name, value and unit of each.
    """
    return (
        f"The fit ended on a bound, at {_values_phrase(details['values'])}, and would fit better "
        "beyond it. The bound set that value, and not the data, so the errors do not hold. Widen "
        "the bound, fix the value there, or check the model."
    )


@check("parameter-on-bound", FittedValues, level=STRONG, text=_bound_text)
def values_on_bounds(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find fitted values that ended on a bound, and would have gone past it.

    A lower bound of zero, such as no thickness or no loss, is a legitimate result. It is reported
    only if the unbounded fit would go over ``level`` standard deviations below it.
    """
    estimate = fit.estimate
    values, std = estimate.values, estimate.fitted_std
    low, high = estimate.parameters.column("low"), estimate.parameters.column("high")
    wanted = values + estimate.step_past_bounds
    no_length = _MISFIT_OF_ABSOLUTE_TOLERANCE * np.array(
        [one.tolerance[1] if one.unit == "um" else 0.0 for one in fit.parameters]
    )
    allowed_below = np.where(low <= no_length, np.maximum(level * std, no_length), 0)
    on_low = (values - low <= _ON_BOUND * std) & (wanted < low - allowed_below)
    on_high = (high - values <= _ON_BOUND * std) & (wanted > high)
    # A bound that holds a value back causes a misfit, and the wide error from that excuses nothing.
    is_loose = fit.is_undetermined & (estimate.inflation == 1)[:, None]
    stopped = (on_low | on_high) & fit.is_free & ~is_loose
    for row in failing_rows(stopped.any(axis=1)):
        yield Finding(row, {"values": fit.listed(values[row], stopped[row])})


@check(
    "parameter-on-bound",
    FittedValues,
    text=lambda details: (
        f"A tie's formula (expr) gives {_values_phrase(details['wanted'])}, which is out of "
        f"bounds, so the fit used {_values_phrase(details['values'])} and the tie does not hold. "
        "Check the formula, or widen the bound."
    ),
)
def ties_beyond_bounds(fit: FittedValues) -> Iterator[Finding]:
    """Find parameters whose formula gives a value outside their bounds.

    Such a parameter is tied to others by a formula that the user gave, and was clipped to its
    bound. Each finding has the clipped values and those of the formula.
    """
    values, names = fit.estimate.values, fit.estimate.parameters.names
    by_name = dict(zip(names, values.T, strict=True))
    wanted, is_clipped = values.copy(), np.zeros(values.shape, bool)
    for parameter, formula in fit.asked.ties:
        if by_name.keys() >= {parameter.name, *formula.names}:
            column = names.index(parameter.name)
            wanted[:, column] = formula(by_name)
            beyond = np.abs(wanted[:, column] - values[:, column])
            is_clipped[:, column] = beyond > _ROUNDING * parameter.scale
    for row in failing_rows(is_clipped.any(axis=1)):
        used = fit.listed(values[row], is_clipped[row])
        yield Finding(row, {"values": used, "wanted": fit.listed(wanted[row], is_clipped[row])})


@check(
    "not-converged",
    FittedValues,
    text="The fit did not converge: it stopped before it reached a minimum, so the values may not "
    "be the best ones. Give closer starting values, or fix a parameter.",
)
def not_converged(fit: FittedValues) -> Iterator[Finding]:
    """Find fits that reached their limit of iterations before converging."""
    return findings_where(~fit.estimate.converged)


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


def _is_drift_in_reflection(fit: FittedValues, parameter: Parameter) -> bool:
    """True if a parameter is the delay or gain between the two scans of a reflection.

    Only a nuisance parameter counts, and not one that the user set free. In reflection such a
    parameter also absorbs any displacement or tilt of the sample.
    """
    is_drift = parameter.role is Role.NUISANCE and varies(parameter, DELAY, GAIN)
    return is_drift and not fit.passes_through(fit.experiment_of(parameter))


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


def offset_from_delay(experiment: Experiment, estimate: Estimate) -> tuple[Floats, Floats]:
    """Return the offset of sample from mirror that a reflection's fitted delay implies.

    The offset and its standard deviation are in um, with one value for each trace.
    """
    geometry, delay = experiment.observation.geometry, experiment.address(DELAY)
    delays = np.array([parameter.moves.get(delay, 0.0) for parameter in estimate.parameters])
    per_unit = delays / experiment.delay_per_um
    std = estimate.budget.transformed(per_unit[None, None]).std()[:, 0]
    return traits.offset_um(geometry) + estimate.values @ per_unit, std


@check(
    "offset-contradicted",
    FittedValues,
    level=STRONG,
    text=lambda details: contradiction(details["offset"], details["offset_std"]),
)
def contradicted_offset(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find reflections whose fitted delay contradicts the given sample-mirror offset.

    The offset is the displacement between the sample's face and the reference mirror. A fit is
    reported if the user gave one, and the delay differs by over ``level`` standard deviations. Each
    finding has the offset that the delay implies, and its error.
    """
    for parameter, _, rows in _far_from_prior(fit, level):
        experiment = fit.experiment_of(parameter)
        is_stated = traits.states_offset(experiment.observation.geometry)
        if is_stated and varies(parameter, DELAY) and _is_drift_in_reflection(fit, parameter):
            offset, std = offset_from_delay(experiment, fit.estimate)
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
    the delay is not reported, since a displaced sample explains it, and the gain only if it is more
    than a tilt could cause.
    """
    for parameter, index, rows in _far_from_prior(fit, level):
        quantity = address_of(parameter).quantity.name
        if not _is_drift_in_reflection(fit, parameter):
            if varies(parameter, DELAY, GAIN):
                yield from _prior_findings(fit, index, rows, quantity=quantity)
        elif varies(parameter, GAIN):
            factor = np.abs(1 + fit.estimate.values[:, index]) + 1e-9
            is_beyond_tilt = np.abs(np.log(factor)) > np.log(_MAX_REFLECTION_LOSS)
            yield from _prior_findings(fit, index, rows & is_beyond_tilt, quantity=quantity)


@check("prior-contradicted", FittedValues, level=STRONG, text=_prior_text)
def contradicted_prior(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find fitted values that lie over ``level`` standard deviations from their priors.

    Thicknesses, drifts and corrections of echoes are left to other checks.
    """
    for parameter, index, rows in _far_from_prior(fit, level):
        if not varies(parameter, THICKNESS, DELAY, GAIN, ECHO_SIZE, ECHO_LAG):
            yield from _prior_findings(fit, index, rows)


def _fitted_lines(fit: FittedValues) -> Iterator[tuple[Parameter, Floats, Flags]]:
    """Yield the parameter for the centre of each absorption line that was fitted.

    With it come its value in THz for each trace, and a mask of those outside the band.
    """
    for index, parameter in enumerate(fit.parameters):
        is_asked = parameter.role is Role.FREE and parameter.name in fit.asked.names
        if is_asked and fit.band and is_line_centre(address_of(parameter).quantity):
            centre = fit.estimate.values[:, index]
            yield parameter, centre, (centre < fit.band[0]) | (centre > fit.band[1])


@check(
    "line-outside-band",
    FittedValues,
    text="{parameter} = {centre:.4g} THz lies outside the band, where only the line's tail is "
    "seen. Do not take it for a measured line; widen the band to measure it.",
)
def line_outside_band(fit: FittedValues) -> Iterator[Finding]:
    """Find fitted lines whose centre lies outside the band."""
    for parameter, centre, is_outside in _fitted_lines(fit):
        yield from findings_where(is_outside, parameter=parameter.name, centre=centre)


@check(
    "line-still-rings",
    FittedValues,
    level=_STILL_RINGING,
    text="The line at {centre:.4g} THz still rings when the scan ends. Its width comes from the "
    "decay of that ringing, so {parameter} may be off, and the line's strength too. Record more "
    "than the {duration:.3g} ps that follow the pulse.",
)
def line_outlasts_scan(fit: FittedValues, level: float) -> Iterator[Finding]:
    """Find absorption lines of fitted width that are still ringing when the scan ends.

    A line is reported if its oscillation then keeps over the fraction ``level`` of its amplitude,
    and either its width is poorly determined or the scan covers less than one decay time. Lines
    outside the fitted band are skipped.
    """
    for parameter, centre, is_outside in _fitted_lines(fit):
        quantity = address_of(parameter).quantity
        name = parameter.name.replace(quantity.name, line_width_name(quantity))
        if name in fit.asked.names and name in fit.estimate.parameters.names:
            column = fit.estimate.parameters.names.index(name)
            width, width_std = fit.estimate.values[:, column], fit.estimate.fitted_std[:, column]
            duration = fit.experiment_of(parameter).time_for_echoes
            decay_times = np.pi * width * duration
            matters = (decay_times < 1) | (width_std > _ROUGH_WIDTH * width)
            rings = ~is_outside & (np.exp(-decay_times) > level) & matters
            yield from findings_where(rings, parameter=name, centre=centre, duration=duration)


@check(
    "thickness-without-echo",
    FittedValues,
    text="The scan holds no echo of layer {layer!r}. A thicker layer of lower index would give "
    "the same delay, so the thickness rests on the pulse's size alone, which any drift or "
    "scattering changes. Record a longer scan, or measure the thickness with a gauge.",
)
def thickness_without_echo(fit: FittedValues) -> Iterator[Finding]:
    """Find layers whose thickness and index are both fitted, with no recorded echo.

    In transmission, the two can hardly be told apart unless a scan is long enough to hold the
    layer's echo. Thicknesses that have a prior, and layers that are measured in reflection, are not
    reported.
    """
    free_media = {one.whole_medium for one in positions_varied(fit.asked, Component.MATERIAL)}
    for parameter in fit.parameters:
        is_asked = parameter.role is Role.FREE and parameter.name in fit.asked.names
        if not (is_asked and varies(parameter, THICKNESS) and parameter.std == np.inf):
            continue
        if address_of(parameter).position not in free_media:
            continue
        changes = fit.estimate.parameters.changes(fit.estimate.values[:1])
        has_echo = False
        for position in positions_varied([parameter], THICKNESS):
            if not position.in_reference:
                fitted = fit.experiments[position.observation].at(changes)
                is_recorded = round_trips(fitted)[position] < fitted.time_for_echoes
                has_echo |= is_recorded or not fit.passes_through(fitted)
        fails = np.full(len(fit.estimate.values), not has_echo)
        yield from findings_where(fails, layer=parameter.name.rpartition(".")[0])


@attrs.frozen(eq=False)
class SharedValue:
    """A parameter that a series shares, beside the values that some of its traces give alone.

    ``std`` is the shared ``value``'s error, and ``separate_stds`` those of the ``separate`` values.
    They leave out what shifts all traces alike.
    """

    parameter: Parameter
    value: float
    std: float
    separate: Floats
    separate_stds: Floats

    def scatter(self, level: float) -> float:
        """Return the excess rms scatter of a parameter's per-trace values about one value.

        That one value is shared by the whole series, and the excess is the part that the errors do
        not explain. Only traces that lie over ``level`` standard deviations from it contribute. The
        result is zero if none does, or if the scatter is below the traces' median error, as it is
        for a chance outlier among many.
        """
        squared = (self.separate - self.value) ** 2
        variance = self.separate_stds**2 + self.std**2
        excess = (squared - variance)[squared > level**2 * variance]
        if not excess.size:
            return 0.0
        scatter = float(np.sqrt(excess.sum() / self.separate.size))
        return scatter if scatter > np.median(self.separate_stds) else 0.0


def _shared_text(details: Details) -> str:
    """Return the warning that a series' traces disagree about a shared parameter."""
    unit = f" {details['unit']}".rstrip()
    return (
        f"The traces disagree about the shared {details['parameter']}: fitted alone, "
        f"{details['traces']} of them give {details['lowest']:.4g} to {details['highest']:.4g}"
        f"{unit}. Their scatter of {details['scatter']:.2g}{unit} was added to its error. Take it "
        "out of shared, or check the model."
    )


@check("observations-disagree", SharedValue, level=STRONG, text=_shared_text)
def traces_disagree(shared: SharedValue, level: float) -> Iterator[Finding]:
    """Yield a finding if a series' traces disagree about a parameter that they share.

    They do if some trace, fitted alone, lies over ``level`` standard deviations from the shared
    value, and the excess scatter is larger than a trace's median error.
    """
    if scatter := shared.scatter(level):
        details = {
            "parameter": shared.parameter.name,
            "unit": shared.parameter.unit,
            "traces": shared.separate.size,
            "lowest": shared.separate.min(),
            "highest": shared.separate.max(),
            "scatter": scatter,
        }
        yield Finding(0, details)
