"""What the figure of a fit shows of its model of a material."""

from typing import NamedTuple

import attrs

from thzstack.arrays import Complexes, Floats, frozen_floats
from thzstack.results.base import ResultBase


@attrs.frozen(eq=False)
class ModelCurves:
    """A fitted dispersion model on a fine grid, and what it leaves of the measurement.

    ``root`` is the index, or i Z0 σ for a sheet, at each ``frequency`` in THz. ``residual`` is in
    standard deviations, at each ``residual_frequency``. ``trace`` has two rows, the time in ps and
    the measured field minus the model's; it is None unless a single trace was fitted.

    ``points`` are the roots at the result's frequencies, once the drift and the other nuisance
    parameters of the fit are taken out of the trace. If it is None, the result's own are drawn.
    """

    frequency: Floats = attrs.field(converter=frozen_floats)
    root: Complexes
    residual_frequency: Floats = attrs.field(converter=frozen_floats)
    residual: Complexes
    trace: Floats | None = attrs.field(converter=attrs.converters.optional(frozen_floats))
    points: Complexes | None = None


class ModelAndPoints(NamedTuple):
    """A fitted material on a fine grid, and the ``points`` that its trace gives at each frequency.

    Both lack the drift and the other nuisances of the fit, so the points' errors are their noise.
    If the material ``has_carriers``, the photoconductivity of both is that of the carriers.
    """

    model: ResultBase
    points: ResultBase
    has_carriers: bool
