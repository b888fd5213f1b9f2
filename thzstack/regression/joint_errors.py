"""The budget of a joint fit: the errors of its parameters, which its roots then follow."""

from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.inversion.joint.assessment import noise_moments, solved_equations
from thzstack.inversion.joint.solution import JointSolution
from thzstack.regression.agreement import Agreement
from thzstack.regression.joint_trial import JointTrial
from thzstack.significance import SIGNIFICANT
from thzstack.solvers.levenberg_marquardt import Minima
from thzstack.solvers.parameters import Parameter, Source
from thzstack.uncertainty.budget import Budget, Scatter, Shifts, Variance
from thzstack.uncertainty.catalogue import Inputs, beams, has_slow_beam, unexplained_echoes
from thzstack.uncertainty.estimate import MISFIT, Estimate, estimate_at
from thzstack.uncertainty.propagation import budget_of_roots

# What the observations miss of one another, beyond their noise.
_DISAGREEMENT = Source("misfit", stated=False)
# χ² is averaged over this many independent frequencies before its excess is believed, since one
# value scatters by its own size.
_AVERAGED_FREQUENCIES = 5


class JointErrors(NamedTuple):
    """The errors of a joint fit.

    ``roots`` is the budget of the unknowns, and ``noise`` their variance from noise alone.
    ``excess`` is the fraction by which a misfit raises that at each frequency. If any parameter was
    fitted, the shifts in ``parameters`` and in ``roots`` belong together one by one.
    """

    estimate: Estimate
    parameters: Budget
    roots: Budget
    noise: Variance
    excess: Floats


def errors_of(fit: JointTrial, agreement: Agreement, excused: Flags) -> JointErrors:
    """Return the errors of the parameters and indices fitted to several measurements.

    ``agreement`` says how well the measurements agree with each other in ``fit``, and the errors
    are enlarged by any disagreement beyond the noise. An echo that arrives earlier or later than
    modelled adds to the errors too, except in the measurements that ``excused`` marks.
    """
    has_fitted = bool(fit.parameters.fitted.size)
    full = fit.with_parameters(fit.parameters.extended(_not_searched(fit, excused)))
    estimate = _estimate(full, full.values.size if has_fitted else 0)
    parameters = Budget(estimate.budget.shape, map(_as_disagreement, estimate.budget.shifts))
    linearised = solved_equations(fit.solution)
    roots = budget_of_roots(
        linearised, full.parameters, full.values, parameters if has_fitted else None
    )
    excess, noise = _excess_chi2(agreement), linearised.noise
    if excess.any():
        widened = Variance(excess * noise.real, excess * noise.imag, excess * noise.cross)
        roots = roots.adding(Scatter(*_DISAGREEMENT, widened))
    if agreement.disagree:
        # The truth may as well lie where the best explanation of the disagreement puts it.
        better = agreement.reconciled[0] if agreement.reconciled else agreement.fit
        fitted, moved = fit.parameters.fitted, np.zeros((1, full.values.size))
        moved[0, fitted] = better.values[fitted] - fit.values[fitted]
        parameters = parameters.adding(Shifts.of(_DISAGREEMENT, moved))
        roots = roots.adding(
            Shifts.of(_DISAGREEMENT, (better.solution.roots - fit.solution.roots).T)
        )
    return JointErrors(estimate, parameters, roots, noise, excess)


def _not_searched(fit: JointTrial, excused: Flags) -> list[Parameter]:
    """Return the uncertain inputs that a joint fit left out but whose errors count.

    They are the convergence of each beam whose model takes too long to fit, and the unexplained
    part of each echo's measured delay and amplitude. The echoes of the measurements marked in
    ``excused`` are skipped.
    """
    experiments = fit.projection.experiments
    moved = {address for parameter in fit.parameters.with_tied for address in parameter.moves}
    slow = [Inputs.of_experiment(one) for one in experiments if has_slow_beam(one)]
    entries = list(beams(slow, moved))
    for equation in fit.solution.equations:
        if equation.is_matched and not excused[equation.number]:
            entries += unexplained_echoes(equation.prepared, equation.number)
    return entries


def _estimate(fit: JointTrial, count: int) -> Estimate:
    """Return a fit's parameter values, with errors from the Jacobian at those values.

    Only the derivatives by the first ``count`` parameters are computed; the others count as zero.
    """
    rows, values = np.zeros(1, int), fit.values[None]
    vectors = fit.objective.linearised(values, rows, np.arange(count))
    vectors = np.pad(vectors, ((0, 0), (0, fit.values.size - count), (0, 0)))
    minimum = Minima(rows, values, np.zeros(1), np.zeros(1), np.array([fit.converged]))
    return estimate_at(fit.objective, minimum, vectors)


def _as_disagreement(part: Shifts) -> Shifts:
    """Return an error term, relabelled as disagreement if it stems from a poor fit.

    In a joint fit, a residual beyond the noise means that the measurements disagree. The term's
    source then changes from "model" to "misfit", which enters only the total error. A term from any
    other source is returned unchanged.
    """
    if (part.source, part.stated) != MISFIT:
        return part
    return attrs.evolve(part, source=_DISAGREEMENT.name, stated=_DISAGREEMENT.stated)


def _excess_chi2(agreement: Agreement) -> Floats:
    """Return by how much a joint fit's reduced χ² exceeds 1 at each frequency.

    χ² is averaged over neighbouring frequencies. The result is zero where chance could explain the
    excess.
    """
    solution = agreement.fit.solution
    oversampling, count = solution.noise.oversampling, solution.degrees_of_freedom.size
    half_width = round(_AVERAGED_FREQUENCIES * oversampling / 2)
    starts = np.maximum(np.arange(count) - half_width, 0)
    stops = np.minimum(np.arange(count) + half_width + 1, count)

    def window_sums(values: Floats) -> Floats:
        sums = np.r_[0, np.cumsum(values)]
        return np.asarray(sums[stops] - sums[starts])

    degrees_of_freedom = np.maximum(window_sums(solution.degrees_of_freedom), 1)
    mean = (
        window_sums(np.nan_to_num(agreement.chi_square) * solution.degrees_of_freedom)
        / degrees_of_freedom
    )
    by_chance = 1 + SIGNIFICANT * np.sqrt(oversampling / degrees_of_freedom)
    return np.where(mean > by_chance, mean - 1, 0)


def correlations(
    solution: JointSolution, errors: JointErrors, total: Variance, values: Budget
) -> Floats:
    """Return the correlation matrix of a joint fit's results at each frequency.

    The shape is (frequencies, quantities, quantities). The quantities are n and k of each unknown
    material, and then the reported parameters, such as thicknesses. A sheet has the real and
    imaginary parts of its conductance in place of n and k. ``values`` is the error budget of the
    reported parameters, and ``total`` the unknowns' variance from all sources.
    """
    frequencies, root_count = solution.roots.shape
    parts, value_count = 2 * root_count, values.shape[-1]
    covariance = np.zeros((frequencies, parts + value_count, parts + value_count))
    covariance[:, :parts, :parts] = (1 + errors.excess[:, None, None]) * _noise_covariance(solution)
    for number, part in enumerate(errors.roots.shifts):
        shifts = np.zeros((len(part.values), frequencies, parts + value_count))
        of_roots: Complexes = np.broadcast_to(part.values, (len(shifts), root_count, frequencies))
        shifts[..., :parts] = np.ascontiguousarray(of_roots.swapaxes(1, 2), complex).view(float)
        if value_count:
            shifts[..., parts:] = values.shifts[number].values
        covariance += np.einsum("sfi,sfj->fij", shifts, shifts)
    # The remaining scatter is taken to be each root's own.
    np.einsum("fii->fi", covariance)[:, :parts] = np.dstack([total.real.T, total.imag.T]).reshape(
        frequencies, parts
    )

    # An inclusion's error is its mixture's, turned in the complex plane.
    for column, name in enumerate(solution.problem.names):
        if (mixing := solution.problem.mixing(name)).mixture:
            slope, both = mixing.slope(solution.roots[:, column]), slice(2 * column, 2 * column + 2)
            turn = np.transpose([[slope.real, -slope.imag], [slope.imag, slope.real]], (2, 0, 1))
            covariance[:, both] = turn @ covariance[:, both]
            covariance[:, :, both] = covariance[:, :, both] @ turn.swapaxes(1, 2)

    # A sheet's root is i Z0 σ, whose parts are σ's in the other order, one of them negated.
    order, sign = np.arange(parts + value_count), np.ones(parts + value_count)
    for real in 2 * np.flatnonzero(solution.system.is_sheet):
        order[real : real + 2], sign[real + 1] = (real + 1, real), -1
    covariance = covariance[:, order][:, :, order]
    std = sign * np.sqrt(np.maximum(np.einsum("fii->fi", covariance), 1e-300))
    return np.asarray(np.clip(covariance / std[:, :, None] / std[:, None, :], -1, 1))


def _noise_covariance(solution: JointSolution) -> Floats:
    """Return the covariance from noise between the unknowns' real and imaginary parts.

    It is (frequencies, parts, parts), with each unknown's real part followed by its imaginary part.
    """
    hermitian, pseudo = noise_moments(solution)
    blocks = [
        [(hermitian + pseudo).real, (pseudo - hermitian).imag],
        [(hermitian + pseudo).imag, (hermitian - pseudo).real],
    ]
    size = 2 * hermitian.shape[1]
    return np.asarray(np.transpose(blocks, (2, 3, 0, 4, 1)).reshape(-1, size, size) / 2)
