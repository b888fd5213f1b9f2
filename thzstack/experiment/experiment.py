"""One measurement of a fit, with both its stacks spelled out."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.experiment.changes import (
    Address,
    Changes,
    Position,
    changed_stacks,
    described_changes,
    gated_stacks,
    increments_of,
    layers_in,
    media_in,
    total_change,
)
from thzstack.experiment.instrument_parameters import DELAY, changed_instrument
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.geometry import traits
from thzstack.geometry.reflection import OFFSET
from thzstack.instrument.instrument import spread_of
from thzstack.sample.crystal import rays_of, with_rays
from thzstack.sample.layer import Layer
from thzstack.sample.materials import Material, Unknown
from thzstack.sample.multilayer import (
    filled,
    graded_media,
    has_unknown,
    indices_of,
    with_medium,
)
from thzstack.sample.stack import Stack
from thzstack.solvers.declarations import Component, Quantity
from thzstack.traces.measurement import Scan, pair_of
from thzstack.traces.sweep import Pair, Sweep


@attrs.frozen(eq=False)
class Experiment:
    """One observation as a fit takes it: with its number, its traces and both its stacks.

    ``pair`` holds the rows of traces, of which the observation's scan is typical. ``stack`` and
    ``reference`` may hold a trial's values, while the observation keeps the stacks that the user
    gave.
    """

    number: int
    observation: Observation
    pair: Pair
    stack: Stack
    reference: Stack

    @classmethod
    def of(cls, number: int, observation: Observation) -> Self:
        """Return an observation ready for a fit, with the stack of its reference worked out.

        Unless the user gave one, that is the sample's stack with each unknown swapped for the
        material that it replaces, and each graded medium unpumped. If the stack has neither, or has
        no unknown and is measured against a mirror, the reference is the empty beam. ``number`` is
        the observation's place among those of the fit.
        """
        stack, reference = observation.stack, observation.reference
        mirror = traits.mirror_of(observation.geometry)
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
        """The sample's and the reference's stack, with the geometry and the beam's spread.

        The spread is the mean sin² of the angle between the beam's rays and its axis.
        """
        spread = spread_of(self.observation.instrument.convergence)
        return StackPair(self.stack, self.reference, self.observation.geometry, spread=spread)

    @property
    def middle(self) -> float:
        """The frequency nearest to 1 THz at which every material has data, in THz."""
        return min(max(1.0, self.stacks.span[0]), self.stacks.span[1])

    @property
    def delay_per_um(self) -> float:
        """The ps by which the sample's reflection is delayed for each um of the mirror's offset.

        It is negative, since a positive offset puts the sample's face ahead of the reference's.
        """
        return attrs.evolve(self.stacks, band=(self.middle,) * 2).delay_per_offset

    @property
    def time_for_echoes(self) -> float:
        """The time in ps from the peak of the first sample trace to the end of its scan."""
        if isinstance(self.pair, Sweep):
            return np.inf
        scans = self.pair.sample.scans
        return scans.end - float(scans.time[scans.peak_points[0]])

    @property
    def has_unknown(self) -> bool:
        """True if the sample's or the reference's stack holds an unknown."""
        return has_unknown(self.stack) or has_unknown(self.reference)

    @property
    def described(self) -> Observation:
        """The user's observation, updated with any changes that a fit has made to its stacks.

        It has a reference stack only if the user gave one.
        """
        reference = self.observation.reference and self.reference
        return attrs.evolve(self.observation, stack=self.stack, reference=reference)

    def settings(self, shared: Settings) -> Settings:
        """Return the ``shared`` settings with this experiment's geometry, instrument and reference.

        A reference that holds an unknown is left out, since settings cannot hold one.
        """
        described = self.described
        reference = described.reference
        if reference and has_unknown(reference):
            reference = None
        return attrs.evolve(
            shared,
            geometry=described.geometry,
            instrument=described.instrument,
            reference=reference,
        )

    def address(self, quantity: Quantity) -> Address:
        """Return the key that identifies ``quantity`` of this measurement in a fit.

        The quantity belongs to the whole measurement and not to a layer. An example is the delay
        between its two scans.
        """
        return Address(Position(self.number), quantity)

    def select(self, changes: Changes) -> dict[Address, Any]:
        """Return the entries of ``changes`` that belong to this measurement.

        ``changes`` maps numbers of the model, such as a layer's thickness, to increments.
        """
        return {
            address: size
            for address, size in changes.items()
            if address.position.observation == self.number
        }

    def with_delay_as_offset(self, changes: Changes) -> Changes:
        """Return this measurement's ``changes``, with a delay converted to a displacement.

        In reflection, a delay of the pulse looks the same as a displacement of the sample against
        the reference mirror. The geometry can hold only that displacement, in um, so the equivalent
        of the delay is added to it. Nothing is converted in other geometries, and changes that
        belong to other measurements are dropped.
        """
        selected, offset = self.select(changes), self.address(OFFSET)
        delay = total_change(selected, DELAY)
        if traits.is_reflection(self.stacks.geometry) and np.any(delay):
            selected[offset] = selected.get(offset, 0.0) + delay / self.delay_per_um
        return selected

    def layers(self) -> Iterator[tuple[Position, Layer]]:
        """Yield each layer of the sample and then of the reference, with its position."""
        return layers_in(self.stacks, self.number)

    def media(self) -> Iterator[tuple[str, Position, Material | Unknown]]:
        """Yield the name, position and index of each medium of the sample and of the reference."""
        return media_in(self.stacks, self.number)

    def material(self, position: Position) -> Material | Unknown:
        """Return the material of one medium in the sample's or the reference's stack.

        ``position`` says which stack and which medium. For a birefringent crystal it also picks one
        of the two indices, and for a graded medium the surface or the bulk.
        """
        index = indices_of(self.stacks.both[position.in_reference])[position.medium]
        return rays_of(index)[position.ray]

    def with_material(
        self, positions: Iterable[Position], material: Material | Unknown
    ) -> "Experiment":
        """Return a copy with ``material`` in the media that ``positions`` point to.

        A position names an observation, its sample's or its reference's stack, and a medium in that
        stack. Positions in other observations are ignored.
        """
        both = [self.stack, self.reference]
        for position in positions:
            if position.observation == self.number:
                stack = both[position.in_reference]
                index = indices_of(stack)[position.medium]
                rays = rays_of(index)
                rays[position.ray] = material
                index = with_rays(index, rays)
                both[position.in_reference] = with_medium(stack, position.medium, index)
        return attrs.evolve(self, stack=both[0], reference=both[1])

    def at(self, changes: Changes) -> "Experiment":
        """Return a copy with ``changes`` added to its stacks, geometry and instrument.

        ``changes`` maps numbers of the model, such as a layer's thickness, to one increment each. A
        change is ignored if it belongs to another measurement, or if these objects do not hold that
        number, as with a drift in delay between the two scans.
        """
        described = described_changes(self.select(changes))
        stacks: Any = changed_stacks(self.stacks, described)
        of_beam = increments_of(described, Component.BEAM)
        instrument = changed_instrument(self.observation.instrument, of_beam)
        observation = attrs.evolve(
            self.observation, geometry=stacks.geometry, instrument=instrument
        )
        return attrs.evolve(
            self, observation=observation, stack=stacks.sample, reference=stacks.reference
        )

    def stacks_at(self, changes: Changes, band: tuple[float, float]) -> StackPair:
        """Return the sample's and the reference's stack with ``changes`` added.

        ``changes`` maps numbers of the model, such as a thickness, to one increment each; those of
        other measurements are ignored. A crystal is made isotropic if the pulse meets only one of
        its indices, as the model of the recorded echoes requires. Group indices are taken over
        ``band``, in THz.
        """
        return gated_stacks(attrs.evolve(self.stacks, band=band), self.select(changes))


def named_observations(observations: object) -> tuple[Observation, ...]:
    """Return the user's observations, each with a name of its own: by default "observation 1".

    Anything but a list of one or more observations is refused, and so are two of one name.
    """
    items = list(observations) if isinstance(observations, Iterable) else []
    if not items:
        raise InputError("Give a list of one or more Observation(scan, stack).")
    for item in items:
        if not isinstance(item, Observation):
            raise InputError(
                f"Each item must be an Observation(scan, stack), not a {type(item).__name__}."
            )
    names = [item.name or f"observation {number}" for number, item in enumerate(items, start=1)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two observations are called {name!r}. Give each a name of its own.")
    return tuple(attrs.evolve(item, name=name) for item, name in zip(items, names, strict=True))


def observation_of(scan: Scan, stack: Stack, settings: Settings) -> Observation:
    """Return the observation of a scan, with the geometry, reference and instrument of settings."""
    return Observation(
        scan,
        stack,
        geometry=settings.geometry,
        reference=settings.reference,
        instrument=settings.instrument,
    )


def experiments_of(observations: Sequence[Observation]) -> tuple[Experiment, ...]:
    """Return each observation ready for a fit: with its reference stack, and a number from 0."""
    return tuple(Experiment.of(number, each) for number, each in enumerate(observations))
