"""The two stacks of a measurement, and the geometry in which the pulse meets them."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.geometry import traits
from thzstack.geometry.base import Geometry, angle_of, responses_of
from thzstack.optics.nodes import Chain
from thzstack.optics.rays import p_slant
from thzstack.optics.response import Path
from thzstack.optics.stack_optics import Optics
from thzstack.optics.terms import EchoTag, travel_time
from thzstack.optics.transfer import TransferTerms
from thzstack.sample.crystal import (
    Uniaxial,
    extraordinary_leads,
    leading_ray,
    rays_of,
    splits_pulse,
    unknown_rays,
)
from thzstack.sample.materials import Material, Unknown, checked_index, span_of
from thzstack.sample.multilayer import (
    Multilayer,
    all_materials_of,
    as_seen,
    crystals_of,
    filled,
    materials_of,
    slabs_of,
    unknown_indices,
    unknown_slabs,
)
from thzstack.sample.numeric import band_grid, band_group_index, chain_of, optics_of
from thzstack.sample.resizing import LayerKey, thickened

# Through less of the unknown than this, in um, the pulse delay says little about its group index.
_LEAST_TIMED_DISTANCE = 15.0

#: The sample's chain and the reference's.
Chains = tuple[Chain, Chain]


@attrs.frozen(eq=False)
class StackPair:
    """The sample and the reference. Group indices are taken over ``band``."""

    sample: Multilayer
    reference: Multilayer
    geometry: Geometry
    band: tuple[float, float] = (1.0, 1.0)
    spread: float = 0.0  # the mean sin² of the beam

    @classmethod
    def of(
        cls,
        sample: Multilayer,
        geometry: Geometry,
        reference: Multilayer | None = None,
        band: tuple[float, float] | None = None,
    ) -> "StackPair":
        """Unless it is given, the reference is the sample with what the unknown replaces."""
        reference = filled(sample) if reference is None else reference
        if incidence := traits.single_incidence(geometry):  # most crystals are then a plain layer
            sample, reference = as_seen(sample, *incidence), as_seen(reference, *incidence)
        return cls(sample, reference, geometry, band or (1.0, 1.0))

    @property
    def both(self) -> tuple[Multilayer, Multilayer]:
        return self.sample, self.reference

    @functools.cached_property
    def materials(self) -> list[Material]:
        mirror = traits.mirror_of(self.geometry) if traits.has_mirror(self.geometry) else None
        own = [material for stack in self.both for material in all_materials_of(stack)]
        return [*own, mirror] if isinstance(mirror, Material) else own

    @functools.cached_property
    def is_built_in(self) -> bool:
        """Whether it may be taken beyond the user's band, where their own classes may not hold."""
        return traits.is_plain_transmission(self.geometry) and not self.has_users_classes

    @property
    def has_users_classes(self) -> bool:
        ours = traits.is_plain(self.geometry)
        return not (ours and all(map(_is_built_in, self.materials)))

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        """The frequencies between which every material is known."""
        lows, highs = zip(*map(span_of, self.materials), strict=True)
        return max(lows), min(highs)

    @functools.cached_property
    def group_indices(self) -> list[list[float]]:
        """Group indices of the media, from front to back, in the sample and in the reference."""
        return [[band_group_index(m, self.band) for m in materials_of(x)] for x in self.both]

    @functools.cached_property
    def replaced_group_index(self) -> float:
        unknowns = unknown_indices(self.sample)
        return band_group_index(unknowns[0].replaces, self.band) if unknowns else 1.0

    @functools.cached_property
    def first_group_index(self) -> float:
        """For an unknown that no delay measures. A crystal's unknown ray is like its known one."""
        for crystal in filter(unknown_rays, crystals_of(self.sample)):
            if isinstance(known := leading_ray(crystal), Material):
                return band_group_index(known, self.band)
        return self.replaced_group_index

    @functools.cached_property
    def first_arrivals(self) -> TransferTerms:
        """The model without any echo, at the middle of the band."""
        return self.terms(self.first_optics)

    @functools.cached_property
    def first_optics(self) -> tuple[Optics, Optics]:
        sample, reference = (chain_of(x, [False] * len(slabs_of(x))) for x in self.both)
        return self.optics(np.array([np.mean(self.band)]), (sample, reference))

    @property
    def delay_per_offset(self) -> float:
        """The ps by which a reflection is delayed, for each um by which its face lies forward."""
        return -float(self.transit(2.0, self._front)[0])

    @property
    def mean_obliquity(self) -> float:
        """The delay that an offset gives a converging beam, over that which it gives its axis."""
        return 1 - self.spread / self._front**2 / 2 if self.sums_plane_waves else 1.0

    @property
    def sums_plane_waves(self) -> bool:
        """The chain itself holds a converging beam that passes through at normal incidence."""
        turned = any(x.axis != "normal" for stack in self.both for x in crystals_of(stack))
        return traits.needs_plane_waves(self.geometry) and not turned

    def plane_waves(self, count: int, geometry: Any = None) -> list[tuple[Geometry, float]]:
        """The beam as geometries with their weights.

        A weight is negative for the polarization that is not the beam's own, since r_p = −r_s at
        normal incidence. In a ratio to the same wave's reference, that sign cancels.
        """
        geometry = geometry or self.geometry
        if self.spread <= 0 or not self.sums_plane_waves:
            return [(geometry, 1.0)]
        return traits.as_plane_waves(geometry, self.spread / self._front**2, count)

    @property
    def path(self) -> Path:
        """The sample's first arrival against the reference's."""
        return self.first_arrivals.path

    @property
    def through_unknown(self) -> bool:
        """Whether the first arrival crosses the unknown, so that delay and phase measure it."""
        return self.path.distance > 0

    @functools.cached_property
    def splits_pulse(self) -> bool:
        """Whether a crystal in either stack passes two pulses, one on each ray."""
        return any(splits_pulse(x) for stack in self.both for x in crystals_of(stack))

    @functools.cached_property
    def split_distance(self) -> float:
        """The um of the unknown, if a split that the reference does not share hides its phase."""
        if not (self.splits_pulse and traits.is_plain_transmission(self.geometry)):
            return 0.0
        sample, reference = (
            [(x.thickness, x.index) for x in slabs_of(stack) if splits_pulse(x.index)]
            for stack in self.both
        )
        hidden = unknown_slabs(self.sample) if sample != reference else []
        return sum(layer.thickness for layer in hidden)

    @property
    def delay_gives_group_index(self) -> bool:
        return self.path.distance > _LEAST_TIMED_DISTANCE and not self.split_distance

    @property
    def first_arrival_suffices(self) -> bool:
        """Whether the unknown can be found without any echo."""
        seen_at_once = self.first_arrivals.first_touch == 0 and not unknown_slabs(self.sample)
        return self.through_unknown or seen_at_once

    def transit(self, distance: float, index: Floats | float) -> Floats:
        """The delay in ps across ``distance`` um at that index, at the geometry's angle."""
        return np.atleast_1d(travel_time(distance, index, self._transverse))

    def ray_indices(self, crystal: Uniaxial, unknown: Floats) -> list[Floats]:
        """The group indices of a crystal's two rays, given that of the unknown."""
        return [
            unknown if isinstance(ray, Unknown) else np.array([band_group_index(ray, self.band)])
            for ray in rays_of(crystal)
        ]

    def crystal_index(self, crystal: Uniaxial, unknown: Floats) -> Floats:
        """The group index that times a crystal's first echo."""
        ordinary, extraordinary = self.ray_indices(crystal, unknown)
        if splits_pulse(crystal):
            return np.minimum(ordinary, extraordinary)
        if extraordinary_leads(crystal):
            return extraordinary
        if isinstance(crystal.extraordinary, Unknown):
            return ordinary
        slant = p_slant(float(extraordinary[0]), self._transverse)
        return np.hypot(slant * ordinary, self._transverse)

    @functools.cached_property
    def _front(self) -> float:
        return float(checked_index(self.sample.front, band_grid(self.band)).real.mean())

    @property
    def _transverse(self) -> float:
        return self._front * math.sin(math.radians(angle_of(self.geometry)))

    def optics(
        self,
        frequency: Floats,
        chains: Chains,
        horizon: float = math.inf,
        tags: Collection[EchoTag] = (),
    ) -> tuple[Optics, Optics]:
        """Both stacks as numbers. With a finite ``horizon``, echoes carry their delays."""
        sample, reference = (
            optics_of(
                self.both[side],
                frequency,
                chains[side],
                self.group_indices[side],
                horizon,
                spread=self.spread,
                tags=[tag for tag in tags if tag.in_reference == side],
                band=self.band,
            )
            for side in (False, True)
        )
        return sample, reference

    def terms(self, optics: tuple[Optics, Optics], horizon: float = math.inf) -> TransferTerms:
        return TransferTerms.of(*responses_of(self.geometry, *optics), horizon)

    def thickened(self, extras: Mapping[LayerKey | str, float]) -> "StackPair":
        """With so many um added to the same layers of both stacks."""
        sample, reference = (thickened(stack, extras) for stack in self.both)
        return attrs.evolve(self, sample=sample, reference=reference)


def _is_built_in(material: Material) -> bool:
    if not type(material).__module__.startswith("thzstack."):
        return False
    parts = attrs.astuple(material, recurse=False)  # type: ignore[arg-type]
    return all(_is_built_in(part) for part in parts if isinstance(part, Material))
