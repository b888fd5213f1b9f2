"""The response of stacks that hold no unknown, evaluated for many trial values at once.

The gated model of ``echoes/forward.py`` keeps each echo apart, to weight it by its gate. This one
sums all echoes, since the trace that it predicts is cut off in time afterwards.
"""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp
from thzstack.echoes.plane_waves import PlaneWave, drifted_waves
from thzstack.echoes.stack_pair import Chains, StackPair
from thzstack.experiment.changes import (
    Address,
    Changes,
    changed_stacks,
    drift_factor_log,
    total_change,
    varied_optics,
    with_unbatched_changes,
)
from thzstack.experiment.instrument_parameters import SPREAD
from thzstack.geometry import traits
from thzstack.geometry.base import responses_of
from thzstack.geometry.reflection import OFFSET
from thzstack.optics.drift import drift_log
from thzstack.optics.media import crystal_of
from thzstack.optics.response import Response, fraction_of
from thzstack.optics.stack_optics import Optics
from thzstack.regression.beam_derivative import WAVES, with_shared_waves
from thzstack.regression.beam_sum import beam_correction
from thzstack.sample.materials import Held, Material, span_of
from thzstack.sample.multilayer import with_indices
from thzstack.solvers.declarations import Component, as_row


@attrs.frozen(eq=False)
class Forward:
    """The response of two known stacks at ``frequency`` (THz), as a function of changes to them.

    As a rule that is the ratio t_sample / t_reference. If the reference's response has zeros, the
    model is ``crossed``: the two are kept apart, and each multiplies the other scan's trace.
    With ``sums_beam``, a beam at normal incidence is summed over its plane waves too.
    With ``ignores_oblique_beam``, any other beam is taken as one plane wave, for a rough search.
    """

    stacks: StackPair
    chains: Chains
    frequency: Floats
    crossed: bool = False
    sums_beam: bool = False
    ignores_oblique_beam: bool = False

    @property
    def is_batched(self) -> bool:
        """True if the geometry can evaluate many sets of parameter values in one call.

        Its arrays then have a leading axis for the sets. A user's geometry is never given such
        arrays.
        """
        return traits.is_plain(self.stacks.geometry)

    def sides(self, changes: Changes, sets: int) -> Complexes:
        """Return the modelled factors that multiply the reference and sample spectra.

        The result is (factors, sets, frequencies). As a rule there is one factor, the transfer
        function, which multiplies the reference's spectrum. To avoid dividing by a reference
        response that has zeros, there can be two: the sample stack's response for the reference's
        spectrum, and the reference stack's for the sample's.

        ``changes`` maps numbers of the model, such as a thickness, to increments on the values that
        the user gave. Each has ``sets`` increments, one for each evaluation of the model.
        """
        if self.ignores_oblique_beam and self.stacks.sums_plane_waves:
            changes = {
                address: sizes
                for address, sizes in changes.items()
                if address.quantity.component is not Component.BEAM
            }
            return self._collimated.sides(changes, sets)
        changes, weight_factors = with_shared_waves(self.stacks, changes, sets)
        unbatched = [address for address in changes if not self._takes_column(address)]
        # Trials that agree in all the unbatched changes go through the chain together.
        groups: Any = [slice(None)]
        if unbatched:
            table = [changes[address] for address in unbatched]
            labels = np.unique(table, axis=1, return_inverse=True)[1].ravel()
            groups = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        sides = np.empty((1 + self.crossed, sets, self.frequency.size), complex)
        for group in groups:
            of_group = {
                address: float(sizes[group][0]) if address in unbatched else _column(sizes[group])
                for address, sizes in changes.items()
            }
            sums = self._sum_over_beam(of_group, weight_factors[group])
            for side, values in zip(sides, sums, strict=False):
                side[group] = values
        return sides

    @functools.cached_property
    def _collimated(self) -> "Forward":
        """The same model for a beam that is one plane wave."""
        stacks = attrs.evolve(self.stacks, spread=0.0)
        return attrs.evolve(self, stacks=stacks, ignores_oblique_beam=False)

    def first_arrivals(self, changes: Changes) -> tuple[Complexes, Complexes]:
        """Return the logarithms of the sample's and the reference's echo-free responses.

        ``changes`` maps numbers of the model, such as a thickness, to one increment each, which is
        added to the value that the user gave.
        """
        trial = {address: float(sizes[0]) for address, sizes in changes.items()}
        wave, sample, reference = next(self._wave_responses(trial))
        sample_log = fraction_of(sample).path.log + wave.drift
        reference_log = fraction_of(reference).path.log + np.zeros_like(wave.drift)
        if self.stacks.starts_with_echo:  # whose delay is in no path, since echoes are untimed here
            untimed = fraction_of(sample).path.delay - fraction_of(reference).path.delay
            timed = changed_stacks(self.stacks, trial).path.delay
            sample_log = sample_log + drift_log(self.frequency, timed - untimed)
        return np.ravel(sample_log), np.ravel(reference_log)

    def _takes_column(self, address: Address) -> bool:
        """True if the model can be evaluated for many values of one number in one call.

        ``address`` identifies that number, such as the thickness of a certain layer.
        """
        quantity = address.quantity
        if quantity == SPREAD:  # which the chain itself holds, unless it sets each wave's angle
            return self.is_batched and not (self.stacks.sums_plane_waves or self.sums_beam)
        return quantity.is_batched and (self.is_batched or quantity.multiplies_trace)

    def _sum_over_beam(self, changes: Changes, weight_factors: Floats) -> list[Complexes]:
        """Return the model's response, as a weighted sum over the beam's plane waves.

        The list holds the transfer function alone, or the sample's and the reference's response if
        the model keeps them apart. ``changes`` maps numbers of the model, such as a thickness, to
        increments, in a form that can be evaluated in one call. ``weight_factors`` multiplies each
        wave's weight, and is (sets of values, waves).
        """
        sums: list[Any] = [0] * (1 + self.crossed)
        waves = zip(self._wave_responses(changes), weight_factors.T, strict=False)
        for (wave, sample, reference), factor in waves:
            if self.crossed:  # a delay that both share would move them out of the window
                advance = np.exp(-fraction_of(reference).path.log)
                sides = [sample.values() * advance, reference.values() * advance]
                weight = wave.weight
            else:
                sides = [(sample / reference).values()]
                weight = abs(wave.weight)  # the sign of r_p against r_s cancels in the ratio
            if wave.drift.any():
                sides[0] = sides[0] * complex_exp(wave.drift)
            if weight == 1:  # a collimated beam
                return sides
            weights = weight * _column(factor)
            sums = [total + weights * side for total, side in zip(sums, sides, strict=True)]
        return sums

    def _wave_responses(self, changes: Changes) -> Iterator[tuple[PlaneWave, Response, Response]]:
        """Yield each plane wave of the beam, with the sample and reference responses.

        ``changes`` maps numbers of the model, such as a thickness, to increments that are applied
        first.
        """
        spreads = {
            address: size
            for address, size in changes.items()
            if address.quantity == SPREAD and self._takes_column(address)
        }
        changes = {address: size for address, size in changes.items() if address not in spreads}
        stacks = with_unbatched_changes(self.stacks, changes)
        optics = self._stated_optics if stacks is self.stacks else self._optics(stacks)
        sample, reference = varied_optics(stacks, changes, optics)
        if spreads:
            spread = stacks.spread + total_change(spreads, SPREAD)
            sample, reference = (attrs.evolve(side, spread=spread) for side in (sample, reference))
        geometry, stated_offset = traits.split_off_offset(stacks.geometry)
        if self.is_batched:
            geometry = traits.with_mirror_changed(geometry, _held_beyond_range)
        offset = total_change(changes, OFFSET) + stated_offset
        drift = drift_factor_log(sample.frequency, changes)
        if self.sums_beam and stacks.spread > 0:
            top = stacks.band[1]
            drift = drift + np.log(beam_correction(geometry, sample, reference, stacks.spread, top))
        for wave in drifted_waves(stacks, WAVES, sample, drift, offset, geometry):
            yield wave, *responses_of(wave.geometry, sample, reference)

    @functools.cached_property
    def _stated_optics(self) -> tuple[Optics, Optics]:
        return self._optics(self.stacks)

    def _optics(self, stacks: StackPair) -> tuple[Optics, Optics]:
        """Return the sample's and the reference's stack as arrays over frequency.

        A tabulated material keeps its end values beyond its range.
        """
        sample, reference = (with_indices(stack, _held_beyond_range) for stack in stacks.both)
        held = attrs.evolve(stacks, sample=sample, reference=reference)
        optics = held.optics(self.frequency, self.chains)
        if not self.is_batched:
            return optics
        return _with_trial_axis(optics[0]), _with_trial_axis(optics[1])


def _column(values: Floats) -> Floats:
    """Return a vector as a column, or as a (1, 1) array if all its values are equal.

    The vector has the values of one parameter at which a model is evaluated. If they are equal,
    whatever depends on that parameter alone is then computed only once.
    """
    return values[:1, None] if (values == values[0]).all() else values[:, None]


def _held_beyond_range(material: Any) -> Any:
    """Return a tabulated material so that it keeps its end values beyond its range.

    Anything that is not a material of limited range is returned as it is.
    """
    is_table = isinstance(material, Material) and span_of(material) != (0, np.inf)
    return Held(material) if is_table else material


def _with_trial_axis(optics: Optics) -> Optics:
    """Return a stack's arrays with a leading axis added, for sets of parameter values."""

    def row(values: Any) -> Any:
        return None if values is None else as_row(values)

    media = []
    for medium in optics.media:
        if rays := crystal_of(medium):
            ordinary = rays.ordinary._replace(value=row(rays.ordinary.value))
            extraordinary = rays.extraordinary._replace(value=row(rays.extraordinary.value))
            rays = rays._replace(ordinary=ordinary, extraordinary=extraordinary)
        media.append(
            attrs.evolve(medium, index=row(medium.index), sheet=row(medium.sheet), rays=rays)
        )
    return attrs.evolve(optics, frequency=optics.frequency[None], media=tuple(media))
