"""One undamped Gauss-Newton step, which says what the residual and the errors would be after it.

With the whitened residual r, its Jacobian J and a factor v on the noise's variance, the step is
−A⁻¹ (Jᵀ r / v + the priors' gradient), where A = JᵀJ / v + the priors' precisions.

``vectors`` is (rows, 1 + parameters, points): the residual, and then each derivative.
"""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.solvers.levenberg_marquardt import curvature_of, inverse
from thzstack.solvers.objective import Objective, gram
from thzstack.solvers.parameters import Parameters, Role


class LinearStep(NamedTuple):
    """A Gauss-Newton step for each row: the residual that it leaves, the step itself, and A⁻¹."""

    residual: Floats
    step: Floats
    covariance: Floats


def linear_step(
    parameters: Parameters, values: Floats, vectors: Floats, inflation: Floats, columns: Integers
) -> LinearStep:
    """Return one Gauss-Newton step, the residual after it, and the parameters' covariance.

    The step starts from the parameter values ``values``, and moves the parameters whose indices are
    ``columns``. It heeds their priors, but not their bounds. ``vectors`` is (measurements, 1 +
    parameters, points): the whitened residual, and then its derivative by each parameter.
    ``inflation`` is each measurement's factor on the variance of the noise.
    """
    slopes, pulls = vectors[:, 1 + columns], parameters.pulls(values)[:, columns]
    weight, inflation = parameters.prior_weights(values)[:, columns], inflation[:, None, None]
    covariance = inverse(curvature_of(parameters, columns, gram(slopes) / inflation, weight))
    prior_gradient = weight * pulls / parameters.column("std")[columns]
    step = -covariance @ (slopes @ vectors[:, 0, :, None] / inflation + prior_gradient[..., None])
    residual = vectors[:, 0] + (step.swapaxes(1, 2) @ slopes)[:, 0]
    return LinearStep(residual, step[..., 0], covariance)


def unexplained_residual(parameters: Parameters, values: Floats, vectors: Floats) -> Floats:
    """Return the residual that is left if the fixed but uncertain parameters may move too.

    One linear step is taken from ``values``, in the fitted parameters and in those that are held
    fixed with a stated uncertainty, each under its prior. ``vectors`` is (measurements, 1 +
    parameters, points): the whitened residual, and then its derivative by each parameter.
    """
    uncertain = parameters.having(Role.FREE, Role.NUISANCE, Role.HELD)
    return linear_step(parameters, values, vectors, np.ones(len(values)), uncertain).residual


def fitted_std(objective: Objective, values: Floats, vectors: Floats) -> Floats:
    """Return the standard deviation of each fitted parameter, as (measurements, fitted).

    It allows for white noise, for any misfit beyond that noise, and for the priors. ``values`` are
    the parameters at the minimum. ``vectors`` is (measurements, 1 + parameters, points): the
    whitened residual there, and then its derivative by each parameter.
    """
    parameters = objective.parameters
    inflation = objective.inflation(unexplained_residual(parameters, values, vectors))
    covariance = linear_step(parameters, values, vectors, inflation, parameters.fitted).covariance
    return np.asarray(np.sqrt(np.abs(np.einsum("rii->ri", covariance))))
