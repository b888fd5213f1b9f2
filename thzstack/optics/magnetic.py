"""The values of a chain's matrices for a stack with magnetic media.

The chain is the usual one, with the phase and the admittances of ``magnetism.py``.
"""

import functools

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics import fresnel
from thzstack.optics.crystals import ObliqueCrystals, both_rays
from thzstack.optics.formulas import formula
from thzstack.optics.magnetism import magnetic_normal_index, p_admittance, s_admittance
from thzstack.optics.media import Medium, crystal_of, magnetism_of, permeability_of
from thzstack.optics.rays import Ray
from thzstack.optics.response import Path
from thzstack.optics.terms import Terms


def _admittance(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return a medium's admittance: for s if it has two ``indices``, and for p if it has three."""
    is_s_polarized = len(indices) == 2
    return (s_admittance if is_s_polarized else p_admittance)(transverse, *indices)


@formula
def _magnetic_reflection(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return Fresnel's r between two media, either of which may be magnetic.

    The first half of ``indices`` gives the admittance before the interface, and the second half
    that behind it. ``transverse`` is Snell's invariant n sin θ.
    """
    half = len(indices) // 2
    before = _admittance(transverse, *indices[:half])
    after = _admittance(transverse, *indices[half:])
    return np.asarray((before - after) / (before + after))


@formula
def _magnetic_passing(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return Fresnel's transmission 1 + r between two media, either of which may be magnetic."""
    return np.asarray(1 + _magnetic_reflection(transverse, *indices))


@formula
def _s_sheet_coupling(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return −i / 2y, the coupling of an s wave to a sheet in a medium of admittance y."""
    return np.asarray(-0.5j / s_admittance(transverse, *indices))


@formula
def _p_sheet_coupling(transverse: Floats, *indices: Complexes) -> Complexes:
    """Return −i y / 2, the coupling of a p wave to a sheet in a medium of admittance y."""
    return np.asarray(-0.5j * p_admittance(transverse, *indices))


@formula
def _impedance(transverse: Floats, dielectric: Complexes, permeability: Complexes) -> Complexes:
    """Return sqrt(μ / ε), which is E / (Z0 H) of a plane wave at any angle."""
    return np.asarray(permeability / dielectric + np.zeros_like(transverse))


@formula
def _beyond_scaled(
    transverse: Floats, scale: Complexes, unknown: Complexes, *indices: Complexes
) -> Complexes:
    """Return a magnetic medium's q, minus n cos θ for the index ``scale * unknown``.

    ``indices`` are sqrt(ε) and sqrt(μ), of which one is the ``unknown``. ``scale`` is a fixed
    estimate of the other, so the result is the error of using that estimate.
    """
    estimate = scale * fresnel.normal_index(unknown, transverse / scale.real)
    return np.asarray(magnetic_normal_index(transverse, *indices) - estimate)


@attrs.frozen(eq=False)
class MagneticMedia(ObliqueCrystals):
    """The chain's factors for a stack with magnetic media, beside any others.

    A known magnetic medium differs only in its admittance and its phase. One that holds the unknown
    is treated as a plain layer of the unknown, times the factors by which it differs from that.
    """

    @functools.cached_property
    def _admittances(self) -> list[Complexes | None]:
        """Each medium's optical admittance, or None where its index is unknown."""
        admittances: list[Complexes | None] = []
        for medium in self.media:
            if medium.index is None:
                admittances.append(None)
            elif magnetism_of(medium):
                permeability = permeability_of(medium)
                divisor = medium.index**2 / permeability if self.p_polarized else permeability
                admittances.append(self._normal_index(medium) / divisor)
            else:
                admittances.append(
                    fresnel.admittance(medium.index, self.transverse, self.p_polarized)
                )
        return admittances

    def _normal_index(self, medium: Medium) -> Complexes:
        """Return n cos θ in a known medium, which is sqrt(ε μ − (n sin θ)²) in a magnetic one."""
        magnetism = magnetism_of(medium)
        if not magnetism:
            return super()._normal_index(medium)
        dielectric, permeability = magnetism.dielectric.value, magnetism.permeability.value
        assert dielectric is not None
        assert permeability is not None
        return magnetic_normal_index(self.transverse, dielectric, permeability)

    def interface(self, i: int, j: int) -> tuple[Terms, Terms, Path]:
        """Return Fresnel's r from medium ``i`` into ``j``, and 1 + r as two factors.

        One factor is 1. The first holds 1 + r if that depends on an unknown, and otherwise the
        second does, as a logarithm.
        """
        sides = self.media[i], self.media[j]
        magnetic = [medium for medium in sides if magnetism_of(medium)]
        holds_unknown = any(medium.index is None for medium in magnetic)
        if not (holds_unknown or (magnetic and any(map(crystal_of, sides)))):
            return super().interface(i, j)
        rays = self._admittance_rays(sides[0]) + self._admittance_rays(sides[1])
        return self._interface_by(_magnetic_reflection, _magnetic_passing, rays)

    def layer(self, i: int) -> tuple[Terms, Path]:
        """Return layer ``i``'s round-trip factor exp(2iΦ) and one-pass factor exp(iΦ).

        Φ = q ω d / c. The second result is a ``Path``, which keeps the logarithm.
        """
        trip, single = super().layer(i)
        magnetism = magnetism_of(self.media[i])
        if not magnetism or self.media[i].index is not None:
            return trip, single
        rays = magnetism.dielectric, magnetism.permeability
        unknown = next(ray for ray in rays if ray.value is None)
        scale = self._constant_ray(magnetism.typical_known)
        return self._corrected(i, trip, single, self._term(_beyond_scaled, [scale, unknown, *rays]))

    def _sheet_coupling(self, i: int) -> Terms:
        """Return a / (i Z0 σ) for a sheet of conductance σ in medium ``i``, magnetic or not."""
        if not magnetism_of(self.media[i]):
            return super()._sheet_coupling(i)
        coupling = _p_sheet_coupling if self.p_polarized else _s_sheet_coupling
        return self._term(coupling, self._admittance_rays(self.media[i]))

    def field_ratio(self, first: int, last: int) -> Terms:
        """Return the factor that converts a transmitted amplitude to an electric field.

        It is 1 for s polarization. For p, whose amplitudes are those of the magnetic field, it is
        the impedance of the medium numbered ``last`` over that of the one numbered ``first``.
        """
        if not self.p_polarized:
            return self.one
        if back := magnetism_of(self.media[last]):
            impedance = self._term(_impedance, [back.dielectric, back.permeability])
            ratio = Terms.single(self._front) * impedance
        else:
            ratio = super().field_ratio(first, last)
        if magnetism_of(self.media[first]):  # one over its impedance is n / μ, and not n
            ratio *= Terms.single(np.asarray(1 / permeability_of(self.media[first]), complex))
        return ratio

    def _admittance_rays(self, medium: Medium) -> list[Ray]:
        """Return the indices from which any medium's admittance follows, in this polarization.

        They are sqrt(ε) and sqrt(μ). For p, sqrt(ε) comes twice, since a crystal has two.
        """
        if magnetism := magnetism_of(medium):
            dielectric, permeability = [magnetism.dielectric] * 2, magnetism.permeability
        else:
            dielectric, permeability = both_rays(medium), self._constant_ray(1.0)
        return [*dielectric, permeability] if self.p_polarized else [dielectric[0], permeability]
