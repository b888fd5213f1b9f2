"""What a set-up does to the incident pulse, as a fraction of delayed terms.

    response = exp(path) · numerator / denominator

The path holds the first arrival's phase, loss and delay. The two sums of terms hold the Fabry-Perot
echoes, and the Fresnel factors that depend on the unknown.

In a sum of two responses, the later one's path becomes one more delayed term of the earlier. If the
first pulses cancel, the path moves on to the first pulse that is left. So a response's path is
always that of its first arrival.
"""

import collections
import functools
import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.limits import MAX_LAYERS
from thzstack.optics import fresnel
from thzstack.optics.drift import drift_log
from thzstack.optics.single_pass import effective_index
from thzstack.optics.terms import TICK, Monomial, Symbol, Terms, exponential, travel_time

# In um: a shorter crossing is the rounding error of two that cancel.
_SHORTEST_CROSSING = 1e-9
_MAX_PASSES = 20  # in a power; it bounds the work, and no set-up has more

Factor = complex | Complexes | Floats
#: A product of sums of terms, which is left unexpanded so that equal factors can cancel.
Product = tuple[Terms, ...]

_BY_A_MODEL = (
    "Or put a model such as Lorentz() in the unknown's place and use fit_model, which takes any "
    "sum."
)


@attrs.frozen(eq=False)
class Crossing:
    """A stretch of the unknown on the first arrival's path.

    ``distance`` is in um, and is negative on the reference's side. ``transverse`` is Snell's n sin
    θ.
    """

    distance: float
    transverse: Floats
    name: str = ""  # the unknown's
    passes: int = 0  # through the whole stack, which make up the distance

    def __neg__(self) -> "Crossing":
        return Crossing(-self.distance, self.transverse, self.name, -self.passes)


def normal_symbol(name: str, transverse: Floats) -> Symbol:
    """Return a placeholder for n cos θ in the unknown material of that name.

    It is evaluated during the fit. The material's Fresnel and propagation factors are all functions
    of it, and so share one square root. ``transverse`` is Snell's n sin θ.
    """
    return Symbol.of(fresnel.normal_index, transverse, names=(name,))


def passage_symbol(crossing: Crossing, frequency: Floats, *, timed: bool = True) -> Symbol:
    """Return a placeholder for the factor exp(iΦ) across a stretch of the unknown.

    ``frequency`` is in THz. Unless it is ``timed``, the factor does not delay the pulse, so that
    the pulse counts however soon the scan ends.
    """
    return Symbol.of(
        fresnel.passage,
        crossing.distance * fresnel.wavenumber(frequency),
        base=normal_symbol(crossing.name, crossing.transverse),
        distance=crossing.distance * timed,
        transverse=float(crossing.transverse.mean()),
    )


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
            if before := distances.get(key):
                distance = before.distance + crossing.distance
                passes = before.passes + crossing.passes
                distances[key] = Crossing(distance, crossing.transverse, crossing.name, passes)
            else:
                distances[key] = crossing
        kept = tuple(
            stretch for stretch in distances.values() if abs(stretch.distance) > _SHORTEST_CROSSING
        )
        excess = self.excess or other.excess
        if self.excess and other.excess:
            excess = self.excess + other.excess
        return Path(self.log + other.log, self.delay + other.delay, kept, excess)

    def __neg__(self) -> "Path":
        """Return the inverse optical path: reciprocal factor, negated delay and lengths."""
        crossings = tuple(-crossing for crossing in self.crossings)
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
    numbers, and with arrays over frequency, and they take whole powers. Two can be added if their
    passes through the unknown differ by an even number, as a reflection's and a double pass's do.
    """

    _frequency: Floats
    _path: Path
    _numerator: Product
    _denominator: Product
    _first_touch: float = math.inf  # ps from the first arrival to the unknown's first effect
    # If first pulses have cancelled in a difference, how much later the path now ends than theirs.
    _skipped: Path | None = None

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
        factors = self._numerator + self._denominator
        if self._path.crossings or any(terms.holds_unknown for terms in factors):
            raise InputError(
                "This response depends on the unknown, so it has no values yet. Combine it as it "
                "is, with +, -, *, / and whole powers."
            )
        above, below = (
            functools.reduce(operator.mul, (terms.known_sum() for terms in product))
            for product in (self._numerator, self._denominator)
        )
        return np.asarray(np.exp(self._path.log) * above / below)

    def __mul__(self, other: "Response | Factor") -> "Response":
        """Return the response of the two in series, or this one times a factor."""
        other = as_response(other, self._frequency)
        _, numerator, denominator = _common_factors(
            self._numerator + other._numerator, self._denominator + other._denominator
        )
        return Response(
            self._frequency,
            self._path + other._path,
            numerator or (_unity(self._frequency),),
            denominator or (_unity(self._frequency),),
            min(self._first_touch, other._first_touch),
            _all_skipped(self._skipped, other._skipped),
        )

    __rmul__ = __mul__

    def __truediv__(self, other: "Response | Factor") -> "Response":
        """Return this response over another, or over a factor."""
        other = as_response(other, self._frequency)
        return self * attrs.evolve(
            other, path=-other._path, numerator=other._denominator, denominator=other._numerator
        )

    def __rtruediv__(self, other: Factor) -> "Response":
        return as_response(other, self._frequency) / self

    def __pow__(self, power: int) -> "Response":
        """Return the response of so many passes in series; a negative power divides."""
        is_whole = isinstance(power, numbers.Real) and float(power).is_integer()
        if not (is_whole and abs(power) <= _MAX_PASSES):
            raise InputError(
                f"A response takes whole powers up to {_MAX_PASSES}, as in t ** 2 for a double "
                f"pass, and not {power!r:.60}. For part of a pass, give the layer that thickness."
            )
        one = as_response(1, self._frequency)
        passes = functools.reduce(operator.mul, [self] * abs(int(power))) if power else one
        return passes if power >= 0 else one / passes

    def __add__(self, other: "Response | Factor") -> "Response":
        """Return the response whose field is the sum of the two responses' fields.

        The sum's first arrival is the earlier of the two, or the first pulse that is left if those
        cancel. Responses whose passes through the unknown differ by an odd number are refused.
        """
        if isinstance(other, numbers.Number) and other == 0:  # no beam, as sum() starts with
            return self
        early, late = self, as_response(other, self._frequency)
        lag = late._path + -early._path
        if lag.arrival(np.ones(1))[0] < 0:
            early, late, lag = late, early, -lag
        shared, of_early, of_late = _common_factors(early._denominator, late._denominator)
        later_pulses = _expanded((_as_echo(lag, self._frequency), *late._numerator, *of_early))
        numerator, has_cancelled = _expanded(early._numerator + of_late).plus(later_pulses)
        total = Response(
            self._frequency,
            early._path,
            (numerator,),
            shared + of_early + of_late,
            min(early._first_touch, 0.0 if lag.crossings else late._first_touch + lag.delay),
            _all_skipped(early._skipped, late._skipped),
        )
        return total._from_first_pulse() if has_cancelled or total._skipped else total

    __radd__ = __add__

    def _from_first_pulse(self) -> "Response":
        """Return the same response, timed from its earliest pulse after the first has cancelled.

        What all its pulses share becomes part of its optical path. That is the delay of the
        earliest, and any stretch of the unknown that they all cross.
        """
        (numerator,) = self._numerator
        delay, shared = numerator.earliest, _shared_round_trips(numerator)
        skipped = Path(drift_log(self._frequency, delay), delay)
        for symbol in shared:
            if symbol.function is fresnel.passage:
                skipped += Path(0 * skipped.log, crossings=(_crossing_of(symbol, self._frequency),))
        sooner = Terms.single(np.exp(-skipped.log), delay=-delay)
        first_touch = self._first_touch - delay
        return attrs.evolve(
            self,
            path=self._path + skipped,
            numerator=(numerator.without(shared) * sooner,),
            first_touch=first_touch if first_touch > MAX_LAYERS * TICK else 0.0,  # or rounding
            skipped=_all_skipped(self._skipped, skipped),
        )

    def __neg__(self) -> "Response":
        return attrs.evolve(self, numerator=(-self._numerator[0], *self._numerator[1:]))

    def __sub__(self, other: "Response | Factor") -> "Response":
        return self + -as_response(other, self._frequency)

    def __rsub__(self, other: Factor) -> "Response":
        return -self + other

    def __abs__(self) -> NoReturn:
        _refuse_function("abs")

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *inputs: Any, **keywords: Any
    ) -> Any:
        """Return the result of numpy's arithmetic on a response, as in ``array * response``."""
        if method != "__call__" or keywords or function not in _ARITHMETIC:
            _refuse_function(f"numpy.{function.__name__}")
        return _ARITHMETIC[function](as_response(inputs[0], self._frequency), *inputs[1:])


_ARITHMETIC: dict[np.ufunc, Callable[..., Response]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.negative: operator.neg,
    np.power: operator.pow,
    np.square: lambda response: response**2,
}


def _refuse_function(name: str) -> NoReturn:
    """Raise InputError for a function of a response that does not give another response."""
    raise InputError(
        f"A response is a train of pulses, so {name} cannot be applied to it. Combine responses "
        "with +, -, *, / and whole powers, and write a longer path as response.delayed(ps)."
    )


def _unity(frequency: Floats) -> Terms:
    return Terms.single(np.ones(frequency.shape, complex))


def _expanded(product: Sequence[Terms]) -> Terms:
    return functools.reduce(operator.mul, product)


def _common_factors(first: Product, second: Product) -> tuple[Product, Product, Product]:
    """Return the factors that two products share, the rest of the first, and that of the second."""
    shared, of_first, of_second = [], [], list(second)
    for terms in first:
        # A plain number at each frequency costs no more to multiply than to compare.
        is_worthwhile = terms.holds_unknown or terms.delayed
        twin = next((other for other in of_second if is_worthwhile and terms.equals(other)), None)
        if twin is None:
            of_first.append(terms)
        else:
            shared.append(terms)
            of_second.remove(twin)
    return tuple(shared), tuple(of_first), tuple(of_second)


def _all_skipped(first: Path | None, second: Path | None) -> Path | None:
    """Return the sum of two skipped paths, either of which may be None for none."""
    return first + second if first and second else first or second


def _as_echo(lag: Path, frequency: Floats) -> Terms:
    """Return the optical path ``lag`` between two pulses as one delayed pulse, like an echo.

    It is refused unless it crosses the unknown in whole round trips, as an echo does. Only then do
    the solutions for n lie as far apart as the choice of branch takes them to.
    """
    if len({crossing.distance > 0 for crossing in lag.crossings}) > 1:
        raise InputError(
            "Responses that cross the unknown at different angles, or cross different unknowns, "
            f"cannot be added. Give both the same angle. {_BY_A_MODEL}"
        )
    if any(crossing.passes % 2 for crossing in lag.crossings):
        raise InputError(
            "Two responses can be added only if their passes through the unknown differ by an even "
            "number, as in sample.reflection() - sample.transmission() ** 2. Leave out a beam that "
            f"misses the sample, since a stray copy of the pulse is found anyway. {_BY_A_MODEL}"
        )
    symbols = [passage_symbol(crossing, frequency) for crossing in lag.crossings]
    for (base,), (_, factors) in lag.excess.groups.items() if lag.excess else ():
        if factors.any():
            symbols.append(Symbol.of(exponential, factors.sum(axis=0), base=base))
    return Terms.single(np.exp(lag.log), *symbols, delay=lag.delay)


def _shared_round_trips(terms: Terms) -> Monomial:
    """Return the round trips of the unknown, and the factors on echoes, that every term holds.

    A factor that matches an echo to the measured one cannot apply to the pulse that is measured.
    """
    counts = [collections.Counter(monomial) for monomial in terms.groups]
    shared = functools.reduce(operator.and_, counts).elements() if counts else ()
    return tuple(symbol for symbol in shared if symbol.tag or symbol.function is fresnel.passage)


def _crossing_of(passage: Symbol, frequency: Floats) -> Crossing:
    """Return the round trip through the unknown for which a symbol stands."""
    assert passage.base is not None
    distance = float(passage.data[0][0] / fresnel.wavenumber(frequency)[0])
    return Crossing(distance, passage.base.data[0], passage.names[0], passes=2)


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
    return Response(frequency, Path.none(frequency), (Terms.single(factor),), (_unity(frequency),))


class Fraction(NamedTuple):
    """A response taken apart: exp(``path``) · ``numerator`` / ``denominator``.

    ``first_touch`` is the time in ps from the first arrival to the unknown's first effect.
    ``skipped`` is None unless first pulses have cancelled in a difference, and is then the part of
    the path that lies beyond theirs.
    """

    frequency: Floats
    path: Path
    numerator: Terms
    denominator: Terms
    first_touch: float
    skipped: Path | None


def fraction_of(response: Response) -> Fraction:
    """Return the parts of a frequency response exp(path) · numerator / denominator.

    The result also holds the frequencies, and the time in ps from the first arrival to the unknown
    material's first effect. The public class :class:`Response` keeps these fields private.
    """
    return Fraction(
        response._frequency,
        response._path,
        _expanded(response._numerator),
        _expanded(response._denominator),
        response._first_touch,
        response._skipped,
    )
