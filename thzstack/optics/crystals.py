"""The two cases in which a stack with uniaxial crystals still has chains of 2×2 matrices.

At normal incidence on crystals whose axis lies in the plane, the pulse's parts along the axis and
across it never mix. Each has a chain of its own, and the detector records their sum.

At any angle on crystals whose axis lies along the normal, a p-polarised wave keeps its
polarization. Its chain is the usual one, with

    n cos θ = n_o sqrt(1 − (n sin θ / n_e)²),    y = n cos θ / n_o².
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp
from thzstack.optics import fresnel
from thzstack.optics.media import (
    Media,
    Medium,
    crystal_of,
    extra_thickness_of,
    leading_ray,
    normal_symbol,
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
from thzstack.optics.response import Path, Response, fraction_of
from thzstack.optics.terms import Symbol, Terms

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
    wavenumber = fresnel.wavenumber(first.frequency)
    crossings = [
        Symbol.of(
            fresnel.passage,
            crossing.distance * wavenumber,
            base=normal_symbol(crossing.name, crossing.transverse),
            distance=crossing.distance,
        )
        for crossing in lag.crossings
    ]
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
        numerator=leading_terms + other_terms,
        denominator=first.denominator.times(second.denominator, horizon),
        first_touch=min(first.first_touch, second.first_touch),
    )


def _reflection(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return Fresnel's r for p polarization between two uniaxial crystals.

    Both have their axes along the normal. ``indices`` are the ordinary and the extraordinary index
    before the interface, and then those behind it. ``transverse`` is Snell's invariant n sin θ.
    """
    before = p_admittance(indices[0], indices[1], transverse)
    after = p_admittance(indices[2], indices[3], transverse)
    return np.asarray((before - after) / (before + after))


def _passing(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return the Fresnel transmission 1 + r between two crystals, for p polarization.

    Both are uniaxial, with their axes along the normal. ``indices`` are the ordinary and the
    extraordinary index before the interface, and then those behind it. ``transverse`` is Snell's
    invariant n sin θ.
    """
    return np.asarray(1 + _reflection(transverse, *indices))


def _sheet_coupling(transverse: Floats, ordinary: Complexes, extraordinary: Complexes) -> Complexes:
    """Return −i y / 2, the coupling of a p-polarised wave to a sheet in a crystal.

    y = n cos θ / n_o² is the wave's admittance in the uniaxial crystal, whose axis lies along the
    normal and whose indices are ``ordinary`` and ``extraordinary``. ``transverse`` is Snell's
    invariant n sin θ. For a sheet of conductance σ, the result times i Z0 σ is the dimensionless
    strength in the sheet's transfer matrix.
    """
    return np.asarray(-0.5j * p_admittance(ordinary, extraordinary, transverse))


def _field(transverse: Floats, ordinary: Complexes, extraordinary: Complexes) -> Complexes:
    """Return E / (Z0 H) for a p-polarised wave in a uniaxial crystal.

    The crystal has its axis along the normal, and the indices ``ordinary`` and ``extraordinary``.
    ``transverse`` is Snell's invariant n sin θ. In an isotropic medium the result is 1 / n.
    """
    tangential = p_admittance(ordinary, extraordinary, transverse)
    normal = transverse / extraordinary**2
    return np.asarray(1 / fresnel.forward_root(1 / (tangential**2 + normal**2)))


def _beyond_slant(
    transverse: Floats, slant: Complexes, ordinary: Complexes, extraordinary: Complexes
) -> Complexes:
    """Return n cos θ of a p-polarised wave in a crystal, minus ``slant * ordinary``.

    The crystal is uniaxial, with its axis along the normal, and has the indices ``ordinary`` and
    ``extraordinary``. ``transverse`` is Snell's invariant n sin θ. ``slant`` is a fixed estimate of
    sqrt(1 − (n sin θ / n_e)²), so the result is the error of using that estimate.
    """
    return np.asarray(p_normal_index(ordinary, extraordinary, transverse) - slant * ordinary)


def _beyond_ordinary(
    transverse: Floats, ordinary: Complexes, extraordinary: Complexes
) -> Complexes:
    """Return n cos θ of a p-polarised wave in a crystal, minus the ordinary ray's.

    The crystal is uniaxial, with its axis along the normal, and has the indices ``ordinary`` and
    ``extraordinary``. ``transverse`` is Snell's invariant n sin θ.
    """
    normal = p_normal_index(ordinary, extraordinary, transverse)
    return np.asarray(normal - fresnel.normal_index(ordinary, transverse))


def _exponential(value: Complexes, factor: Complexes) -> Complexes:
    return complex_exp(factor * value)


_FORMULAS: dict[str, Callable[..., Complexes]] = {
    formula.__name__: formula
    for formula in (_reflection, _passing, _sheet_coupling, _field, _beyond_slant, _beyond_ordinary)
}


def _formula_of_unknowns(*arguments: Any) -> Complexes:
    """Return the value of a formula for a crystal, some of whose indices are being fitted.

    The arguments come as a ``Symbol`` passes them: the unknown indices, the known indices, n sin θ,
    the formula's name in ``_FORMULAS``, and a pattern. The pattern gives the order in which the
    formula takes the indices, with "?" for each unknown and "=" for each known one.
    """
    *values, transverse, formula, pattern = arguments
    count = pattern.count("?")
    unknown = iter(values[:count])
    known = iter(values[count:])
    indices = [next(unknown if mark == "?" else known) for mark in pattern]
    return _FORMULAS[formula](transverse, *indices)


def _both_rays(medium: Medium) -> list[Ray]:
    """Return the ordinary and the extraordinary ray, which are one in an isotropic medium."""
    rays = crystal_of(medium)
    return [rays.ordinary, rays.extraordinary] if rays else [leading_ray(medium)] * 2


def timing_index(medium: Medium, transverse: float) -> float:
    """Return the effective group index of a uniaxial crystal for p-polarised light.

    An isotropic layer of that group index would delay the pulse as much as ``medium`` does.
    ``transverse`` is Snell's invariant n sin θ. If the extraordinary index is unknown, the ordinary
    group index is returned.
    """
    ordinary, extraordinary = _both_rays(medium)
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
    ) -> "ObliqueCrystals":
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
        rays = _both_rays(self.media[i]) + _both_rays(self.media[j])
        reflection = self._term(_reflection, rays)
        passing = self._term(_passing, rays)
        if passing.holds_unknown:
            return reflection, passing, Path.none(self.frequency)
        return reflection, self.one, Path(np.log(passing.known_sum()))

    def layer(self, i: int) -> tuple[Terms, Path]:
        """Return layer ``i``'s round-trip factor exp(2iΦ) and one-pass factor exp(iΦ).

        Φ = n cos θ · ω d / c, for p polarization. In a uniaxial crystal, n cos θ depends on both
        the ordinary and the extraordinary index. The second result is a ``Path``, which keeps the
        logarithm.
        """
        medium = self.media[i]
        if not crystal_of(medium):
            return super().layer(i)
        rays = _both_rays(medium)
        thickness = medium.thickness or 0.0
        ordinary, extraordinary = rays
        slant = p_slant(extraordinary.group_index, float(self.transverse.mean()))
        if ordinary.value is None and extraordinary.value is not None and slant:
            # As a thinner layer met head on, which gives the unknown its true delay and branches.
            thinner = attrs.evolve(with_ray(medium, ordinary), thickness=slant * thickness)
            head_on = Media(self.frequency, (thinner,), 0 * self.transverse, True, self.horizon)
            trip, single = head_on.layer(0)
            scale = Ray(np.full(self.frequency.size, slant, complex), "", 0.0)
            correction = self._term(_beyond_slant, [scale, *rays])
        else:
            trip, single = super().layer(i)
            correction = self._term(_beyond_ordinary, rays)
        depth = 1j * (thickness + extra_thickness_of(medium)) * fresnel.wavenumber(self.frequency)
        if not correction.holds_unknown:
            log = depth * correction.known_sum()
            return trip * Terms.single(complex_exp(2 * log)), single + Path(log)
        twice = Symbol.of(_exponential, 2 * depth, base=correction.symbols[0])
        excess = Path(0 * depth, excess=correction * Terms.single(np.asarray(depth)))
        return trip * self._symbolic(twice), single + excess

    def _sheet_coupling(self, i: int) -> Terms:
        """Return −i y / 2, the coupling of a p-polarised wave to a sheet in medium ``i``.

        y is the wave's admittance in that medium, which may be a uniaxial crystal. For a sheet of
        conductance σ, the result times i Z0 σ is the dimensionless strength in the sheet's transfer
        matrix.
        """
        if not crystal_of(self.media[i]):
            return super()._sheet_coupling(i)
        return self._term(_sheet_coupling, _both_rays(self.media[i]))

    def field_ratio(self, first: int, last: int) -> Terms:
        """Return the factor that converts a transmission of magnetic to electric field.

        The wave is p-polarised. It passes from the medium numbered ``first`` to that numbered
        ``last``, which may be a uniaxial crystal. For isotropic media the factor is n_first /
        n_last.
        """
        if not crystal_of(self.media[last]):
            return super().field_ratio(first, last)
        return Terms.single(self._front) * self._term(_field, _both_rays(self.media[last]))

    def _term(self, formula: Callable[..., Complexes], rays: Sequence[Ray]) -> Terms:
        """Return ``formula(n sin θ, *indices)`` as a factor of the transfer function.

        The indices are the refractive indices of the ordinary or extraordinary ``rays``. If all are
        known, the formula is evaluated now. Otherwise the result holds a placeholder, which is
        evaluated during the fit.
        """
        known = [ray.value for ray in rays if ray.value is not None]
        if len(known) == len(rays):
            return Terms.single(formula(self.transverse, *known))
        names = tuple(ray.name for ray in rays if ray.value is None)
        pattern = "".join("?" if ray.value is None else "=" for ray in rays)
        data = *known, self.transverse, formula.__name__, pattern
        return self._symbolic(Symbol.of(_formula_of_unknowns, *data, names=names))
