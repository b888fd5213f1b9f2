"""What the figure of a dispersion fit shows of its model."""

import attrs

from thzstack.arrays import Complexes, Floats, frozen_floats


@attrs.frozen(eq=False)
class ModelCurves:
    """The model's ``root`` on a fine grid, and its residual: in frequency, and as a ``trace``."""

    frequency: Floats = attrs.field(converter=frozen_floats)
    root: Complexes
    residual_frequency: Floats = attrs.field(converter=frozen_floats)
    residual: Complexes
    trace: Floats | None = attrs.field(converter=attrs.converters.optional(frozen_floats))
