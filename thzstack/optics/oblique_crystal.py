"""A p-polarised wave in a stack with crystals whose axis lies along the normal.

Such a wave keeps its polarization, so the chain is the usual one with other factors.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp
from thzstack.optics import fresnel
from thzstack.optics.media import Media, Medium, crystal_of, extra_of, own_ray, with_ray
from thzstack.optics.rays import Ray, p_admittance, p_normal_index, p_slant
from thzstack.optics.response import Path
from thzstack.optics.terms import Symbol, Terms


def _reflection(transverse: Floats, *indices: Complexes) -> Complexes:
    before, after = (p_admittance(indices[x], indices[x + 1], transverse) for x in (0, 2))
    return np.asarray((before - after) / (before + after))


def _passing(transverse: Floats, *indices: Complexes) -> Complexes:
    return np.asarray(1 + _reflection(transverse, *indices))


def _sheet_coupling(transverse: Floats, ordinary: Complexes, extraordinary: Complexes) -> Complexes:
    return np.asarray(-0.5j * p_admittance(ordinary, extraordinary, transverse))


def _field(transverse: Floats, ordinary: Complexes, extraordinary: Complexes) -> Complexes:
    """The electric field for each unit of the magnetic one, from its two components."""
    along = p_admittance(ordinary, extraordinary, transverse)
    return np.asarray(
        1 / fresnel.forward_root(1 / (along**2 + (transverse / extraordinary**2) ** 2))
    )


def _beyond_slant(
    transverse: Floats, slant: Complexes, ordinary: Complexes, extraordinary: Complexes
) -> Complexes:
    return np.asarray(p_normal_index(ordinary, extraordinary, transverse) - slant * ordinary)


def _beyond_ordinary(
    transverse: Floats, ordinary: Complexes, extraordinary: Complexes
) -> Complexes:
    own = p_normal_index(ordinary, extraordinary, transverse)
    return np.asarray(own - fresnel.normal_index(ordinary, transverse))


def _exponential(value: Complexes, factor: Complexes) -> Complexes:
    return complex_exp(factor * value)


_FORMULAS: dict[str, Callable[..., Complexes]] = {
    formula.__name__: formula
    for formula in (_reflection, _passing, _sheet_coupling, _field, _beyond_slant, _beyond_ordinary)
}


def _in_place(*arguments: Any) -> Complexes:
    """A symbol takes its unknowns first, so this puts them back where its formula wants them."""
    *values, transverse, formula, pattern = arguments
    count = pattern.count("?")
    unknown, known = iter(values[:count]), iter(values[count:])
    return _FORMULAS[formula](transverse, *(next(unknown if x == "?" else known) for x in pattern))


def _both_rays(medium: Medium) -> list[Ray]:
    rays = crystal_of(medium)
    return [rays.ordinary, rays.extraordinary] if rays else [own_ray(medium)] * 2


def timing_index(medium: Medium, transverse: float) -> float:
    """The group index of an isotropic layer that the wave would cross in the same time."""
    ordinary, extraordinary = _both_rays(medium)
    if extraordinary.value is None:
        return ordinary.group_index
    slant = p_slant(extraordinary.group_index, transverse)
    return math.hypot(slant * ordinary.group_index, transverse)


@attrs.frozen(eq=False)
class ObliqueCrystals(Media):
    """Each crystal is its ordinary ray, with the factors by which it differs from that."""

    @classmethod
    def of(
        cls, frequency: Floats, media: Sequence[Medium], transverse: Floats, horizon: float
    ) -> "ObliqueCrystals":
        mean = float(transverse.mean())
        timed = [
            attrs.evolve(x, group_index=timing_index(x, mean)) if crystal_of(x) else x
            for x in media
        ]
        return cls(frequency, tuple(timed), transverse, True, horizon)

    def interface(self, i: int, j: int) -> tuple[Terms, Terms, Path]:
        if not (crystal_of(self.media[i]) or crystal_of(self.media[j])):
            return super().interface(i, j)
        rays, nothing = (
            _both_rays(self.media[i]) + _both_rays(self.media[j]),
            Path.none(self.frequency),
        )
        reflection, passing = self._term(_reflection, rays), self._term(_passing, rays)
        if passing.holds_unknown:
            return reflection, passing, nothing
        return reflection, self.one, Path(np.log(passing.known_sum()))

    def layer(self, i: int) -> tuple[Terms, Path]:
        medium = self.media[i]
        if not crystal_of(medium):
            return super().layer(i)
        rays, thickness = _both_rays(medium), medium.thickness or 0.0
        ordinary, extraordinary = rays
        slant = p_slant(extraordinary.group_index, float(self.transverse.mean()))
        if ordinary.value is None and extraordinary.value is not None and slant:
            # As a thinner layer met head on, which gives the unknown its true delay and branches.
            thinner = attrs.evolve(with_ray(medium, ordinary), thickness=slant * thickness)
            head_on = Media(self.frequency, (thinner,), 0 * self.transverse, True, self.horizon)
            trip, single = head_on.layer(0)
            scale = Ray(np.full(self.frequency.size, slant, complex), "", 0.0)
            rest = self._term(_beyond_slant, [scale, *rays])
        else:
            trip, single = super().layer(i)
            rest = self._term(_beyond_ordinary, rays)
        depth = 1j * (thickness + extra_of(medium)) * fresnel.wavenumber(self.frequency)
        if not rest.holds_unknown:
            log = depth * rest.known_sum()
            return trip * Terms.single(complex_exp(2 * log)), single + Path(log)
        twice = Symbol.of(_exponential, 2 * depth, base=rest.symbols[0])
        excess = Path(0 * depth, excess=rest * Terms.single(np.asarray(depth)))
        return trip * self._symbolic(twice), single + excess

    def _sheet_coupling(self, i: int) -> Terms:
        if not crystal_of(self.media[i]):
            return super()._sheet_coupling(i)
        return self._term(_sheet_coupling, _both_rays(self.media[i]))

    def field_ratio(self, first: int, last: int) -> Terms:
        if not crystal_of(self.media[last]):
            return super().field_ratio(first, last)
        return Terms.single(self._front) * self._term(_field, _both_rays(self.media[last]))

    def _term(self, formula: Callable[..., Complexes], rays: Sequence[Ray]) -> Terms:
        """The formula of these indices: a number if all are known, and otherwise a symbol."""
        known = [ray.value for ray in rays if ray.value is not None]
        if len(known) == len(rays):
            return Terms.single(formula(self.transverse, *known))
        names = tuple(ray.name for ray in rays if ray.value is None)
        pattern = "".join("?" if ray.value is None else "=" for ray in rays)
        data = *known, self.transverse, formula.__name__, pattern
        return self._symbolic(Symbol.of(_in_place, *data, names=names))
