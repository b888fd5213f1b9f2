"""What a fitter is given, and what it gives back."""

import abc
import functools
from typing import Any, Literal

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, frozen_complexes, frozen_floats, wrapped
from thzstack.optics.transfer import TransferFunction

#: A root's |ln(TF_mod / TF_exp)| is below this.
ROOT_TOLERANCE = 1e-8
#: The finite-difference step, in units of the scale: about the square root of the rounding error.
SLOPE_STEP = 1e-7
#: In ln TF: about what the gates' own approximation may leave, which must not choose a root.
MODEL_ERROR = 3e-3
#: In ln TF: a point with more noise is no evidence of a false root, since noise may explain it.
MAX_RELIABLE_NOISE = 0.1


@attrs.frozen(eq=False)
class Problem:
    """One equation in one complex unknown at each frequency: TF_mod(index) = TF_exp.

    thzstack makes it and hands it to :meth:`Fitter.solve`. The methods take trial indices of any
    shape whose last axis is frequency.

    Attributes
    ----------
    frequency
        In THz.
    transfer
        TF_exp, the measured transfer function.
    seed
        The best estimate before any search.
    lower, upper
        Opposite corners, as n + ik, of the box to search. In n these are the bounds of Eq. 14.
    noise
        The standard deviation of ln TF_exp, and so of :meth:`residual`.
    clear
        Where both spectra stand above the noise. Elsewhere the root means nothing.
    spacing
        How far apart in n the branches lie; infinite where there are none.
    guesses
        The geometry's closed-form estimates, of which ``seed`` is the best.
    """

    frequency: Floats
    transfer: Complexes
    seed: Complexes
    lower: Complexes
    upper: Complexes
    _equation: TransferFunction
    _target: Complexes  # ln TF_exp, with the phase unwrapped
    noise: Floats
    clear: Flags
    spacing: Floats
    guesses: tuple[Complexes, ...] = ()
    # What identifies the branch: the unwrapped phase; the seed; a seed from the unwrapped phase of
    # one ray of a crystal; or nothing.
    _labels: Literal["phase", "seed", "ray"] | None = None
    _least_real: float = 0.0  # minus infinity for a sheet

    @functools.cached_property
    def scale(self) -> Floats:
        """The change of index that alters the transfer function by about 100%.

        It is the change that shifts the phase by one radian, but at most 1 + |starting index|.
        """
        return np.asarray(np.minimum(self.spacing / (2 * np.pi), 1 + np.abs(self.seed)))

    def model(self, index: Complexes) -> Complexes:
        """The modelled transfer function.

        Parameters
        ----------
        index
            Trial values of n + ik.

        Returns
        -------
        numpy.ndarray
            TF_mod, in the shape of ``index``.
        """
        with np.errstate(all="ignore"):
            return self._equation.transfer(index)

    def cost(self, index: Complexes) -> Floats:
        """The cost of Eq. 10.

        Parameters
        ----------
        index
            Trial values of n + ik.

        Returns
        -------
        numpy.ndarray
            The magnitude of TF_exp − TF_mod; infinite where the model has no value.
        """
        cost = np.abs(self.model(index) - self.transfer)
        return np.where(np.isnan(cost), np.inf, cost)

    def residual(self, index: Complexes) -> Complexes:
        """A residual that is nearly linear in the index, and zero at a root on any branch.

        Parameters
        ----------
        index
            Trial values of n + ik.

        Returns
        -------
        numpy.ndarray
            ln(TF_mod / TF_exp), with its imaginary part between -π and π.
        """
        residual = mismatch(self, index)
        with np.errstate(invalid="ignore"):
            residual.imag = wrapped(residual.imag)
        return residual

    def branch_residual(self, index: Complexes) -> Complexes:
        """The residual, which is zero on the wanted branch alone if the phase tells which that is.

        Parameters
        ----------
        index
            Trial values of n + ik.

        Returns
        -------
        numpy.ndarray
            ln(TF_mod / TF_exp), unwrapped where the pulse passes through the unknown.
        """
        return mismatch(self, index) if self._labels == "phase" else self.residual(index)

    def slope(self, index: Complexes, residual: Complexes | None = None) -> Complexes:
        """The derivative of :meth:`residual` by n + ik, as a finite difference.

        The residual is an analytic function of n + ik, so one complex number serves n and k.

        Parameters
        ----------
        index
            Trial values of n + ik.
        residual
            The residual there, if it is at hand; that halves the work.

        Returns
        -------
        numpy.ndarray
            The change of the residual for each unit of index.
        """
        residual = mismatch(self, index) if residual is None else residual
        step = SLOPE_STEP * self.scale
        with np.errstate(all="ignore"):
            change = mismatch(self, index + step) - residual
            change.imag = wrapped(change.imag)
            return np.asarray(change / step)

    def select(self, where: Any) -> "Problem":
        """The problem at some of its frequencies.

        Parameters
        ----------
        where
            A numpy index, such as ``problem.clear`` or a slice.

        Returns
        -------
        Problem
            With that index applied to each array.
        """

        def pick(values: Any) -> Any:
            """Broadcast ``values`` to the transfer function's shape, and return a selection.

            The selection is the array index ``where`` that was given to the enclosing method.
            """
            shape = self.transfer.shape
            return (values if np.shape(values) == shape else np.broadcast_to(values, shape))[where]

        arrays = {
            field.alias or field.name: pick(value)
            for field in attrs.fields(Problem)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        guesses = tuple(map(pick, self.guesses))
        return attrs.evolve(self, equation=self._equation.mapped(pick), guesses=guesses, **arrays)


def mismatch(problem: Problem, index: Complexes) -> Complexes:
    """Return ln(modelled / measured transfer function) for these values of the index.

    The imaginary part is the difference of the unwrapped phases, and is not reduced modulo 2π.
    """
    with np.errstate(all="ignore"):
        return np.asarray(problem._equation.log(index) - problem._target)


def measured_phase(problem: Problem) -> Floats:
    """Return the unwrapped phase of the measured transfer function, in radians."""
    return problem._target.imag


def transfer_function(problem: Problem) -> TransferFunction:
    """Return TF_mod, the modelled transfer function."""
    return problem._equation


def phase_tells_branch(problem: Problem) -> bool:
    """True if the unwrapped phase fixes the index's 2π branch, as in transmission."""
    return problem._labels in ("phase", "ray")


def seen_by_echo(problem: Problem) -> bool:
    """True if the unknown index is measured through an echo, as in reflection.

    The layer's index then has several solutions (2π branches), and the unwrapped phase does not
    tell which is right.
    """
    return not phase_tells_branch(problem) and bool(np.isfinite(problem.spacing).any())


def least_real(problem: Problem) -> float:
    """Return the physical lower bound on the real part of the quantity solved for.

    It is 0 for a refractive index, and −∞ for i Z0 σ of a sheet of conductance σ.
    """
    return problem._least_real


def below_one(problem: Problem, index: Complexes) -> Flags:
    """Mark the points at which the complex ``index`` has a magnitude under 1.

    None is marked if the problem's unknown is a sheet's conductance rather than an index.
    """
    return (np.abs(index) < 1) & (problem._least_real == 0)


def branch_offset(problem: Problem, index: Complexes, residual: Complexes) -> Floats:
    """Return by how many 2π branches ``index`` lies from the branch that is sought.

    That branch is the one of the measured unwrapped phase, or in some problems that of the starting
    index. The result is zero if the problem prefers no branch. ``residual`` is ln(modelled /
    measured transfer function) at ``index``, with the phase unwrapped.
    """
    if problem._labels == "phase":
        return np.asarray(np.rint(residual.imag / (2 * np.pi)))
    if problem._labels in ("seed", "ray"):
        return np.asarray(np.rint((index - problem.seed).real / problem.spacing))
    return np.zeros(index.shape)


def with_cycles(problem: Problem, cycles: Complexes | Floats | float) -> Problem:
    """Return the problem with 2π × ``cycles`` added to the measured phase.

    ``cycles`` may be a fraction, and an imaginary part of it changes the amplitude. The starting
    index moves to match.
    """
    return attrs.evolve(
        problem,
        transfer=problem.transfer * np.exp(2j * np.pi * cycles),
        target=problem._target + 2j * np.pi * cycles,
        seed=problem.seed + cycles * problem.spacing,
    )


def around(problem: Problem, roots: Complexes) -> Problem:
    """Return the problem with ``roots`` as its start, and their 2π branch as the wanted one."""
    return attrs.evolve(problem, seed=roots, labels="seed")


def with_model(problem: Problem, model: TransferFunction) -> Problem:
    """Return the problem with ``model`` as its modelled transfer function.

    The new problem prefers no 2π branch, so it is solved on whichever is nearest to the start.
    """
    return attrs.evolve(problem, equation=model, labels=None)


def on_branch(problem: Problem, order: int, physical: Complexes) -> Problem:
    """Return the problem set up to find the index on another 2π branch of the phase.

    ``physical`` is the index on the physical branch, and the new branch is ``order`` branches from
    it. The measured phase gains 2π × ``order``. The starting index and the search bounds move in n
    by ``order`` times the spacing of the branches (the paper's Eq. 13).
    """
    centre = physical.real + (order * problem.spacing if order else 0.0)
    return attrs.evolve(
        problem,
        seed=centre + 1j * physical.imag,
        # Other branches may well need gain.
        lower=centre - problem.spacing / 2 + 1j * (problem.lower.imag - 2 * problem.scale),
        upper=centre + problem.spacing / 2 + 1j * problem.upper.imag,
        target=problem._target + 2j * np.pi * order,
        guesses=(),
        labels=problem._labels or "seed",
    )


@attrs.frozen(eq=False)
class Solution:
    """A fitter's answer.

    Parameters
    ----------
    index
        The root at each frequency, as n + ik.
    history
        The best cost, summed over frequency, at the start and after each generation.
    """

    index: Complexes = attrs.field(converter=frozen_complexes)
    history: Floats = attrs.field(default=frozen_floats([]), converter=frozen_floats)


class Fitter(abc.ABC):
    """A way to solve a :class:`Problem`. A subclass writes one method, :meth:`solve`."""

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Find the physical root at each frequency, or the best try where there is none.

        The same problem must give the same numbers. thzstack checks each root itself, and marks
        those that do not fit as not valid.

        Parameters
        ----------
        problem
            The equation, its seed and its noise.

        Returns
        -------
        Solution
            With one index for each frequency.
        """
