"""A stack as numbers, with its chain: what a geometry works with."""

import math
from collections.abc import Callable, Collection, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError, choice
from thzstack.optics.beam import SLIGHT_SPREAD
from thzstack.optics.crystals import ObliqueCrystals, parts_of, recorded_sum
from thzstack.optics.graded import graded_extent
from thzstack.optics.magnetic import MagneticMedia
from thzstack.optics.media import (
    Media,
    Medium,
    crystal_of,
    extra_thickness_of,
    grade_of,
    holds_unknown_index,
    leading_ray,
    magnetism_of,
    with_ray,
)
from thzstack.optics.nodes import (
    Chain,
    GradedPropagation,
    Interface,
    ModifiedInterface,
    Node,
    Propagation,
    SheetCurrent,
    expand,
    media_of,
)
from thzstack.optics.response import Crossing, Path, Response
from thzstack.units import real_number, whole_number


def incidence_angle(value: float) -> float:
    """Return the angle of incidence in degrees as a float, and refuse one outside [0, 90)."""
    angle = real_number(value, "The angle")
    if not 0 <= angle < 90:
        raise InputError(
            f"The angle is {angle:g} degrees. Give it from the surface's normal: "
            "at least 0 and less than 90."
        )
    return angle


def polarization_name(value: str) -> str:
    """Return "s" or "p" as given, and refuse anything else."""
    return choice(value, ("s", "p"), "polarization")


def build_chain(
    echoes: Sequence[bool],
    sheets: Sequence[bool],
    graded: Collection[int] = (),
    magnetic: Collection[int] = (),
) -> Chain:
    """Return the product of transfer matrices that describes a stack.

    ``echoes`` says for each layer whether its Fabry-Perot echoes are kept. ``sheets`` says for the
    front and for each layer whether a conducting sheet lies behind it. ``graded`` holds the numbers
    of the graded media, where the front is 0, and ``magnetic`` those of the magnetic ones.
    """
    nodes: list[Node] = []
    for i, kept in enumerate([*echoes, True]):
        if i:
            nodes.append((GradedPropagation if i in graded else Propagation)(i))
        if sheets[i]:
            nodes.append(SheetCurrent(i))
        nodes.append((Interface if kept else ModifiedInterface)(i, i + 1))
    if len(echoes) + 1 in graded:
        nodes.append(GradedPropagation(len(echoes) + 1))
    return Chain(nodes, magnetic=magnetic)


@attrs.frozen(eq=False)
class Optics:
    """A stack at a row of frequencies. Angles are in degrees, in the front medium.

    Attributes
    ----------
    frequency
        In THz.
    media
        The front, the layers and the back. Each has an ``index`` (an array, or None for the
        unknown) and a ``thickness`` (um, or None for a half-space).
    chain
        The product that :meth:`transmission` and :meth:`reflection` evaluate.
    """

    frequency: Floats
    media: tuple[Medium, ...]
    chain: Chain
    _horizon: float = math.inf
    _spread: Floats | float = 0.0
    _defocuses_reflections: bool = False  # or else a sum of plane waves does, or nothing

    @property
    def thickness(self) -> float:
        """The sum of the layers' thicknesses, in um."""
        return sum(medium.thickness or 0.0 for medium in self.media)

    @property
    def front(self) -> Complexes:
        """The front medium's index, which is never the unknown."""
        index = self.media[0].index
        assert index is not None
        return index

    def transverse(self, angle: float) -> Floats:
        """Return Snell's invariant, n sin θ.

        Parameters
        ----------
        angle
            The angle of incidence in the front medium, in degrees from the normal.

        Returns
        -------
        numpy.ndarray
            One value for each frequency. It is the same in every medium.
        """
        return self.front.real * math.sin(math.radians(incidence_angle(angle)))

    def transmission(
        self, angle: float = 0.0, polarization: str = "s", *, span: float | None = None
    ) -> Response:
        """Return the amplitude transmission coefficient t, from the front face to the back face.

        Parameters
        ----------
        angle
            The angle of incidence in the front medium, in degrees from the normal.
        polarization
            ``"s"`` or ``"p"``.
        span
            The distance in um between the two planes; by default the stack's thickness. The front
            medium fills what the stack does not.

        Returns
        -------
        Response
            The transmitted field over the incident one.
        """
        return self._recorded(angle, polarization, lambda media: self._transmitted(media, span))

    def _transmitted(self, media: Media, span: float | None) -> Response:
        """Return the amplitude transmission of these media between two planes.

        The planes are ``span`` um apart, and the front medium fills what the stack does not. With
        None they are the stack's two faces.
        """
        if np.any(self._spread) and not media.transverse.any():
            media = attrs.evolve(media, spread=self._spread)
        waves = expand(self.chain, media)
        path = waves.path
        if path.crossings:
            one_pass = tuple(
                Crossing(each.distance, each.transverse, each.name, passes=1)
                for each in path.crossings
            )
            path = Path(path.log, path.delay, one_pass, path.excess)
        passing = waves.passing * media.coupling()
        if span is not None:
            path += media.through(self.media[0], span - self.thickness)
        extra = sum(map(extra_thickness_of, self.media))
        if np.ndim(extra):
            # The two planes stay where they are, so a thicker layer displaces the front medium.
            path += media.through(self.media[0], 0.0, -extra)
        meets_unknown = passing.holds_unknown or waves.forward.holds_unknown or path.crossings
        first_touch = 0.0 if meets_unknown else math.inf
        return Response(self.frequency, path, (passing,), (waves.forward,), first_touch)

    def reflection(self, angle: float = 0.0, polarization: str = "s") -> Response:
        """Return the amplitude reflection coefficient r at the front face.

        Parameters
        ----------
        angle
            The angle of incidence in the front medium, in degrees from the normal.
        polarization
            ``"s"`` or ``"p"``. For p, a perfect mirror has r = +1, as in the `tmm` package.

        Returns
        -------
        Response
            The reflected field over the incident one.
        """
        return self._recorded(angle, polarization, self._reflected)

    def _reflected(self, media: Media) -> Response:
        """Return the amplitude reflection of these media, referred to the front face."""
        if self._defocuses_reflections and not media.transverse.any():
            # To first order it does not matter where the focus lies. The echoes then keep the
            # factors that they have in transmission, so that a sum of the two can share them.
            is_strong = bool(np.max(self._spread) > SLIGHT_SPREAD)
            media = attrs.evolve(media, spread=self._spread, focused_on_front=is_strong)
        waves = expand(self.chain, media)
        face = Path.none(self.frequency)
        return Response(
            self.frequency, face, (waves.backward,), (waves.forward,), self._delay_to_unknown(media)
        )

    def bare(self, back: Complexes) -> "Optics":
        """Return the same front medium on a bare half-space, such as a mirror.

        Parameters
        ----------
        back
            The half-space's n + ik: one number, or one for each frequency.

        Returns
        -------
        Optics
            A single interface, with no layer or sheet.
        """
        front = attrs.evolve(self.media[0], has_sheet=False)
        index = np.broadcast_to(np.asarray(back, complex), self.frequency.shape)
        return Optics(self.frequency, (front, Medium(index)), Chain([Interface(0, 1)]))

    def without_echoes(self, *layers: int) -> "Optics":
        """Return the same stack without the echoes of some layers, or of all.

        Without any, its transmission is the first pulse alone, and its reflection is that of the
        front face. Subtract that from the whole response to get the later pulses.

        Parameters
        ----------
        *layers
            The layers' numbers, as in the chain: the first is 1, and sheets do not count. By
            default all layers.

        Returns
        -------
        Optics
            With M_ij in place of T_ij for each of those layers.
        """
        count = len(self.media) - 2
        for layer in layers:
            if whole_number(layer, "A layer's number", least=1) > count:
                raise InputError(f"There is no layer {layer}. The stack has {count}, from 1.")
        silenced = layers or range(1, count + 1)
        nodes = [
            ModifiedInterface(node.i, node.j)
            if isinstance(node, Interface) and node.j in silenced
            else node
            for node in self.chain
        ]
        return attrs.evolve(self, chain=attrs.evolve(self.chain, nodes=nodes))

    def _recorded(
        self, angle: float, polarization: str, response_of: Callable[[Media], Response]
    ) -> Response:
        """Return the stack's response to the whole pulse, summed over its components.

        A birefringent crystal may split the pulse into two polarized components. ``response_of``
        gives the transmission or the reflection of the media for one component. ``angle`` is the
        angle of incidence in degrees, and ``polarization`` is "s" or "p".
        """
        p_polarized = polarization_name(polarization) == "p"
        transverse = self.transverse(angle)
        is_magnetic = any(map(magnetism_of, self.media))
        parts = []
        for fraction, media in parts_of(self.media, angle):
            if angle and p_polarized and any(map(crystal_of, media)):
                oblique = MagneticMedia if is_magnetic else ObliqueCrystals
                part = response_of(oblique.of(self.frequency, media, transverse, self._horizon))
            else:
                # This wave meets the ordinary ray alone.
                plain = tuple(
                    with_ray(medium, leading_ray(medium)) if crystal_of(medium) else medium
                    for medium in media
                )
                isotropic = MagneticMedia if is_magnetic else Media
                part = response_of(
                    isotropic(self.frequency, plain, transverse, p_polarized, self._horizon)
                )
            parts.append(part if fraction == 1 else part * fraction)
        if len(parts) == 1:
            return parts[0]
        return recorded_sum(parts[0], parts[1], self._horizon)

    def _delay_to_unknown(self, media: Media) -> float:
        """Return the time in ps from the front face to the first unknown medium and back.

        It is infinite if the model includes no reflection that has reached an unknown medium.
        """
        delay = 0.0
        for node in self.chain:
            medium = media.media[media_of(node)[-1]]
            unknown_sheet = (
                isinstance(node, SheetCurrent) and medium.has_sheet and medium.sheet is None
            )
            unexcited = _unexcited_fraction(medium)
            if unknown_sheet or (holds_unknown_index(medium) and not unexcited):
                return delay
            if isinstance(node, ModifiedInterface):
                break
            if isinstance(node, GradedPropagation) and holds_unknown_index(medium):
                return float(delay + unexcited * media.round_trips[node.i])
            if isinstance(node, Propagation | GradedPropagation):
                delay += media.round_trips[node.i]
        return math.inf


def as_thick_as(reference: Optics, sample: Optics) -> Optics:
    """Return an empty beam as a layer of its medium that is as thick as the ``sample``.

    Its transmission then runs between the same planes as the sample's, as it does where an unknown
    is taken out. A ``reference`` with any layer, sheet or interface is returned as it is.
    """
    front, back = reference.media[0], reference.media[-1]
    if len(reference.media) > 2 or front.has_sheet or not sample.thickness:
        return reference
    is_plain = back.index is not None and not (crystal_of(back) or grade_of(back))
    if not (is_plain and np.array_equal(reference.front, np.asarray(back.index))):
        return reference
    media = front, attrs.evolve(front, thickness=sample.thickness), back
    magnetic = [number for number, medium in enumerate(media) if magnetism_of(medium)]
    return attrs.evolve(
        reference, media=media, chain=build_chain([False], [False, False], magnetic=magnetic)
    )


def _unexcited_fraction(medium: Medium) -> float:
    """Return the fraction of a layer, pumped from behind, that lies before its excited part.

    It is 0 for any other medium.
    """
    grade = grade_of(medium)
    if not (grade and grade.from_back and medium.thickness):
        return 0.0
    return float(1 - np.max(graded_extent(grade.depth, medium.thickness)) / medium.thickness)
