"""The two stacks of a measurement, and the geometry in which the pulse meets them."""

import functools
import math
from collections.abc import Collection, Mapping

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
    replaced_material,
    slabs_of,
    unknown_indices,
    unknown_slabs,
)
from thzstack.sample.numeric import band_grid, band_group_index, chain_of, optics_of
from thzstack.sample.resizing import LayerKey, thickened

# Through less of the unknown than this, in um, the pulse delay says little about its group index.
_MIN_TIMED_DISTANCE = 15.0
_ANY_DELAY = 1e9  # ps: a horizon that times every echo and drops none

#: The sample's chain and the reference's.
Chains = tuple[Chain, Chain]


@attrs.frozen(eq=False)
class StackPair:
    """The sample's and the reference's stack, with the geometry and the beam that probe them.

    Group indices are taken over ``band``, in THz.
    """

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
        """Return the sample and reference stacks as a pulse in this geometry sees them.

        A birefringent crystal in which only one ray is excited becomes an isotropic layer. If
        ``reference`` is None, it is the sample with the unknown material swapped for the one that
        it replaces. ``band`` is the range in THz over which group indices are taken, and None means
        at 1 THz.
        """
        reference = filled(sample) if reference is None else reference
        if incidence := traits.single_incidence(geometry):  # most crystals are then a plain layer
            sample, reference = as_seen(sample, *incidence), as_seen(reference, *incidence)
        return cls(sample, reference, geometry, band or (1.0, 1.0))

    @property
    def both(self) -> tuple[Multilayer, Multilayer]:
        """The sample's stack and the reference's."""
        return self.sample, self.reference

    @functools.cached_property
    def materials(self) -> list[Material]:
        """Every material of both stacks, and the mirror's if it has one."""
        mirror = traits.mirror_of(self.geometry) if traits.has_mirror(self.geometry) else None
        in_stacks = [material for stack in self.both for material in all_materials_of(stack)]
        return [*in_stacks, mirror] if isinstance(mirror, Material) else in_stacks

    @functools.cached_property
    def is_built_in(self) -> bool:
        """True if the geometry is ``Transmission`` and no class in the model is a user's.

        Such a model may be evaluated beyond the user's frequency band, whereas a geometry or
        material class that the user wrote may not hold there.
        """
        return traits.is_plain_transmission(self.geometry) and not self.has_users_classes

    @property
    def has_users_classes(self) -> bool:
        """True if the geometry or any material is of a class that the user wrote."""
        return not (traits.is_plain(self.geometry) and all(map(_is_built_in, self.materials)))

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        """The frequencies in THz between which every material is known."""
        lows, highs = zip(*map(span_of, self.materials), strict=True)
        return max(lows), min(highs)

    @functools.cached_property
    def group_indices(self) -> list[list[float]]:
        """Group indices of the media, from front to back, in the sample and in the reference."""
        return [
            [band_group_index(material, self.band) for material in materials_of(stack)]
            for stack in self.both
        ]

    @functools.cached_property
    def replaced_group_index(self) -> float:
        """The group index of the material that the sample's unknown material replaces.

        That is what fills the same place in the reference. It is 1 if the sample has no unknown
        material.
        """
        if not unknown_indices(self.sample):
            return 1.0
        return band_group_index(replaced_material(self.sample), self.band)

    @functools.cached_property
    def first_group_index(self) -> float:
        """A first guess at the unknown material's group index, made without the data.

        It serves when the pulse's delay cannot measure that index. For a birefringent crystal with
        one known ray, it is that ray's group index. Otherwise it is that of the material which
        fills the same place in the reference.
        """
        for crystal in filter(unknown_rays, crystals_of(self.sample)):
            if isinstance(known := leading_ray(crystal), Material):
                return band_group_index(known, self.band)
        return self.replaced_group_index

    @functools.cached_property
    def first_arrivals(self) -> TransferTerms:
        """The modelled E_sample / E_reference without echoes, at the band's mid frequency.

        If the geometry subtracts a stack's first pulse, the first arrival is itself an echo. The
        echoes are then kept, with their delays.
        """
        terms = self.terms(self.first_optics)
        if not terms.skipped:
            return terms
        chains = chain_of(self.sample), chain_of(self.reference)
        return self.terms(self.optics(terms.frequency, chains, _ANY_DELAY))

    @property
    def starts_with_echo(self) -> bool:
        """True if the geometry subtracts a stack's first pulse, so that a trace starts later.

        One trace that is cut in two, to be its own reference, is described in that way.
        """
        return not traits.is_plain(self.geometry) and bool(self.first_arrivals.skipped)

    @property
    def adds_pulses(self) -> bool:
        """True for a user's geometry that is more than one pass through the unknown and its echoes.

        The sample's main pulse may then come long after its first.
        """
        if traits.crosses_layers(self.geometry) is not None:
            return False
        return not (self.through_unknown and self.first_arrivals.one_way)

    def skipped_time(self, group_index: Floats) -> Floats:
        """Return the ps by which a trace's first arrival follows its stack's own first pulse.

        It is zero unless the geometry subtracts that pulse. ``group_index`` is the unknown's.
        """
        skipped = self.first_arrivals.skipped if self.starts_with_echo else ()
        times = (path.arrival(group_index) for path in skipped)
        return functools.reduce(np.maximum, times, np.zeros(1))

    @functools.cached_property
    def first_optics(self) -> tuple[Optics, Optics]:
        """The optical properties of the sample and reference stacks, without echoes.

        They are evaluated at a single frequency, the middle of the band.
        """
        sample, reference = (chain_of(stack, [False] * len(slabs_of(stack))) for stack in self.both)
        return self.optics(np.array([np.mean(self.band)]), (sample, reference))

    @property
    def delay_per_offset(self) -> float:
        """The change in a reflection's delay, in ps per um that the reflecting face moves.

        The move is towards the incoming beam, so the value is negative: −2 n cos θ / c in the front
        medium.
        """
        return -float(self.transit(2.0, self._front_index)[0])

    @property
    def mean_obliquity(self) -> float:
        """The mean cos θ over a converging beam, where θ is a ray's angle to its axis.

        Displacing a reflecting face delays the beam by this factor times the delay of the axial
        ray. It is 1 unless the beam is modelled as a sum of plane waves.
        """
        return 1 - self.spread / self._front_index**2 / 2 if self.sums_plane_waves else 1.0

    @property
    def sums_plane_waves(self) -> bool:
        """True if a converging beam is to be modelled as a sum of plane waves.

        The geometry must call for that. It is False if either stack has a crystal whose optic axis
        lies in the plane of its faces, since such a crystal is modelled only at normal incidence.
        """
        has_axis_in_plane = any(crystal.axis != "normal" for crystal in self._crystals)
        return traits.needs_plane_waves(self.geometry) and not has_axis_in_plane

    def plane_waves(
        self, count: int, geometry: Geometry | None = None
    ) -> list[tuple[Geometry, float]]:
        """Return the beam as a weighted sum of plane waves, in (geometry, weight) pairs.

        A collimated beam gives one wave. A converging beam gives up to ``count`` for each
        polarization, at angles around that of ``geometry``. None stands for the measurement's own
        geometry. Waves polarised across the beam's own polarization have negative weights.
        """
        geometry = geometry or self.geometry
        if self.spread <= 0 or not self.sums_plane_waves:
            return [(geometry, 1.0)]
        return traits.as_plane_waves(geometry, self.spread / self._front_index**2, count)

    @property
    def path(self) -> Path:
        """The propagation factor of the sample's first pulse over that of the reference's.

        It holds the logarithm and the delay that come from the known media, and the distance
        travelled in the unknown material.
        """
        return self.first_arrivals.path

    @property
    def through_unknown(self) -> bool:
        """True if the first pulse to arrive passes through the unknown material.

        Its delay and phase then measure that material's index. An echo does not count, since its
        reflections may have turned it over, which leaves its phase in doubt.
        """
        return self.path.distance > 0 and not self.starts_with_echo

    @functools.cached_property
    def splits_pulse(self) -> bool:
        """True if a birefringent crystal in the sample or the reference splits the pulse.

        The pulse then travels both as an ordinary and as an extraordinary ray.
        """
        return any(map(splits_pulse, self._crystals))

    @functools.cached_property
    def split_distance(self) -> float:
        """The unknown layers' total thickness in um if birefringence hides their phase.

        That happens in transmission, when crystals split the pulse in two, and do so differently in
        the sample and in the reference. In all other cases the value is zero.
        """
        if not (self.splits_pulse and traits.is_plain_transmission(self.geometry)):
            return 0.0
        sample, reference = (
            [(slab.thickness, slab.index) for slab in slabs_of(stack) if splits_pulse(slab.index)]
            for stack in self.both
        )
        hidden = unknown_slabs(self.sample) if sample != reference else []
        return sum(layer.thickness for layer in hidden)

    @property
    def delay_gives_group_index(self) -> bool:
        """True if the pulse's delay can measure the unknown material's group index.

        The pulse must cross enough of that material, and its phase must not be hidden by a
        birefringent crystal that splits it in two.
        """
        return self.path.distance > _MIN_TIMED_DISTANCE and not self.split_distance

    @property
    def first_arrival_suffices(self) -> bool:
        """True if the first pulse alone, without echoes, measures the unknown material.

        That is so if the pulse crosses the material, or if the material is not a layer of finite
        thickness and affects that pulse directly, as a reflecting half-space does.
        """
        seen_at_once = self.first_arrivals.first_touch == 0 and not unknown_slabs(self.sample)
        return self.path.distance > 0 or seen_at_once

    def transit(self, distance: float, index: Floats | float) -> Floats:
        """Return a pulse's delay in ps across a layer that is ``distance`` um thick.

        ``index`` is the layer's group index. The angle of incidence is that of the measurement.
        """
        return np.atleast_1d(travel_time(distance, index, self._transverse_index))

    def ray_indices(self, crystal: Uniaxial, unknown: Floats) -> list[Floats]:
        """Return the group indices of a crystal's ordinary and extraordinary ray.

        ``unknown`` is the group index to use for a ray whose refractive index is still to be
        fitted.
        """
        return [
            unknown if isinstance(ray, Unknown) else np.array([band_group_index(ray, self.band)])
            for ray in rays_of(crystal)
        ]

    def crystal_index(self, crystal: Uniaxial, unknown: Floats) -> Floats:
        """Return the group index that sets the delay of a uniaxial crystal's first echo.

        If the crystal splits the pulse, it is that of the faster ray. ``unknown`` is the group
        index to use for a ray whose refractive index is still to be fitted.
        """
        ordinary, extraordinary = self.ray_indices(crystal, unknown)
        if splits_pulse(crystal):
            return np.minimum(ordinary, extraordinary)
        if extraordinary_leads(crystal):
            return extraordinary
        if isinstance(crystal.extraordinary, Unknown):
            return ordinary
        slant = p_slant(float(extraordinary[0]), self._transverse_index)
        return np.hypot(slant * ordinary, self._transverse_index)

    @property
    def _crystals(self) -> list[Uniaxial]:
        return crystals_of(self.sample) + crystals_of(self.reference)

    @functools.cached_property
    def _front_index(self) -> float:
        """The real index of the medium in front of the sample, averaged over the band."""
        return float(checked_index(self.sample.front, band_grid(self.band)).real.mean())

    @property
    def _transverse_index(self) -> float:
        """n sin θ, which Snell's law keeps the same in every medium."""
        return self._front_index * math.sin(math.radians(angle_of(self.geometry)))

    def optics(
        self,
        frequency: Floats,
        chains: Chains,
        horizon: float = math.inf,
        tags: Collection[EchoTag] = (),
    ) -> tuple[Optics, Optics]:
        """Return the sample's and the reference's optical properties at ``frequency`` THz.

        ``chains`` gives each stack's sequence of transfer matrices, which determines the layers
        whose echoes are modelled. If ``horizon``, the latest delay to model in ps, is finite, each
        echo keeps its delay, so that it can be weighted by how much of it was recorded. ``tags``
        label the layers whose echoes may later be corrected in size and delay.
        """
        if horizon < _ANY_DELAY and self.starts_with_echo:
            horizon += float(self.skipped_time(np.zeros(1))[0])  # it bounds the known delays alone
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
        """Return the transfer function, sample over reference, as sums of delayed pulses.

        ``optics`` has the two stacks' optical properties. Delays go up to ``horizon`` ps.
        """
        return TransferTerms.of(*responses_of(self.geometry, *optics), horizon)

    def thickened(self, extras: Mapping[LayerKey | str, float]) -> "StackPair":
        """Return a copy with some layers thickened in both the sample and the reference.

        ``extras`` maps a layer's name or key to the thickness to add, in um.
        """
        sample, reference = (thickened(stack, extras) for stack in self.both)
        return attrs.evolve(self, sample=sample, reference=reference)


def _is_built_in(material: Material) -> bool:
    """True if a material, and every material within it, is of one of thzstack's own classes."""
    if not type(material).__module__.startswith("thzstack."):
        return False
    parts = attrs.astuple(material, recurse=False)  # type: ignore[arg-type]
    return all(_is_built_in(part) for part in parts if isinstance(part, Material))
