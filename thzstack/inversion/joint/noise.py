"""The noise of all observations together. Those that share a trace share its noise."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.echoes.spectra import GatedSpectra
from thzstack.experiment.observation import Observation
from thzstack.inversion.joint.equation import ObservationEquation
from thzstack.uncertainty.catalogue import TraceUse, shared_traces
from thzstack.uncertainty.scatter import noise_of

# Two uses of one trace differ in their gates, so at most this fraction of its noise is common. It
# also keeps a measurement that is listed twice from making the covariance singular.
_MAX_SHARED_FRACTION = 0.98
# In ln TF. A simulated trace may have no noise at all, but no model is exact beyond rounding.
_MIN_LOG_STD = 1e-9


@attrs.frozen(eq=False)
class JointNoise:
    """The noise δ of each observation's ln TF_exp. Arrays start with (frequencies, observations).

    ``covariance`` is the mean of δ δᴴ, and ``pseudo_variance`` that of δ². ``oversampling`` is the
    number of neighbouring frequencies that share one independent value. ``lost_tail`` is the
    variance from ringing that a scan cut off. It is part of ``covariance``, since it must lower an
    observation's weight just as noise does.
    """

    covariance: Floats
    pseudo_variance: Complexes
    oversampling: float
    lost_tail: Floats

    @classmethod
    def of(
        cls, equations: Sequence[ObservationEquation], observations: Sequence[Observation]
    ) -> "JointNoise":
        """Return the noise in ln(transfer function) of all observations in a joint fit.

        It holds their covariance and pseudo-variance at each frequency, and the number of
        frequencies that count as one independent point. Observations that use the same trace are
        correlated. Each variance includes the error from ringing past the scan's end. ``equations``
        has the model and the data of each observation.
        """
        moments = [_moments(equation) for equation in equations]
        variance = np.transpose([first for first, _ in moments])
        covariance = variance[..., None] * np.eye(len(equations))
        for uses in shared_traces([observation.scan for observation in observations]):
            parts = {use: _part_of_trace(equations[use.observation], use, variance) for use in uses}
            for first, second in itertools.permutations(uses, 2):
                if first.observation != second.observation:
                    (std, length), (other_std, other_length) = parts[first], parts[second]
                    overlap = np.sqrt(min(length, other_length) / max(length, other_length))
                    common = _MAX_SHARED_FRACTION * overlap * std * other_std
                    covariance[:, first.observation, second.observation] += common
        oversampling = max(equation.prepared.oversampling for equation in equations)
        pseudo_variance = np.transpose([second for _, second in moments])
        lost_tail = np.transpose([_lost_tail(equation) for equation in equations])
        covariance += lost_tail[..., None] * np.eye(len(equations))
        return cls(covariance, pseudo_variance, oversampling, lost_tail)

    @property
    def variance(self) -> Floats:
        """The diagonal of the covariance, as (frequencies, observations)."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)

    def whitening(self, used: Flags) -> Floats:
        """Return the matrix that whitens the observations' residuals at each frequency.

        It is W = L⁻¹, where L Lᵀ is their noise covariance. ``used`` is (frequencies,
        observations), and marks the points to include. The rows and columns of W for the other
        points are zero.
        """
        both_used = used[:, :, None] & used[:, None, :]
        covariance = np.where(both_used, self.covariance, np.eye(used.shape[1]))
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)) * both_used)


@np.errstate(all="ignore")
def _moments(equation: ObservationEquation) -> tuple[Floats, Complexes]:
    """Return the variance E|δ|² and the pseudo-variance E[δ²] of one observation.

    δ is the noise in ln(transfer function) at each frequency. It is rescaled where an echo is below
    the noise, so that this echo does not make the index seem more precise. Points that are not used
    get a variance of 1 and a pseudo-variance of 0.
    """
    single_fit = equation.single_fit
    variance, pseudo_variance = noise_of(equation.prepared, single_fit.estimate[None])
    # An echo that is lost in the noise makes the model steep, but tells nothing of the root.
    quality = single_fit.assessment.quality
    slope_ratio = np.ones((1, 1), complex)
    if single_fit.is_reliable:
        slope_ratio = quality.slope / quality.sure_along_curve()
        slope_ratio = np.where(np.isfinite(slope_ratio), slope_ratio, 1)
    variance = (variance * squared_magnitude(slope_ratio))[0]
    pseudo = 0.0 if pseudo_variance is None else np.nan_to_num(pseudo_variance * slope_ratio**2)[0]
    good = equation.used & np.isfinite(variance)
    return np.where(good, np.maximum(variance, _MIN_LOG_STD**2), 1.0), np.where(good, pseudo, 0j)


def _lost_tail(equation: ObservationEquation) -> Floats:
    """Return the variance of ln(transfer function) due to ringing past the scan's end.

    It is for the one observation in ``equation``, at each frequency. It is zero where a point is
    not used, or where no finite variance is known.
    """
    variance = equation.scatter.get("tail", np.zeros((1, equation.used.size)))[0]
    return np.where(equation.used & np.isfinite(variance), variance, 0)


def _part_of_trace(
    equation: ObservationEquation, use: TraceUse, variance: Floats
) -> tuple[Floats, float]:
    """Return the noise that a trace adds to ln TF, and the trace's used length in ps.

    TF is the measured transfer function of the observation in ``equation``, and ``use`` says
    whether the trace is its sample or its reference. The noise is a standard deviation at each
    frequency, with the sign by which the trace enters ln TF. ``variance`` is the total variance of
    every observation's ln TF, as (frequencies, observations).
    """
    spectra = equation.prepared.spectra
    assert isinstance(spectra, GatedSpectra)
    with np.errstate(all="ignore"):
        fraction = np.nan_to_num(spectra.contributions[use.is_sample] / spectra.noise**2)[0]
    gate = spectra.sample if use.is_sample else spectra.reference
    return use.sign * np.sqrt(fraction * variance[:, use.observation]), float(gate.length[0, 0])
