"""Checks that a fitted absorption line was recorded: inside the band, and until it decays."""

from collections.abc import Iterator

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.check import Finding, check, findings_where
from thzstack.checks.parameters import FittedValues
from thzstack.experiment.changes import address_of
from thzstack.sample.dispersion import is_line_centre, line_width_name
from thzstack.solvers.parameters import Parameter, Role

# A line is cut off if its ringing keeps over this fraction of its amplitude at the scan's end.
_STILL_RINGING = 0.05
# The model is cut off alike, so that matters only if the width's error is over this fraction of it.
_ROUGH_WIDTH = 0.1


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
