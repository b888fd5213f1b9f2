"""The pulse passes through the stack: TF = t_sample / t_reference, between the same planes."""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.geometry.base import Geometry
from thzstack.optics.fresnel import forward_root, normal_index, wavenumber
from thzstack.optics.media import crystal_of, holds_unknown_index
from thzstack.optics.rays import Rays, p_normal_index
from thzstack.optics.response import Response
from thzstack.optics.single_pass import single_pass_index, thin_film_admittance
from thzstack.optics.stack_optics import Optics, incidence_angle, polarization_name

# To a film beside it, a layer of this many um is as good as a half-space.
_HALF_SPACE_THICKNESS = 30.0
_THICKEST_FILM = 200.0  # um; beyond this, no layer is thin at any terahertz frequency


@attrs.frozen
class Transmission(Geometry):
    """Transmission through the sample, against transmission through the reference.

    Parameters
    ----------
    angle
        The angle of incidence in the front medium, in degrees from the normal.
    polarization
        ``"s"`` or ``"p"``.
    """

    angle: float = attrs.field(default=0.0, converter=incidence_angle)
    polarization: str = attrs.field(default="s", converter=polarization_name)

    def responses(self, sample: Optics, reference: Optics) -> tuple[Response, Response]:
        return (
            sample.transmission(self.angle, self.polarization),
            reference.transmission(self.angle, self.polarization, span=sample.thickness),
        )

    def guesses(
        self, sample: Optics, reference: Optics, transfer: Complexes, phase: Floats
    ) -> Sequence[Complexes]:
        """The single-pass estimate, and Tinkham's for thin conducting films.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.
        transfer
            The measured transfer function, with frequency on its last axis.
        phase
            Its unwrapped phase in radians.

        Returns
        -------
        sequence of numpy.ndarray
            Estimates of n + ik, or of i Z0 σ for a sheet; none for an unknown half-space.
        """
        thickness = sum(m.thickness or 0.0 for m in sample.media if m.index is None)
        unknown_rays = any(m.index is not None and holds_unknown_index(m) for m in sample.media)
        if sample.media[-1].index is None or unknown_rays:
            return ()
        if not thickness:
            return [1j * thin_film_admittance(transfer, surroundings(sample))]
        transverse = sample.transverse(self.angle)
        padding = (sample.thickness - reference.thickness) * normal_index(sample.front, transverse)
        known, bare = (_known_path(x, transverse, self.polarization) for x in (sample, reference))
        displaced = bare + padding - known
        replaced = displaced / thickness
        normal = single_pass_index(
            sample.frequency, np.abs(transfer), phase, thickness, replaced.real
        )
        normal = normal + 1j * replaced.imag
        single = self._index_from(normal, sample) if self.angle else normal
        if thickness > _THICKEST_FILM:
            return [single]
        film = 1j * thin_film_admittance(transfer, surroundings(sample))
        square = replaced**2 + film / (wavenumber(sample.frequency) * thickness)
        return [single, forward_root(square + transverse**2)]

    def _index_from(self, normal: Complexes, sample: Optics) -> Complexes:
        """The unknown, from its n cos θ."""
        transverse = sample.transverse(self.angle)
        rays = next(crystal_of(m) for m in sample.media if m.index is None)
        if rays and rays.extraordinary.value is not None and self.polarization == "p":
            return normal / forward_root(1 - (transverse / rays.extraordinary.value) ** 2)
        return forward_root(normal**2 + transverse**2)


def surroundings(sample: Optics) -> Complexes:
    """The sum of the indices of the nearest thick media before and behind the unknown."""
    media = sample.media
    first = next(
        i for i, m in enumerate(media) if m.index is None or (m.has_sheet and m.sheet is None)
    )
    sides = reversed(media[: first + 1]), media[first + 1 :]
    before, behind = (
        next(
            m.index
            for m in side
            if m.index is not None and (m.thickness or np.inf) >= _HALF_SPACE_THICKNESS
        )
        for side in sides
    )
    return np.asarray(before + behind)


def _known_path(optics: Optics, transverse: Floats, polarization: str) -> Complexes:
    """The sum of n d cos θ over the known layers."""

    def normal(index: Complexes, rays: Rays | None) -> Complexes:
        if rays and rays.extraordinary.value is not None and polarization == "p":
            return p_normal_index(index, rays.extraordinary.value, transverse)
        return normal_index(index, transverse)

    paths = [
        medium.thickness * normal(medium.index, crystal_of(medium))
        for medium in optics.media
        if medium.thickness and medium.index is not None
    ]
    return np.asarray(sum(paths), complex)
