"""An instrument's beam from a known sample, and its drift from repeated scans.

The beam delays the pulse and hastens its echoes. A drift moves the pulse alone, and a thickness
delays both, so those are fitted beside it, each under its prior.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.checks.calibration import FittedBeam
from thzstack.checks.registry import warnings_about
from thzstack.errors import InputError, expect, located
from thzstack.experiment.changes import varies
from thzstack.experiment.experiment import (
    Experiment,
    experiments_of,
    named_observations,
    observation_of,
)
from thzstack.experiment.instrument_parameters import DELAY, GAIN, SPREAD
from thzstack.experiment.settings import Settings
from thzstack.geometry import traits
from thzstack.geometry.base import Geometry
from thzstack.instrument.instrument import (
    ASSUMED_DELAY_STD,
    ASSUMED_GAIN_STD,
    ASSUMED_SPREAD_STD,
    MAX_CONVERGENCE,
    Instrument,
    convergence_of,
)
from thzstack.regression.single import FinishedFit, fit_traces
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_fit import TraceFit
from thzstack.sample.layer import THICKNESS, Layer
from thzstack.sample.multilayer import has_unknown, slabs_of
from thzstack.sample.stack import Stack
from thzstack.solvers.declarations import Component
from thzstack.solvers.objective import total
from thzstack.solvers.parameters import Parameter, Parameters, Role
from thzstack.solvers.progress import shows_progress
from thzstack.traces.measurement import Measurement
from thzstack.traces.repeats import delays_and_gains
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.catalogue import with_uncertainties
from thzstack.warning import WarningText, announce, distinct

# From this many measurements on, the scatter of their fitted delays and gains is the drift. Two
# would give it one degree of freedom.
_MIN_PAIRS = 3
# The largest mean sin² that a fit may reach, which is that of nearly 30 degrees.
_MAX_SPREAD = 0.24
# In um: a micrometer's uncertainty, for a layer that states none. Were the thickness taken as
# exact, half a um would pass for five degrees.
_GAUGE_STD = 2.0
# For a thin layer, that uncertainty is at most this fraction of the thickness.
_GAUGE_FRACTION = 0.05
# The relative error of the part in the spread's square, which an evenly filled aperture lacks.
_PROFILE_STD = 2 / 3
_BEAM_NAME = "the beam"
# The warnings of a fit that "calibration-misfit" and "calibration-vague" stand in for.
_REPLACED_CODES = (
    "stated-thickness-off",
    "drift-needed",
    "prior-contradicted",
    "model-misses",
    "not-converged",
    "rival-minima",
)


class _BeamFit(NamedTuple):
    """The fitted beam, each sample scan's delay in ps and its gain, and the fit's warnings."""

    beam: FittedBeam
    delays: Floats
    gains: Floats
    warnings: list[WarningText]


@shows_progress
def calibrate(
    scan: Measurement | Sequence[Measurement] | Sequence[Trace],
    stack: Stack | None = None,
    band: Sequence[float] | None = None,
    *,
    references: Sequence[Trace] = (),
    geometry: Geometry | None = None,
) -> Instrument:
    """Find a spectrometer's convergence and drift.

    Parameters
    ----------
    scan
        A measurement of a known sample against the empty beam or a mirror, or a list of them.
        For the drift alone, a list of scans of the empty beam will do.
    stack
        That sample, with every index given. A wafer of high-resistivity silicon is best. Give its
        ``thickness_std``, or 2 um is assumed, and record its echo. Without a stack, only the drift
        is found.
    band
        The lowest and highest frequency in THz; by default, where both spectra are above the noise.
    references
        More scans of the empty beam, as far apart in time as a reference and its sample are.
    geometry
        By default :class:`Transmission` at normal incidence. For a :class:`Reflection`, state the
        mirror. Its offset is fitted, unless that is stated.

    Returns
    -------
    Instrument
        What the scans do not tell is left out, and so stays assumed.

    Warns
    -----
    ThzstackWarning
        If the sample does not fit its description, or says little of the beam.

    Examples
    --------
    >>> import thzstack as ts
    >>> wafer = ts.Stack([ts.Layer("wafer", 520, 3.4175)])
    >>> round(ts.calibrate(ts.simulate(wafer, noise=1e-5), wafer).convergence)
    0
    """
    scans, empty_beam = _measurements_and_traces(scan, references)
    all_references = [*(measurement.reference for measurement in scans), *empty_beam]
    samples = [[measurement.sample] for measurement in scans]
    delay_std, gain_std = _drift_from_repeats([all_references, *samples])
    if stack is None:
        if delay_std is None:
            raise InputError(
                "There is nothing to calibrate from. Give the known sample's stack for the beam, "
                "or repeats or several references for the drift."
            )
        return Instrument(delay_std=delay_std, gain_std=gain_std)
    _check_known(stack, scans)
    # Slow drift may exceed what repeats show, so the fit allows at least the usual.
    allowed_drift = Instrument(
        delay_std=max(delay_std or 0, ASSUMED_DELAY_STD),
        gain_std=max(gain_std or 0, ASSUMED_GAIN_STD),
    )
    settings = Settings(band=band, geometry=geometry, instrument=allowed_drift)
    beam, delays, gains, warnings = _fit_beam(scans, stack, settings)
    if len(scans) >= _MIN_PAIRS and not _fits_offsets(settings.geometry):
        delay_std, gain_std = float(delays.std(ddof=1)), float(gains.std(ddof=1))
    announce(distinct([*warnings, *warnings_about(beam)]))
    angle = convergence_of(beam.spread)
    upper_angle = convergence_of(max(beam.spread, 0) + beam.spread_std)
    cause = warnings[0] if warnings else "Check the sample's thickness and index."
    with located(f"{cause} The calibration is out of range"):
        return Instrument(
            delay_std=delay_std,
            gain_std=gain_std,
            convergence=angle,
            convergence_std=min(upper_angle - angle, MAX_CONVERGENCE),
        )


def _measurements_and_traces(
    scan: object, references: object
) -> tuple[list[Measurement], list[Trace]]:
    """Sort the inputs of a calibration into measurements and traces of the empty beam.

    ``scan`` is one or several Measurements or Traces, and ``references`` is one or several Traces.
    Anything else is refused.
    """
    items = list(scan) if isinstance(scan, Iterable) else [scan]
    traces = list(references) if isinstance(references, Iterable) else [references]
    for item in items:
        if isinstance(item, Spectrum):
            raise InputError(
                "calibrate takes no Spectrum, since it needs the traces. State what you know of a "
                'swept source in an Instrument, or free "convergence" in fit_model.'
            )
        expect(item, Trace if isinstance(item, Trace) else Measurement, "The scan")
    for trace in traces:
        expect(trace, Trace, "Each of the references")
    measurements = [item for item in items if isinstance(item, Measurement)]
    return measurements, [item for item in (*items, *traces) if isinstance(item, Trace)]


def _check_known(stack: Stack, scans: Sequence[Measurement]) -> None:
    """Refuse a sample that is not wholly known, or of which there is no measurement."""
    expect(stack, Stack, "stack")
    if has_unknown(stack) or not slabs_of(stack):
        raise InputError(
            "A calibration needs a sample that is wholly known. Give each layer its thickness and "
            "its index, such as 3.4175 for high-resistivity silicon."
        )
    if not scans:
        raise InputError("The beam is found from a sample. Give a Measurement, or no stack.")


def _drift_from_repeats(groups: Sequence[Sequence[Trace]]) -> tuple[float | None, float | None]:
    """Return the standard deviations of the delay in ps and of the gain, between two single scans.

    They are pooled from the scatter within each group of scans of the same thing, and are None if
    nothing was scanned twice.
    """
    sums_of_squares, degrees_of_freedom = np.zeros(2), 0
    for group in groups:
        # One reference may serve several samples.
        traces = [trace for number, trace in enumerate(group) if trace not in group[:number]]
        if not traces:
            continue
        mean = Trace.mean(traces)
        if mean.repeats is None:
            continue
        fields = mean.repeats - np.median(mean.repeats, axis=1, keepdims=True)
        delays, gains, _ = delays_and_gains(mean.time, fields)
        sums_of_squares += len(fields) * np.var([delays, gains], axis=1)
        degrees_of_freedom += len(fields) - 1
    if not degrees_of_freedom:
        return None, None
    delay_std, gain_std = np.sqrt(2 * sums_of_squares / degrees_of_freedom)
    with located("These scans differ too much to be of one pulse"):
        Instrument(delay_std=delay_std, gain_std=gain_std)
    return float(delay_std), float(gain_std)


def _fits_offsets(geometry: Geometry) -> bool:
    """True if the sample's offset from the reference mirror is fitted for each scan.

    That is so in a reflection geometry for which the user gave no offset. A timing drift in that
    scan then cannot be told from the fitted offset.
    """
    return traits.is_reflection(geometry) and not traits.states_offset(geometry)


def _with_gauge_errors(stack: Stack) -> Stack:
    """Return the stack with a micrometer's uncertainty for each thickness that states none."""
    parts = [
        attrs.evolve(part, thickness_std=min(_GAUGE_STD, _GAUGE_FRACTION * part.thickness))
        if isinstance(part, Layer) and not part.thickness_std
        else part
        for part in stack
    ]
    return attrs.evolve(stack, layers=parts)


def _beam_parameter(experiments: Sequence[Experiment]) -> Parameter:
    """Return one free parameter for the beam's convergence in all these measurements.

    It is the mean sin² of the rays' angles. Unlike an angle, that can go below zero, as noise may
    require. It has bounds only if the beam is modelled as a sum of plane waves.
    """
    moves = {experiment.address(SPREAD): 1.0 for experiment in experiments}
    beam = Parameter(_BEAM_NAME, moves, span=1.0, tolerance=(0, 1))
    if experiments[0].stacks.sums_plane_waves:
        return attrs.evolve(beam, value=ASSUMED_SPREAD_STD, low=0.0, high=_MAX_SPREAD)
    return beam


def _fit_beam(scans: Sequence[Measurement], stack: Stack, settings: Settings) -> _BeamFit:
    """Fit the beam's convergence to measurements of a stack of known materials.

    Thicknesses, drifts and the other uncertain inputs are fitted with it, under their priors.
    Returns the mean sin² of the rays' angles with its error, each scan's delay in ps and gain, and
    the fit's warnings. The result also holds the most standard deviations by which the fit moved a
    thickness, an index or the mean delay.
    """
    gauged = _with_gauge_errors(stack)
    observations = named_observations(observation_of(scan, gauged, settings) for scan in scans)
    experiments = experiments_of(observations)
    offsets = [f"{observation.name}.offset" for observation in observations]
    specification = FitSpecification.of(
        experiments,
        offsets if _fits_offsets(settings.geometry) else None,
        Settings(band=settings.band, fitter="newton"),
    )
    nuisances = [
        attrs.evolve(parameter, role=Role.NUISANCE)
        for parameter in with_uncertainties(specification, suspects=False)
        if not varies(parameter, SPREAD)
    ]
    parameters = Parameters([*nuisances, _beam_parameter(experiments)])
    fit = fit_traces(TraceFit.of(specification, parameters))

    estimate, column = fit.estimate, parameters.names.index(_BEAM_NAME)
    spread = float(estimate.values[0, column])
    # The coupling is paraxial, so it leaves out terms in the spread's square.
    spread_std = math.hypot(estimate.total_std[0, column], _profile_error(fit, column), spread**2)
    changes, unchanged = estimate.parameters.changes(estimate.values), np.zeros(1)
    delays = np.ravel([changes.get(each.address(DELAY), unchanged) for each in experiments])
    gains = np.ravel([changes.get(each.address(GAIN), unchanged) for each in experiments])
    is_stated = [varies(each, THICKNESS, Component.NAMED_MATERIAL) for each in estimate.parameters]
    delay_pull = delays.mean() / (settings.instrument.delay_std or 1)
    largest_pull = float(np.abs([*estimate.pulls[0, is_stated], delay_pull]).max())
    warnings = [warning for warning in fit.warnings if warning.code not in _REPLACED_CODES]
    return _BeamFit(FittedBeam(spread, spread_std, largest_pull), delays, gains, warnings)


def _profile_error(fit: FinishedFit, column: int) -> float:
    """Return the error in a beam's fitted convergence that its unknown profile causes.

    The convergence is the mean sin² of the rays' angles, and ``column`` is its index among the
    fit's parameters. The fit distinguishes it from a change of thickness by the part of the
    response that is quadratic in it, and that part depends on the beam's profile.
    """
    estimate = fit.estimate
    values = estimate.values.repeat(3, axis=0)
    values[:, column] *= 0, 0.5, 1
    data = np.hstack([objective.spectrum * objective.weight for objective in fit.objectives])
    residuals = total([*fit.objectives]).residuals(values, np.zeros(3, int))
    no_beam, half_beam, whole_beam = residuals.view(complex) + data
    squared_part = 2 * whole_beam * np.log(no_beam * whole_beam / half_beam**2)
    return float(-_PROFILE_STD * estimate.shift_by(squared_part.view(float)[None])[0, column])
