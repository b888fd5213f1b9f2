"""What the figure of a dispersion fit shows of its model."""

import attrs

from thzstack.arrays import Complexes, Floats, frozen_floats


@attrs.frozen(eq=False)
class ModelCurves:
    """``root`` is on a finer grid than the residual, and ``trace`` is the time and residual."""

    frequency: Floats = attrs.field(converter=frozen_floats)
    root: Complexes
    residual_frequency: Floats = attrs.field(converter=frozen_floats)
    residual: Complexes
    trace: Floats | None = attrs.field(converter=attrs.converters.optional(frozen_floats))
