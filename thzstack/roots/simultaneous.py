"""Several observations as equations in several unknowns, at each frequency by itself.

Observation m gives the equation r_m = ln(TF_mod,m(z) / TF_exp,m) = 0. The roots z minimise
χ² = |W r|², where W whitens the noise; with as many equations as unknowns, χ² is zero there.
Roots are (..., frequencies, unknowns), and residuals (..., frequencies, observations).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude, wrapped
from thzstack.optics.transfer import TransferFunction
from thzstack.roots.choice import Merits, choose_curve
from thzstack.roots.descent import longest_step
from thzstack.roots.population_fitter import PopulationFitter
from thzstack.roots.problem import MODEL_ERROR, ROOT_TOLERANCE, SLOPE_STEP, Fitter, Problem
from thzstack.roots.quality import gain_beyond_noise
from thzstack.roots.seeds import with_seed
from thzstack.significance import SIGNIFICANT
from thzstack.solvers.newton import MAX_STEPS, LeastSquares, adjoint, damped_newton, normal_matrix
from thzstack.solvers.polish import UNDEFINED_RESIDUAL
from thzstack.solvers.population_search import SearchRegion, search_and_polish

# A step under this fraction of the scale is rounding error.
_NEGLIGIBLE_STEP = 1e-10
# The search reaches a quarter of the way to the next branch, in units of the scale.
_SEARCH_REACH = np.pi / 2


class Linear(NamedTuple):
    """The equations linearised at some roots, which a whitened residual r moves by -gain @ r."""

    slopes: Complexes  # the whitened Jacobian J, (..., frequencies, observations, unknowns)
    covariance: Complexes  # of the roots, from noise: (JᴴJ)⁻¹
    gain: Complexes  # the pseudoinverse (JᴴJ)⁻¹ Jᴴ, (..., frequencies, unknowns, observations)

    def unexplained(self, changes: Complexes) -> Complexes:
        """Return the part of each change of the residual that the unknowns cannot absorb.

        This is the variable projection (I − P), where P projects onto the span of the Jacobian.
        ``changes`` is whitened, and is (frequencies, observations, columns).
        """
        return changes - self.slopes @ (self.gain @ changes)

    @property
    def std(self) -> Floats:
        """The standard deviation that noise gives each complex unknown."""
        return np.sqrt(np.abs(np.diagonal(self.covariance, axis1=-2, axis2=-1)))

    @property
    def leverage(self) -> Floats:
        """Each observation's leverage: the diagonal of the least-squares hat matrix.

        It is 1 for an observation that the fit reproduces exactly, whatever its value.
        """
        return np.asarray(np.einsum("...mu,...um->...m", self.slopes, self.gain).real)


@attrs.frozen(eq=False)
class Equations:
    """The equations TF_mod = TF_exp of M observations in U complex unknowns, at F frequencies."""

    frequency: Floats  # (F,), in THz
    names: tuple[str, ...]  # of the unknowns
    holds: tuple[tuple[int, ...], ...]  # for each observation, the indices of its unknowns
    transfers: tuple[TransferFunction, ...]  # each observation's TF_mod, with arrays of (F,)
    target: Complexes  # (F, M): ln TF_exp, with the phase unwrapped
    used: Flags  # (F, M): where an observation takes part
    counted: Flags  # (M,): whether an observation's residual keeps its multiples of 2π
    variance: Floats  # (F, M): of the noise in ln TF_exp
    whitening: Floats  # (F, M, M): W, with zero rows and columns for what is not used
    spacing: Floats  # (F, U): between an unknown's closest branches; infinite if it has none
    is_sheet: Flags  # (U,): whether an unknown is a sheet, whose real part may be negative

    @functools.cached_property
    def with_wrapped_phase(self) -> "Equations":
        """The same equations with phases compared modulo 2π, so any 2π branch solves them."""
        return attrs.evolve(self, counted=np.zeros_like(self.counted))

    @property
    def least_real(self) -> Floats:
        """The lower bound on each unknown's real part.

        It is zero for a refractive index, and −inf for a sheet's conductance.
        """
        return np.where(self.is_sheet, -np.inf, 0)

    def select(self, where: Any) -> "Equations":
        """Return the equations at the frequencies that a numpy index picks."""
        arrays = ("frequency", "target", "used", "variance", "whitening", "spacing")
        transfers = (transfer.mapped(lambda values: values[where]) for transfer in self.transfers)
        selected = {name: getattr(self, name)[where] for name in arrays}
        return attrs.evolve(self, transfers=tuple(transfers), **selected)

    def by_name(self, roots: Complexes) -> dict[str, Complexes]:
        """Split ``roots``, the values of all unknowns, into a dict by each unknown's name.

        The last axis of ``roots`` runs over the unknowns.
        """
        return {name: roots[..., column] for column, name in enumerate(self.names)}

    def scale(self, roots: Complexes) -> Floats:
        """Return the change of each unknown that alters ln(transfer function) by about 1.

        It is the spacing of the unknown's 2π branches divided by 2π, but at most 1 + |roots|, where
        ``roots`` holds the unknowns' present values.
        """
        return np.asarray(np.minimum(self.spacing / (2 * np.pi), 1 + np.abs(roots)))

    def log_ratio(self, roots: Complexes) -> Complexes:
        """Return ln(modelled / measured transfer function), not weighted by the noise.

        The model is evaluated at the unknowns' values ``roots``. The imaginary part is wrapped to
        ±π for the observations whose multiple of 2π is ignored. The result is zero at unused
        points, and a fixed large value where the model is undefined.
        """
        unknowns = self.by_name(roots)
        with np.errstate(all="ignore"):
            modelled = np.stack([transfer.log(unknowns) for transfer in self.transfers], axis=-1)
            deviation = modelled - self.target
            deviation.imag = np.where(self.counted, deviation.imag, wrapped(deviation.imag))
        deviation = np.where(np.isfinite(deviation), deviation, UNDEFINED_RESIDUAL)
        return np.where(self.used, deviation, 0)

    def whitened(self, deviation: Complexes) -> Complexes:
        """Return a ``deviation`` of ln(transfer function) in units of the noise.

        It is multiplied by the whitening matrix, which also removes the noise's correlations
        between observations. The shape is (..., frequencies, observations).
        """
        return np.asarray((self.whitening @ deviation[..., None])[..., 0])

    def residual(self, roots: Complexes) -> Complexes:
        """Return ln(modelled / measured transfer function) in units of the noise.

        The model is evaluated at the unknowns' values ``roots``. Correlations are removed, so that
        pure noise gives independent numbers of mean square 1.
        """
        return self.whitened(self.log_ratio(roots))

    def cost(self, roots: Complexes) -> Floats:
        """Return χ² at each frequency, with the unknowns at the values ``roots``."""
        return np.asarray(squared_magnitude(self.residual(roots)).sum(axis=-1))

    def rough_cost(self, deviation: Complexes, floor: float) -> Floats:
        """Return χ² of a ``deviation`` of ln(transfer function), with a noise floor.

        ``floor`` is a standard deviation that is added in quadrature to each observation's noise,
        so that small flaws of the model do not dominate. Correlations of the noise are ignored.
        There is one value for each frequency.
        """
        return np.asarray((squared_magnitude(deviation) / (self.variance + floor**2)).sum(axis=-1))

    def slopes(self, roots: Complexes) -> Complexes:
        """Return the derivatives of ln(modelled transfer function) by each unknown.

        They are taken by forward differences at the unknowns' values ``roots``, and are (...,
        frequencies, observations, unknowns). The model is analytic in n + ik, so one complex
        derivative covers both n and k. Unused or undefined points give zero.
        """
        step = SLOPE_STEP * self.scale(roots)
        slopes = np.zeros((*roots.shape[:-1], len(self.holds), len(self.names)), complex)
        for row, (transfer, columns) in enumerate(zip(self.transfers, self.holds, strict=True)):
            trials = np.repeat(roots[None], len(columns) + 1, axis=0)
            for trial, column in zip(trials[1:], columns, strict=True):
                trial[..., column] += step[..., column]
            with np.errstate(all="ignore"):
                logs = transfer.log(self.by_name(trials))
                for change, column in zip(logs[1:] - logs[0], columns, strict=True):
                    change.imag = wrapped(change.imag)
                    slopes[..., row, column] = change / step[..., column]
        return np.where(self.used[..., None] & np.isfinite(slopes), slopes, 0)

    def linear(self, roots: Complexes) -> Linear:
        """Return the equations linearised at the unknowns' values ``roots``.

        The result also holds the covariance that noise gives those values.
        """
        slopes = self.whitening @ self.slopes(roots)
        covariance = np.asarray(np.linalg.inv(normal_matrix(slopes, roots)), complex)
        return Linear(slopes, covariance, covariance @ adjoint(slopes))

    def descend(self, start: Complexes, max_steps: int = MAX_STEPS) -> Complexes:
        """Return the unknowns of least χ², by damped Gauss-Newton steps from ``start``."""
        start = np.asarray(start, complex)
        return damped_newton(_WhitenedSystem.for_roots(self, start), start, max_steps)


def gain_of(equations: Equations, roots: Complexes, std: Floats) -> Floats:
    """Return how far each unknown's k or n lies below zero, which is unphysical.

    ``roots`` holds the unknowns' values, and ``std`` their standard deviations from noise. The part
    that noise explains is not counted. The unit is the change of the unknown that alters the
    modelled transfer function by about its own size.
    """
    return gain_beyond_noise(roots, std, equations.scale(roots), equations.least_real)


def solve(equations: Equations, seed: Complexes, fitter: Fitter) -> tuple[Complexes, Floats]:
    """Solve for the unknowns, and return them with the history of the search's cost.

    The solution is the most physical one, as (frequencies, unknowns), and ``seed`` holds its
    starting values. One equation in one unknown is passed to ``fitter.solve``, as in ``extract``.
    With more equations, a :class:`PopulationFitter` runs a genetic search around ``seed``; for any
    other fitter only Gauss-Newton steps are taken, and the history is empty. At frequencies without
    usable data, ``seed`` is returned.
    """
    if len(equations.transfers) == len(equations.names) == 1:
        solution = fitter.solve(_as_problem(equations, seed[:, 0]))
        roots = solution.index[:, None]
        return np.where(equations.used & np.isfinite(roots), roots, seed), solution.history
    starts = [seed[None]]
    history = np.zeros(0)
    if isinstance(fitter, PopulationFitter):
        best_members, history = _population_search(equations, seed, fitter)
        starts.append(best_members[None])
    return choose_curve(_EquationsSource(equations, seed[None]), starts)[0], history


def _as_problem(equations: Equations, seed: Complexes) -> Problem:
    """Convert the equation of one observation in one unknown to a :class:`Problem`.

    That is the form which the fitters solve. ``seed`` is the unknown's starting value at each
    frequency.
    """
    target = equations.target[:, 0]
    with np.errstate(all="ignore"):
        transfer = np.exp(target)
    problem = Problem(
        frequency=equations.frequency,
        transfer=transfer,
        seed=seed,
        lower=seed,
        upper=seed,
        equation=equations.transfers[0],
        target=target,
        noise=np.sqrt(equations.variance[:, 0]),
        clear=equations.used[:, 0],
        spacing=equations.spacing[:, 0],
        labels="phase" if equations.counted[0] else None,
        least_real=float(equations.least_real[0]),
    )
    return with_seed(problem, [seed])


def _population_search(
    equations: Equations, seed: Complexes, fitter: PopulationFitter
) -> tuple[Complexes, Floats]:
    """Return the best unknowns of a genetic search, and the history of its χ².

    The search covers a region around the starting values ``seed``, and its best values are then
    refined by local descent.
    """
    scale = equations.scale(seed)
    to_corner = _SEARCH_REACH * scale * (1 + 1j)
    region = SearchRegion(seed, scale, seed - to_corner, seed + to_corner)
    used_count = equations.used.sum(axis=1)
    # As for one measurement, the search stops at the fitter's tolerance, or else at the noise.
    chi2_at_tolerance = (equations.used * fitter.tolerance**2 / equations.variance).sum(axis=1)
    good_enough = np.maximum(chi2_at_tolerance, SIGNIFICANT * used_count)
    system = _WhitenedSystem.for_roots(equations, seed)
    is_determined = used_count >= len(equations.names)
    return search_and_polish(
        system,
        lambda points: equations.select(points).cost,
        region,
        fitter,
        good_enough,
        is_determined,
    )


@attrs.frozen(eq=False)
class _WhitenedSystem(LeastSquares):
    """The equations in the form that the solvers take. Several points may share a frequency."""

    equations: Equations
    frequency_index: Integers  # of each point, among the frequencies of ``equations``

    @classmethod
    def for_roots(cls, equations: Equations, roots: Complexes) -> "_WhitenedSystem":
        """Wrap the equations for the solvers, with one problem for each frequency.

        ``roots`` is an array of values of the unknowns, as (..., frequencies, unknowns). Only its
        shape is used, to repeat the problems along its leading axes.
        """
        return cls(equations, np.broadcast_to(np.arange(roots.shape[-2]), roots.shape[:-1]))

    def residual(self, unknowns: Complexes) -> Complexes:
        return self.equations.residual(unknowns)

    def slope(self, unknowns: Complexes, residual: Complexes | None = None) -> Complexes:
        return self.equations.whitening @ self.equations.slopes(unknowns)

    def select(self, where: Any) -> "_WhitenedSystem":
        picked = self.frequency_index[where]
        return _WhitenedSystem(self.equations.select(picked), np.arange(picked.size))

    def longest_step(self, unknowns: Complexes) -> Floats:
        return longest_step(unknowns, self.equations.spacing)

    def tolerance(self, unknowns: Complexes) -> Floats:
        return _NEGLIGIBLE_STEP * self.equations.scale(unknowns)


@attrs.frozen(eq=False)
class _EquationsSource:
    """The equations as a :class:`RootSource` with one row."""

    equations: Equations
    seed: Complexes  # (1, frequencies, unknowns)

    @property
    def scale(self) -> Floats:
        return self.equations.scale(self.seed)

    @property
    def above_noise(self) -> Flags:
        return np.asarray(self.equations.used.any(axis=1))[None]

    def select_rows(self, rows: Flags) -> "_EquationsSource":
        return self

    def roots_from(self, starts: Sequence[Complexes], max_steps: int) -> Complexes:
        """Solve for the unknowns from each spectrum of starting values in ``starts``.

        At most ``max_steps`` Gauss-Newton steps are taken. At frequencies without signal above the
        noise, the result is the initial estimate ``self.seed``.
        """
        roots = self.equations.descend(np.array(starts), max_steps)
        return np.where(self.above_noise[..., None], roots, self.seed)

    def merits(self, candidates: Complexes) -> Merits:
        """Return the quantities by which candidate solutions are ranked.

        They are each one's residual and χ², its unphysical optical gain, whether it is an index of
        magnitude below 1, its standard deviation from noise, and the change between adjacent
        frequencies that counts as a jump. A wrong 2π branch is not counted separately, since it
        leaves a residual of 2π.
        """
        equations = self.equations
        deviation = equations.log_ratio(candidates)
        size = np.abs(deviation).max(axis=-1)
        must_vanish = equations.used.sum(axis=1) <= len(equations.names)
        std = equations.linear(candidates).std
        return Merits(
            missed_by=np.where(must_vanish & (size >= ROOT_TOLERANCE), size, 0),
            chi2=equations.rough_cost(deviation, MODEL_ERROR),
            cycles=0.0,
            gain=gain_of(equations, candidates, std),
            is_below_one=(np.abs(candidates) < 1) & ~equations.is_sheet,
            std=std,
            large_step=np.broadcast_to(self.scale, candidates.shape),
        )

    def trend(self, curve: Complexes) -> None:
        """Return None, which means that the unknowns' starting estimates are kept.

        They come from fits of single observations, and need not be replaced by a smoothed version
        of the present solution ``curve``.
        """
