"""What a set-up does to the incident pulse, as a fraction of delayed terms.

    response = exp(path) · numerator / denominator

The path holds the first arrival's phase, loss and delay. The two sums of terms hold the Fabry-Perot
echoes, and the Fresnel factors that depend on the unknown.
"""

import math
from typing import NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.drift import drift_log
from thzstack.optics.single_pass import effective_index
from thzstack.optics.terms import Terms, travel_time

# In um: a shorter crossing is the rounding error of two that cancel.
_MIN_DISTANCE = 1e-9

Factor = complex | Complexes | Floats


@attrs.frozen(eq=False)
class Crossing:
    """A stretch of the unknown on the first arrival's path.

    ``distance`` is in um, and is negative on the reference's side. ``transverse`` is Snell's n sin
    θ.
    """

    distance: float
    transverse: Floats
    name: str = ""  # the unknown's


@attrs.frozen(eq=False)
class Path:
    """The factor by which the first arrival is multiplied, kept as its logarithm.

    A logarithm keeps multiples of 2π and never underflows. ``log`` and ``delay`` (ps) come from the
    known media, and ``crossings`` are the stretches of the unknown. Adding paths multiplies
    factors.
    """

    log: Complexes
    delay: float = 0.0
    crossings: tuple[Crossing, ...] = ()
    # A further part of the logarithm, for an unknown that no crossing describes in full.
    excess: Terms | None = None

    @classmethod
    def none(cls, frequency: Floats) -> Self:
        """Return the path that does nothing to a pulse: a factor of 1, and no delay."""
        return cls(np.zeros(frequency.shape, complex))

    def __add__(self, other: "Path") -> "Path":
        """Return this optical path followed by ``other``: factors multiply, delays add.

        Distances through the same unknown material at the same angle are summed, and are dropped if
        they cancel.
        """
        distances: dict[tuple[str, bytes], Crossing] = {}
        for crossing in self.crossings + other.crossings:
            key = crossing.name, crossing.transverse.tobytes()
            before = distances[key].distance if key in distances else 0.0
            distances[key] = attrs.evolve(crossing, distance=before + crossing.distance)
        kept = tuple(
            stretch for stretch in distances.values() if abs(stretch.distance) > _MIN_DISTANCE
        )
        excess = self.excess or other.excess
        if self.excess and other.excess:
            excess = self.excess + other.excess
        return Path(self.log + other.log, self.delay + other.delay, kept, excess)

    def __neg__(self) -> "Path":
        """Return the inverse optical path: reciprocal factor, negated delay and lengths."""
        crossings = tuple(
            attrs.evolve(crossing, distance=-crossing.distance) for crossing in self.crossings
        )
        return Path(-self.log, -self.delay, crossings, self.excess and -self.excess)

    @property
    def distance(self) -> float:
        """The net thickness of the unknown material that the pulse crosses, in um."""
        return sum(crossing.distance for crossing in self.crossings)

    @property
    def transverse(self) -> float:
        """Snell's invariant n sin θ of the ray in the unknown material.

        It is averaged over frequency, and is 0 if the path does not cross that material.
        """
        return float(self.crossings[0].transverse.mean()) if self.crossings else 0.0

    def arrival(self, group_index: Floats) -> Floats:
        """Return the delay in ps of the pulse that takes this path, without echoes.

        ``group_index`` is that of the unknown material on the path.
        """
        return self.delay + travel_time(self.distance, group_index, self.transverse)

    def group_index(self, arrival: Floats) -> Floats:
        """Return the unknown material's group index that gives a delay of ``arrival`` ps.

        This inverts :meth:`arrival`. It extends n = 1 + c Δt / d, for a delay Δt and a thickness d,
        to any reference and angle of incidence.
        """
        along = np.maximum(effective_index(arrival - self.delay, self.distance, 0.0), 0)
        return np.asarray(np.hypot(along, self.transverse))


@attrs.frozen(eq=False, repr=False)
class Response:
    """The amplitude of a recorded field over the incident one, still a function of the unknown.

    :class:`Optics` makes these. They multiply, divide, add and subtract, with one another, with
    numbers, and with arrays over frequency.
    """

    _frequency: Floats
    _path: Path
    _numerator: Terms
    _denominator: Terms
    _first_touch: float = math.inf  # ps from the first arrival to the unknown's first effect

    __array_ufunc__ = None  # makes array * response call __rmul__

    def delayed(self, time: float) -> "Response":
        """Return the same pulse, later.

        Parameters
        ----------
        time
            The delay in ps. A negative one brings the pulse sooner.

        Returns
        -------
        Response
            The delayed copy.
        """
        shift = Path(drift_log(self._frequency, time), time)
        return attrs.evolve(self, path=self._path + shift)

    def values(self) -> Complexes:
        """Return the amplitude at each frequency, for a response that holds no unknown.

        Returns
        -------
        numpy.ndarray
            The complex field over the incident one, with every echo.
        """
        if self._path.crossings or self._numerator.holds_unknown or self._denominator.holds_unknown:
            raise InputError("This response depends on the unknown, so it has no values yet.")
        above, below = (terms.known_sum() for terms in (self._numerator, self._denominator))
        return np.asarray(np.exp(self._path.log) * above / below)

    def __mul__(self, other: "Response | Factor") -> "Response":
        """Return the response of the two in series, or this one times a factor."""
        other = as_response(other, self._frequency)
        return Response(
            self._frequency,
            self._path + other._path,
            self._numerator * other._numerator,
            self._denominator * other._denominator,
            min(self._first_touch, other._first_touch),
        )

    __rmul__ = __mul__

    def __truediv__(self, other: "Response | Factor") -> "Response":
        """Return this response over another, or over a factor."""
        other = as_response(other, self._frequency)
        return self * attrs.evolve(
            other, path=-other._path, numerator=other._denominator, denominator=other._numerator
        )

    def __add__(self, other: "Response | Factor") -> "Response":
        """Return the response whose field is the sum of the two responses' fields.

        The sum's first arrival is the earlier of the two. Responses that take different paths
        through the unknown material are refused.
        """
        other = as_response(other, self._frequency)
        early, late = sorted((self, other), key=lambda response: response._path.delay)
        lag = late._path + -early._path
        if lag.crossings or lag.excess:
            raise InputError("Only responses that cross the unknown alike can be added.")
        shift = Terms.single(np.exp(lag.log), delay=lag.delay)
        return Response(
            self._frequency,
            early._path,
            early._numerator * late._denominator + shift * late._numerator * early._denominator,
            early._denominator * late._denominator,
            min(early._first_touch, late._first_touch + lag.delay),
        )

    __radd__ = __add__

    def __neg__(self) -> "Response":
        return attrs.evolve(self, numerator=-self._numerator)

    def __sub__(self, other: "Response | Factor") -> "Response":
        return self + -other

    def __rsub__(self, other: Factor) -> "Response":
        return -self + other


def as_response(value: Response | Factor, frequency: Floats) -> Response:
    """Return a response as it is, and a number or an array as the response of just that factor."""
    if isinstance(value, Response):
        return value
    try:
        factor = np.broadcast_to(np.asarray(value, complex), frequency.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"A response must be a Response, a number or an array over frequency, not {value!r}."
        ) from None
    one = Terms.single(np.ones(frequency.shape, complex))
    return Response(frequency, Path.none(frequency), Terms.single(factor), one)


class Fraction(NamedTuple):
    """A response taken apart: exp(``path``) · ``numerator`` / ``denominator``.

    ``first_touch`` is the time in ps from the first arrival to the unknown's first effect.
    """

    frequency: Floats
    path: Path
    numerator: Terms
    denominator: Terms
    first_touch: float


def fraction_of(response: Response) -> Fraction:
    """Return the parts of a frequency response exp(path) · numerator / denominator.

    The result also holds the frequencies, and the time in ps from the first arrival to the unknown
    material's first effect. The public class :class:`Response` keeps these fields private.
    """
    return Fraction(*attrs.astuple(response, recurse=False))
