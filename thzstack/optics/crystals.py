"""The two cases in which a stack with uniaxial crystals still has chains of 2×2 matrices.

At normal incidence on crystals whose axis lies in the plane, the pulse's parts along the axis and
across it never mix. Each has a chain of its own, and the detector records their sum.

At any angle on crystals whose axis lies along the normal, a p-polarised wave keeps its
polarization. Its chain is the usual one, with

    n cos θ = n_o sqrt(1 − (n sin θ / n_e)²),    y = n cos θ / n_o².
"""

import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp
from thzstack.optics import fresnel
from thzstack.optics.formulas import IndexFormula, formula, formula_terms
from thzstack.optics.media import (
    Media,
    Medium,
    crystal_of,
    extra_thickness_of,
    leading_ray,
    with_ray,
)
from thzstack.optics.rays import (
    Ray,
    check_axes,
    check_incidence,
    extraordinary_fraction,
    p_admittance,
    p_normal_index,
    p_slant,
)
from thzstack.optics.response import Path, Response, fraction_of, passage_symbol
from thzstack.optics.terms import Symbol, Terms, exponential

#: A fraction of the field, and the isotropic media that it meets.
Part = tuple[float, tuple[Medium, ...]]


def parts_of(media: Sequence[Medium], angle: float) -> list[Part]:
    """Split the pulse into components along and across crystals' in-plane optic axes.

    For each component, its fraction of the recorded field is returned, with ``media`` in which each
    such crystal has the one index that this component meets. The component that sets the pulse's
    timing comes first, and one with no field is left out.

    Without such a crystal there is one component. Crystals whose axis lies along the normal stay as
    they are. ``angle`` is the angle of incidence, which must be zero if any crystal has an in-plane
    axis.
    """
    in_plane = {
        position: (rays, rays.azimuth)
        for position, rays in enumerate(map(crystal_of, media))
        if rays and rays.azimuth is not None
    }
    if not in_plane:
        return [(1.0, tuple(media))]
    # A crystal with exactly one unknown ray decides which part leads.
    guide, azimuth = max(in_plane.values(), key=lambda item: item[0].unknowns == 1)
    check_incidence(azimuth, angle)
    check_axes([other for _, other in in_plane.values()])
    parts = []
    for along in (guide.extraordinary_leads, not guide.extraordinary_leads):
        met = list(media)
        for position, (rays, other) in in_plane.items():
            on_axis = along == bool(extraordinary_fraction(other - azimuth))
            met[position] = with_ray(
                media[position], rays.extraordinary if on_axis else rays.ordinary
            )
        parts.append((extraordinary_fraction(azimuth if along else azimuth + 90), tuple(met)))
    return [part for part in parts if part[0]]


def recorded_sum(leading: Response, other: Response, horizon: float) -> Response:
    """Return the summed response of the two components of a pulse split by a crystal.

    Time is counted from the first arrival of the component ``leading``. The first arrival of the
    component ``other`` is treated like an echo, as a shifted copy of the pulse, even if it comes
    sooner. Echoes later than ``horizon`` ps are dropped.
    """
    first = fraction_of(leading)
    second = fraction_of(other)
    lag = second.path + -first.path
    crossings = [passage_symbol(crossing, first.frequency) for crossing in lag.crossings]
    # Where the leading ray is the darker, the path takes the other's size, so nothing overflows.
    log_scale = np.maximum(lag.log.real, 0).astype(complex)
    shift = Terms.single(np.exp(lag.log - log_scale), *crossings, delay=lag.delay)
    leading_terms = Terms.single(np.exp(-log_scale)) * first.numerator.times(
        second.denominator, horizon
    )
    other_terms = shift * second.numerator.times(first.denominator, horizon)
    return attrs.evolve(
        leading,
        path=first.path + Path(log_scale),
        numerator=(leading_terms + other_terms,),
        denominator=(first.denominator.times(second.denominator, horizon),),
        first_touch=min(first.first_touch, second.first_touch),
    )


@formula
def _reflection(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return Fresnel's r for p polarization between two uniaxial crystals.

    Both have their axes along the normal. ``indices`` are the ordinary and the extraordinary index
    before the interface, and then those behind it. ``transverse`` is Snell's invariant n sin θ.
    """
    before = p_admittance(indices[0], indices[1], transverse)
    after = p_admittance(indices[2], indices[3], transverse)
    return np.asarray((before - after) / (before + after))


@formula
def _passing(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return the Fresnel transmission 1 + r between two crystals, for p polarization.

    Both are uniaxial, with their axes along the normal. ``indices`` are the ordinary and the
    extraordinary index before the interface, and then those behind it. ``transverse`` is Snell's
    invariant n sin θ.
    """
    return np.asarray(1 + _reflection(transverse, *indices))


@formula
def _sheet_coupling(transverse: Floats, ordinary: Complexes, extraordinary: Complexes) -> Complexes:
    """Return −i y / 2, the coupling of a p-polarised wave to a sheet in a crystal.

    y = n cos θ / n_o² is the wave's admittance in the uniaxial crystal, whose axis lies along the
    normal and whose indices are ``ordinary`` and ``extraordinary``. ``transverse`` is Snell's
    invariant n sin θ. For a sheet of conductance σ, the result times i Z0 σ is the dimensionless
    strength in the sheet's transfer matrix.
    """
    return np.asarray(-0.5j * p_admittance(ordinary, extraordinary, transverse))


@formula
def _field(transverse: Floats, ordinary: Complexes, extraordinary: Complexes) -> Complexes:
    """Return E / (Z0 H) for a p-polarised wave in a uniaxial crystal.

    The crystal has its axis along the normal, and the indices ``ordinary`` and ``extraordinary``.
    ``transverse`` is Snell's invariant n sin θ. In an isotropic medium the result is 1 / n.
    """
    tangential = p_admittance(ordinary, extraordinary, transverse)
    normal = transverse / extraordinary**2
    return np.asarray(1 / fresnel.forward_root(1 / (tangential**2 + normal**2)))


@formula
def _beyond_slant(
    transverse: Floats, slant: Complexes, ordinary: Complexes, extraordinary: Complexes
) -> Complexes:
    """Return n cos θ of a p-polarised wave in a crystal, minus ``slant * ordinary``.

    The crystal is uniaxial, with its axis along the normal, and has the indices ``ordinary`` and
    ``extraordinary``. ``transverse`` is Snell's invariant n sin θ. ``slant`` is a fixed estimate of
    sqrt(1 − (n sin θ / n_e)²), so the result is the error of using that estimate.
    """
    return np.asarray(p_normal_index(ordinary, extraordinary, transverse) - slant * ordinary)


@formula
def _beyond_ordinary(
    transverse: Floats, ordinary: Complexes, extraordinary: Complexes
) -> Complexes:
    """Return n cos θ of a p-polarised wave in a crystal, minus the ordinary ray's.

    The crystal is uniaxial, with its axis along the normal, and has the indices ``ordinary`` and
    ``extraordinary``. ``transverse`` is Snell's invariant n sin θ.
    """
    normal = p_normal_index(ordinary, extraordinary, transverse)
    return np.asarray(normal - fresnel.normal_index(ordinary, transverse))


def both_rays(medium: Medium) -> list[Ray]:
    """Return the ordinary and the extraordinary ray, which are one in an isotropic medium."""
    rays = crystal_of(medium)
    return [rays.ordinary, rays.extraordinary] if rays else [leading_ray(medium)] * 2


def timing_index(medium: Medium, transverse: float) -> float:
    """Return the effective group index of a uniaxial crystal for p-polarised light.

    An isotropic layer of that group index would delay the pulse as much as ``medium`` does.
    ``transverse`` is Snell's invariant n sin θ. If the extraordinary index is unknown, the ordinary
    group index is returned.
    """
    ordinary, extraordinary = both_rays(medium)
    if extraordinary.value is None:
        return ordinary.group_index
    slant = p_slant(extraordinary.group_index, transverse)
    return math.hypot(slant * ordinary.group_index, transverse)


@attrs.frozen(eq=False)
class ObliqueCrystals(Media):
    """The chain's factors for an oblique p wave, in a stack with crystals cut across their axis.

    Each crystal is treated as its ordinary ray, times the factors by which it differs from that.
    """

    @classmethod
    def of(
        cls, frequency: Floats, media: Sequence[Medium], transverse: Floats, horizon: float
    ) -> Self:
        """Return a stack's ``media``, set up for p-polarised light at oblique incidence.

        Each uniaxial crystal gets the group index that gives this wave's travel time. ``frequency``
        is in THz, and ``transverse`` is Snell's invariant n sin θ. Echoes later than ``horizon`` ps
        are dropped.
        """
        mean = float(transverse.mean())
        timed = [
            attrs.evolve(medium, group_index=timing_index(medium, mean))
            if crystal_of(medium)
            else medium
            for medium in media
        ]
        return cls(frequency, tuple(timed), transverse, True, horizon)

    def interface(self, i: int, j: int) -> tuple[Terms, Terms, Path]:
        """Return the p-polarised Fresnel r from medium ``i`` into ``j``, and 1 + r.

        The transmission 1 + r is the product of the second and the third result, one of which is 1.
        The second holds it if it depends on an index that is being fitted. Otherwise the third
        does, as a logarithm. Either medium may be a uniaxial crystal whose axis lies along the
        normal.
        """
        if not (crystal_of(self.media[i]) or crystal_of(self.media[j])):
            return super().interface(i, j)
        rays = both_rays(self.media[i]) + both_rays(self.media[j])
        return self._interface_by(_reflection, _passing, rays)

    def layer(self, i: int) -> tuple[Terms, Path]:
        """Return layer ``i``'s round-trip factor exp(2iΦ) and one-pass factor exp(iΦ).

        Φ = n cos θ · ω d / c, for p polarization. In a uniaxial crystal, n cos θ depends on both
        the ordinary and the extraordinary index. The second result is a ``Path``, which keeps the
        logarithm.
        """
        medium = self.media[i]
        if not crystal_of(medium):
            return super().layer(i)
        rays = both_rays(medium)
        thickness = medium.thickness or 0.0
        ordinary, extraordinary = rays
        slant = p_slant(extraordinary.group_index, float(self.transverse.mean()))
        if ordinary.value is None and extraordinary.value is not None and slant:
            # As a thinner layer met head on, which gives the unknown its true delay and branches.
            thinner = attrs.evolve(with_ray(medium, ordinary), thickness=slant * thickness)
            head_on = Media(self.frequency, (thinner,), 0 * self.transverse, True, self.horizon)
            trip, single = head_on.layer(0)
            correction = self._term(_beyond_slant, [self._constant_ray(slant), *rays])
        else:
            trip, single = super().layer(i)
            correction = self._term(_beyond_ordinary, rays)
        return self._corrected(i, trip, single, correction)

    def _sheet_coupling(self, i: int) -> Terms:
        """Return −i y / 2, the coupling of a p-polarised wave to a sheet in medium ``i``.

        y is the wave's admittance in that medium, which may be a uniaxial crystal. For a sheet of
        conductance σ, the result times i Z0 σ is the dimensionless strength in the sheet's transfer
        matrix.
        """
        if not crystal_of(self.media[i]):
            return super()._sheet_coupling(i)
        return self._term(_sheet_coupling, both_rays(self.media[i]))

    def field_ratio(self, first: int, last: int) -> Terms:
        """Return the factor that converts a transmission of magnetic to electric field.

        The wave is p-polarised. It passes from the medium numbered ``first`` to that numbered
        ``last``, which may be a uniaxial crystal. For isotropic media the factor is n_first /
        n_last.
        """
        if not crystal_of(self.media[last]):
            return super().field_ratio(first, last)
        return Terms.single(self._front) * self._term(_field, both_rays(self.media[last]))

    def _interface_by(
        self, reflection: IndexFormula, passing: IndexFormula, rays: Sequence[Ray]
    ) -> tuple[Terms, Terms, Path]:
        """Return an interface's r, and 1 + r as two factors, by these formulas of the ``rays``.

        One factor is 1. The first holds 1 + r if that depends on an unknown, and otherwise the
        second does, as a logarithm.
        """
        reflected, passed = self._term(reflection, rays), self._term(passing, rays)
        if passed.holds_unknown:
            return reflected, passed, Path.none(self.frequency)
        return reflected, self.one, Path(np.log(passed.known_sum()))

    def _corrected(
        self, i: int, trip: Terms, single: Path, correction: Terms
    ) -> tuple[Terms, Path]:
        """Return layer ``i``'s factors for a round trip and one pass, with a corrected phase.

        ``trip`` and ``single`` hold an estimate of n cos θ, to which ``correction`` is added.
        """
        medium = self.media[i]
        thickness = (medium.thickness or 0.0) + extra_thickness_of(medium)
        depth = 1j * thickness * fresnel.wavenumber(self.frequency)
        if not correction.holds_unknown:
            log = depth * correction.known_sum()
            return trip * Terms.single(complex_exp(2 * log)), single + Path(log)
        excess = correction * Terms.single(np.asarray(depth))
        twice = Symbol.of(exponential, 2 * depth, base=correction.symbols[0])
        return trip * self._symbolic(twice), single + Path(0 * depth, excess=excess)

    def _constant_ray(self, value: float) -> Ray:
        """Return a number as a known index, for a formula to take."""
        return Ray(np.full(self.frequency.shape, value, complex), "", 0.0)

    def _term(self, function: IndexFormula, rays: Sequence[Ray]) -> Terms:
        """Return ``function(n sin θ, *indices)`` of these rays, as a factor of the chain."""
        return formula_terms(function, self.frequency, self.transverse, rays)
