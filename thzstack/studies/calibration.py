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
from thzstack.errors import InputError, expect, located
from thzstack.experiment.changes import varies
from thzstack.experiment.experiment import experiments_of, named_observations, observation_of
from thzstack.experiment.instrument_parameters import DELAY, GAIN, SPREAD
from thzstack.experiment.settings import Settings
from thzstack.geometry.base import Geometry
from thzstack.geometry.reflection import Reflection, is_offset_stated
from thzstack.instrument.instrument import (
    ASSUMED_DELAY_STD,
    ASSUMED_GAIN_STD,
    ASSUMED_SPREAD_STD,
    Instrument,
    convergence_of,
)
from thzstack.regression.single import fit_study
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_fit import TraceFit
from thzstack.sample.layer import THICKNESS, Layer
from thzstack.sample.multilayer import has_unknown, slabs_of
from thzstack.sample.stack import Stack
from thzstack.solvers.declarations import Component
from thzstack.solvers.objective import total
from thzstack.solvers.parameters import Parameter, Parameters, Role
from thzstack.traces.measurement import Measurement
from thzstack.traces.repeats import delays_and_gains
from thzstack.traces.trace import Trace
from thzstack.uncertainty.catalogue import with_uncertainties
from thzstack.warning import WarningText, announce, distinct

_LEAST_PAIRS = 3  # from which their own scatter is the drift
_NO_BEAM = 1e-3  # a mean sin² of 2 degrees, which is as good as none
_WIDEST_BEAM = 0.24  # a mean sin² of nearly 30 degrees
_LARGEST_PULL = 3.0  # standard deviations by which the fit may need a drift or another thickness
# In um, and as a share of a thin layer: a micrometer's uncertainty, for a layer that states none.
# Were the thickness taken as exact, half a um would pass for five degrees.
_GAUGE_STD, _GAUGE_SHARE = 2.0, 0.05
_PROFILE_STD = 2 / 3  # of the part in the spread's square, which an evenly filled aperture lacks
# The calibration has its own words for these.
_SAID_OTHERWISE = (
    "stated-thickness-off",
    "drift-needed",
    "prior-contradicted",
    "model-misses",
    "not-converged",
    "rival-minima",
)


class _Beam(NamedTuple):
    spread: float  # the mean sin²
    spread_std: float
    delays: Floats  # of each sample scan, in ps
    gains: Floats
    pull: float  # the standard deviations by which the mean delay, a thickness or an index is off
    warnings: list[WarningText]
    is_moved: bool  # whether each scan has an offset of its own, which hides its drift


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
        The lowest and highest frequency in THz; by default, where both spectra are clear of noise.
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
    scans, empty = _sorted_out(scan, references)
    groups = [[*(x.reference for x in scans), *empty], *([x.sample] for x in scans)]
    delay_std, gain_std = _drift(groups)
    if stack is None:
        if delay_std is None:
            raise InputError(
                "There is nothing to calibrate from. Give the known sample's stack for the beam, "
                "or repeats or several references for the drift."
            )
        return Instrument(delay_std=delay_std, gain_std=gain_std)
    _check_known(stack, scans)
    # Slow drift may exceed what repeats show, so the fit allows at least the usual.
    priors = max(delay_std or 0, ASSUMED_DELAY_STD), max(gain_std or 0, ASSUMED_GAIN_STD)
    allowed = Instrument(delay_std=priors[0], gain_std=priors[1])
    beam = _fit_beam(scans, stack, Settings(band=band, geometry=geometry, instrument=allowed))
    if len(scans) >= _LEAST_PAIRS and not beam.is_moved:
        delay_std, gain_std = (float(x.std(ddof=1)) for x in (beam.delays, beam.gains))
    announce(distinct([*beam.warnings, *_warnings(beam)]))
    angle = convergence_of(beam.spread)
    upper = convergence_of(max(beam.spread, 0) + beam.spread_std)
    cause = next(iter(beam.warnings), "Check the sample's thickness and index.")
    with located(f"{cause} The calibration is out of range"):
        return Instrument(
            delay_std=delay_std,
            gain_std=gain_std,
            convergence=angle,
            convergence_std=min(upper - angle, 30),
        )


def _sorted_out(scan: object, references: object) -> tuple[list[Measurement], list[Trace]]:
    items, more = (list(x) if isinstance(x, Iterable) else [x] for x in (scan, references))
    for item in items:
        expect(item, Trace if isinstance(item, Trace) else Measurement, "The scan")
    for item in more:
        expect(item, Trace, "Each of the references")
    scans = [item for item in items if isinstance(item, Measurement)]
    return scans, [item for item in (*items, *more) if isinstance(item, Trace)]


def _check_known(stack: Stack, scans: Sequence[Measurement]) -> None:
    expect(stack, Stack, "stack")
    if has_unknown(stack) or not slabs_of(stack):
        raise InputError(
            "A calibration needs a sample that is wholly known. Give each layer its thickness and "
            "its index, such as 3.4175 for high-resistivity silicon."
        )
    if not scans:
        raise InputError("The beam is found from a sample. Give a Measurement, or no stack.")


def _drift(groups: Sequence[Sequence[Trace]]) -> tuple[float | None, float | None]:
    """Between two single scans, from the scatter within each group of scans of the same thing."""
    squares, freedom = np.zeros(2), 0
    for group in groups:
        # One reference may serve several samples.
        traces = [x for place, x in enumerate(group) if x not in group[:place]]
        if len(traces) == 0 or (repeats := Trace.mean(traces)).repeats is None:
            continue
        level = repeats.repeats - np.median(repeats.repeats, axis=1, keepdims=True)
        delays, gains, _ = delays_and_gains(repeats.time, level)
        squares += len(level) * np.var([delays, gains], axis=1)
        freedom += len(level) - 1
    if not freedom:
        return None, None
    delay_std, gain_std = np.sqrt(2 * squares / freedom)
    with located("These scans differ too much to be of one pulse"):
        Instrument(delay_std=delay_std, gain_std=gain_std)
    return float(delay_std), float(gain_std)


def _fit_beam(scans: Sequence[Measurement], stack: Stack, settings: Settings) -> _Beam:
    drift, geometry = settings.instrument, settings.geometry
    parts = [
        attrs.evolve(
            x, thickness_std=x.thickness_std or min(_GAUGE_STD, _GAUGE_SHARE * x.thickness)
        )
        if isinstance(x, Layer)
        else x
        for x in stack
    ]
    gauged = attrs.evolve(stack, layers=parts)
    experiments = experiments_of(
        named_observations(observation_of(x, gauged, settings) for x in scans)
    )
    is_moved = isinstance(geometry, Reflection) and not is_offset_stated(geometry)
    free = [f"{x.observation.name}.offset" for x in experiments] if is_moved else None
    specification = FitSpecification.of(
        experiments, free, Settings(band=settings.band, fitter="newton")
    )
    known = [x for x in with_uncertainties(specification, suspects=False) if not varies(x, SPREAD)]
    # Noise may take the mean sin² below zero, where an angle could not follow it.
    beam = Parameter(
        "the beam", {x.address(SPREAD): 1.0 for x in experiments}, span=1.0, tolerance=(0, 1)
    )
    if experiments[0].stacks.sums_plane_waves:  # of which no mean sin² lies below zero
        beam = attrs.evolve(beam, value=ASSUMED_SPREAD_STD, low=0.0, high=_WIDEST_BEAM)
    parameters = Parameters([*(attrs.evolve(x, role=Role.NUISANCE) for x in known), beam])
    fitted = fit_study(TraceFit.of(specification, parameters))
    estimate, objective = fitted.judged.estimate, total([*fitted.objectives])
    place = parameters.names.index(beam.name)
    values, spread = estimate.values.repeat(3, axis=0), float(estimate.values[0, place])
    # The part in the spread's square tells a beam from a thickness, but depends on its profile.
    values[:, place] *= 0, 0.5, 1
    data = np.hstack([x.spectrum * x.weight for x in fitted.objectives])
    none, half, whole = objective.residuals(values, np.zeros(3, int)).view(complex) + data
    squared_part = 2 * whole * np.log(none * whole / half**2)
    by_profile = _PROFILE_STD * estimate.influence[0, place] @ squared_part.view(float)
    # The coupling is paraxial, so it leaves out terms in the spread's square.
    std = math.hypot(estimate.total_std[0, place], by_profile, spread**2)
    changes = estimate.parameters.changes(estimate.values)
    delays, gains = (
        np.ravel([changes.get(x.address(kind), np.zeros(1)) for x in experiments])
        for kind in (DELAY, GAIN)
    )
    stated = [varies(x, THICKNESS, Component.NAMED_MATERIAL) for x in estimate.parameters]
    pull = np.abs([*estimate.pulls[0, stated], delays.mean() / (drift.delay_std or 1)]).max()
    warnings = [text for text in fitted.warnings if text.code not in _SAID_OTHERWISE]
    return _Beam(spread, std, delays, gains, float(pull), warnings, is_moved)


def _warnings(beam: _Beam) -> Iterable[WarningText]:
    if beam.pull > _LARGEST_PULL or beam.spread < -_LARGEST_PULL * beam.spread_std - _NO_BEAM:
        yield WarningText(
            "No beam makes the sample fit its description, so the convergence may be wrong. Check "
            "its thickness and index, and give thickness_std.",
            "calibration-misfit",
        )
    if beam.spread_std > max(ASSUMED_SPREAD_STD, beam.spread) / 2:
        yield WarningText(
            "The sample says little more of the beam than is assumed anyway. Use a thicker one, "
            "record its echo, or measure its thickness better.",
            "calibration-vague",
        )
