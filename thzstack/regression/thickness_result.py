"""The unknown at a thickness that its own scan gave, with errors that follow that thickness's."""

import math

import attrs
import numpy as np

from thzstack.arrays import squared_magnitude
from thzstack.experiment.changes import varies
from thzstack.inversion.single import result_of
from thzstack.preparation.stages import PreparedScan, prepare_scan
from thzstack.regression.specification import FitSpecification
from thzstack.results.result import Result
from thzstack.sample.layer import THICKNESS
from thzstack.solvers.parameters import Source
from thzstack.uncertainty.catalogue import Inputs, beams, has_slow_beam
from thzstack.uncertainty.echo_lags import explain_echoes
from thzstack.uncertainty.estimate import Estimate


def result_at_thickness(
    specification: FitSpecification, estimate: Estimate
) -> tuple[Result, Estimate]:
    """Return the unknown at the fitted thickness, and the estimate with its last error added.

    That error comes from what the thickness leaves unexplained of the layer's echo.
    """
    asked = specification.asked
    index = next(index for index, parameter in enumerate(asked) if varies(parameter, THICKNESS))
    layer = asked.names[index].rpartition(".")[0]
    (experiment,) = specification.at(asked, estimate.values[0, : len(asked)])
    stack = experiment.stack.replace(layer, thickness_std=float(estimate.stated_std[0, index]))
    scan = experiment.observation.scan
    prepared = prepare_scan(scan, stack, experiment.settings(specification.settings))
    if unexplained := _unexplained_thickness(prepared, layer):
        shift = unexplained * np.eye(len(estimate.parameters))[[index]]
        estimate = estimate.adding(Source("echo", stated=False), shift)
    slow_beams = beams([Inputs.of_experiment(experiment)], specification.targets)
    of_roots = estimate.with_held(list(slow_beams) if has_slow_beam(experiment) else [])
    # To the unknown, the noise and the misfit of that search are an error of its thickness.
    parts = [
        attrs.evolve(part, source="thickness") if part.source in ("noise", "model") else part
        for part in of_roots.budget.parts
    ]
    of_roots = attrs.evolve(of_roots, budget=attrs.evolve(of_roots.budget, parts=parts))
    return result_of(scan, prepared, of_roots), estimate


def _unexplained_thickness(prepared: PreparedScan, layer: str) -> float:
    """Return the uncertainty in um from what no thickness explains of an echo, such as its size.

    Whatever changes the echo by that much may have moved its phase as much.
    """
    frequency, power = prepared.frequency, squared_magnitude(prepared.spectra.sample.spectrum[0])
    errors = []
    for echo in explain_echoes(prepared):
        if echo.layer.name == layer:
            constant, slope = echo.mismatch.coefficients[0]
            lags = np.abs(constant + slope * frequency) / (2 * np.pi * frequency)
            errors.append(np.sqrt(np.average(lags**2, weights=power)) / echo.lag_per_um[0])
    return math.hypot(*errors)
