"""The values of a chain's matrices, for one stack at one angle and polarization.

A factor that depends on known media alone is an array over frequency. One that depends on an
unknown index or sheet is a symbol, which is evaluated during the fit.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp, complex_log
from thzstack.optics import beam, fresnel, graded
from thzstack.optics.magnetism import Magnetism
from thzstack.optics.rays import Ray, Rays
from thzstack.optics.response import Crossing, Path, normal_symbol, passage_symbol
from thzstack.optics.terms import EchoTag, Symbol, Terms, travel_time

# Up to this many layers, every echo keeps its exact delay. With more, the distinct delays become
# too many.
_MAX_EXACT_LAYERS = 5
# In ps. With more layers, delays are rounded to a grid no finer than this.
_MIN_DELAY_STEP = 0.02
# The grid is made coarser to hold about this many delays at most, which bounds the work.
_MAX_DELAYS = 1500


@attrs.frozen(eq=False)
class Medium:
    """A half-space or layer as numbers.

    Attributes
    ----------
    index
        n + ik at each frequency, or None for the unknown.
    thickness
        In um, or None for a half-space.
    has_sheet, sheet
        Whether a conducting sheet lies on its back face, and that sheet's i Z0 σ (None if unknown).
    """

    index: Complexes | None
    thickness: float | None = None
    has_sheet: bool = False
    sheet: Complexes | None = None
    _group_index: float = 1.0
    _timed: bool = False  # whether its echoes are gated by their delay
    _tag: EchoTag | None = None
    _name: str = ""  # of its unknown index
    _sheet_name: str = ""  # of its unknown sheet
    _rays: Rays | None = None  # of a crystal, whose leading ray is ``index``
    _extra: Floats | float = 0.0  # um beyond ``thickness``, as a column for many trials at once
    _echo_factor: Complexes | None = None  # on each round trip
    _grade: graded.Grade | None = None  # of a graded medium, whose bulk is ``index``
    _magnetism: Magnetism | None = None  # of a magnetic medium, whose sqrt(ε μ) is ``index``


def extra_thickness_of(medium: Medium) -> Floats | float:
    """Return a layer's fitted thickness minus the one that the user gave, in um.

    It is 0 if the thickness is not varied, and a column array with one entry for each thickness if
    many are tried at once.
    """
    return medium._extra


def crystal_of(medium: Medium) -> Rays | None:
    """Return a crystal's ordinary and extraordinary index and axis; None if it is isotropic."""
    return medium._rays


def grade_of(medium: Medium) -> graded.Grade | None:
    """Return the profile of a graded medium, or None if it is uniform."""
    return medium._grade


def magnetism_of(medium: Medium) -> Magnetism | None:
    """Return a magnetic medium's sqrt(ε) and sqrt(μ), or None if its permeability is 1."""
    return medium._magnetism


def permeability_of(medium: Medium) -> Complexes | float:
    """Return a known medium's permeability μ at each frequency; 1 unless it is magnetic."""
    if not medium._magnetism:
        return 1.0
    root = medium._magnetism.permeability.value
    assert root is not None
    return root * root


def index_over_unknown(medium: Medium) -> float:
    """Return the factor by which a medium's index typically exceeds the unknown that it holds.

    It is 1 unless the medium is magnetic, and the unknown is only one factor of sqrt(ε μ).
    """
    return medium._magnetism.typical_known if medium._magnetism else 1.0


def focusing_thickness(medium: Medium) -> float:
    """Return the D in um for which a layer of the unknown moves a beam's focus by D / n_unknown."""
    return (medium.thickness or 0.0) / index_over_unknown(medium)


def leading_ray(medium: Medium) -> Ray:
    """Return a medium's refractive index, name and group index, together as a ``Ray``.

    The name identifies an index that is unknown. A birefringent crystal has two indices, and gives
    the one that is used to compute the pulse's delay.
    """
    return Ray(medium.index, medium._name, medium._group_index)


def with_ray(medium: Medium, ray: Ray) -> Medium:
    """Return the medium made isotropic, with ``ray`` as its only refractive index.

    ``ray`` is one index, such as a crystal's ordinary one, with its group index and name.
    """
    return attrs.evolve(
        medium, index=ray.value, name=ray.name, group_index=ray.group_index, rays=None
    )


def holds_unknown_index(medium: Medium) -> bool:
    """True if any refractive index of the medium is unknown.

    That may be its only index, either of a crystal's two, or the index at a graded medium's
    surface.
    """
    if medium._grade:
        return medium._grade.surface.value is None
    return medium.index is None or bool(medium._rays and medium._rays.unknowns)


def focus_shift(media: Sequence[Medium]) -> tuple[Complexes, float]:
    """Return the two terms A and D, in um, of a focus shift A + D / n_unknown.

    The layers among ``media`` move a beam's focus by Σ d (1/n − 1/n_front). D is the total
    thickness of the layers whose index n_unknown is sought, and A is the part of the sum that does
    not depend on that index.
    """
    front = np.asarray(media[0].index)
    known_shift = 0 * front
    for medium in media:
        if medium.thickness:
            thickness = medium.thickness + medium._extra
            reduced = 0 if medium.index is None else thickness / medium.index
            known_shift = known_shift + (reduced - thickness / front)
    unknown_thickness = sum(focusing_thickness(medium) for medium in media if medium.index is None)
    return known_shift, unknown_thickness


def _itself(unknown: Complexes) -> Complexes:
    return unknown


def _reciprocal(unknown: Complexes) -> Complexes:
    return np.asarray(1 / unknown)


def _entry(parts: Any, position: int) -> Complexes:
    return np.asarray(parts[position])


def _one_plus(reflection: Complexes) -> Complexes:
    return np.asarray(1 + reflection)


def _one_minus(reflection: Complexes) -> Complexes:
    return np.asarray(1 - reflection)


@attrs.frozen(eq=False)
class Media:
    """A stack's media at one angle and polarization, which supply the factors of its chain.

    They are numbered from 0, the front. ``transverse`` is Snell's n sin θ at each frequency. Terms
    that are delayed beyond ``horizon`` ps are dropped.
    """

    frequency: Floats
    media: tuple[Medium, ...]
    transverse: Floats
    p_polarized: bool
    horizon: float = math.inf
    spread: Floats | float = 0.0  # the mean sin² of a converging beam; a column for many trials
    focused_on_front: bool = False  # as in reflection, where the first pulse crosses no layer

    @functools.cached_property
    def one(self) -> Terms:
        """The number 1 as ``Terms``, the type in which transfer matrices are multiplied out."""
        return self._symbolic()

    @functools.cached_property
    def _admittances(self) -> list[Complexes | None]:
        """Each medium's optical admittance, or None where its index is unknown.

        It is n cos θ for s polarization, and cos θ / n for p.
        """
        return [
            None
            if medium.index is None
            else fresnel.admittance(medium.index, self.transverse, self.p_polarized)
            for medium in self.media
        ]

    @functools.cached_property
    def round_trips(self) -> Floats:
        """The delay in ps between successive echoes in each medium: one round trip.

        It is 0 for a medium of unknown index, and for one whose echoes are kept or dropped whatever
        their delay. With many layers the delays are rounded to multiples of a common step, which
        limits the number of distinct echoes.
        """
        exact = np.zeros(len(self.media))
        for i, medium in enumerate(self.media):
            if medium._timed and medium.index is not None:
                exact[i] = 2 * self._transit(medium._group_index, medium.thickness or 0.0)
        if np.count_nonzero(exact) <= _MAX_EXACT_LAYERS:
            return exact
        step = round(max(_MIN_DELAY_STEP, min(self.horizon, exact.sum()) / _MAX_DELAYS), 3)
        # Rounding the running sum keeps any run of layers within one step, however thin each is.
        return np.asarray(np.diff(np.rint(exact.cumsum() / step), prepend=0) * step)

    def interface(self, i: int, j: int) -> tuple[Terms, Terms, Path]:
        """Return Fresnel's r_ij from medium ``i`` into ``j``, and 1 + r_ij as two factors.

        One factor is the whole transmission 1 + r_ij, and the other is 1. If either index is
        unknown, the first holds it, as ``Terms`` to be evaluated during the fit. If both are known,
        the second holds it, as a ``Path``, which keeps its logarithm.
        """
        before, after = self._admittances[i], self._admittances[j]
        no_path = Path.none(self.frequency)
        if before is not None and after is not None:
            total = before + after
            return (
                Terms.single((before - after) / total),
                self.one,
                Path(complex_log(2 * before / total)),
            )
        names = tuple(self.media[side]._name for side in (i, j) if self.media[side].index is None)
        incidence = self.transverse, self.p_polarized
        if len(names) == 1:
            neighbour = before if after is None else after
            normal = normal_symbol(names[0], self.transverse)
            inward = Symbol.of(fresnel.reflection_into, neighbour, *incidence, base=normal)
        elif names[0] == names[1]:
            return Terms(), self.one, no_path
        else:
            inward = Symbol.of(fresnel.reflection_between, *incidence, names=names)
        if after is None:
            return (
                self._symbolic(inward),
                self._symbolic(Symbol.of(_one_plus, base=inward)),
                no_path,
            )
        return -self._symbolic(inward), self._symbolic(Symbol.of(_one_minus, base=inward)), no_path

    def layer(self, i: int) -> tuple[Terms, Path]:
        """Return layer ``i``'s round-trip factor exp(2iΦ), and its one-pass factor exp(iΦ).

        Φ = n cos θ · ω d / c. The second is a ``Path``, which keeps the logarithm.
        """
        return self._layer_with_echo_factor(i, 0.0)

    def _layer_with_echo_factor(self, i: int, graded_part: Floats | float) -> tuple[Terms, Path]:
        """Return layer ``i``'s factors for a round trip and for one pass.

        The round trip is multiplied by any correction that a fit makes to the size and delay of the
        layer's echoes. ``graded_part`` um of the layer are left out, since the transfer matrix of
        its graded region covers them.
        """
        trip, single = self._plain_layer(i, graded_part)
        factor = self.media[i]._echo_factor
        if factor is not None:
            trip = trip * Terms.single(factor)
        return trip, single

    def _plain_layer(self, i: int, graded_part: Floats | float) -> tuple[Terms, Path]:
        """Return the factors for a round trip and for one pass through uniform layer ``i``.

        ``graded_part`` um of the layer are left out. The round trip includes the defocusing of a
        converging beam and, if the layer has an ``EchoTag``, a placeholder for a factor on its
        echoes that is set later.
        """
        medium = self.media[i]
        thickness = medium.thickness or 0.0
        factors = [Symbol.tagged(medium._tag)] if medium._tag else []
        if medium.index is not None:
            single = self.through(medium, thickness, medium._extra - graded_part)
            trip = complex_exp(2 * single.log)
            if np.any(self.spread):
                # The unknown moves the focus too, but that matters here only to second order.
                rate, known_shift, unknown_thickness = self._defocus
                known_shift = known_shift + unknown_thickness / self._front
                trip = trip * beam.echo_coupling(
                    medium.index, rate, known_shift, 0.0, 2 * (thickness + medium._extra)
                )
            return Terms.single(trip, *factors, delay=self.round_trips[i]), single
        crossing = Crossing(thickness, self.transverse, medium._name)
        if medium._magnetism:  # as a thicker layer of the unknown, at a smaller angle
            scale = index_over_unknown(medium)
            crossing = Crossing(scale * thickness, self.transverse / scale, medium._name)
        round_trip = Crossing(2 * crossing.distance, crossing.transverse, crossing.name)
        echo = passage_symbol(round_trip, self.frequency, timed=medium._timed)
        if np.any(self.spread):
            rate, known_shift, unknown_thickness = self._defocus
            filled = 0.0 if self.focused_on_front else self._unknown_distances[medium._name]
            shift = (
                rate,
                known_shift + (unknown_thickness - filled) / self._front,
                filled,
                2 * focusing_thickness(medium),
            )
            factors.append(Symbol.of(beam.echo_coupling, *shift, names=(medium._name,)))
        single = Path(np.zeros(self.frequency.size, complex), crossings=(crossing,))
        return self._symbolic(echo, *factors), single

    def graded_layer(self, i: int) -> tuple[list[Terms], Path]:
        """Return graded medium ``i``'s transfer-matrix elements and one-pass factor.

        The first element is the reflection coefficient from the index at the deep end of the graded
        region into the bulk. The other three are M21, M12 and M22 of the region's transfer matrix,
        each divided by M11. The last two describe echoes, and include the round trip through the
        rest of the layer. For a half-space, the one-pass factor is only what the gradient adds to a
        pass through the unexcited bulk.
        """
        medium = self.media[i]
        wavenumber = fresnel.wavenumber(self.frequency)
        assert medium._grade
        assert medium.index is not None
        surface, depth, _ = medium._grade
        thickness = medium.thickness or math.inf
        extent = graded.graded_extent(depth, thickness + medium._extra)
        if medium.thickness:
            trip, single = self._layer_with_echo_factor(i, extent)
        else:
            trip = Terms()
            single = self.through(medium, 0.0, -extent)
        data = medium.index, wavenumber, self.transverse, depth, extent, self.p_polarized
        if surface.value is not None:
            log, *known = graded.scattering(surface.value, *data)
            step, m21, m12, m22 = map(Terms.single, known)
            return [step, m21, m12 * trip, m22 * trip], single + Path(log)
        # The pulse is timed and its branches are counted as if through a uniform layer of the
        # unknown that holds as many carriers. The excess makes the first arrival exact.
        equivalent = float(np.mean(graded.equivalent_thickness(depth, thickness)))
        scattering = Symbol.of(cast(Any, graded.scattering), *data, names=(surface.name,))
        transverse = float(self.transverse.mean())

        def element(position: int, distance: float = 0.0) -> Terms:
            """Return one of a graded layer's matrix elements as a symbol, evaluated later.

            ``position`` is the element's number among the fields of ``graded.Scattering``. The
            element delays the pulse as much as ``distance`` um of the unknown material do.
            """
            return self._symbolic(
                Symbol.of(
                    _entry, position, distance=distance, transverse=transverse, base=scattering
                )
            )

        echo_distance = 2 * equivalent * medium._timed
        first = element(0)
        step = element(1)
        m21 = element(2)
        m12 = element(3, echo_distance)
        m22 = element(4, echo_distance)
        trip *= Terms.single(
            np.ones(1, complex), delay=-self.round_trips[i] * equivalent / thickness
        )
        normal = normal_symbol(surface.name, self.transverse)
        excess = first - Terms.single(np.asarray(1j * equivalent * wavenumber), normal)
        crossing = Crossing(equivalent, self.transverse, surface.name)
        sooner = -self._transit(medium._group_index, equivalent)
        path = single + Path(0 * single.log, sooner, (crossing,), excess)
        return [step, m21, m12 * trip, m22 * trip], path

    @property
    def _front(self) -> Complexes:
        """The front medium's index, which is never the unknown."""
        index = self.media[0].index
        assert index is not None
        return index

    @functools.cached_property
    def _defocus(self) -> tuple[Complexes, Complexes, float]:
        """The three numbers (r, A, D) that give a converging beam's defocusing.

        The stack moves the focus by z = A + D / n_unknown, which multiplies the detected field by 1
        / (1 + r z). The rate r is in 1/um. A is the shift in um that does not depend on the unknown
        index n_unknown, and D is the thickness in um of the layers of that index.
        """
        crossed = self.media[:1] if self.focused_on_front else self.media
        return beam.defocus_rate(self.frequency, self.spread), *focus_shift(crossed)

    @functools.cached_property
    def _unknown_distances(self) -> dict[str, float]:
        """The total thickness in um that each unknown fills, by its name."""
        distances: dict[str, float] = {}
        for medium in self.media:
            if medium.index is None and medium.thickness:
                before = distances.get(medium._name, 0)
                distances[medium._name] = before + focusing_thickness(medium)
        return distances

    def coupling(self) -> Terms:
        """Return the factor by which defocusing in the stack changes the detected field.

        It applies to the main pulse, not to its echoes, and is 1 for a collimated beam. If a
        layer's index is unknown, the factor is a placeholder that is evaluated during the fit.
        """
        if not np.any(self.spread):
            return self.one
        distances = self._unknown_distances
        if distances:
            rate, known_shift, _ = self._defocus
            data = rate, known_shift, *distances.values()
            return self._symbolic(Symbol.of(beam.mixed_coupling, *data, names=tuple(distances)))
        return Terms.single(beam.coupling(self._front, *self._defocus))

    def through(self, medium: Medium, distance: float, extra: Floats | float = 0.0) -> Path:
        """Return the factor exp(iΦ) and the delay of ``distance`` um of a known medium.

        ``extra`` um more count in the phase and the loss, but not in the delay, which decides
        whether an echo falls within the scan.
        """
        rate = 1j * fresnel.wavenumber(self.frequency) * self._normal_index(medium)
        return Path(
            np.asarray((distance + extra) * rate), self._transit(medium._group_index, distance)
        )

    def _normal_index(self, medium: Medium) -> Complexes:
        """Return n cos θ in a known medium."""
        assert medium.index is not None
        return fresnel.normal_index(medium.index, self.transverse)

    def sheet(self, i: int) -> Terms:
        """Return the strength a of the conducting sheet behind medium ``i``; 0 if it has none.

        It sets the sheet's transfer matrix. At normal incidence, a = Z0 σ / 2n.
        """
        medium = self.media[i]
        if not medium.has_sheet:
            return Terms()
        if medium.sheet is None:
            sheet = self._symbolic(Symbol.of(_itself, names=(medium._sheet_name,)))
        else:
            sheet = Terms.single(medium.sheet)
        return sheet * self._sheet_coupling(i)

    def _sheet_coupling(self, i: int) -> Terms:
        """Return a / (i Z0 σ) for a sheet of conductance σ in medium number ``i``.

        For s polarization the sheet's transfer matrix is [[1 + a, a], [−a, 1 − a]]. At normal
        incidence a = Z0 σ / 2n, where n is the medium's index and Z0 the impedance of free space.
        """
        medium = self.media[i]
        wave = self.transverse, self.p_polarized
        if medium.index is None:
            return self._symbolic(Symbol.of(fresnel.sheet_coupling, *wave, names=(medium._name,)))
        return Terms.single(fresnel.sheet_coupling(medium.index, *wave))

    def field_ratio(self, first: int, last: int) -> Terms:
        """Return the factor that converts a transmitted amplitude to an electric field.

        It multiplies the product of the interfaces' Fresnel transmissions 1 + r_ij, from the medium
        numbered ``first`` to the one numbered ``last``. It is 1 for s polarization. For p, whose
        amplitudes are those of the magnetic field, it is n_first / n_last.
        """
        if not self.p_polarized:
            return self.one
        front, back = self.media[first].index, self.media[last].index
        assert front is not None
        if back is None:
            return Terms.single(front, Symbol.of(_reciprocal, names=(self.media[last]._name,)))
        return Terms.single(front / back)

    def _transit(self, group_index: float, distance: float) -> float:
        """Return the delay in ps across ``distance`` um of a medium, at this angle of incidence."""
        return float(travel_time(distance, group_index, float(self.transverse.mean())))

    def _symbolic(self, *symbols: Symbol) -> Terms:
        """Return the product of these placeholders for factors that depend on an unknown.

        It is one term, with a coefficient of 1 and no delay.
        """
        return Terms.single(np.ones(self.frequency.shape, complex), *symbols)
