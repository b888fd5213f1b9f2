"""The points of a dispersion fit's figure: the answer at each frequency, less the fit's nuisances.

A fit puts part of a trace down to drift, the beam and other layers' thicknesses. An extraction puts
all that down to the unknown. For a thin film, the fitted curve would then lie beside the points.
"""

import attrs
import numpy as np

from thzstack.arrays import Complexes
from thzstack.errors import InputError
from thzstack.experiment.changes import total_change, varies
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.geometry import traits
from thzstack.inversion.single import result_of
from thzstack.optics.drift import drift_log
from thzstack.preparation.stages import prepare_scan
from thzstack.regression.single import FinishedFit
from thzstack.regression.starts import on_likely_branches
from thzstack.results.base import root_of
from thzstack.results.result import Result
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Role
from thzstack.traces.measurement import Measurement, Scan, pair_of
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace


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
    geometry = result.settings.geometry
    if traits.is_reflection(geometry):  # the fit has found the offset, so it is not sought again
        geometry = attrs.evolve(geometry, offset=traits.offset_um(geometry), align=False)
    settings = attrs.evolve(result.settings, geometry=geometry, fitter=NewtonFitter())
    try:
        scan = _scan_without_nuisances(fit, result.scan)
        prepared = prepare_scan(scan, result.stack, settings)
        branches = [root_of(result_of(scan, each)) for each in on_likely_branches(prepared)]
    except InputError:  # the fit itself stands, and only its figure is the poorer
        return None
    return min(branches, key=lambda root: np.median(np.nan_to_num(abs(root - model), nan=np.inf)))


def _scan_without_nuisances(fit: FinishedFit, scan: Scan) -> Scan:
    """Return the scan with its sample's trace, or its ratio, less the fitted nuisances.

    The fitted delay and gain are undone exactly. For the other nuisance parameters, the difference
    between the modelled traces at their fitted and their initial values is subtracted. The result
    therefore ends where the modelled trace does.
    """
    (objective,) = fit.objectives
    parameters = objective.parameters
    fitted = fit.estimate.values[0, : len(parameters)]
    is_reset = [
        item.role is Role.NUISANCE and not varies(item, Component.DRIFT) for item in parameters
    ]
    stated = np.where(is_reset, parameters.column("value"), fitted)
    changes = parameters.changes(fitted[None])
    delay, gain = total_change(changes, DELAY), 1 + total_change(changes, GAIN)
    if isinstance(scan, Spectrum):
        model, sweep = objective.model, pair_of(scan)
        frequency = model.frame.frequency
        ratios = model.sides(parameters, np.array([fitted, stated]))[0]
        measured, _ = sweep.at(frequency)
        ratio = (measured - ratios[0] + ratios[1]) * np.exp(-drift_log(frequency, delay)) / gain
        # The result's own frequencies are kept, the stray ones too.
        transfer = sweep.values.copy()
        transfer[sweep.nearest(frequency)] = ratio
        return attrs.evolve(scan, transfer=transfer)
    sample = scan.sample
    with_nuisances, without = (objective.modelled(values, sample) for values in (fitted, stated))
    field = sample.field[: without.time.size] - (with_nuisances.field - without.field)
    return Measurement(scan.reference, Trace(without.time - delay, field / gain))
