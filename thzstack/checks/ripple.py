"""The warning for a pulse that the model does not explain, with the layer whose echo it may be."""

from collections.abc import Iterator

import numpy as np

from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.checks.stray_pulses import CLEAR_PULSE
from thzstack.inversion.assessment import Assessment
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.multilayer import slabs_of

# A ripple under this share of the total error is what the known uncertainties would give. Where
# echoes measure the unknown, all of a drift's error is ripple, so there the second number holds.
_OVER_ERROR = 0.5, 2.5
_SAME_DELAY = 0.25  # a pulse within this share of a round trip is taken for that layer's echo


def ripple_warnings(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    pulses = found.stray_pulses
    model = "" if prepared.model.echoes.gated else ', and use the model "gated"'

    def text(row: int) -> str:
        what, is_echo = _described(prepared, pulses.delay[row], row)
        if is_echo:
            return (
                f"{what}. Its thickness is probably wrong: check it or run find_thickness{model}."
            )
        return (
            f"{what}, so the result may be off as a whole. Check the thicknesses, and look for a "
            "missing layer or gap, for birefringence, or for scans that do not share one time axis."
        )

    allowed = _OVER_ERROR[not prepared.model.passes_through]
    rows = (pulses.size > CLEAR_PULSE) & (pulses.over_error > allowed)
    return warn_rows(rows, "ripple", text)


def ripple_notes(prepared: PreparedScan, found: Assessment) -> Iterator[str]:
    """For a single row, whose ripple is too slight for a warning."""
    pulses = found.stray_pulses
    if pulses.size[0] > 0 and not ripple_warnings(prepared, found):
        what, is_echo = _described(prepared, pulses.delay[0], 0)
        if is_echo:
            yield (
                f"{what}, though slightly. A thickness that is a little out, a tilt or a tight "
                "focus can cause that."
            )


def _described(prepared: PreparedScan, delay: float, row: int) -> tuple[str, bool]:
    """The ripple in words, and whether it has the period of a layer's echo."""
    trips = prepared.model.echoes.round_trips(prepared.stacks, prepared.window)
    apart = [abs(x[row % x.size] / abs(delay) - 1) for x in trips]
    what = f"n ripples with a period of {1 / abs(delay):.3g} THz"
    if min(apart, default=np.inf) < _SAME_DELAY:
        layer = slabs_of(prepared.stack)[int(np.argmin(apart))]
        return f"{what}, that of the echo in layer {layer.name!r}", True
    return f"{what}: the trace holds a pulse at {delay:+.3g} ps that the stack lacks", False
