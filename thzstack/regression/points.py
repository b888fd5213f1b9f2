"""The points of a fit's figure: the answer at each frequency, less the fit's nuisances.

A fit puts part of a trace down to drift, the beam and other layers' thicknesses. An extraction puts
all that down to the unknown. For a thin film, the fitted curve would then lie beside the points.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError, located, suggestion
from thzstack.experiment.changes import Address, Changes, Position, total_change, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.geometry import traits
from thzstack.geometry.reflection import OFFSET
from thzstack.inversion.single import result_of
from thzstack.optics.drift import drift_log
from thzstack.preparation.stages import prepare_scan
from thzstack.regression.single import FinishedFit
from thzstack.regression.specification import FitSpecification
from thzstack.regression.starts import on_likely_branches
from thzstack.regression.trace_objective import TraceObjective
from thzstack.results.base import ResultBase, budget_of, interpolated, root_of
from thzstack.results.model_curves import ModelAndPoints
from thzstack.results.result import Result
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.sample.layer import THICKNESS
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Material, Unknown
from thzstack.sample.models import Model, with_values
from thzstack.sample.resizing import LayerKey, thickened
from thzstack.sample.stack import Stack
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import NOISE, Role
from thzstack.traces.measurement import Measurement, Scan, pair_of
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace

#: Enough points for a figure to draw a narrow line smoothly.
CURVE_POINTS = 600

_Setup = TypeVar("_Setup", Settings, Observation)


def roots_without_nuisances(fit: FinishedFit, result: Result, model: Complexes) -> Complexes | None:
    """Extract the index again, from a trace corrected for fitted nuisance parameters.

    These are effects, such as a drift in delay, that ``fit`` found beside its dispersion model.
    ``result`` is the earlier extraction, frequency by frequency. For a conducting sheet, i Z0 σ
    takes the place of the index. ``model`` is the fitted model's index at the result's frequencies;
    of the likely 2 pi branches, the one nearest to it is returned.

    None means that the values in ``result`` should be kept: the fit has no nuisance parameters, the
    trace is a pump-induced change, which has no drift, or the new extraction failed.
    """
    (objective,) = fit.objectives
    nuisances = objective.parameters.having(Role.NUISANCE)
    if not nuisances.size or pair_of(result.scan).differential.any():
        return None
    values = fit.estimate.values[0, : len(objective.parameters)]
    try:
        scan = _scan_without_nuisances(objective, values, result.scan)
        settings = _with_fitted_offset(result.settings, objective, values)
        return root_of(_extracted_near(lambda _: model, scan, result.stack, settings))
    except InputError:  # the fit itself stands, and only its figure is the poorer
        return None


def observation_without_nuisances(fit: FinishedFit, observation: Observation) -> Observation:
    """Return an observation corrected for the nuisance parameters that ``fit`` found in it.

    It is the fit's observation of the same name, but may hold an unknown in place of a model. If
    the fit modelled its whole trace, every nuisance is taken out of that trace. If not, the drift
    is, and the uncertain thicknesses are set as they were fitted.
    """
    parameters, values = fit.estimate.parameters, fit.estimate.values[0]
    for objective in fit.objectives:
        if objective.model.experiment.observation.name == observation.name:
            values = values[: len(objective.parameters)]
            scan = _scan_without_nuisances(objective, values, observation.scan)
            return _with_fitted_offset(attrs.evolve(observation, scan=scan), objective, values)
    experiments = {each.observation.name: each for each in fit.specification.experiments}
    experiment = experiments[observation.name]
    of_nuisances = [
        value if item.role is Role.NUISANCE else item.origin
        for item, value in zip(parameters, values, strict=True)
    ]
    changes = experiment.select(parameters.changes(np.array([of_nuisances])))
    extras: dict[LayerKey | str, float] = {
        layer.name: float(changes[address][0])
        for position, layer in experiment.layers()
        if (address := Address(position, THICKNESS)) in changes and not position.in_reference
    }
    return attrs.evolve(
        observation,
        scan=_without_drift(observation.scan, changes),
        stack=thickened(observation.stack, extras),
        reference=observation.reference and thickened(observation.reference, extras),
    )


def material_and_points(
    specification: FitSpecification,
    objectives: Sequence[TraceObjective],
    values: Floats,
    layer: str | None,
) -> dict[str, ModelAndPoints]:
    """Return a layer's fitted material, and what each trace gives for it at each frequency.

    ``values`` are those of all parameters of the ``objectives``. The result has an entry for each
    observation whose sample holds the ``layer``, by its name. If that is None, the layer is the
    first whose material was fitted.
    """
    positions = _positions_of(specification, layer)
    experiments = specification.at(specification.asked, values[: len(specification.asked)])
    spectra = {}
    for experiment, objective in zip(experiments, objectives, strict=True):
        here = [position for position in positions if position.observation == experiment.number]
        if here:
            scan = _scan_without_nuisances(objective, values, experiment.observation.scan)
            settings = experiment.settings(specification.settings)
            settings = _with_fitted_offset(settings, objective, values)
            with located("The points at each frequency cannot be extracted"):
                spectrum = _model_and_points(experiment, here, scan, settings)
            spectra[experiment.observation.name] = spectrum
    return spectra


def _positions_of(specification: FitSpecification, layer: str | None) -> list[Position]:
    """Return the positions in the samples' stacks that hold the material of the named ``layer``.

    None stands for the first material that is fitted. If there is none, it is that of the first
    layer whose thickness is.
    """
    in_samples = {
        prefix.rstrip("._"): [position for position in positions if not position.in_reference]
        for prefix, positions in specification.owners.items()
    }
    in_samples = {name: positions for name, positions in in_samples.items() if positions}
    if layer is not None:
        if layer not in in_samples:
            hint = suggestion(str(layer), in_samples)
            raise InputError(f"The sample has no material called {layer!r}. {hint}")
        return in_samples[layer]
    asked = specification.asked.with_tied
    for item in sorted(asked, key=lambda item: not varies(item, Component.MATERIAL)):
        moved = {address.position for address in item.moves}
        for positions in in_samples.values():
            if varies(item, Component.MATERIAL, Component.LAYER) and moved.intersection(positions):
                return positions
    raise InputError("No layer was fitted. Say which one to show, as in layer='film'.")


def _model_and_points(
    experiment: Experiment, positions: Sequence[Position], scan: Scan, settings: Settings
) -> ModelAndPoints:
    """Return a fitted material's curve, and the index extracted at each frequency in its place.

    The material is that at the ``positions`` in the experiment's stack. The points are extracted
    from ``scan`` with the experiment's ``settings``.
    """
    material = experiment.material(positions[0])
    assert isinstance(material, Material)
    lattice = _without_carriers(material)
    unknown = Unknown() if lattice is None else Unknown(lattice)
    if not traits.mirror_of(settings.geometry):
        settings = attrs.evolve(settings, reference=experiment.reference)
    stack = experiment.with_material(positions, unknown).stack
    if isinstance(scan, Spectrum) and scan.transfer is None:  # power alone gives no n and k
        points = _no_points(np.array(settings.band or scan.frequency[[0, -1]]), stack, settings)
    else:
        result = _extracted_near(material.index, scan, stack, settings)
        points = interpolated(result, result.frequency)
        points = attrs.evolve(points, signed_budget=budget_of(points).only(NOISE.name))
    fine = np.linspace(points.frequency[0], points.frequency[-1], CURVE_POINTS)
    model = attrs.evolve(interpolated(points, fine), root=material.index(fine))
    return ModelAndPoints(model, points, lattice is not None)


def _no_points(frequency: Floats, stack: Stack, settings: Settings) -> ResultBase:
    """Return a result that has no valid point at any ``frequency``, for a curve drawn alone."""
    blank = np.full(frequency.size, np.nan)
    return ResultBase(
        frequency=frequency,
        root=blank.astype(complex),
        real_std=blank,
        imag_std=blank,
        valid=np.zeros(frequency.size, bool),
        absorption_limit=blank,
        warnings=(),
        stack=stack,
        settings=settings,
    )


def _without_carriers(material: Material) -> Material | None:
    """Return a dispersion model with its conductivities at zero, or None if it has none."""
    declared = parameters_of(material)
    carriers = {name: 0.0 for name, parameter in declared.items() if parameter.unit == "S/m"}
    if not (carriers and isinstance(material, Model)):
        return None
    return with_values(material, {name: each.value for name, each in declared.items()} | carriers)


def _with_fitted_offset(setup: _Setup, objective: TraceObjective, values: Floats) -> _Setup:
    """Return settings or an observation with a reflection's offset stated as it was fitted.

    It is then not sought again. ``values`` are those of the parameters of ``objective``.
    """
    if not traits.is_reflection(setup.geometry):
        return setup
    changes = objective.model.changes(objective.parameters, values[None])
    stated = traits.offset_um(objective.model.experiment.observation.geometry)
    offset = stated + float(np.sum(total_change(changes, OFFSET)))
    return attrs.evolve(setup, geometry=attrs.evolve(setup.geometry, offset=offset, align=False))


def _extracted_near(
    model: Callable[[Floats], Complexes], scan: Scan, stack: Stack, settings: Settings
) -> Result:
    """Extract a stack's unknown, on that of the likely 2 pi branches which is nearest to a model.

    ``model`` gives the fitted root at each frequency.
    """
    prepared = prepare_scan(scan, stack, attrs.evolve(settings, fitter=NewtonFitter()))

    def distance(result: Result) -> float:
        distances = np.abs(root_of(result) - model(result.frequency))
        return float(np.median(np.nan_to_num(distances, nan=np.inf)))

    return min((result_of(scan, each) for each in on_likely_branches(prepared)), key=distance)


def _scan_without_nuisances(objective: TraceObjective, values: Floats, scan: Scan) -> Scan:
    """Return a scan corrected for the drift and the other nuisance parameters of a fit.

    ``values`` are the fitted values of the parameters of ``objective``. The fitted delay and gain
    are undone exactly, and a mirror's offset is left in. For the other nuisance parameters, the
    difference between the modelled traces at their fitted and their initial values is subtracted.
    The result therefore ends where the modelled trace does. A pump-induced change has no drift, and
    a power has no phase to extract a point from, so those are returned as they are.
    """
    if pair_of(scan).differential.any() or (isinstance(scan, Spectrum) and scan.transfer is None):
        return scan
    parameters = objective.parameters
    is_reset = [
        item.role is Role.NUISANCE and not varies(item, Component.DRIFT, OFFSET)
        for item in parameters
    ]
    stated = np.where(is_reset, parameters.column("value"), values)
    changes = objective.model.changes(parameters, values[None])
    if isinstance(scan, Spectrum):
        model, sweep = objective.model, pair_of(scan)
        frequency = model.frame.frequency
        ratios = model.sides(parameters, np.array([values, stated]))[0]
        measured, _ = sweep.at(frequency)
        # The result's own frequencies are kept, the stray ones too.
        transfer = sweep.values.copy()
        transfer[sweep.nearest(frequency)] = measured - ratios[0] + ratios[1]
        return _without_drift(attrs.evolve(scan, transfer=transfer), changes)
    sample = scan.sample
    with_nuisances, without = (objective.modelled(each, sample) for each in (values, stated))
    field = sample.field[: without.time.size] - (with_nuisances.field - without.field)
    return _without_drift(Measurement(scan.reference, Trace(without.time, field)), changes)


def _without_drift(scan: Scan, changes: Changes) -> Scan:
    """Return a scan with the delay and the gain in ``changes`` undone, if there are any."""
    delay, gain = total_change(changes, DELAY), 1 + total_change(changes, GAIN)
    if not np.any(delay) and np.all(gain == 1):
        return scan
    if isinstance(scan, Measurement):
        sample = Trace(scan.sample.time - delay, scan.sample.field / gain)
        return attrs.evolve(scan, sample=sample)
    if scan.transfer is None:
        return scan
    return attrs.evolve(
        scan, transfer=scan.transfer * np.exp(-drift_log(scan.frequency, delay)) / gain
    )
