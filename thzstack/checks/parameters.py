"""Reasons to distrust a fit. Every study asks the same of its input and of its estimate."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, squared_magnitude
from thzstack.checks.crystal_checks import unstated_cuts
from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.checks.trace_checks import cut_off_pulses, misread_files
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import address_of, quantity_of, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.geometry.reflection import OFFSET, Reflection, is_offset_stated, stated_offset
from thzstack.instrument.instrument import ASSUMED_DELAY_STD
from thzstack.preparation.echo_readings import LEAST_LAG_STD
from thzstack.preparation.offset import contradiction, offset_note
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_objective import TraceObjective, passes_through
from thzstack.sample.crystal import Uniaxial
from thzstack.sample.dispersion import is_line_centre, line_width_name
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS, Layer
from thzstack.sample.materials import Tabulated, Unknown
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Parameter, Role, Source
from thzstack.traces.measurement import warnings_of
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import unwrap
from thzstack.uncertainty.catalogue import round_trips
from thzstack.uncertainty.estimate import Estimate
from thzstack.units import LIGHT_SPEED
from thzstack.warning import WarningText, passed_on

# Standard deviations by which a fit may leave a prior, or press on a bound, by chance.
_CHANCE = 4.0
# Drift, wedge and focus leave about this much of a real sample's effect unexplained by any model.
_TOLERATED_MISFIT = 0.03
# A smaller misfit still gets a warning if it alone takes this much of a parameter's tolerance.
_MISFIT_MATTERS = 0.1, 0.2  # of the share, and of the floor
# A trace holds a pulse if its χ² against nothing at all is this many times that of noise.
_PULSE_OVER_NOISE = 2.0
# A sample that reflects may return less than it should, but not this many times less.
_MOST_GAIN = 1.5
# A line is cut off if its ringing keeps over this share of its amplitude at the scan's end.
_STILL_RINGING = 0.05
_ON_BOUND = 0.05  # of its error: a value so near a bound has ended on it
_ACT_ALIKE = 0.99  # the correlation from which two parameters are named together
_EXPLAINED_LAG = 2.0  # standard deviations of an echo's lag that the counted errors cover


class Judged(NamedTuple):
    """``misfit`` is each row's rms residual in the band, as a share of its trace."""

    estimate: Estimate  # with the tied parameters
    misfit: Floats
    warnings: dict[int, list[WarningText]]


def of_inputs(experiments: Sequence[Experiment]) -> list[WarningText]:
    """The readers' warnings about the traces and the materials."""
    found: list[WarningText] = []
    for experiment in experiments:
        tables = [x for x in experiment.stacks.materials if isinstance(x, Tabulated)]
        found += [
            *warnings_of(experiment.observation.scan),
            *(text for x in tables for text in x.warnings),
        ]
        found += unstated_cuts(*experiment.stacks.both)
    return found


def of_traces(experiment: Experiment, pair: TracePair) -> Iterator[RowWarnings]:
    """Swapped, reversed, inverted and cut-off files, whatever the sample's own layers are."""
    same: dict[str, Any] = {x.name: x.index for at, x in experiment.layers() if at.in_reference}
    parts = [
        attrs.evolve(x, index=Unknown(same.get(x.name, experiment.stack.front)))
        if isinstance(x, Layer)
        and same.get(x.name) != x.index
        and not isinstance(x.index, Uniaxial)
        else x
        for x in experiment.stack
    ]
    band = (experiment.middle,) * 2
    stacks = StackPair.of(
        attrs.evolve(experiment.stack, layers=parts),
        experiment.stacks.geometry,
        experiment.reference,
        band,
    )
    intercept = functools.cache(lambda: unwrap(pair, experiment.middle, None).intercept)
    yield misread_files(pair, stacks, intercept, one_way=passes_through(experiment))
    yield from cut_off_pulses(pair)


def judged(
    specification: FitSpecification,
    objectives: Sequence[TraceObjective],
    estimate: Estimate,
    pair: TracePair | None = None,
) -> Judged:
    """The residual starts with those of ``objectives``; ``pair`` has the rows of a series."""
    estimate, of_echoes = _with_echo_lags(estimate)
    ends = np.cumsum([2 * x.spectrum.shape[1] for x in objectives], dtype=int)
    parts = zip(objectives, np.split(estimate.residual, ends, axis=1), strict=False)
    shares = np.array([_shares(*part) for part in parts]).reshape(-1, 3, len(estimate.values))
    misfit, of_effect, blank = shares.max(axis=0, initial=0)
    missed = _missed(estimate, *(x * beyond_noise(estimate.chi2) for x in (of_effect, misfit)))
    of_estimate = [
        missed,
        *of_echoes,
        *of_values(specification, estimate.with_tied(), quiet=missed),
    ]
    findings: list[RowWarnings] = []
    # Reading the traces again is costly in an image, and a row that fits cannot be misread.
    if pair is None or (estimate.inflation > 1).any() or any(of_estimate):
        for experiment in (x.model.experiment for x in objectives):
            prefix = f"{experiment.observation.name}: " * (len(specification.experiments) > 1)
            for found in of_traces(experiment, pair or experiment.pair):
                suspect = [
                    x
                    for x in found
                    if not pair or estimate.inflation[x] > 1 or any(x in y for y in of_estimate)
                ]
                findings.append({row: passed_on(prefix, found[row]) for row in suspect})
    warnings: dict[int, list[WarningText]] = {}
    for finding in [*findings, *of_estimate]:
        for row, text in finding.items():
            warnings.setdefault(row, []).append(text)
    silence = (
        "Nothing of the sample's trace is above the noise, so the fitted values mean nothing. "
        "Check the file and the window, or average more scans."
    )
    warnings |= {row: [x] for row, x in warn_rows(blank > 0, "no-signal", silence).items()}
    return Judged(estimate.with_tied(), misfit, warnings)


def beyond_noise(chi2: Floats) -> Floats:
    """The share of an rms residual that noise does not explain, given the reduced χ²."""
    return np.asarray(np.sqrt(1 - 1 / np.maximum(chi2, 1)))


def _shares(objective: TraceObjective, residual: Floats) -> tuple[Floats, Floats, Flags]:
    """The residual over the trace and over the sample's effect, and whether there is no trace."""
    frame, spectrum = objective.model.frame, objective.spectrum
    left = squared_magnitude(np.ascontiguousarray(residual).view(complex) / objective.weight).sum(
        axis=1
    )
    power = squared_magnitude(spectrum)
    # A thin film's effect is what it changes; a slab's is all that comes through.
    change = squared_magnitude(spectrum - frame.cut(objective.model.pulse * objective.passed))
    whole, effect = power.sum(axis=1) + 1e-300, change.sum(axis=1) + 1e-300
    blank = (power * objective.weight**2).sum(axis=1) < _PULSE_OVER_NOISE * objective.noise_limit
    return np.sqrt(left / whole), np.sqrt(left / np.minimum(whole, effect)), blank


def _allowed(estimate: Estimate, factors: tuple[float, float] = (1.0, 1.0)) -> Floats:
    """The error within which each free value counts as determined."""
    shares, floors = (
        np.transpose(
            [x.tolerance if x.role is Role.FREE else (0, np.inf) for x in estimate.parameters]
        )
        * np.array(factors)[:, None]
    )
    return np.asarray(np.maximum(shares * np.abs(estimate.values), floors))


def _missed(estimate: Estimate, of_effect: Floats, of_trace: Floats) -> RowWarnings:
    from_misfit = estimate.std(lambda source: source.name == "model")
    # A value that noise alone leaves loose is not the misfit's doing.
    matters = from_misfit > np.maximum(
        _allowed(estimate, _MISFIT_MATTERS), estimate.std(lambda x: x.name == "noise")
    )
    large = (estimate.inflation > 1) & (of_effect > _TOLERATED_MISFIT)

    def text(row: int) -> str:
        by = f"by {of_trace[row]:.1%} of the trace, beyond its noise"
        by = by if round(of_trace[row], 3) else "as a wrong index would"
        return (
            f"The model misses the measurement {by}. The total errors allow for that, unless the "
            "stack is wrong. Look at the plot; check the layers, their indices and ranges, the "
            "geometry and the traces' signs, or add a term."
        )

    return warn_rows(large | matters.any(axis=1), "model-misses", text)


def of_values(
    specification: FitSpecification, estimate: Estimate, quiet: RowWarnings
) -> Iterator[RowWarnings]:
    """A poor fit determines nothing well, so the ``quiet`` rows get no such warning."""
    items, values, std = estimate.parameters.items, estimate.values, estimate.fitted_std
    is_free, rows = np.array([x.role is Role.FREE for x in items]), np.arange(len(values))
    what = "thicknesses" if all(varies(x, THICKNESS) for x in specification.asked) else "values"
    yield warn_rows(
        np.isin(rows, list(estimate.rivals)),
        "rival-minima",
        lambda row: (
            f"Other {what} fit about as well: "
            f"{_listed(items, estimate.rivals[row][0], is_free, '= ')}. Rule them out with bounds, "
            "or fix a value that you know."
        ),
    )
    loose = ~(std <= _allowed(estimate)) | estimate.collinear & is_free
    loose[list(quiet)] = False
    yield warn_rows(
        loose.any(axis=1),
        "parameter-undetermined",
        lambda row: _undetermined(estimate, row, loose[row]),
    )
    low, high = (estimate.parameters.column(x) for x in ("low", "high"))
    # No layer or no loss at all is an answer like any other, unless the data ask for less still.
    nothing = np.array([_MISFIT_MATTERS[1] * x.tolerance[1] * (x.unit == "um") for x in items])
    less = np.where(low <= nothing, np.maximum(_CHANCE * std, nothing), 0)
    stopped = (values - low <= _ON_BOUND * std) & (values + estimate.beyond < low - less)
    stopped |= (high - values <= _ON_BOUND * std) & (values + estimate.beyond > high)
    stopped &= is_free & ~loose
    yield warn_rows(
        np.asarray(stopped.any(axis=1)),
        "parameter-on-bound",
        lambda row: (
            f"The fit ended on a bound, at {_listed(items, values[row], stopped[row], '= ')}, and "
            "would go on, so the errors do not hold. Widen the bound, fix the value there, or "
            "check the model."
        ),
    )
    text = "The fit did not converge. Give closer starting values, or fix a parameter."
    yield warn_rows(~estimate.settled, "not-converged", text)
    yield from _contradicted_priors(specification, estimate)
    yield from _of_lines_and_echoes(specification, estimate)


def _listed(items: Sequence[Parameter], numbers: Floats, chosen: Flags, sign: str) -> str:
    return ", ".join(
        f"{items[x].name} {sign}{numbers[x]:.4g} {items[x].unit}".strip()
        for x in np.flatnonzero(chosen).tolist()
    )


def _undetermined(estimate: Estimate, row: int, loose: Flags) -> str:
    items = estimate.parameters.items
    fitted = np.array([x.role in (Role.FREE, Role.NUISANCE) for x in items])
    alike = fitted & (np.abs(estimate.correlation()[row, loose]) > _ACT_ALIKE).any(axis=0)
    names = np.array(estimate.parameters.names)
    why = f" They cannot separate {' and '.join(names[alike])}." if alike.sum() > 1 else ""
    return (
        f"The data do not determine {', '.join(names[loose])}: the errors are "
        f"{_listed(items, estimate.fitted_std[row], loose, '± ')}.{why} Fix a value or give it a "
        "prior, drop a term, merge like layers, or record a wider band or a longer scan."
    )


def offset_of(experiment: Experiment, estimate: Estimate) -> tuple[Floats, Floats]:
    """Of a reflection whose delay was fitted as a drift: each row's offset in um, and its error."""
    geometry, delay = experiment.observation.geometry, experiment.address(DELAY)
    assert isinstance(geometry, Reflection)
    shares = (
        np.array([x.moves.get(delay, 0.0) for x in estimate.parameters]) / experiment.delay_per_um
    )
    variance = np.abs(estimate.covariance() @ shares @ shares)
    return stated_offset(geometry) + estimate.values @ shares, np.sqrt(variance)


def found_offsets(specification: FitSpecification, estimate: Estimate) -> Iterator[str]:
    """A note for each reflection that states no offset, and plainly shows one."""
    for experiment in specification.experiments:
        geometry, name = experiment.observation.geometry, experiment.observation.name
        is_asked = {experiment.address(OFFSET), experiment.address(DELAY)} & specification.targets
        if isinstance(geometry, Reflection) and not (is_offset_stated(geometry) or is_asked):
            (offset,), (std,) = offset_of(experiment, estimate)
            if abs(offset) > _CHANCE * np.hypot(std, ASSUMED_DELAY_STD / experiment.delay_per_um):
                yield f"{name}: ".lstrip(": ") + offset_note(offset, std)


def _contradicted_priors(
    specification: FitSpecification, estimate: Estimate
) -> Iterator[RowWarnings]:
    far = np.abs(estimate.pulls) > _CHANCE
    for place in np.flatnonzero(far.any(axis=0)).tolist():
        item, found, rows = (
            estimate.parameters.items[place],
            estimate.values[:, place],
            far[:, place],
        )
        kind, experiment = (
            quantity_of(item),
            specification.experiments[address_of(item).position.observation],
        )
        # A sample that reflects need not lie in the reference's plane, nor quite along it.
        geometry, is_drift = experiment.observation.geometry, item.role is Role.NUISANCE
        if is_drift and kind == GAIN and not passes_through(experiment):
            rows = rows & (np.abs(np.log(np.abs(1 + found) + 1e-9)) > np.log(_MOST_GAIN))
        elif is_drift and kind == DELAY and not passes_through(experiment):
            if isinstance(geometry, Reflection) and is_offset_stated(geometry):
                offset, std = offset_of(experiment, estimate)
                yield {x: contradiction(offset[x], std[x]) for x in np.flatnonzero(rows).tolist()}
            continue
        code = {
            THICKNESS: "stated-thickness-off",
            DELAY: "drift-needed",
            GAIN: "drift-needed",
        }

        def text(row: int, item: Parameter = item, found: Floats = found) -> str:
            off, std = (f"{x:.3g} {item.unit}".strip() for x in (found[row] - item.value, item.std))
            return (
                f"The fit needs {item.name} to be {off} off what is stated or assumed, far beyond "
                f"its uncertainty of {std}. A wrong index or a missing layer does that too, and "
                "moves the other values. Check the stack, or state a larger uncertainty."
            )

        yield warn_rows(
            rows & (kind not in (ECHO_SIZE, ECHO_LAG)), code.get(kind, "prior-contradicted"), text
        )


def _of_lines_and_echoes(
    specification: FitSpecification, estimate: Estimate
) -> Iterator[RowWarnings]:
    named = dict(zip(estimate.parameters.names, estimate.values.T, strict=True))
    free, band = specification.asked.names, specification.settings.band
    materials = {
        t.position.whole_medium
        for x in specification.asked
        for t in x.moves
        if t.quantity.component is Component.MATERIAL
    }
    for item in (x for x in estimate.parameters if x.role is Role.FREE and x.name in free):
        target = next(iter(item.moves))
        experiment = specification.experiments[target.position.observation]
        recorded = experiment.time_for_echoes
        if is_line_centre(target.quantity) and band:
            centre, width = (
                named[item.name],
                item.name.replace(target.quantity.name, line_width_name(target.quantity)),
            )
            outside = (centre < band[0]) | (centre > band[1])
            yield warn_rows(outside, "line-outside-band", _worded(_OUTSIDE, item.name, centre))
            rings = (
                ~outside
                & (width in free)
                & (np.exp(-np.pi * named.get(width, 0) * recorded) > _STILL_RINGING)
            )
            yield warn_rows(rings, "line-still-rings", _worded(_RINGS, width, centre, recorded))
        elif target.quantity == THICKNESS and target.position in materials and item.std == np.inf:
            experiments = specification.at(estimate.parameters, estimate.values[0])
            echoes = [
                round_trips(x)[t.position] < x.time_for_echoes or not passes_through(x)
                for t in item.moves
                if not t.position.in_reference
                for x in [experiments[t.position.observation]]
            ]
            yield warn_rows(
                np.full(len(estimate.values), not any(echoes)),
                "thickness-without-echo",
                _NO_ECHO.format(item.name.rpartition(".")[0]),
            )


_OUTSIDE = (
    "{0} = {1:.4g} THz lies outside the band, where only the line's tail is seen. Do not take it "
    "for a measured line; widen the band to measure it."
)
_RINGS = (
    "The line at {1:.4g} THz still rings when the scan ends, so {0} may be off, and its strength "
    "too. Record more than the {2:.3g} ps that follow the pulse."
)
_NO_ECHO = (
    "The scan holds no echo of layer {0!r}, so its thickness rests on the pulse's size alone. "
    "Record a longer scan, or measure it with a gauge."
)


def _worded(text: str, name: str, values: Floats, *rest: float) -> Callable[[int], str]:
    return lambda row: text.format(name, values[row], *rest)


def _with_echo_lags(estimate: Estimate) -> tuple[Estimate, list[RowWarnings]]:
    """A matched echo's lag beyond the counted errors may be due to a wrong thickness."""
    items, found = estimate.parameters.items, []
    for lag in (i for i, x in enumerate(items) if varies(x, ECHO_LAG)):
        layer, value, std = items[lag + 1], estimate.values[:, lag], estimate.std()[:, lag]
        per_um = np.maximum(-estimate.response[:, lag, lag + 1], 1 / LIGHT_SPEED)
        extra = np.sqrt(np.maximum(value**2 - (_EXPLAINED_LAG * std) ** 2, 0)) / per_um
        estimate = estimate.adding(
            Source("echo", False), estimate.response[..., lag + 1] * extra[:, None]
        )

        def text(
            row: int, layer: Parameter = layer, value: Floats = value, per_um: Floats = per_um
        ) -> str:
            return (
                f"The echo of {layer.name} is {1e3 * abs(value[row]):.0f} fs "
                f"{'late' if value[row] > 0 else 'early'}, as if that were "
                f"{value[row] / per_um[row]:+.3g} um off. The echo was matched, and the total "
                "errors allow for it. Check the thickness, or let it vary."
            )

        found.append(
            warn_rows(np.abs(value) > _CHANCE * np.hypot(std, LEAST_LAG_STD), "echo-mismatch", text)
        )
    return estimate, found


def recoded(warnings: Sequence[WarningText], codes: Mapping[str, str]) -> list[WarningText]:
    """With the codes under which a study has always given them."""
    return [WarningText(text, codes.get(text.code, text.code), text.details) for text in warnings]
