"""Sums of delayed terms: the algebra in which a chain is multiplied out.

A term is a known coefficient at each frequency, a delay, and a product of symbols, which stand for
the factors that depend on the unknown. Known layers are thus multiplied out once, before any fit.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, complex_exp
from thzstack.errors import InputError
from thzstack.limits import MAX_TERM_KINDS
from thzstack.optics.fresnel import passage
from thzstack.units import LIGHT_SPEED

# Delays are whole numbers of ticks, so that equal sums compare equal.
TICK = 1e-6  # ps
# Two terms have cancelled if their sum is under this fraction of their sizes: that is rounding.
_CANCELLED = 1e-12
# A slice of this many numbers takes about as long to copy as to address from Python.
_MIN_RUN_SIZE = 1000

Value = TypeVar("Value", Complexes, Floats)
#: The value of the one unknown, or that of each of several by its name.
Unknowns = Complexes | Mapping[str, Complexes]
GroupIndices = Floats | Mapping[str, Floats]


def named(values: Value | Mapping[str, Value], name: str) -> Value:
    """Return ``values[name]`` if ``values`` is a mapping, and otherwise ``values``.

    A single value thus applies to every unknown material, whatever its name.
    """
    return values[name] if isinstance(values, Mapping) else values


def travel_time(distance: float, group_index: Floats | float, transverse: float) -> Floats:
    """Return the delay in ps across a layer of ``distance`` um: d · sqrt(n_g² − (n sin θ)²) / c.

    ``transverse`` is Snell's invariant n sin θ.
    """
    along = np.sqrt(np.maximum(np.square(group_index) - transverse**2, 0))
    return np.asarray(distance * along / LIGHT_SPEED)


class Symbol(bytes):
    """A factor whose value is ``function(*unknowns, *data)``, or the same of its ``base``'s value.

    ``names`` are those of the unknowns that it takes. It delays the pulse if it crosses a
    ``distance`` of the first. Its bytes say what it is, so equal factors are one symbol, and long
    products sort and hash quickly.
    """

    function: Callable[..., Complexes]
    data: tuple[Any, ...]
    names: tuple[str, ...]
    distance: float
    transverse: float
    base: "Symbol | None"
    tag: "EchoTag | None" = None

    @classmethod
    def of(
        cls,
        function: Callable[..., Complexes],
        *data: Any,
        names: tuple[str, ...] = (),
        distance: float = 0.0,
        transverse: float = 0.0,
        base: "Symbol | None" = None,
    ) -> Self:
        """Return a placeholder for a factor that depends on the unknown materials.

        During the fit it is evaluated as ``function(*unknowns, *data)``, for the unknowns called
        ``names``. If ``base`` is another placeholder, the function takes its value in place of the
        unknowns. The new placeholder then sorts after ``base``, so that it is evaluated later.

        For a propagation factor, ``distance`` is the thickness in um of unknown material that is
        crossed, and ``transverse`` is Snell's invariant n sin θ.
        """
        values = (np.asarray(item).tobytes() for item in (distance, *data))
        label = f"{function.__name__}{names}".encode()
        symbol = cls(b"".join([base or b"", label, *values]))
        symbol.function, symbol.data, symbol.base = function, data, base
        symbol.names = base.names if base else names
        symbol.distance, symbol.transverse = distance, transverse
        return symbol

    @classmethod
    def tagged(cls, tag: "EchoTag") -> Self:
        """Return a placeholder for an extra factor on each round trip in some layers.

        ``tag`` says which layers. The factor is 1 until ``TransferFunction.with_factors`` sets it.
        """
        symbol = cls.of(tagged_factor, 1.0, repr(tag))
        symbol.tag = tag
        return symbol


class EchoTag(NamedTuple):
    """A label for the round trips that share an extra factor: those of like layers in one scan."""

    layer: str
    copies: tuple[int, ...]  # which of the layers of that name, counted from the front
    in_reference: bool


def tagged_factor(value: Complexes, _: str) -> Complexes:
    """Return ``value`` as it is: the function of a placeholder for a factor on a layer's echoes.

    The factor can thus be set later, without multiplying out the transfer matrices again. The
    second argument only tells the placeholders of different layers apart.
    """
    return value


def exponential(value: Complexes, factor: Complexes) -> Complexes:
    """Return exp(``factor`` · ``value``): the function of a symbol for a phase factor."""
    return complex_exp(factor * value)


Monomial = tuple[Symbol, ...]
Group = tuple[Integers, Complexes]  # rising delays (terms,), coefficients (terms, frequencies)


@attrs.frozen(eq=False)
class Terms:
    """A sum of delayed terms, each a coefficient times a product of symbols. The empty sum is zero.

    ``groups`` maps each product of symbols (a monomial) to its terms' delays in ticks and their
    coefficients at each frequency.
    """

    groups: dict[Monomial, Group] = attrs.field(factory=dict)

    def __attrs_post_init__(self) -> None:
        """Refuse a sum with too many different products of unknown factors to evaluate in time."""
        if len(self.groups) > MAX_TERM_KINDS:
            raise InputError(
                "The unknown fills too many layers of different thickness or neighbours: the chain "
                f"has over {MAX_TERM_KINDS} kinds of term. Give equal layers equal thicknesses, "
                "or set echoes to false on those whose echoes do not matter."
            )

    @classmethod
    def single(cls, coefficient: Complexes, *symbols: Symbol, delay: float = 0.0) -> Self:
        """Return a sum that holds one copy of the pulse, delayed by ``delay`` ps.

        Its amplitude is ``coefficient``, an array over frequency, times the ``symbols``, which
        stand for factors that depend on an unknown. The sum is empty if the coefficient is zero
        everywhere.
        """
        if not coefficient.any():
            return cls()
        ticks = np.array([round(delay / TICK)])
        return cls({tuple(sorted(symbols)): (ticks, coefficient[None])})

    def __add__(self, other: "Terms") -> "Terms":
        """Return the sum of two sums of delayed pulses.

        Pulses with the same delay and the same unknown factors are merged.
        """
        groups = dict(self.groups)
        for monomial, group in other.groups.items():
            _accumulate(groups, monomial, group)
        return Terms(groups)

    def plus(self, other: "Terms") -> tuple["Terms", bool]:
        """Return the sum without the pulses that cancel in it, and whether its first pulse did.

        The first pulse is the earliest of those that cross no unknown material.
        """
        total, sizes = self + other, self._sizes() + other._sizes()
        groups = {}
        for monomial, (ticks, values) in total.groups.items():
            has_cancelled = np.abs(values) <= _CANCELLED * sizes.groups[monomial][1].real
            kept = ~has_cancelled.reshape(ticks.size, -1).all(axis=1)
            if kept.any():
                groups[monomial] = ticks[kept], values[kept]
        rest = Terms(groups)
        return rest, rest._first_tick > total._first_tick

    def _sizes(self) -> "Terms":
        """Return the sum with each coefficient replaced by its magnitude."""
        return Terms(
            {key: (ticks, np.abs(values) + 0j) for key, (ticks, values) in self.groups.items()}
        )

    @property
    def _first_tick(self) -> float:
        """The earliest delay in ticks of a pulse that crosses no unknown; infinite for none."""
        ticks = [
            ticks[0]
            for monomial, (ticks, _) in self.groups.items()
            if not any(symbol.function is passage for symbol in monomial)
        ]
        return float(min(ticks, default=math.inf))

    def equals(self, other: "Terms") -> bool:
        """True if the two sums hold the same pulses, with the same delays and coefficients."""
        return self.groups.keys() == other.groups.keys() and all(
            np.array_equal(mine, theirs)
            for monomial, group in self.groups.items()
            for mine, theirs in zip(group, other.groups[monomial], strict=True)
        )

    def without(self, factors: Monomial) -> "Terms":
        """Return the sum divided by a product of symbols, which each of its terms must hold."""
        groups = {}
        for monomial, group in self.groups.items():
            rest = list(monomial)
            for symbol in factors:
                rest.remove(symbol)
            groups[tuple(rest)] = group
        return Terms(groups)

    def __neg__(self) -> "Terms":
        return Terms({key: (ticks, -values) for key, (ticks, values) in self.groups.items()})

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -other

    def __mul__(self, other: "Terms") -> "Terms":
        return self.times(other, math.inf)

    def times(self, other: "Terms", horizon: float) -> "Terms":
        """Return the product of two sums of delayed pulses, up to a delay of ``horizon`` ps.

        Amplitudes multiply and delays add.
        """
        groups: dict[Monomial, Group] = {}
        for first_symbols, first in self.groups.items():
            for second_symbols, second in other.groups.items():
                product = _convolve(first, second, horizon / TICK)
                if product[0].size:
                    _accumulate(groups, tuple(sorted(first_symbols + second_symbols)), product)
        return Terms(groups)

    @property
    def symbols(self) -> list[Symbol]:
        """The distinct placeholders in the sum, sorted. Each is a factor evaluated in the fit."""
        return sorted({symbol for monomial in self.groups for symbol in monomial})

    @property
    def earliest(self) -> float:
        """The delay in ps of the earliest pulse in this sum, or 0 if the sum is empty.

        The delay does not include time spent in a material of unknown index.
        """
        return TICK * float(min((ticks[0] for ticks, _ in self.groups.values()), default=0))

    @property
    def delayed(self) -> bool:
        """True if any pulse in this sum has a delay or crosses an unknown material.

        Such a pulse is an echo that may arrive after the scan's end.
        """
        late = any(ticks[-1] > 0 for ticks, _ in self.groups.values())
        return late or any(symbol.distance for symbol in self.symbols)

    def weighted(
        self, gate: Callable[[Floats], Complexes | Floats], group_index: GroupIndices
    ) -> dict[Monomial, Complexes]:
        """Sum the delayed pulses, each weighted by how much of it the scan has recorded.

        Returns one coefficient (measurements, frequencies) for each product of unknown factors (a
        monomial). ``gate`` takes delays in ps, as (measurements, pulses), and returns their
        weights, as (measurements, pulses, frequencies). ``group_index`` is the unknown's, one for
        each measurement, and gives the time that a pulse spends in it.
        """
        # Monomials that cross the unknown alike share their delays, so they share one gate.
        families: dict[Monomial, list[Monomial]] = {}
        for monomial in self.groups:
            crossings = tuple(symbol for symbol in monomial if symbol.distance)
            families.setdefault(crossings, []).append(monomial)
        coefficients = {}
        for crossings, members in families.items():
            all_ticks = np.unique(np.concatenate([self.groups[member][0] for member in members]))
            unknown_delay = sum(
                travel_time(symbol.distance, named(group_index, symbol.names[0]), symbol.transverse)
                for symbol in crossings
            )
            weights = gate(np.reshape(unknown_delay, (-1, 1)) + all_ticks * TICK)
            for member in members:
                ticks, values = self.groups[member]
                member_weights = weights
                if ticks.size != all_ticks.size:
                    member_weights = weights[:, all_ticks.searchsorted(ticks)]
                coefficients[member] = (member_weights * values).sum(axis=1)
        return coefficients

    def known_sum(self) -> Complexes | float:
        """Return the sum's value at each frequency, with every echo kept however late it is.

        The sum must not depend on an unknown.
        """
        return sum((values.sum(axis=0) for _, values in self.groups.values()), 0.0)

    @property
    def holds_unknown(self) -> bool:
        """True if this sum of delayed pulses depends on an unknown index or conductance.

        The adjustable factors that correct the size and delay of echoes do not count as unknowns.
        """
        return any(symbol.tag is None for symbol in self.symbols)


def _accumulate(groups: dict[Monomial, Group], monomial: Monomial, group: Group) -> None:
    """Add delayed pulses to ``groups[monomial]`` in place, merging those of equal delay.

    ``group`` holds the pulses' delays and coefficients. ``monomial`` is the product of unknown
    factors that multiplies them all.
    """
    if monomial not in groups:
        groups[monomial] = group
        return
    old_ticks, old = groups[monomial]
    new_ticks, new = group
    if old_ticks.size == new_ticks.size and (old_ticks == new_ticks).all():
        groups[monomial] = old_ticks, old + new
        return
    ticks = np.union1d(old_ticks, new_ticks)
    values = np.zeros((ticks.size, *np.broadcast_shapes(old.shape[1:], new.shape[1:])), complex)
    values[ticks.searchsorted(old_ticks)] = old
    _add_to_rows(values, ticks.searchsorted(new_ticks), new)
    groups[monomial] = ticks, values


def _add_to_rows(total: Complexes, rows: Integers, values: Complexes) -> None:
    """Do ``total[rows] += values`` in place, where the numbers in ``rows`` rise.

    That expression copies each row twice. The delays of many layers fill their grid, so the rows
    come in a few long runs, and a run can be added as a slice, with no copy.
    """
    starts = (np.flatnonzero(np.diff(rows) > 1) + 1).tolist()
    if (1 + len(starts)) * _MIN_RUN_SIZE > values.size:
        total[rows] += values
        return
    for start, stop in itertools.pairwise([0, *starts, rows.size]):
        total[rows[start] : rows[stop - 1] + 1] += values[start:stop]


def _convolve(first: Group, second: Group, last_tick: float) -> Group:
    """Return the product of two sums of delayed pulses, each as (delays, coefficients).

    Delays add and coefficients multiply. Delays are in whole ticks of ``TICK`` ps, and pulses later
    than ``last_tick`` are dropped.
    """
    if first[0].size > second[0].size:
        first, second = second, first
    short_ticks, short = first
    long_ticks, long = second
    if short_ticks.size == 1:
        kept = long_ticks.searchsorted(last_tick - short_ticks[0], side="right")
        return long_ticks[:kept] + short_ticks[0], long[:kept] * short[0]
    sums = np.add.outer(short_ticks, long_ticks)
    ticks = np.unique(sums[sums <= last_tick])
    values = np.zeros((ticks.size, *np.broadcast_shapes(short.shape[1:], long.shape[1:])), complex)
    for row, coefficient in zip(sums, short, strict=True):
        kept = row.searchsorted(last_tick, side="right")
        values[ticks.searchsorted(row[:kept])] += long[:kept] * coefficient
    return ticks, values
