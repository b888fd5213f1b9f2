"""How a layer's measured echoes differ from the modelled ones."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, complex_exp
from thzstack.optics.terms import EchoTag

# No frequency gets a larger ln q, where the line is carried far beyond the data behind it.
_LARGEST_LOG = 0.7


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
    """The factor q = exp(a + b f) on each round trip. Arrays have one entry for each row."""

    mode: EchoMode
    found: Flags
    coefficients: Complexes  # a and b, which are zero where nothing was found
    lag: Floats  # ps by which each echo is late
    lag_std: Floats
    size: Floats  # of each echo, over the modelled one
    ambiguous: Floats  # the share of the ripple that it removed which may be the material's own
    as_delay: Floats  # the ps of drift between the scans that would give as much ripple

    @classmethod
    def where(cls, mode: EchoMode, found: Flags, numbers: Sequence[Any]) -> Self:
        """``numbers`` are the further fields, for the rows that are ``found`` alone."""
        own = cls(mode, found, *(np.zeros((found.size, *x.shape[1:]), x.dtype) for x in numbers))
        own.size[:] = 1
        for whole, part in zip(attrs.astuple(own, recurse=False)[2:], numbers, strict=True):
            whole[found] = part
        return own


def round_trip_factors(
    modes: Sequence[EchoMode], coefficients: Sequence[Complexes], frequency: Floats
) -> dict[EchoTag, Complexes]:
    """The factor for each tag, as (rows, frequencies)."""
    logs: dict[EchoTag, Complexes] = {}
    for mode, own in zip(modes, coefficients, strict=True):
        for tag in mode.tags:
            logs[tag] = logs.get(tag, 0) + own[:, :1] + own[:, 1:] * frequency
    for log in logs.values():
        np.minimum(log.real, _LARGEST_LOG, out=log.real)
    return {tag: complex_exp(log) for tag, log in logs.items()}


def factors_of(mismatches: Sequence[Mismatch], frequency: Floats) -> dict[EchoTag, Complexes]:
    modes, coefficients = [x.mode for x in mismatches], [x.coefficients for x in mismatches]
    return round_trip_factors(modes, coefficients, frequency)
