"""The factors that a chain's nodes stand for, in one stack at one angle and polarisation."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp, complex_log
from thzstack.optics import beam, fresnel, graded
from thzstack.optics.rays import Ray, Rays
from thzstack.optics.response import Crossing, Path
from thzstack.optics.terms import EchoTag, Symbol, Terms, travel_time

# Up to this many layers, every echo keeps its exact delay.
_EXACT_LAYERS = 5
# In ps. With more layers, delays are rounded to a grid no finer than this.
_MERGING_STEP = 0.02
# The grid is made coarser to hold about this many delays at most, which bounds the work.
_MOST_DELAYS = 1500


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


def extra_of(medium: Medium) -> Floats | float:
    return medium._extra


def crystal_of(medium: Medium) -> Rays | None:
    return medium._rays


def grade_of(medium: Medium) -> graded.Grade | None:
    return medium._grade


def own_ray(medium: Medium) -> Ray:
    return Ray(medium.index, medium._name, medium._group_index)


def with_ray(medium: Medium, ray: Ray) -> Medium:
    """The isotropic medium that has this index."""
    return attrs.evolve(
        medium, index=ray.value, name=ray.name, group_index=ray.group_index, rays=None
    )


def holds_unknown_index(medium: Medium) -> bool:
    if medium._grade:
        return medium._grade.surface.value is None
    return medium.index is None or bool(medium._rays and medium._rays.unknowns)


def focus_shift(media: Sequence[Medium]) -> tuple[Complexes, float]:
    """The layers move a beam's focus by the first number, plus the second over the unknown."""
    front = np.asarray(media[0].index)
    layers = [(m.thickness + m._extra, m.index) for m in media if m.thickness]
    known = sum(((0 if n is None else d / n) - d / front for d, n in layers), 0 * front)
    return known, sum(m.thickness or 0.0 for m in media if m.index is None)


def normal_symbol(name: str, transverse: Floats) -> Symbol:
    """An unknown's n cos θ. Its faces and its passage are functions of that, and share the root."""
    return Symbol.of(fresnel.normal_index, transverse, names=(name,))


def _itself(unknown: Complexes) -> Complexes:
    return unknown


def _reciprocal(unknown: Complexes) -> Complexes:
    return np.asarray(1 / unknown)


def _entry(parts: Any, place: int) -> Complexes:
    return np.asarray(parts[place])


def _one_plus(reflection: Complexes) -> Complexes:
    return np.asarray(1 + reflection)


def _one_minus(reflection: Complexes) -> Complexes:
    return np.asarray(1 - reflection)


@attrs.frozen(eq=False)
class Media:
    """Media numbered from 0, the front. Terms delayed beyond ``horizon`` ps are dropped."""

    frequency: Floats
    media: tuple[Medium, ...]
    transverse: Floats
    p_polarized: bool
    horizon: float = math.inf
    spread: float = 0.0  # the mean sin² of a converging beam

    @functools.cached_property
    def one(self) -> Terms:
        return self._symbolic()

    @functools.cached_property
    def _admittances(self) -> list[Complexes | None]:
        return [
            None
            if m.index is None
            else fresnel.admittance(m.index, self.transverse, self.p_polarized)
            for m in self.media
        ]

    @functools.cached_property
    def round_trips(self) -> Floats:
        """The delay of each known layer's echo, on a grid if there are too many to keep apart."""
        exact = np.array(
            [
                2 * self._transit(m._group_index, m.thickness or 0.0)
                if m._timed and m.index is not None
                else 0.0
                for m in self.media
            ]
        )
        if np.count_nonzero(exact) <= _EXACT_LAYERS:
            return exact
        step = round(max(_MERGING_STEP, min(self.horizon, exact.sum()) / _MOST_DELAYS), 3)
        # Rounding the running sum keeps any run of layers within one step, however thin each is.
        return np.asarray(np.diff(np.rint(exact.cumsum() / step), prepend=0) * step)

    def interface(self, i: int, j: int) -> tuple[Terms, Terms, Path]:
        """r_ij, and 1 + r_ij as its part in the unknown and its known part."""
        before, after = self._admittances[i], self._admittances[j]
        nothing = Path.none(self.frequency)
        if before is not None and after is not None:
            total = before + after
            return (
                Terms.single((before - after) / total),
                self.one,
                Path(complex_log(2 * before / total)),
            )
        names = tuple(self.media[x]._name for x in (i, j) if self.media[x].index is None)
        wave = self.transverse, self.p_polarized
        if len(names) == 1:
            neighbour = before if after is None else after
            normal = normal_symbol(names[0], self.transverse)
            inward = Symbol.of(fresnel.reflection_into, neighbour, *wave, base=normal)
        elif names[0] == names[1]:
            return Terms(), self.one, nothing
        else:
            inward = Symbol.of(fresnel.reflection_between, *wave, names=names)
        if after is None:
            return (
                self._symbolic(inward),
                self._symbolic(Symbol.of(_one_plus, base=inward)),
                nothing,
            )
        return -self._symbolic(inward), self._symbolic(Symbol.of(_one_minus, base=inward)), nothing

    def layer(self, i: int) -> tuple[Terms, Path]:
        """The round trip exp(2iΦ_i), and the single pass."""
        return self._echoing(i, 0.0)

    def _echoing(self, i: int, graded_part: Floats | float) -> tuple[Terms, Path]:
        trip, single = self._plain_layer(i, graded_part)
        factor = self.media[i]._echo_factor
        return trip if factor is None else trip * Terms.single(factor), single

    def _plain_layer(self, i: int, graded_part: Floats | float) -> tuple[Terms, Path]:
        medium = self.media[i]
        thickness = medium.thickness or 0.0
        factors = [Symbol.tagged(medium._tag)] if medium._tag else []
        if medium.index is not None:
            single = self.through(medium, thickness, medium._extra - graded_part)
            trip = complex_exp(2 * single.log)
            if self.spread:
                # The unknown moves the focus too, but that matters here only to second order.
                rate, known, distance = self._defocus
                known = known + distance / self._front
                trip = trip * beam.echo_coupling(
                    medium.index, rate, known, 0.0, 2 * (thickness + medium._extra)
                )
            return Terms.single(trip, *factors, delay=self.round_trips[i]), single
        echo = Symbol.of(
            fresnel.passage,
            2 * thickness * fresnel.wavenumber(self.frequency),
            base=normal_symbol(medium._name, self.transverse),
            distance=2 * thickness * medium._timed,
            transverse=float(self.transverse.mean()),
        )
        if self.spread:
            rate, known, distance = self._defocus
            own = self._unknown_distances[medium._name]
            shift = rate, known + (distance - own) / self._front, own, 2 * thickness
            factors.append(Symbol.of(beam.echo_coupling, *shift, names=(medium._name,)))
        crossing = Crossing(thickness, self.transverse, medium._name)
        return self._symbolic(echo, *factors), Path(
            np.zeros(self.frequency.size, complex), 0.0, (crossing,)
        )

    def graded_layer(self, i: int) -> tuple[list[Terms], Path]:
        """The last four of ``graded.Scattering``, with their delays, and the single pass.

        In a half-space, the pass is what the gradient adds to one through the bulk.
        """
        medium, wavenumber = self.media[i], fresnel.wavenumber(self.frequency)
        assert medium._grade
        assert medium.index is not None
        (surface, depth, _), thickness = medium._grade, medium.thickness or math.inf
        extent = graded.graded_extent(depth, thickness + medium._extra)
        if medium.thickness:
            trip, single = self._echoing(i, extent)
        else:
            trip, single = Terms(), self.through(medium, 0.0, -extent)
        data = medium.index, wavenumber, self.transverse, depth, extent, self.p_polarized
        if surface.value is not None:
            log, *known = graded.scattering(surface.value, *data)
            step, m21, m12, m22 = map(Terms.single, known)
            return [step, m21, m12 * trip, m22 * trip], single + Path(log)
        # The pulse is timed and its branches are counted as if through a uniform layer of the
        # unknown that holds as many carriers. The excess makes the first arrival exact.
        own, names = float(np.mean(graded.equivalent_thickness(depth, thickness))), (surface.name,)
        whole = Symbol.of(cast(Any, graded.scattering), *data, names=names)
        timing: dict[str, Any] = {"base": whole, "transverse": float(self.transverse.mean())}
        first, step, m21, m12, m22 = (
            self._symbolic(Symbol.of(_entry, at, distance=2 * own * medium._timed * late, **timing))
            for at, late in enumerate((False, False, False, True, True))
        )
        trip *= Terms.single(np.ones(1, complex), delay=-self.round_trips[i] * own / thickness)
        normal = normal_symbol(surface.name, self.transverse)
        excess = first - Terms.single(np.asarray(1j * own * wavenumber), normal)
        crossing = Crossing(own, self.transverse, surface.name)
        sooner = -self._transit(medium._group_index, own)
        path = single + Path(0 * single.log, sooner, (crossing,), excess)
        return [step, m21, m12 * trip, m22 * trip], path

    @property
    def _front(self) -> Complexes:
        index = self.media[0].index
        assert index is not None
        return index

    @functools.cached_property
    def _defocus(self) -> tuple[Complexes, Complexes, float]:
        return beam.defocus_rate(self.frequency, self.spread), *focus_shift(self.media)

    @functools.cached_property
    def _unknown_distances(self) -> dict[str, float]:
        """The um that each unknown fills."""
        layers = [(m._name, m.thickness) for m in self.media if m.index is None and m.thickness]
        return {name: sum(d for other, d in layers if other == name) for name, _ in layers}

    def coupling(self) -> Terms:
        """The share of a converging beam's first arrival that the detector takes in."""
        if not self.spread:
            return self.one
        if distances := self._unknown_distances:
            shift = *self._defocus[:2], *distances.values()
            return self._symbolic(Symbol.of(beam.mixed_coupling, *shift, names=tuple(distances)))
        return Terms.single(beam.coupling(self._front, *self._defocus))

    def through(self, medium: Medium, distance: float, extra: Floats | float = 0.0) -> Path:
        """One pass through a known medium."""
        assert medium.index is not None
        normal = fresnel.normal_index(medium.index, self.transverse)
        rate = 1j * fresnel.wavenumber(self.frequency) * normal
        return Path(
            np.asarray((distance + extra) * rate), self._transit(medium._group_index, distance)
        )

    def sheet(self, i: int) -> Terms:
        """The a in the matrix of the sheet behind medium i."""
        medium = self.media[i]
        if not medium.has_sheet:
            return Terms()
        own = (
            self._symbolic(Symbol.of(_itself, names=(medium._sheet_name,)))
            if medium.sheet is None
            else Terms.single(medium.sheet)
        )
        return own * self._sheet_coupling(i)

    def _sheet_coupling(self, i: int) -> Terms:
        medium, wave = self.media[i], (self.transverse, self.p_polarized)
        if medium.index is None:
            return self._symbolic(Symbol.of(fresnel.sheet_coupling, *wave, names=(medium._name,)))
        return Terms.single(fresnel.sheet_coupling(medium.index, *wave))

    def field_ratio(self, first: int, last: int) -> Terms:
        """The factor that turns the product of the 1 + r_ij into the ratio of electric fields."""
        if not self.p_polarized:
            return self.one
        front, back = self.media[first].index, self.media[last].index
        assert front is not None
        if back is None:
            return Terms.single(front, Symbol.of(_reciprocal, names=(self.media[last]._name,)))
        return Terms.single(front / back)

    def _transit(self, group_index: float, distance: float) -> float:
        return float(travel_time(distance, group_index, float(self.transverse.mean())))

    def _symbolic(self, *symbols: Symbol) -> Terms:
        return Terms.single(np.ones(self.frequency.shape, complex), *symbols)
