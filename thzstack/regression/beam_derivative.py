"""The derivative of a beam's sum of plane waves by its angle and convergence, at no further cost.

For each polarization the sum is a quadrature in s = sin²θ, of the stack's response t:

    T = Σ_j w_j t(s_j).

A slightly different beam has other nodes s'_k and weights w'_k. Since t is smooth, its values there
follow from the Lagrange polynomials L_j through the first nodes:

    T' = Σ_j t(s_j) Σ_k w'_k L_j(s'_k).

So a finite difference changes only the weights, and no plane wave is sent through the stack again.
"""

import functools

import numpy as np

from thzstack.arrays import Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import Changes, with_unbatched_changes
from thzstack.experiment.instrument_parameters import CONVERGENCE, SPREAD
from thzstack.geometry.base import ANGLE, angle_of

#: The plane waves in a beam's sum, for each polarization.
WAVES = 6
# Two beams share their plane waves if they differ by less than this: far more than a finite
# difference, and far less than any change that matters. The angles are in degrees.
_SAME_BEAM = {ANGLE: 1e-4, CONVERGENCE: 1e-4, SPREAD: 1e-6}


def with_shared_waves(stacks: StackPair, changes: Changes, sets: int) -> tuple[Changes, Floats]:
    """Let sets of trial values whose beams differ only minutely use the same plane waves.

    That makes a finite difference by the angle or the convergence cheap. ``changes`` has ``sets``
    increments on each number of the model, one for each trial. Returns the changes with such
    trials' beams made equal, and the factors on the plane waves' weights that make up for it, as
    (sets, plane waves).
    """
    factors = np.ones((sets, 2 * WAVES))
    of_beam = [address for address in changes if address.quantity in _SAME_BEAM]
    turns = any(address.quantity == ANGLE for address in of_beam)
    if not (of_beam and (turns or stacks.sums_plane_waves)):
        return changes, factors
    increments = np.array([changes[address] for address in of_beam]).T
    beams, first_trials, beam_of_trial = np.unique(
        increments, axis=0, return_index=True, return_inverse=True
    )

    @functools.cache
    def quadrature(beam: int) -> Floats:
        """Return sin²θ and the weight of each plane wave of a beam, as (2, plane waves)."""
        changed = with_unbatched_changes(stacks, dict(zip(of_beam, beams[beam], strict=True)))
        waves = changed.plane_waves(WAVES)
        angles = np.radians([angle_of(geometry) for geometry, _ in waves])
        return np.array([np.sin(angles) ** 2, [weight for _, weight in waves]])

    cells = np.round(beams / [_SAME_BEAM[address.quantity] for address in of_beam])
    leaders: dict[tuple[float, ...], int] = {}
    for beam in np.argsort(first_trials).tolist():
        leader = leaders.setdefault(tuple(cells[beam]), beam)
        if leader == beam:
            continue
        shared = quadrature(leader)
        # A slight beam has too few waves to interpolate between.
        if shared.shape[1] == 2 * WAVES and (wanted := quadrature(beam)).shape == shared.shape:
            trials = beam_of_trial.ravel() == beam
            increments[trials] = beams[leader]
            factors[trials] = _interpolated_weights(shared[0], *wanted) / shared[1]
    return {**changes, **dict(zip(of_beam, increments.T, strict=True))}, factors


def _interpolated_weights(nodes: Floats, other_nodes: Floats, other_weights: Floats) -> Floats:
    """Return the weights at ``nodes`` that stand for another quadrature of a smooth function.

    Each array holds the plane waves of one polarization, and then those of the other.
    """
    weights = []
    for part in (slice(WAVES), slice(WAVES, None)):
        # The two rules must give the same sum for every power of the scaled sin²θ.
        middle, width = nodes[part].mean(), np.ptp(nodes[part])
        powers, other_powers = (
            np.vander((points[part] - middle) / width).T for points in (nodes, other_nodes)
        )
        weights.append(np.linalg.solve(powers, other_powers @ other_weights[part]))
    return np.concatenate(weights)
