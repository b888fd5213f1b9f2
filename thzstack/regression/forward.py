"""The chain of a stack with no unknown, evaluated for many trial values at once."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp
from thzstack.echoes.stack_pair import Chains, StackPair
from thzstack.experiment.changes import (
    Changes,
    drift_factor_log,
    total_change,
    varied_optics,
    with_unbatched_changes,
)
from thzstack.geometry import traits
from thzstack.geometry.base import responses_of
from thzstack.geometry.reflection import OFFSET, offset_log
from thzstack.optics.media import crystal_of
from thzstack.optics.response import Response, fraction_of
from thzstack.optics.stack_optics import Optics
from thzstack.sample.materials import Held, Material, span_of
from thzstack.sample.multilayer import with_indices
from thzstack.solvers.declarations import as_row

_WAVES = 6  # in a beam's sum, for each polarization


@attrs.frozen(eq=False)
class Forward:
    """``crossed`` keeps the two scans' responses apart, where the reference's has zeros."""

    stacks: StackPair
    chains: Chains
    frequency: Floats
    crossed: bool = False

    @property
    def is_batched(self) -> bool:
        """A user's geometry is promised plain arrays over frequency."""
        return traits.is_plain(self.stacks.geometry)

    def sides(self, changes: Changes, sets: int) -> Complexes:
        """What acts on the reference's trace, and if ``crossed`` on the sample's: (sides, sets, f).

        Each change has one value for each set.
        """
        single = [
            x
            for x in changes
            if not (x.quantity.is_batched and (self.is_batched or x.quantity.multiplies_trace))
        ]
        found = np.empty((1 + self.crossed, sets, self.frequency.size), complex)
        groups: Any = [slice(None)]
        if single:
            keys = np.unique([changes[x] for x in single], axis=1, return_inverse=True)[1].ravel()
            groups = [np.flatnonzero(keys == key) for key in range(keys.max() + 1)]
        for group in groups:
            own = {
                target: float(x[group][0]) if target in single else _column(x[group])
                for target, x in changes.items()
            }
            for side, values in zip(found, self._summed(own), strict=False):
                side[group] = values
        return found

    def first_arrivals(self, changes: Changes) -> tuple[Complexes, Complexes]:
        """ln of the sample's and the reference's first arrival, for one trial."""
        own = {target: float(x[0]) for target, x in changes.items()}
        _, log, *both = next(self._waves(own))
        sample, reference = (fraction_of(x).path.log for x in both)
        return np.ravel(sample + log), np.ravel(reference + 0 * log)

    def _summed(self, changes: Changes) -> list[Complexes]:
        sums: list[Any] = []
        for weight, log, sample, reference in self._waves(changes):
            if self.crossed:  # a delay that both share would move them out of the window
                lead = np.exp(-fraction_of(reference).path.log)
                own = [sample.values() * lead, reference.values() * lead]
            else:
                own = [(sample / reference).values()]
            if log.any():
                own[0] = own[0] * complex_exp(log)
            if weight == 1:
                return own
            sums = [x + weight * y for x, y in zip(sums or [0, 0], own, strict=False)]
        return sums

    def _waves(self, changes: Changes) -> Iterator[tuple[float, Complexes, Response, Response]]:
        """For each plane wave: its weight, ln of the factors on the sample's, and the responses."""
        stacks = with_unbatched_changes(self.stacks, changes)
        optics = varied_optics(
            stacks, changes, self._stated if stacks is self.stacks else self._optics(stacks)
        )
        geometry, stated_offset = traits.split_off_offset(stacks.geometry)
        if self.is_batched:
            geometry = traits.with_mirror_changed(geometry, _held)
        offset = total_change(changes, OFFSET) + stated_offset
        drift = drift_factor_log(optics[0].frequency, changes)
        for own, weight in stacks.plane_waves(_WAVES, geometry):
            weight = weight if self.crossed else abs(weight)
            log = drift + offset_log(optics[0], own, offset) if np.any(offset) else drift
            yield weight, log, *responses_of(own, *optics)

    @functools.cached_property
    def _stated(self) -> tuple[Optics, Optics]:
        return self._optics(self.stacks)

    def _optics(self, stacks: StackPair) -> tuple[Optics, Optics]:
        sample, reference = (with_indices(stack, _held) for stack in stacks.both)
        held = attrs.evolve(stacks, sample=sample, reference=reference)
        first, second = held.optics(self.frequency, self.chains)
        return (_as_row(first), _as_row(second)) if self.is_batched else (first, second)


def _column(values: Floats) -> Floats:
    """A value that all sets share stays one, and so does all that follows from it alone."""
    return values[:1, None] if (values == values[0]).all() else values[:, None]


def _held(material: Any) -> Any:
    is_table = isinstance(material, Material) and span_of(material) != (0, np.inf)
    return Held(material) if is_table else material


def _as_row(optics: Optics) -> Optics:
    """With an axis for the trials before that of frequency."""

    def row(values: Any) -> Any:
        return None if values is None else as_row(values)

    media = []
    for medium in optics.media:
        if rays := crystal_of(medium):
            ordinary, extraordinary = (x._replace(value=row(x.value)) for x in rays[:2])
            rays = rays._replace(ordinary=ordinary, extraordinary=extraordinary)
        media.append(
            attrs.evolve(medium, index=row(medium.index), sheet=row(medium.sheet), rays=rays)
        )
    return attrs.evolve(optics, frequency=optics.frequency[None], media=tuple(media))
