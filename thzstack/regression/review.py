"""Hands a finished fit to the registry of checks, and measures what it leaves of each trace."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, squared_magnitude
from thzstack.checks.parameters import FittedValues
from thzstack.checks.priors import apparent_offset
from thzstack.checks.registry import run_checks, warnings_about, warnings_by_row
from thzstack.checks.residuals import TOLERATED_MISFIT, EmptyBeamTaken, FitResidual
from thzstack.checks.subjects import StatedStacks, SweptRatio, Traces
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import changed_stacks, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY
from thzstack.geometry import traits
from thzstack.geometry.reflection import OFFSET
from thzstack.instrument.drift import Drift
from thzstack.instrument.instrument import ASSUMED_DELAY_STD
from thzstack.inversion.assessment import reader_warnings
from thzstack.preparation.offset import offset_note
from thzstack.regression.freed_drift import with_drift_freed
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_objective import TraceObjective, passes_through
from thzstack.sample.crystal import Uniaxial
from thzstack.sample.layer import THICKNESS, Layer
from thzstack.sample.materials import Unknown
from thzstack.sample.multilayer import slabs_of
from thzstack.significance import STRONG
from thzstack.traces.phase import unwrap
from thzstack.traces.sweep import Pair, Sweep
from thzstack.uncertainty.catalogue import Inputs
from thzstack.uncertainty.echo_lags import with_lag_errors
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.propagation import arrival_std
from thzstack.warning import WarningText, passed_on

# A trace holds a pulse if its χ² against nothing at all is this many times that of noise.
_PULSE_OVER_NOISE = 2.0


class ReviewedFit(NamedTuple):
    """An estimate with its tied parameters, and each row's warnings.

    ``misfit`` is each row's rms residual in the band, as a fraction of its trace.
    """

    estimate: Estimate
    misfit: Floats
    warnings: dict[int, list[WarningText]]


class _ResidualSize(NamedTuple):
    """Each row's rms residual over its trace and over its sample's effect, and if it is noise."""

    of_trace: Floats
    of_effect: Floats
    is_noise: Flags


def review_fit(
    specification: FitSpecification,
    objectives: Sequence[TraceObjective],
    estimate: Estimate,
    pair: Pair | None = None,
) -> ReviewedFit:
    """Run all checks on a finished fit of parameters, and on the traces that it used.

    Returns the estimate with its errors completed, each trace's relative rms residual, and the
    warnings for each trace. The residual in ``estimate`` must begin with the residuals of
    ``objectives``, in their order. ``pair`` has the traces of a series, or is None to use each
    measurement's own.
    """
    estimate, lags = with_lag_errors(estimate, specification.experiments)
    sizes = _residual_sizes(objectives, estimate)
    excess = beyond_noise(estimate.chi2)
    residual = FitResidual(
        estimate, sizes.of_trace * excess, sizes.of_effect * excess, sizes.is_noise, lags
    )
    values = fitted_values(specification, estimate.with_tied())
    empty_beams = _empty_beams_taken(objectives, residual, pair)
    freed_drift = with_drift_freed(objectives, estimate)
    warnings = warnings_by_row(run_checks(residual, values, freed_drift, *empty_beams))

    # Reading the traces again is costly in an image, and a row that fits cannot be misread.
    is_doubtful = (estimate.inflation > 1) | (pair is None)
    is_doubtful[list(warnings)] = True
    is_doubtful &= ~sizes.is_noise
    for objective in reversed(objectives) if is_doubtful.any() else ():
        experiment = objective.model.experiment
        of_traces = warnings_by_row(
            run_checks(_traces_of(experiment, pair or experiment.pair, estimate))
        )
        for row, causes in of_traces.items():
            if is_doubtful[row]:
                if len(specification.experiments) > 1:
                    name = experiment.observation.name
                    causes = [passed_on(f"{name}: ", one, observation=name) for one in causes]
                warnings[row] = [*causes, *warnings.get(row, [])]
    return ReviewedFit(values.estimate, sizes.of_trace, warnings)


def _empty_beams_taken(
    objectives: Sequence[TraceObjective], residual: FitResidual, pair: Pair | None
) -> Iterator[EmptyBeamTaken]:
    """Yield the delays of each suspect transmission whose reference was assumed empty.

    Each item has the measured delays, the delay that each layer should add, and a mask of the
    suspect traces. A trace is suspect if the fit misses it, or moves a parameter far from its
    prior. It is also suspect if the fit shrinks one of several layers to almost nothing, as it
    would a substrate that is in both scans. ``pair`` has the traces of a series, or is None to use
    each measurement's own.
    """
    estimate = residual.estimate
    is_pulled = (np.abs(estimate.pulls) > STRONG).any(axis=1)
    is_poor = (estimate.inflation > 1) & (residual.of_effect > TOLERATED_MISFIT)
    thinnest = [
        item.searched[0] if item.searched and varies(item, THICKNESS) else -np.inf
        for item in estimate.parameters
    ]
    has_lost_layer = (estimate.values < thinnest).any(axis=1)
    for objective in objectives:
        experiment, layers = objective.model.experiment, slabs_of(objective.model.experiment.stack)
        is_default = experiment.observation.reference is None and not slabs_of(experiment.reference)
        is_contradicted = is_pulled | is_poor | (has_lost_layer & (len(layers) > 1))
        is_timed = objective.model.one_way and objective.model.frame.has_phase
        if not (is_default and is_timed and is_contradicted.any()):
            continue
        stacks = attrs.evolve(experiment.stacks, band=objective.model.band)
        of_front, *of_layers, _ = stacks.group_indices[0]
        delays: dict[str, float] = {}
        for layer, index in zip(layers, of_layers, strict=True):
            delay = stacks.transit(layer.thickness, index) - stacks.transit(
                layer.thickness, of_front
            )
            delays[layer.name] = delays.get(layer.name, 0.0) + float(delay[0])
        yield EmptyBeamTaken((pair or experiment.pair).delay, delays, is_contradicted)


def fitted_values(specification: FitSpecification, estimate: Estimate) -> FittedValues:
    """Return an estimate bundled with its experiments and band, as input for the checks."""
    experiments, band = specification.experiments, specification.settings.band
    return FittedValues(estimate, experiments, specification.asked, band, passes_through)


def beyond_noise(chi2: Floats) -> Floats:
    """Return the fraction of an rms residual that noise does not explain, given the reduced χ²."""
    return np.asarray(np.sqrt(1 - 1 / np.maximum(chi2, 1)))


def _residual_sizes(objectives: Sequence[TraceObjective], estimate: Estimate) -> _ResidualSize:
    """Return each trace's relative rms residual, and mark traces that are only noise.

    The residual is given as a fraction of the sample's trace, and as a fraction of the sample's
    effect. That effect is the difference between the sample's and the reference's trace, or the
    sample's trace if that is smaller. If several measurements are fitted together, the largest
    fraction counts.
    """
    of_trace, of_effect = np.zeros((2, len(estimate.values)))
    is_noise = np.zeros(len(estimate.values), bool)
    ends = np.cumsum([2 * objective.spectrum.shape[1] for objective in objectives], dtype=int)
    residuals = np.split(estimate.residual, ends, axis=1)
    for objective, whitened in zip(objectives, residuals, strict=False):
        model, spectrum = objective.model, objective.spectrum
        residual = np.ascontiguousarray(whitened).view(complex) / objective.weight
        # A thin film's effect is what it changes; a slab's is all that comes through.
        change = spectrum - model.frame.cut(model.pulse * objective.passed)
        left, whole, changed = (
            squared_magnitude(part).sum(axis=1) + 1e-300 for part in (residual, spectrum, change)
        )
        of_trace = np.maximum(of_trace, np.sqrt(left / whole))
        of_effect = np.maximum(of_effect, np.sqrt(left / np.minimum(whole, changed)))
        chi2_against_nothing = squared_magnitude(spectrum * objective.weight).sum(axis=1)
        is_noise |= chi2_against_nothing < _PULSE_OVER_NOISE * objective.noise_limit
    return _ResidualSize(of_trace, of_effect, is_noise)


def _traces_of(experiment: Experiment, pair: Pair, estimate: Estimate) -> Traces | SweptRatio:
    """Bundle a fit's traces and stacks as input for the checks for a misread file.

    The layers that only the sample holds are marked as unknown. The checks for swapped,
    time-reversed or inverted traces then do not depend on what those layers are made of. The
    fit's ``estimate`` says whether its model meets a spectrum.
    """
    stack, middle = experiment.stack, experiment.middle
    in_reference = {
        layer.name: layer.index for position, layer in experiment.layers() if position.in_reference
    }
    parts = [
        attrs.evolve(part, index=Unknown(in_reference.get(part.name, stack.front)))  # type: ignore[arg-type]
        if isinstance(part, Layer)
        and in_reference.get(part.name) != part.index
        and not isinstance(part.index, Uniaxial)
        else part
        for part in stack
    ]
    sample, geometry = attrs.evolve(stack, layers=parts), experiment.stacks.geometry
    if not traits.is_plain(geometry):  # a fitted field, such as a gap, may set the pulse's delay
        changes = experiment.select(estimate.parameters.changes(estimate.values[:1]))
        of_fields = {key: size for key, size in changes.items() if key.quantity != OFFSET}
        geometry = changed_stacks(experiment.stacks, of_fields).geometry
    stacks = StackPair.of(sample, geometry, experiment.reference, (middle, middle))
    inputs = Inputs(0, stacks, pair, experiment.observation.instrument, Drift())
    if isinstance(pair, Sweep):
        against_sign = np.inf if estimate.inflation[0] > 1 else -np.inf
        return SweptRatio(pair, stacks, functools.partial(arrival_std, inputs), against_sign)
    return Traces(
        pair,
        stacks,
        passes_through(experiment),
        phase_intercept=lambda: unwrap(pair, middle, None).intercept,
        arrival_std=functools.partial(arrival_std, inputs),
    )


def input_warnings(experiments: Sequence[Experiment]) -> list[WarningText]:
    """Return the warnings about the files and the stacks of some measurements, before any fit."""
    warnings: list[WarningText] = []
    for experiment in experiments:
        warnings += reader_warnings(experiment.observation.scan, experiment.stacks)
        warnings += warnings_about(StatedStacks(*experiment.stacks.both))
    return warnings


def offset_notes(specification: FitSpecification, estimate: Estimate) -> Iterator[str]:
    """Yield a note for each reflection whose sample is displaced from the mirror.

    The displacement of the sample's face from the reference mirror's is reported if it is well
    beyond its error and a usual drift. There is no note if the user gave that displacement, or
    asked for it or the delay to be fitted.
    """
    for experiment in specification.experiments:
        geometry, name = experiment.observation.geometry, experiment.observation.name
        is_asked = {experiment.address(OFFSET), experiment.address(DELAY)} & specification.targets
        if traits.leaves_offset_open(geometry) and not is_asked:
            (offset,), (std,) = apparent_offset(experiment, estimate)
            if abs(offset) > STRONG * np.hypot(std, ASSUMED_DELAY_STD / experiment.delay_per_um):
                yield (f"{name}: " if name else "") + offset_note(offset, std)
