"""Checks that the data determine the values of a fit, within their bounds and without a rival."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.check import Finding, check, failing_rows, findings_where
from thzstack.display import rounded_to_error
from thzstack.experiment.changes import address_of, positions_varied, varies
from thzstack.experiment.experiment import Experiment
from thzstack.sample.layer import THICKNESS
from thzstack.significance import STRONG
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Parameter, Parameters, Role
from thzstack.uncertainty.catalogue import round_trips
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.sources import REMEDIES
from thzstack.uncertainty.unbounded import reported_std
from thzstack.warning import Details

#: An error or a misfit under this fraction of a parameter's absolute tolerance does not matter.
MISFIT_OF_ABSOLUTE_TOLERANCE = 0.2
# A value within this fraction of its error of a bound has ended on it.
_ON_BOUND = 0.05
# A tie that misses its formula by under this fraction of the parameter's scale is only rounded.
_TIE_TOLERANCE = 1e-9
# The correlation from which two parameters are said to act alike.
_ACT_ALIKE = 0.99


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

        Their error exceeds their tolerance, or they cannot be told from other parameters. The
        uncertain inputs that were not fitted do not count here.
        """
        too_wide = ~(self.estimate.fitted_std <= tolerances(self.estimate))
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


def tolerances(estimate: Estimate, relative: float = 1.0, absolute: float = 1.0) -> Floats:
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

    ``details`` holds their names and errors, which of them cannot be told apart, whether they
    rest largely on the values that the user gave, and any "source" of error that is the cause.
    """
    errors, alike = _errors_phrase(details["errors"]), details["alike"]
    if details["rests_on_start"]:
        return (
            f"The data cannot fix {errors}, so the result rests largely on what was stated, and is "
            "no new measurement of that. It takes more measurements than unknowns, and they must "
            "differ from one another. Add one, fix a value, or for one layer try find_thickness."
        )
    if source := details.get("source"):
        remedy = REMEDIES.get(source, "reduce that uncertainty")
        return (
            f"The data do not determine {errors}: an uncertain input, {source!r} in the budget, "
            f"has much the same effect. Do not quote such a value as measured. Fix a value, or "
            f"{remedy}."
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

    Their fitted error exceeds their tolerance, their total error exceeds that and the value too, or
    they cannot be told from other parameters. Each finding has their errors, and names the
    parameters that are strongly correlated with them, and any input that was not fitted and makes
    an error too large. If some values are constrained only by a prior that the user did not give,
    those alone are reported.
    """
    if fit.resting_on_start:
        yield Finding(0, {"errors": fit.resting_on_start, "alike": (), "rests_on_start": True})
        return
    estimate = fit.estimate
    # A total error rests on generous assumptions, so it counts only once it swamps the value.
    is_too_wide = estimate.total_std > np.maximum(tolerances(estimate), np.abs(estimate.values))
    rows = failing_rows((fit.is_undetermined | is_too_wide).any(axis=1))
    if not rows:
        return
    correlation = np.abs(estimate.budget.correlation())
    fitted, names = estimate.parameters.fitted, np.array(estimate.parameters.names)
    std = reported_std(estimate, estimate.total_std)
    by_source = {source: estimate.budget.only(source).std() for source in estimate.budget.sources}
    for row in rows:
        loose = fit.is_undetermined[row]
        alike = names[fitted][(correlation[row, loose][:, fitted] > _ACT_ALIKE).any(axis=0)]
        errors = fit.listed(std[row], loose | is_too_wide[row])
        details: dict[str, Any] = {"errors": errors, "alike": alike, "rests_on_start": False}
        if not loose.any():
            column = is_too_wide[row].argmax()
            details["source"] = max(by_source, key=lambda source: by_source[source][row, column])
        yield Finding(row, details)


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
    no_length = MISFIT_OF_ABSOLUTE_TOLERANCE * np.array(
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
            is_clipped[:, column] = beyond > _TIE_TOLERANCE * parameter.scale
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
