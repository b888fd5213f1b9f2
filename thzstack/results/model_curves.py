"""What the figure of a dispersion fit shows of its model."""

import attrs

from thzstack.arrays import Complexes, Floats, frozen_floats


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
