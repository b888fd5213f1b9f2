"""The modelled transfer function, as a function of the unknowns alone."""

import collections
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, complex_log, pick_rows
from thzstack.optics import fresnel
from thzstack.optics.response import Path, Response, fraction_of
from thzstack.optics.terms import EchoTag, Monomial, Symbol, Terms, Unknowns, named, tagged_factor

_GRAZING = 0.05  # of n cos θ; loss keeps any real medium above it

#: Coefficients, each with the (place in a list of values, power) of its symbols.
Polynomial = tuple[tuple[Complexes, tuple[tuple[int, int], ...]], ...]


@attrs.frozen(eq=False)
class TransferTerms:
    """Two responses cross-multiplied, so that delays look only into the past:

    ``on_sample`` · E_sample = exp(``path``) · ``on_reference`` · E_reference.
    """

    frequency: Floats
    path: Path
    on_reference: Terms
    on_sample: Terms
    first_touch: float
    one_way: bool  # both traces are a single pass and its echoes, as in transmission

    @classmethod
    def of(cls, above: Response, below: Response, horizon: float = math.inf) -> Self:
        """From the sample's response ``above`` and the reference's ``below``."""
        sample, reference = fraction_of(above), fraction_of(below)
        on_reference = sample.numerator.times(reference.denominator, horizon)
        on_sample = reference.numerator.times(sample.denominator, horizon)
        # A crystal's faster ray may precede the first arrival, and the scan's future is unknown.
        if (advance := -on_sample.earliest) > 0:
            wait = Terms.single(np.ones(sample.frequency.size, complex), delay=advance)
            on_reference, on_sample = on_reference * wait, on_sample * wait
        return cls(
            sample.frequency,
            sample.path + -reference.path,
            on_reference,
            on_sample,
            min(sample.first_touch, reference.first_touch),
            all(len(side.numerator.groups) == 1 for side in (sample, reference)),
        )

    @functools.cached_property
    def symbols(self) -> list[Symbol]:
        used = {*self.on_reference.symbols, *self.on_sample.symbols, *self._excess.symbols}
        while bases := {symbol.base for symbol in used if symbol.base} - used:
            used |= bases
        return sorted(used)

    @property
    def _excess(self) -> Terms:
        return self.path.excess or Terms()

    @property
    def longest_round_trip(self) -> float:
        """Through one layer of the unknown whose echoes are kept, in um; zero if there is none."""
        trips = [s.data[0][0] for s in self.symbols if s.function is fresnel.passage]
        return float(max(trips, default=0) / fresnel.wavenumber(self.frequency)[0])

    def polynomial(self, coefficients: Mapping[Monomial, Complexes]) -> Polynomial:
        places = {symbol: place for place, symbol in enumerate(self.symbols)}
        return tuple(
            (value, tuple(collections.Counter(places[symbol] for symbol in monomial).items()))
            for monomial, value in coefficients.items()
        )

    def summed(
        self, on_reference: Mapping[Monomial, Complexes], on_sample: Mapping[Monomial, Complexes]
    ) -> "TransferFunction":
        """The model, once the terms of each side have been weighted and summed."""
        wavenumber = fresnel.wavenumber(self.frequency)
        return TransferFunction(
            self.path.log,
            tuple(
                (1j * wavenumber * c.distance, c.transverse, c.name) for c in self.path.crossings
            ),
            tuple(
                (s.function, s.data, self.symbols.index(s.base) if s.base else s.names)
                for s in self.symbols
            ),
            self.polynomial(on_reference),
            self.polynomial(on_sample),
            {s.tag: place for place, s in enumerate(self.symbols) if s.tag},
            self.polynomial({key: x.sum(axis=0) for key, (_, x) in self._excess.groups.items()}),
        )


@attrs.frozen(eq=False)
class TransferFunction:
    """TF_mod. All its arrays broadcast against the unknown, and the last axis is frequency."""

    known_log: Complexes
    crossings: tuple[tuple[Complexes, Floats, str], ...]
    # Each takes the value of the symbol at that place, or else the unknowns of those names.
    symbols: tuple[tuple[Callable[..., Complexes], tuple[Any, ...], int | tuple[str, ...]], ...]
    numerator: Polynomial
    denominator: Polynomial
    tags: Mapping[EchoTag, int]  # the place of each among the symbols
    excess: Polynomial = ()  # what the first arrival's exponent holds besides the crossings
    #: A converging beam's plane waves with their weights. The fields above are then its axis'.
    waves: tuple[tuple[Complexes, "TransferFunction"], ...] = ()

    def with_factors(self, factors: Mapping[EchoTag, Complexes]) -> "TransferFunction":
        """With these factors on the tagged round trips."""
        symbols = list(self.symbols)
        for tag in factors.keys() & self.tags.keys():
            symbols[self.tags[tag]] = tagged_factor, (factors[tag], ""), ()
        waves = tuple((weight, wave.with_factors(factors)) for weight, wave in self.waves)
        return attrs.evolve(self, symbols=tuple(symbols), waves=waves)

    def symbol_values(self, unknown: Unknowns) -> list[Complexes]:
        values: list[Complexes] = []
        for function, data, takes in self.symbols:
            own = [values[takes]] if isinstance(takes, int) else [named(unknown, x) for x in takes]
            values.append(function(*own, *data))
        return values

    def parts(self, unknown: Unknowns) -> tuple[Complexes, Complexes]:
        """The first arrival's exponent, and the factor that interfaces and echoes add to it."""
        values = self.symbol_values(unknown)
        exponent = self.known_log
        if self.excess:
            exponent = exponent + evaluate(self.excess, values)
        for depth, transverse, name in self.crossings:
            exponent = exponent + depth * fresnel.normal_index(named(unknown, name), transverse)
        if self.waves:
            each = ((weight, *wave.parts(unknown)) for weight, wave in self.waves)
            return exponent, np.asarray(sum(w * np.exp(e - exponent) * x for w, e, x in each))
        return exponent, evaluate(self.numerator, values) / evaluate(self.denominator, values)

    def transfer(self, unknown: Unknowns) -> Complexes:
        exponent, factor = self.parts(unknown)
        return np.asarray(np.exp(exponent) * factor)

    def log(self, unknown: Unknowns) -> Complexes:
        """ln TF_mod, with the first arrival's phase unwrapped."""
        exponent, factor = self.parts(unknown)
        return exponent + complex_log(factor)

    def grazes(self, unknown: Complexes) -> Flags:
        """Where n cos θ vanishes in a layer of the unknown, so that both its faces reflect all."""
        grazing = np.zeros(np.shape(unknown), bool)
        for function, _, base in self.symbols:
            if function is fresnel.passage:
                (transverse,) = self.symbols[cast(int, base)][1]
                grazing |= np.abs(unknown**2 - transverse**2) < _GRAZING**2
        return grazing

    def mapped(self, pick: Callable[[Any], Any]) -> "TransferFunction":
        """The function with ``pick`` applied to each of its arrays."""

        def part(polynomial: Polynomial) -> Polynomial:
            return tuple((pick(value), places) for value, places in polynomial)

        return TransferFunction(
            pick(self.known_log),
            tuple((pick(depth), pick(along), name) for depth, along, name in self.crossings),
            tuple(
                (function, tuple(pick(item) if np.ndim(item) else item for item in data), takes)
                for function, data, takes in self.symbols
            ),
            part(self.numerator),
            part(self.denominator),
            self.tags,
            part(self.excess),
            tuple((pick(weight), wave.mapped(pick)) for weight, wave in self.waves),
        )

    def rows(self, rows: Integers) -> "TransferFunction":
        return self.mapped(lambda x: pick_rows(x, rows))


def evaluate(polynomial: Polynomial, values: Sequence[Complexes]) -> Complexes:
    """The polynomial at its symbols' values."""
    factors = {factor for _, own in polynomial for factor in own}
    raised = {
        (at, power): values[at] ** power if power > 1 else values[at] for at, power in factors
    }
    products = (
        functools.reduce(operator.mul, map(raised.__getitem__, own), coefficient)
        for coefficient, own in polynomial
    )
    return functools.reduce(operator.add, products, next(products, np.zeros(1, complex)))
