"""How a layer's measured echoes differ from the modelled ones."""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, complex_exp
from thzstack.optics.terms import EchoTag

# No frequency gets a larger ln q, where the line is carried far beyond the data behind it.
_MAX_LOG = 0.7


@attrs.frozen
class EchoMode:
    """The round trips that share one factor: a layer's in the sample, the reference, or both."""

    tags: tuple[EchoTag, ...]
    #: Whether it is the sample's echo against that of the same layer in the reference.
    relative: bool = False

    @property
    def layer(self) -> str:
        return self.tags[0].layer


@attrs.frozen(eq=False)
class Mismatch:
    """How a layer's echoes differ from the model's: a factor q = exp(a + b f) on each round trip.

    Arrays have one entry for each row, and f is in THz.
    """

    mode: EchoMode
    is_matched: Flags  # the rows whose echoes differ
    coefficients: Complexes  # a and b, which are zero where nothing was found
    lag: Floats  # ps by which each echo is late
    lag_std: Floats
    size: Floats  # of each echo, over the modelled one
    ambiguous: Floats  # the fraction of the ripple that it removed which may be the material's own
    as_delay: Floats  # the ps of drift between the scans that would give as much ripple


def round_trip_factors(
    modes: Sequence[EchoMode], coefficients: Sequence[Complexes], frequency: Floats
) -> dict[EchoTag, Complexes]:
    """Return the correction factor q = exp(a + b f) on each layer's round trip.

    Each factor is (measurements, frequencies), under the tag that names its layer and stack. A mode
    is a group of tags that share one factor, and ``coefficients`` holds (a, b) as (measurements, 2)
    for each mode. A tag in two modes gets both factors.
    """
    logs: dict[EchoTag, Complexes] = {}
    for mode, pair in zip(modes, coefficients, strict=True):
        for tag in mode.tags:
            logs[tag] = logs.get(tag, 0) + pair[..., :1] + pair[..., 1:] * frequency
    for log in logs.values():
        np.minimum(log.real, _MAX_LOG, out=log.real)
    return {tag: complex_exp(log) for tag, log in logs.items()}


def factors_of(mismatches: Sequence[Mismatch], frequency: Floats) -> dict[EchoTag, Complexes]:
    """Return the round-trip factors that correct modelled echoes to the measured ones.

    Each of the ``mismatches`` holds the fitted a and b of a factor exp(a + b f) for a group of
    layers, where f is ``frequency`` in THz. Each factor is (measurements, frequencies), under the
    tag that names its layer and stack.
    """
    modes = [mismatch.mode for mismatch in mismatches]
    coefficients = [mismatch.coefficients for mismatch in mismatches]
    return round_trip_factors(modes, coefficients, frequency)
