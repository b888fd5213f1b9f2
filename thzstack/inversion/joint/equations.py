"""All observations as equations in all unknowns, at each frequency by itself.

Roots are (..., frequencies, unknowns), and residuals (..., frequencies, observations).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude, wrapped
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.noise import JointNoise
from thzstack.inversion.joint.plan import Plan
from thzstack.optics.fresnel import wavenumber
from thzstack.optics.transfer import TransferFunction

_SLOPE_STEP = 1e-7  # of the scale: about the square root of the rounding error
# Stands in for a residual that is not finite.
_UNDEFINED = 1e3
# Where no measurement sees an unknown, its error comes out as this many times 1 + abs(root).
_UNSEEN = 1e3
# Of the largest curvature: keeps the normal equations solvable where two unknowns act alike.
_RIDGE = 1e-14
_MOST_STEPS = 50
# A descent ends on a step that is this small against the noise, or else against the scale.
_SETTLED, _ROUNDING = 1e-3, 1e-10
# A point whose step has been shortened to this share is stuck.
_LEAST_DAMPING = 1e-3


class Linear(NamedTuple):
    """The equations linearised at some roots, which a whitened residual r moves by -gain @ r."""

    slopes: Complexes  # whitened, (..., frequencies, observations, unknowns)
    covariance: Complexes  # of the roots, from noise
    gain: Complexes

    def unexplained(self, changes: Complexes) -> Complexes:
        """Variable projection: (I − P) of whitened columns, with P onto the span of the slopes."""
        return changes - self.slopes @ (self.gain @ changes)

    @property
    def std(self) -> Floats:
        """The standard deviation of the complex roots, from noise."""
        return np.sqrt(np.abs(np.diagonal(self.covariance, axis1=-2, axis2=-1)))

    @property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix P: 1 for an observation that no other checks."""
        return np.asarray(np.einsum("...mu,...um->...m", self.slopes, self.gain).real)


@attrs.frozen(eq=False)
class Equations:
    names: tuple[str, ...]
    holds: tuple[tuple[int, ...], ...]  # the places among the names that each observation sees
    transfers: tuple[TransferFunction, ...]
    target: Complexes
    used: Flags
    counted: Flags  # for each observation, whether its residual keeps its multiples of 2π
    variance: Floats
    whitening: Floats
    spacing: Floats  # of each unknown's closest branches
    is_sheet: Flags

    @classmethod
    def of(cls, plan: Plan, links: Sequence[Link], noise: JointNoise) -> "Equations":
        used = np.transpose([link.used for link in links])
        distance = [max(link.distance(name) for link in links) for name in plan.names]
        with np.errstate(divide="ignore"):
            spacing = 2 * np.pi / np.outer(wavenumber(plan.frequency), distance)
        return cls(
            plan.names,
            tuple(tuple(map(plan.names.index, link.names)) for link in links),
            tuple(link.transfer for link in links),
            np.transpose([link.target for link in links]),
            used,
            np.array([link.tells_branch for link in links]),
            noise.variance,
            noise.whitening(used),
            spacing,
            np.array([name in plan.sheets for name in plan.names]),
        )

    @functools.cached_property
    def with_wrapped_phase(self) -> "Equations":
        """The same, but met on any branch."""
        return attrs.evolve(self, counted=np.zeros_like(self.counted))

    def select(self, where: Any) -> "Equations":
        """At some of the frequencies."""
        arrays = ("target", "used", "variance", "whitening", "spacing")
        return attrs.evolve(
            self,
            transfers=tuple(x.mapped(lambda values: values[where]) for x in self.transfers),
            **{name: getattr(self, name)[where] for name in arrays},
        )

    def by_name(self, roots: Complexes) -> dict[str, Complexes]:
        return {name: roots[..., place] for place, name in enumerate(self.names)}

    def scale(self, roots: Complexes) -> Floats:
        """A change of each root that changes a transfer function by about its own size."""
        return np.asarray(np.minimum(self.spacing / (2 * np.pi), 1 + np.abs(roots)))

    def log_ratio(self, roots: Complexes) -> Complexes:
        """The plain residual ln(TF_mod / TF_exp), and zero at the points that are not used."""
        with np.errstate(all="ignore"):
            deviation = (
                np.stack([x.log(self.by_name(roots)) for x in self.transfers], -1) - self.target
            )
            deviation.imag = np.where(self.counted, deviation.imag, wrapped(deviation.imag))
        return np.where(self.used, np.where(np.isfinite(deviation), deviation, _UNDEFINED), 0)

    def whitened(self, deviation: Complexes) -> Complexes:
        return np.asarray((self.whitening @ deviation[..., None])[..., 0])

    def residual(self, roots: Complexes) -> Complexes:
        """Whitened: independent numbers, each of mean square 1 if there is only noise."""
        return self.whitened(self.log_ratio(roots))

    def cost(self, roots: Complexes) -> Floats:
        return np.asarray(squared_magnitude(self.residual(roots)).sum(axis=-1))

    def rough_cost(self, deviation: Complexes, floor: float) -> Floats:
        """As if no measurement were better than ``floor``, so that small flaws do not decide."""
        return np.asarray((squared_magnitude(deviation) / (self.variance + floor**2)).sum(axis=-1))

    def slopes(self, roots: Complexes) -> Complexes:
        """The residual's Jacobian. The model is analytic: one number serves n and k."""
        step = _SLOPE_STEP * self.scale(roots)
        slopes = np.zeros((*roots.shape[:-1], len(self.holds), len(self.names)), complex)
        for row, (transfer, places) in enumerate(zip(self.transfers, self.holds, strict=True)):
            trials = np.repeat(roots[None], len(places) + 1, axis=0)
            for trial, place in zip(trials[1:], places, strict=True):
                trial[..., place] += step[..., place]
            with np.errstate(all="ignore"):
                logs = transfer.log(self.by_name(trials))
                for change, place in zip(logs[1:] - logs[0], places, strict=True):
                    change.imag = wrapped(change.imag)
                    slopes[..., row, place] = change / step[..., place]
        return np.where(self.used[..., None] & np.isfinite(slopes), slopes, 0)

    def linear(self, roots: Complexes) -> Linear:
        slopes = self.whitening @ self.slopes(roots)
        adjoint = slopes.conj().swapaxes(-1, -2)
        normal = adjoint @ slopes
        own = _RIDGE * np.diagonal(normal, axis1=-2, axis2=-1).real
        ridge = own + (_UNSEEN * (1 + np.abs(roots))) ** -2
        covariance = np.linalg.inv(normal + ridge[..., None] * np.eye(len(self.names)))
        return Linear(slopes, covariance, covariance @ adjoint)

    def descend(self, start: Complexes) -> Complexes:
        """Damped Gauss-Newton steps to the nearest least χ², at every point at once."""
        roots, residual = start, self.residual(start)
        cost = squared_magnitude(residual).sum(axis=-1)
        damping = np.ones(cost.shape)
        for _ in range(_MOST_STEPS):
            linear = self.linear(roots)
            step = linear.gain @ residual[..., None]
            promised = squared_magnitude(linear.slopes @ step).sum(axis=(-1, -2))
            size = (np.abs(step[..., 0]) / self.scale(roots)).max(axis=-1)
            # Against a large misfit, steps far under the noise are of no account either.
            active = (promised > _SETTLED**2 * np.maximum(cost, 1)) & (size > _ROUNDING)
            if not (active := active & (damping > _LEAST_DAMPING)).any():
                break
            # No step is longer than the scale, beyond which the model is far from linear.
            trial = roots - step[..., 0] * (damping / np.maximum(size, 1))[..., None]
            trial_residual = self.residual(trial)
            trial_cost = squared_magnitude(trial_residual).sum(axis=-1)
            better = active & (trial_cost < cost)
            roots = np.where(better[..., None], trial, roots)
            residual = np.where(better[..., None], trial_residual, residual)
            cost = np.where(better, trial_cost, cost)
            damping = np.where(active, np.minimum(damping * np.where(better, 2, 0.25), 1), damping)
        return roots
