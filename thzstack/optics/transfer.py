"""The modelled transfer function, as a function of the unknowns alone.

    E_sample / E_reference = exp(known_log + i Σ n cos θ · ω d / c) · numerator / denominator

The sum runs over the first arrival's crossings of the unknown. The numerator and the denominator
are polynomials in the unknown's Fresnel and Fabry-Perot factors.
"""

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, complex_log, pick_rows
from thzstack.optics import fresnel
from thzstack.optics.response import Path, Response, fraction_of
from thzstack.optics.terms import EchoTag, Monomial, Symbol, Terms, Unknowns, named, tagged_factor

# A wave grazes if |n cos θ| is under this. Loss keeps any real medium above it.
_GRAZING = 0.05

#: Coefficients, each with the (position in a list of values, power) of its symbols.
Polynomial = tuple[tuple[Complexes, tuple[tuple[int, int], ...]], ...]


@attrs.frozen(eq=False)
class TransferTerms:
    """The sample's and the reference's responses, cross-multiplied so that all delays are causal.

        ``on_sample`` · E_sample = exp(``path``) · ``on_reference`` · E_reference

    ``first_touch`` is the time in ps from the first arrival to the unknown's first effect.
    """

    frequency: Floats
    path: Path
    on_reference: Terms
    on_sample: Terms
    first_touch: float
    one_way: bool  # both traces are a single pass and its echoes, as in transmission
    #: If a trace lacks its stack's first pulse, how far beyond that pulse the later one lies.
    skipped: tuple[Path, ...] = ()

    @classmethod
    def of(cls, above: Response, below: Response, horizon: float = math.inf) -> Self:
        """Return the ratio of the sample's response ``above`` to the reference's ``below``.

        Each response is a fraction of sums of delayed pulses, so the two are cross-multiplied into
        one numerator and one denominator. Pulses that are delayed by more than ``horizon`` ps are
        dropped.
        """
        sample = fraction_of(above)
        reference = fraction_of(below)
        on_reference = sample.numerator.times(reference.denominator, horizon)
        on_sample = reference.numerator.times(sample.denominator, horizon)
        # A crystal's faster ray may precede the first arrival, and the scan's future is unknown.
        advance = -on_sample.earliest
        if advance > 0:
            wait = Terms.single(np.ones(sample.frequency.size, complex), delay=advance)
            on_reference = on_reference * wait
            on_sample = on_sample * wait
        skipped = tuple(side.skipped for side in (sample, reference) if side.skipped)
        return cls(
            sample.frequency,
            sample.path + -reference.path,
            on_reference,
            on_sample,
            min(sample.first_touch, reference.first_touch),
            not skipped and all(len(side.numerator.groups) == 1 for side in (sample, reference)),
            skipped,
        )

    @functools.cached_property
    def symbols(self) -> list[Symbol]:
        """The placeholders for all factors that depend on an unknown, in order of evaluation.

        One that is computed from another comes after it, and that other is listed too.
        """
        used = {*self.on_reference.symbols, *self.on_sample.symbols, *self._excess.symbols}
        pending = list(used)
        while pending:
            base = pending.pop().base
            if base and base not in used:
                used.add(base)
                pending.append(base)
        return sorted(used)

    @property
    def _excess(self) -> Terms:
        return self.path.excess or Terms()

    @property
    def longest_round_trip(self) -> float:
        """The longest distance in um that an echo travels in one round trip of a layer.

        Only layers of unknown index whose echoes are modelled count. It is 0 if there are none.
        """
        # A passage's data is its distance times ω/c, at each frequency.
        trips = [symbol.data[0][0] for symbol in self.symbols if symbol.function is fresnel.passage]
        return float(max(trips, default=0) / fresnel.wavenumber(self.frequency)[0])

    def polynomial(self, coefficients: Mapping[Monomial, Complexes]) -> Polynomial:
        """Return a sum of products of unknown factors, in the form that :func:`evaluate` takes.

        ``coefficients`` maps each product to its coefficient. In the result, each factor is given
        by its position in :attr:`symbols` and its power.
        """
        positions = {symbol: position for position, symbol in enumerate(self.symbols)}
        polynomial = []
        for monomial, coefficient in coefficients.items():
            powers = collections.Counter(positions[symbol] for symbol in monomial)
            polynomial.append((coefficient, tuple(powers.items())))
        return tuple(polynomial)

    def summed(
        self, on_reference: Mapping[Monomial, Complexes], on_sample: Mapping[Monomial, Complexes]
    ) -> "TransferFunction":
        """Return the model of E_sample / E_reference as a function of the unknown indices.

        ``on_reference`` is its numerator, the sum of delayed pulses that acts on the reference
        trace, and ``on_sample`` is its denominator. Each maps a product of factors that depend on
        the unknown indices to its coefficient. The coefficients already sum the recorded echoes, as
        those from :meth:`Terms.weighted` do.
        """
        wavenumber = fresnel.wavenumber(self.frequency)
        crossings = tuple(
            (1j * wavenumber * crossing.distance, crossing.transverse, crossing.name)
            for crossing in self.path.crossings
        )
        symbols = []
        for symbol in self.symbols:
            takes = self.symbols.index(symbol.base) if symbol.base else symbol.names
            symbols.append((symbol.function, symbol.data, takes))
        excess = {
            monomial: values.sum(axis=0) for monomial, (_, values) in self._excess.groups.items()
        }
        return TransferFunction(
            known_log=self.path.log,
            crossings=crossings,
            symbols=tuple(symbols),
            numerator=self.polynomial(on_reference),
            denominator=self.polynomial(on_sample),
            tags={symbol.tag: i for i, symbol in enumerate(self.symbols) if symbol.tag},
            excess=self.polynomial(excess),
        )


@attrs.frozen(eq=False)
class TransferFunction:
    """The modelled E_sample / E_reference (the paper's TF_mod), ready to evaluate at any unknown.

    All its arrays broadcast against the unknown, and the last axis is frequency.
    """

    known_log: Complexes
    # For each stretch of an unknown on the first arrival's path: i ω d / c, n sin θ and its name.
    crossings: tuple[tuple[Complexes, Floats, str], ...]
    # Each is (function, data, what it takes): the position of another symbol, or names of unknowns.
    symbols: tuple[tuple[Callable[..., Complexes], tuple[Any, ...], int | tuple[str, ...]], ...]
    numerator: Polynomial
    denominator: Polynomial
    tags: Mapping[EchoTag, int]  # the position of each among the symbols
    excess: Polynomial = ()  # what the first arrival's exponent holds besides the crossings
    #: A converging beam's plane waves with their weights. The fields above are then its axis'.
    waves: tuple[tuple[Complexes, "TransferFunction"], ...] = ()

    def with_factors(self, factors: Mapping[EchoTag, Complexes]) -> "TransferFunction":
        """Return a copy in which each round trip in some layers is multiplied by a factor.

        ``factors`` maps the tag that labels such layers to their factor.
        """
        symbols = list(self.symbols)
        for tag in factors.keys() & self.tags.keys():
            symbols[self.tags[tag]] = tagged_factor, (factors[tag], ""), ()
        waves = tuple((weight, wave.with_factors(factors)) for weight, wave in self.waves)
        return attrs.evolve(self, symbols=tuple(symbols), waves=waves)

    def symbol_values(self, unknown: Unknowns) -> list[Complexes]:
        """Return each factor of the transfer function that depends on an unknown material.

        An example is a Fresnel coefficient. ``unknown`` holds the values of the unknown indices or
        sheet conductances at which to evaluate them. They are listed in the order of the attribute
        ``symbols``.
        """
        values: list[Complexes] = []
        for function, data, takes in self.symbols:
            if isinstance(takes, int):
                arguments = [values[takes]]
            else:
                arguments = [named(unknown, name) for name in takes]
            values.append(function(*arguments, *data))
        return values

    def parts(self, unknown: Unknowns) -> tuple[Complexes, Complexes]:
        """Return the transfer function as (exponent, factor), so that it is exp(exponent) · factor.

        The exponent is the first arrival's. The factor is what interfaces and echoes add to it.
        """
        values = self.symbol_values(unknown)
        exponent = self.known_log
        if self.excess:
            exponent = exponent + evaluate(self.excess, values)
        for depth, transverse, name in self.crossings:
            exponent = exponent + depth * fresnel.normal_index(named(unknown, name), transverse)
        if self.waves:
            factor: Any = 0
            for weight, wave in self.waves:
                wave_exponent, wave_factor = wave.parts(unknown)
                factor = factor + weight * np.exp(wave_exponent - exponent) * wave_factor
            return exponent, np.asarray(factor)
        return exponent, evaluate(self.numerator, values) / evaluate(self.denominator, values)

    def transfer(self, unknown: Unknowns) -> Complexes:
        """Return the modelled transfer function, E_sample / E_reference.

        ``unknown`` holds the values at which to evaluate it, for each index n + ik that is being
        fitted.
        """
        exponent, factor = self.parts(unknown)
        return np.asarray(np.exp(exponent) * factor)

    def log(self, unknown: Unknowns) -> Complexes:
        """Return the natural logarithm of the modelled E_sample / E_reference.

        ``unknown`` holds the values of the indices that are being fitted. The propagation phase of
        the directly arriving pulse keeps its multiples of 2π.
        """
        exponent, factor = self.parts(unknown)
        return exponent + complex_log(factor)

    def grazes(self, unknown: Complexes) -> Flags:
        """Mark where the wave would travel parallel to the faces of the unknown layer.

        ``unknown`` holds values of that layer's n + ik. At the marked ones n cos θ vanishes, so the
        faces reflect totally.
        """
        grazing = np.zeros(np.shape(unknown), bool)
        for function, _, base in self.symbols:
            if function is fresnel.passage:
                (transverse,) = self.symbols[cast(int, base)][1]
                grazing |= np.abs(unknown**2 - transverse**2) < _GRAZING**2
        return grazing

    def mapped(self, pick: Callable[[Any], Any]) -> "TransferFunction":
        """Return a copy with ``pick`` applied to each of its arrays.

        That serves to select some of the measurements or of the frequencies.
        """

        def pick_coefficients(polynomial: Polynomial) -> Polynomial:
            return tuple((pick(value), powers) for value, powers in polynomial)

        return TransferFunction(
            pick(self.known_log),
            tuple(
                (pick(depth), pick(transverse), name) for depth, transverse, name in self.crossings
            ),
            tuple(
                (function, tuple(pick(item) if np.ndim(item) else item for item in data), takes)
                for function, data, takes in self.symbols
            ),
            pick_coefficients(self.numerator),
            pick_coefficients(self.denominator),
            self.tags,
            pick_coefficients(self.excess),
            tuple((pick(weight), wave.mapped(pick)) for weight, wave in self.waves),
        )

    def rows(self, rows: Integers) -> "TransferFunction":
        """Return the transfer function of only those measurements whose indices are ``rows``."""
        return self.mapped(lambda array: pick_rows(array, rows))


def evaluate(polynomial: Polynomial, values: Sequence[Complexes]) -> Complexes:
    """Return the value of a polynomial in several variables, given their ``values``.

    Each of its terms is a coefficient with the (position in ``values``, power) of each factor.
    """
    # Each power is computed once, however many monomials hold it.
    factors = {factor for _, powers in polynomial for factor in powers}
    raised = {
        (position, power): values[position] ** power if power > 1 else values[position]
        for position, power in factors
    }
    total = None
    for product, powers in polynomial:
        for factor in powers:
            product = product * raised[factor]
        total = product if total is None else total + product
    return np.zeros(1, complex) if total is None else total
