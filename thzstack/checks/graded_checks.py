"""What a graded medium can hide."""

import numpy as np

from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.inversion.assessment import Assessment
from thzstack.optics.fresnel import wavenumber
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.crystal import unknown_rays
from thzstack.sample.materials import checked_index
from thzstack.sample.multilayer import excited_thickness, graded_media

# Beyond this Z0 |σ| over the bulk's index, the pulse turns back before it reaches the surface.
_MIRROR = 1.5
# In radians. Across a thinner gradient it does not matter where the pulse turns back.
_THIN = 0.3


def hidden_surface(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    """From its dark side, a strong gradient is a mirror whose place moves with ln σ."""
    stack, frequency = prepared.stack, prepared.frequency
    dark = [x for x in graded_media(stack).values() if x.face == "back" and unknown_rays(x)]
    if prepared.stacks.through_unknown or not dark:
        return {}
    bulk = checked_index(dark[0].bulk, frequency)
    phase = wavenumber(frequency) * excited_thickness(stack) * np.abs(bulk)
    strong = found.valid & (phase * np.abs((found.root / bulk) ** 2 - 1) > _MIRROR)
    return warn_rows(
        np.asarray(strong.any(axis=1) & (found.valid & (phase > _THIN)).any(axis=1)),
        "second-solution",
        "The excited region reflects the pulse before it reaches the pumped face, so another index "
        "there may fit as well as this one. Measure from the pumped side or in transmission, or "
        "fit a model with fit_model.",
    )
