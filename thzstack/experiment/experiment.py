"""One measurement of a fit, with both its stacks spelled out."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.experiment.changes import Changes, Place, Target, change, restated
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.geometry.reflection import Reflection, stated_offset
from thzstack.instrument.instrument import convergence_of, spread_of
from thzstack.sample.crystal import rays_of, with_rays
from thzstack.sample.layer import Layer
from thzstack.sample.materials import Constant, Material, Unknown
from thzstack.sample.models import Model, parameters_of, with_values
from thzstack.sample.multilayer import filled, graded_media, has_unknown, indices_of, slabs_of
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.pair import TracePair

THINNEST = 1e-6  # um; it stands for none, which a Layer cannot be
#: The kinds of change that :meth:`Experiment.at` writes into the stacks, geometry and instrument.
DESCRIBED = ("thickness", "material", "axis", "depth", "angle", "offset", "convergence")


@attrs.frozen(eq=False)
class Experiment:
    """``pair`` holds the rows of traces, of which the observation's scan is typical."""

    number: int
    observation: Observation
    pair: TracePair
    stack: Stack
    reference: Stack

    @classmethod
    def of(cls, number: int, observation: Observation) -> Self:
        """The reference is by default what each unknown replaces; with none, the empty beam."""
        stack, reference = observation.stack, observation.reference
        mirror = getattr(observation.geometry, "mirror", None)
        if reference is None and graded_media(stack):
            reference = filled(stack)
        if not has_unknown(stack) and (reference is None or mirror not in (None, False)):
            if mirror is False:
                raise InputError(
                    "Say what the reference's pulse returned from. Set mirror to true for a "
                    "mirror, or give the reference's stack, such as a bare window or prism."
                )
            reference = Stack([], stack.front, stack.front)
        return cls(
            number, observation, pair_of(observation.scan), stack, reference or filled(stack)
        )

    @functools.cached_property
    def stacks(self) -> StackPair:
        spread = spread_of(self.observation.instrument.convergence)
        return StackPair(self.stack, self.reference, self.observation.geometry, spread=spread)

    @property
    def middle(self) -> float:
        """A frequency at which every material is known: 1 THz, if the tables reach that."""
        return min(max(1.0, self.stacks.span[0]), self.stacks.span[1])

    @property
    def delay_per_um(self) -> float:
        """The delay for each um of a reflection's offset."""
        return attrs.evolve(self.stacks, band=(self.middle,) * 2).delay_per_offset

    @property
    def time_for_echoes(self) -> float:
        """The ps that the first row's scan holds after its peak."""
        scans = self.pair.sample.scans
        return scans.end - float(scans.time[scans.peak_points[0]])

    @property
    def has_unknown(self) -> bool:
        return has_unknown(self.stack) or has_unknown(self.reference)

    @property
    def described(self) -> Observation:
        """With today's stacks, and a reference only if the user gave one."""
        reference = self.observation.reference and self.reference
        return attrs.evolve(self.observation, stack=self.stack, reference=reference)

    def settings(self, shared: Settings) -> Settings:
        own = self.described
        reference = own.reference if own.reference and not has_unknown(own.reference) else None
        return attrs.evolve(
            shared, geometry=own.geometry, instrument=own.instrument, reference=reference
        )

    def target(self, kind: str) -> Target:
        return Target(kind, Place(self.number))

    def own(self, changes: Changes) -> dict[Target, Any]:
        return {key: x for key, x in changes.items() if key.place.observation == self.number}

    def with_delay_as_offset(self, changes: Changes) -> Changes:
        """A reflection that comes late may as well lie further back."""
        own, offset = self.own(changes), self.target("offset")
        if isinstance(self.stacks.geometry, Reflection) and np.any(delay := change(own, "delay")):
            own[offset] = own.get(offset, 0.0) + delay / self.delay_per_um
        return own

    def layers(self) -> Iterator[tuple[Place, Layer]]:
        for side, stack in ((False, self.stack), (True, self.reference)):
            for medium, layer in enumerate(slabs_of(stack), start=1):
                yield Place(self.number, side, medium), layer

    def media(self) -> Iterator[tuple[str, Place, Material | Unknown]]:
        """Each with its name. The empty beam is the front medium on both sides."""
        for side, stack in ((False, self.stack), (True, self.reference)):
            back = "front" if side and not slabs_of(stack) and stack.back is stack.front else "back"
            names = ["front", *(layer.name for layer in slabs_of(stack)), back]
            for medium, (name, index) in enumerate(zip(names, indices_of(stack), strict=True)):
                yield name, Place(self.number, side, medium), index

    def material(self, place: Place) -> Any:
        return rays_of(indices_of(self.stacks.both[place.in_reference])[place.medium])[place.ray]

    def with_material(self, places: Iterable[Place], material: Material | Unknown) -> "Experiment":
        def put(place: Place, index: Any) -> Any:
            rays = rays_of(index)
            rays[place.ray] = material
            return with_rays(index, rays)

        for place in (x for x in places if x.observation == self.number):
            self = self._with_medium(place, "index", functools.partial(put, place))
        return self

    def at(self, changes: Changes) -> "Experiment":
        """With the changes of one trial, as far as they describe the sample and the set-up."""
        changes = {key: float(np.ravel(x)[0]) for key, x in self.own(changes).items()}
        for place in dict.fromkeys(key.place for key in changes if key.kind == "material"):
            own = {t.key: x for t, x in changes.items() if t[:2] == ("material", place)}
            self = self.with_material([place], _moved(self.material(place), own))
        for (kind, place, _), size in changes.items():
            if kind == "thickness":
                self = self._with_medium(place, kind, lambda d, by=size: max(d + by, THINNEST))
            elif kind in ("axis", "depth"):
                self = self._with_medium(
                    place,
                    "index",
                    lambda x, key=kind, by=size: attrs.evolve(x, **{key: getattr(x, key) + by}),
                )
        stacks = restated(self.stacks, {t: x for t, x in changes.items() if t.kind in DESCRIBED})
        geometry, instrument = stacks.geometry, self.observation.instrument
        if isinstance(geometry, Reflection) and (offset := change(changes, "offset")):
            geometry = attrs.evolve(geometry, offset=stated_offset(geometry) + offset, align=False)
        if change(changes, "convergence"):
            instrument = attrs.evolve(
                instrument, convergence=min(convergence_of(stacks.spread), 30)
            )
        observation = attrs.evolve(self.observation, geometry=geometry, instrument=instrument)
        return attrs.evolve(self, observation=observation)

    def stacks_at(self, changes: Changes, band: tuple[float, float]) -> StackPair:
        """As the gated model takes them, with the changes of one trial to the chain."""
        own = self.at(changes).stacks
        stacks = StackPair.of(own.sample, own.geometry, own.reference, band)
        rest = {key: x for key, x in changes.items() if key.kind not in DESCRIBED}
        return restated(attrs.evolve(stacks, spread=own.spread), rest)

    def _with_medium(self, place: Place, field: str, new: Callable[..., Any]) -> "Experiment":
        side = "reference" if place.in_reference else "stack"
        stack: Any = getattr(self, side)
        slabs = [i for i, part in enumerate(stack.layers) if isinstance(part, Layer)]
        if not 0 < place.medium <= len(slabs):
            end = "back" if place.medium else "front"
            return attrs.evolve(
                self, **{side: attrs.evolve(stack, **{end: new(getattr(stack, end))})}
            )
        parts: list[Any] = list(stack.layers)
        layer = parts[at := slabs[place.medium - 1]]
        fields = {field: new(getattr(layer, field))}
        if field == "thickness":  # the stated uncertainties were those of another thickness
            mismatch = min(layer.mismatch_std, fields[field] / 2)
            fields |= {"thickness_std": 0.0, "mismatch_std": mismatch}
        parts[at] = attrs.evolve(layer, **fields)
        return attrs.evolve(self, **{side: attrs.evolve(stack, layers=parts)})


def _moved(material: Material, changes: dict[str, float]) -> Material:
    if isinstance(material, Model):
        values = {
            name: min(max((x.value or 0.0) + changes.get(name, 0.0), x.low), x.high)
            for name, x in parameters_of(material).items()
        }
        return with_values(material, values)
    if not isinstance(material, Constant):
        return material
    n, k = material.value.real + changes.get("n", 0.0), material.value.imag + changes.get("k", 0.0)
    return Constant(complex(n, max(k, 0.0)))


def named_observations(observations: object) -> tuple[Observation, ...]:
    """Each with a name of its own."""
    if not isinstance(observations, Iterable) or not (items := list(observations)):
        raise InputError("Give a list of one or more Observation(scan, stack).")
    for item in items:
        if not isinstance(item, Observation):
            raise InputError(
                f"Each item must be an Observation(scan, stack), not a {type(item).__name__}."
            )
    names = [x.name or f"observation {number}" for number, x in enumerate(items, start=1)]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"Two observations are called {name!r}. Give each a name of its own.")
    return tuple(attrs.evolve(x, name=name) for x, name in zip(items, names, strict=True))


def observation_of(scan: Measurement, stack: Stack, settings: Settings) -> Observation:
    own = settings.geometry, settings.reference, settings.instrument
    return Observation(scan, stack, geometry=own[0], reference=own[1], instrument=own[2])


def experiments_of(observations: Sequence[Observation]) -> tuple[Experiment, ...]:
    return tuple(Experiment.of(number, x) for number, x in enumerate(observations))
