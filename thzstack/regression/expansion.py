"""A modelled spectrum and its Jacobian as polynomials around one fit, for similar traces to share.

With δ the change of the fitted values from that fit's, each of those spectra is written as

    v(f, δ) = exp(2πi f ρ·δ) (1 + γ·δ) Σ_k c_k(f) Π_i δ_i^(k_i).

ρ·δ is the delay that the change gives the whole trace. It is taken out, since it turns the phase
too far for a polynomial. So is the change of the gain, γ·δ, which would else take a share of the
terms. The c_k are fitted to the exact model at a few dozen sets of values.
"""

import functools
import heapq
import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.batch.parallel import map_on_cores, usable_cores
from thzstack.experiment.changes import varies
from thzstack.experiment.instrument_parameters import GAIN, SPREAD
from thzstack.geometry.reflection import OFFSET
from thzstack.optics.drift import drift_log
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.objective import gram, residual_and_jacobian
from thzstack.solvers.parameters import Role
from thzstack.traces.fourier import fourier_kernel

# The highest power in a term. With it, the spectra of similar traces are met to about 1e-4.
_MAX_TERM_POWER = 6
# A term is left out if it is expected to change the spectrum by less than this fraction.
_MIN_TERM_SIZE = 1e-6
# A variable counts as changing it by this fraction at most, so that higher powers rank lower.
_MAX_VARIABLE_SIZE = 0.5
# The largest terms are kept: this many more than a linear polynomial has. Each costs evaluations.
_MAX_NONLINEAR_TERMS = 22
# The exact model is evaluated at this many sets of values for each term, so that the terms are
# overdetermined.
_SETS_PER_TERM = 2
# A variable only delays or scales the trace if what else it does is under this fraction of that: no
# more than the cut at the scan's end gives.
_PLAIN_DRIFT = 1e-2


@attrs.frozen(eq=False)
class _Variables:
    """The fitted parameters as the variables of a polynomial: each runs from −1 to 1."""

    centre: Floats  # the values of all the parameters where the variables are zero
    columns: Integers  # the indices of the fitted ones
    half_widths: Floats  # the change of each that moves its variable by 1
    delay_rates: Floats  # ρ: the ps by which a unit of each of those parameters delays the trace
    gain_rates: Floats  # γ: the fraction by which a unit of each scales it; zero but for a gain
    only_drifts: Flags  # marks those that do nothing else to the trace
    exponents: Integers  # each variable's power in each term, as (terms, variables)
    usual_terms: Integers  # the indices of the terms that the spectrum needs
    beam_terms: Integers  # and of those that its derivative by the beam needs

    def delay(self, values: Floats) -> Floats:
        """Return the delay in ps that each set of ``values`` gives the trace."""
        return np.asarray((values - self.centre)[:, self.columns] @ self.delay_rates)

    def gains(self, values: Floats) -> Floats:
        """Return the factor by which each set of ``values`` scales the spectrum and its slopes.

        The result is (sets, 1 + parameters). The slope by the gain itself is not scaled.
        """
        gain = 1 + (values - self.centre)[:, self.columns] @ self.gain_rates
        gains = np.repeat(gain[:, None], 1 + self.centre.size, axis=1)
        gains[:, 1 + self.columns[self.gain_rates != 0]] = 1
        return gains

    @property
    def set_count(self) -> int:
        """The number of sets of values at which the exact model is evaluated."""
        return _SETS_PER_TERM * max(self.usual_terms.size, self.beam_terms.size)

    @property
    def shaping_widths(self) -> Floats:
        """The change of each variable's parameter that reshapes the trace as its whole range does.

        That is its half width, or infinite if it only delays or scales the trace.
        """
        return np.where(self.only_drifts, np.inf, self.half_widths)

    def terms(self, values: Floats) -> Floats:
        """Return the polynomial's terms at each set of ``values``, as (sets, terms)."""
        variables = (values - self.centre)[:, self.columns] / self.half_widths
        powers = np.polynomial.polynomial.polyvander(variables, _MAX_TERM_POWER)
        return np.asarray(powers[:, np.arange(self.columns.size), self.exponents].prod(axis=2))

    def spread_values(self, count: int) -> Floats:
        """Return so many sets of the parameters' values, always the same, across the whole range.

        Each variable takes Chebyshev's nodes in a shuffled order. They crowd at the ends, and so
        keep a polynomial close there.
        """
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        changes = np.random.default_rng(0).permuted(np.outer(nodes, self.half_widths), axis=0)
        values = np.tile(self.centre, (count, 1))
        values[:, self.columns] += changes
        return values


@attrs.frozen(eq=False)
class Expansion:
    """The polynomials for a modelled spectrum and its derivatives, less their delay and gain.

    All but the beam's have the same terms, and all are fitted at the same values. Where derivatives
    nearly cancel, as those by a thickness and an index do, their polynomials' errors cancel too.
    """

    variables: _Variables
    coefficients: Floats  # (1 + parameters, terms, points): the spectrum, then each derivative
    # The mean Gram matrix of the polynomials' errors, over the squared spectrum; both are whitened.
    error_products: Floats
    # The covariance of Jᵀ δr over the fitted parameters, where δr is what the polynomials miss of
    # the effect of the held ones' uncertainty. It is over the spectrum's fourth power.
    held_error_products: Floats

    def examples(self, count: int) -> tuple[Floats, Complexes, Floats]:
        """Return ``count`` sets of values from all over the range, with their spectra and delays.

        Each spectrum is advanced by its delay, which is in ps.
        """
        values = self.variables.spread_values(count)
        spectra = (self.variables.terms(values) @ self.coefficients[0]).view(complex)
        return values, spectra * self.variables.gains(values)[:, :1], self.variables.delay(values)


def expansions_covering(objective: TraceObjective, lows: Floats, highs: Floats) -> list[Expansion]:
    """Approximate a modelled spectrum by a polynomial in its parameters, in each of some ranges.

    ``lows`` and ``highs`` are (ranges, parameters), and are equal for a parameter that is not
    fitted. ``objective`` has one typical trace for each range. The model is evaluated for all
    ranges together, since each call has a fixed cost.
    """
    parameters, frequency = objective.parameters, objective.model.frame.frequency
    no_data = np.zeros((1, frequency.size), complex)
    model_only = attrs.evolve(objective, spectrum=no_data, weight=np.ones(no_data.shape))
    all_variables = _variables_between(model_only, lows, highs)
    sets = [
        parameters.clipped(variables.spread_values(variables.set_count))
        for variables in all_variables
    ]
    exact = np.concatenate(
        map_on_cores(
            functools.partial(_spectra, model_only, columns=np.arange(len(parameters))),
            np.array_split(np.vstack(sets), min(usable_cores(), len(sets))),
            threaded=not objective.model.experiment.stacks.has_users_classes,
        )
    )
    by_range = np.split(exact, np.cumsum([len(values) for values in sets])[:-1])
    is_beam = np.array([False, *(varies(item, SPREAD) for item in parameters)])
    fitted, held, std = parameters.fitted, parameters.having(Role.HELD), parameters.column("std")
    expansions = []
    for variables, values, spectra, weight in zip(
        all_variables, sets, by_range, objective.weight.repeat(2, axis=1), strict=True
    ):
        spectra *= fourier_kernel(-variables.delay(values), frequency)[:, None]
        spectra /= variables.gains(values)[..., None]
        terms, vectors = variables.terms(values), spectra.view(float).swapaxes(0, 1)
        coefficients = np.zeros((len(vectors), terms.shape[1], vectors.shape[2]))
        for chosen, used in ((~is_beam, variables.usual_terms), (is_beam, variables.beam_terms)):
            coefficients[np.ix_(chosen, used)] = np.linalg.pinv(terms[:, used]) @ vectors[chosen]
        errors, whitened = (terms @ coefficients - vectors) * weight, vectors * weight
        energy = np.square(whitened[0]).sum(axis=1).mean()
        freedom = len(values) - variables.usual_terms.size
        error_products = gram(errors.reshape(len(vectors), -1)) / freedom / energy
        pulls = np.einsum("fsp,hsp,h->fhs", whitened[1 + fitted], errors[1 + held], std[held])
        # Each set counts with what a polynomial that was fitted without it would miss there.
        of_beam = terms[:, variables.beam_terms]
        pulls /= 1 - np.diagonal(of_beam @ np.linalg.pinv(of_beam))
        of_held = gram(pulls.reshape(fitted.size, -1)) / len(values) / energy**2
        expansions.append(Expansion(variables, coefficients, error_products, of_held))
    return expansions


def _spectra(model_only: TraceObjective, values: Floats, columns: Integers) -> Complexes:
    """Return the exact spectrum and its derivatives, as (sets, 1 + columns, frequencies).

    ``model_only`` is an objective without data, whose residual is the modelled spectrum.
    """
    vectors = residual_and_jacobian(model_only, values, np.zeros(len(values), int), columns)
    vectors[~np.isfinite(vectors)] = 0
    return vectors.view(complex)


def _variables_between(model_only: TraceObjective, lows: Floats, highs: Floats) -> list[_Variables]:
    """Return the variables and the terms of a polynomial for each range of values."""
    parameters, frequency = model_only.parameters, model_only.model.frame.frequency
    columns, centres = parameters.fitted, parameters.clipped((lows + highs) / 2)
    half_widths = (highs - lows)[:, columns] / 2
    is_offset, is_gain = (
        np.array([varies(parameters.items[column], quantity) for column in columns])
        for quantity in (OFFSET, GAIN)
    )
    beam_std = max((item.std for item in parameters if varies(item, SPREAD)), default=0.0)
    variables = []
    for centre, half_width, vectors in zip(
        centres, half_widths, _spectra(model_only, centres, columns), strict=True
    ):
        spectrum, slopes = vectors[0], vectors[1:]
        by_delay = drift_log(frequency, 1.0) * spectrum
        delay_rates = (slopes @ by_delay.conj()).real / squared_magnitude(by_delay).sum()
        gain_rates = (slopes @ spectrum.conj()).real / squared_magnitude(spectrum).sum() * is_gain
        drifts = delay_rates[:, None] * by_delay + gain_rates[:, None] * spectrum
        changes, as_drift = np.linalg.norm([slopes - drifts, drifts], axis=2) * half_width
        only_drifts = changes < _PLAIN_DRIFT * as_drift
        # Even so, a mirror's offset defocuses any beam, and so changes the derivative by the beam.
        with_defocus = np.maximum(changes, beam_std * as_drift * is_offset)
        usual, of_beam = (
            _exponents(sizes / np.linalg.norm(spectrum)) for sizes in (changes, with_defocus)
        )
        exponents, indices = np.unique(np.vstack([usual, of_beam]), axis=0, return_inverse=True)
        usual_terms, beam_terms = np.split(indices.ravel(), [len(usual)])
        variables.append(
            _Variables(
                centre,
                columns,
                half_width,
                delay_rates,
                gain_rates,
                only_drifts,
                exponents,
                usual_terms,
                beam_terms,
            )
        )
    return variables


def _exponents(sizes: Floats) -> Integers:
    """Return each variable's power in each term that a polynomial needs, as (terms, variables).

    ``sizes`` has the fraction by which each variable changes the spectrum. A term is expected to be
    as large as the product of its variables' sizes. The constant comes first, and then the others
    from the largest down.
    """
    variables = range(sizes.size)
    factors = np.fmin(sizes, _MAX_VARIABLE_SIZE).tolist()
    size_of: dict[tuple[int, ...], float] = {(each,): factors[each] for each in variables}
    latest = list(size_of)
    for _ in range(1, _MAX_TERM_POWER):
        raised = {
            (*term, variable): size_of[term] * factors[variable]
            for term in latest
            for variable in variables[term[-1] :]
        }
        size_of |= raised
        latest = heapq.nlargest(_MAX_NONLINEAR_TERMS, raised, raised.__getitem__)
    largest = heapq.nlargest(sizes.size + _MAX_NONLINEAR_TERMS, size_of, size_of.__getitem__)
    terms = [(), *(term for term in largest if size_of[term] > _MIN_TERM_SIZE)]
    return np.array([[term.count(variable) for variable in variables] for term in terms])


def expanded_vectors(
    objective: TraceObjective,
    expansions: Sequence[Expansion],
    numbers: Integers,
    values: Floats,
    *,
    with_slopes: bool,
) -> Floats:
    """Return the whitened residual of each trace against a polynomial, and perhaps its derivatives.

    Row i of the objective is compared with ``expansions[numbers[i]]`` at ``values[i]``. The result
    is (rows, vectors, points): the residual, and ``with_slopes`` its derivative by each parameter.
    """
    count, delay = 1 + with_slopes * values.shape[1], np.empty(len(values))
    spectra = np.empty((len(values), count, objective.spectrum.shape[1]), complex)
    ends = [0, *(1 + np.flatnonzero(np.diff(numbers))).tolist(), len(values)]
    for alike in itertools.starmap(slice, itertools.pairwise(ends)):
        expansion = expansions[numbers[alike.start]]
        gains = expansion.variables.gains(values[alike]).T[:count, :, None]
        terms = expansion.variables.terms(values[alike]) * gains
        by_vector = spectra[alike].view(float).swapaxes(0, 1)
        np.matmul(terms, expansion.coefficients[:count], out=by_vector)
        delay[alike] = expansion.variables.delay(values[alike])
    factor = fourier_kernel(delay, objective.model.frame.frequency) * objective.weight
    spectra *= factor[:, None]
    spectra[:, 0] -= objective.spectrum * objective.weight
    return spectra.view(float)
