"""The pulse passes through the stack: TF = t_sample / t_reference, between the same planes."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.geometry.base import Geometry
from thzstack.optics.fresnel import forward_root, normal_index, wavenumber
from thzstack.optics.media import Medium, crystal_of, holds_unknown_index, magnetism_of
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
        """Return the transmission of the sample and of the reference, between the same planes.

        Parameters
        ----------
        sample, reference
            The two stacks as numbers, at the same frequencies.

        Returns
        -------
        tuple
            The sample trace's :class:`Response`, then the reference trace's.
        """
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
        thickness = sum(medium.thickness or 0.0 for medium in sample.media if medium.index is None)
        has_unknown_ray = any(
            medium.index is not None and holds_unknown_index(medium) for medium in sample.media
        )
        if sample.media[-1].index is None or has_unknown_ray:
            return ()
        if not thickness:
            return [1j * thin_film_admittance(transfer, surroundings(sample))]
        transverse = sample.transverse(self.angle)
        padding = (sample.thickness - reference.thickness) * normal_index(sample.front, transverse)
        in_sample = _known_path(sample, transverse, self.polarization)
        in_reference = _known_path(reference, transverse, self.polarization)
        # The n cos θ of what the reference holds in the unknown's stead.
        replaced = (in_reference + padding - in_sample) / thickness
        normal = single_pass_index(
            sample.frequency, np.abs(transfer), phase, thickness, replaced.real
        )
        normal = normal + 1j * replaced.imag
        single = self._index_from_normal(normal, sample) if self.angle else normal
        unknown_layer = next(medium for medium in sample.media if medium.index is None)
        if magnetism := magnetism_of(unknown_layer):  # the unknown is one factor of the index
            rays = magnetism.dielectric, magnetism.permeability
            single = single / next(ray.value for ray in rays if ray.value is not None)
            if magnetism.permeability.value is None:
                return [single]
        if thickness > _THICKEST_FILM:
            return [single]
        film = 1j * thin_film_admittance(transfer, surroundings(sample))
        square = replaced**2 + film / (wavenumber(sample.frequency) * thickness)
        return [single, forward_root(square + transverse**2)]

    def _index_from_normal(self, normal: Complexes, sample: Optics) -> Complexes:
        """Return the unknown layer's index n + ik, given its n cos θ as ``normal``.

        θ is the angle of the beam inside that layer of ``sample``. For a p-polarised wave in a
        crystal whose extraordinary index is known, the result is the ordinary index.
        """
        transverse = sample.transverse(self.angle)
        rays = next(crystal_of(medium) for medium in sample.media if medium.index is None)
        if rays and rays.extraordinary.value is not None and self.polarization == "p":
            return normal / forward_root(1 - (transverse / rays.extraordinary.value) ** 2)
        return forward_root(normal**2 + transverse**2)


def surroundings(sample: Optics) -> Complexes:
    """Return the sum of the indices of the thick media on either side of a film.

    The film is the first layer or sheet of ``sample`` whose index or conductance is unknown. The
    nearest thick medium on each side is taken. Tinkham's formula for a thin film needs that sum.
    """
    media = sample.media
    is_unknown = [
        medium.index is None or (medium.has_sheet and medium.sheet is None) for medium in media
    ]
    first = is_unknown.index(True)
    before = _first_thick_index(reversed(media[: first + 1]))
    behind = _first_thick_index(media[first + 1 :])
    return np.asarray(before + behind)


def _first_thick_index(media: Iterable[Medium]) -> Complexes:
    """Return the index of the first known medium that is a half-space or a thick layer.

    To a thin film beside it, a layer of ``_HALF_SPACE_THICKNESS`` um acts as a half-space.
    """
    return next(
        medium.index
        for medium in media
        if medium.index is not None and (medium.thickness or np.inf) >= _HALF_SPACE_THICKNESS
    )


def _known_path(optics: Optics, transverse: Floats, polarization: str) -> Complexes:
    """Return the optical path across the known layers, the sum of n d cos θ, in um.

    ``transverse`` is n sin θ, which is the same in every medium.
    """

    def normal(index: Complexes, rays: Rays | None) -> Complexes:
        """Return n cos θ in a medium of this ``index``, where θ is the beam's angle in it.

        ``rays`` holds a birefringent crystal's two indices, and is None for an isotropic medium. A
        p-polarised wave depends on the extraordinary index too.
        """
        if rays and rays.extraordinary.value is not None and polarization == "p":
            return p_normal_index(index, rays.extraordinary.value, transverse)
        return normal_index(index, transverse)

    paths = [
        medium.thickness * normal(medium.index, crystal_of(medium))
        for medium in optics.media
        if medium.thickness and medium.index is not None
    ]
    return np.asarray(sum(paths), complex)
