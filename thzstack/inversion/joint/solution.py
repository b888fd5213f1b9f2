"""The equations of a joint fit together with their roots, and what follows from the two."""

import functools
from collections.abc import Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.inversion.joint.equation import ObservationEquation
from thzstack.inversion.joint.noise import JointNoise
from thzstack.inversion.joint.problem import JointProblem
from thzstack.inversion.joint.single_fits import Estimates, SingleFit, with_gaps_filled
from thzstack.optics.fresnel import wavenumber
from thzstack.roots.simultaneous import Equations, Linear


@attrs.frozen(eq=False)
class JointSolution:
    """One equation for each observation, and the ``roots`` (frequencies, unknowns) that fit them.

    ``system`` holds the same ``equations`` as arrays, whitened by the ``noise``, for the solver.
    """

    problem: JointProblem
    equations: tuple[ObservationEquation, ...]
    noise: JointNoise
    system: Equations
    roots: Complexes

    @classmethod
    def seeded(
        cls,
        problem: JointProblem,
        fits: Mapping[int, SingleFit],
        estimates: Estimates,
        *,
        matched: bool,
    ) -> Self:
        """Set up, without solving, a fit of common unknowns to several measurements.

        ``estimates`` has each unknown's starting values, by name. ``fits`` has each measurement's
        separate fit, by its number, and its equation is built from that. If ``matched`` is true,
        the equations keep the corrections to each echo's amplitude and delay that those fits made.
        """
        equations = [
            ObservationEquation.of(problem, number, fits[number], estimates)
            for number in sorted(fits)
        ]
        if not matched:
            equations = [equation.unmatched() for equation in equations]
        noise = JointNoise.of(equations, problem.observations)
        seed = np.transpose([estimates[name] for name in problem.names])
        return cls(problem, tuple(equations), noise, _system_of(problem, equations, noise), seed)

    @functools.cached_property
    def linear(self) -> Linear:
        """The observations' equations, linearised at the unknowns' present values."""
        return self.system.linear(self.roots)

    @functools.cached_property
    def residual(self) -> Complexes:
        """The whitened residual, as (frequencies, observations)."""
        return self.system.residual(self.roots)

    @functools.cached_property
    def degrees_of_freedom(self) -> Floats:
        """The complex degrees of freedom at each frequency: measurements less unknowns."""
        return np.rint((self.system.used - self.linear.leverage) @ np.ones(len(self.equations)))

    @functools.cached_property
    def sensitivity(self) -> Complexes:
        """The matrix S, at each frequency, that carries model errors into the unknowns.

        If the logarithms of the observations' modelled transfer functions change by the vector δ,
        the solution for the unknowns moves by −S δ.
        """
        return self.linear.gain @ self.system.whitening

    @property
    def above_noise(self) -> Flags:
        """Flags, as (frequencies, unknowns), the values whose error is under 1 + |value|.

        The other values are taken to be mere noise.
        """
        return np.asarray(self.linear.std < 1 + np.abs(self.roots))

    @property
    def estimates(self) -> dict[str, Complexes]:
        """Each unknown's solved spectrum by name, interpolated where noise swamps it."""
        columns = zip(self.problem.names, self.roots.T, self.above_noise.T, strict=True)
        frequency = self.problem.frequency
        return {name: with_gaps_filled(frequency, root, good) for name, root, good in columns}

    def with_equations(
        self, equations: Sequence[ObservationEquation], start: Complexes | None = None
    ) -> "JointSolution":
        """Solve again with other models of the same measurements, given as ``equations``.

        The solution is the nearest to ``start``, which is by default the unknowns' present values.
        """
        transfers = tuple(equation.transfer for equation in equations)
        system = attrs.evolve(self.system, transfers=transfers)
        roots = system.descend(self.roots if start is None else start)
        return JointSolution(self.problem, tuple(equations), self.noise, system, roots)

    def with_gates_retimed(self) -> "JointSolution":
        """Solve again, with the echoes' delays taken from this solution's group indices.

        Those delays set each echo's gate, which is the fraction of it that arrives before the scan
        ends.
        """
        estimates, good = self.estimates, np.asarray(self.above_noise.all(axis=1))
        return self.with_equations([equation.timed(estimates, good) for equation in self.equations])

    def with_echoes_unmatched(self) -> "JointSolution":
        """Solve again, without the fitted corrections to the echoes' size and delay."""
        return self.with_equations([equation.unmatched() for equation in self.equations])


def _system_of(
    problem: JointProblem, equations: Sequence[ObservationEquation], noise: JointNoise
) -> Equations:
    """Return the observations as simultaneous equations in the unknowns, at each frequency."""
    used = np.transpose([equation.used for equation in equations])
    distance = [max(equation.distance(name) for equation in equations) for name in problem.names]
    with np.errstate(divide="ignore"):
        branch_spacing = 2 * np.pi / np.outer(wavenumber(problem.frequency), distance)
    return Equations(
        problem.frequency,
        problem.names,
        tuple(tuple(map(problem.names.index, equation.names)) for equation in equations),
        tuple(equation.transfer for equation in equations),
        np.transpose([equation.target for equation in equations]),
        used,
        np.array([equation.tells_branch for equation in equations]),
        noise.variance,
        noise.whitening(used),
        branch_spacing,
        np.array([name in problem.sheets for name in problem.names]),
    )
