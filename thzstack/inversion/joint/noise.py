"""The noise of all observations together. Those that share a trace share its noise."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.experiment.observation import Observation
from thzstack.inversion.assessment import noise_variance
from thzstack.inversion.joint.link import Link
from thzstack.uncertainty.catalogue import Use, shared_traces

# Two uses of one trace differ in their gates, so at most this share of its noise is common. It
# also keeps a measurement that is listed twice from making the covariance singular.
_MOST_SHARED = 0.98
# In ln TF. A simulated trace may have no noise at all, but no model is exact beyond rounding.
_LEAST_STD = 1e-9


@attrs.frozen(eq=False)
class JointNoise:
    """The noise of ln TF_exp. Arrays start with (frequencies, observations)."""

    covariance: Floats
    square: Complexes  # the mean of its square, which is not zero where it is not circular
    oversampling: float  # how many neighbouring frequencies share one independent value

    @classmethod
    def of(cls, links: Sequence[Link], observations: Sequence[Observation]) -> "JointNoise":
        variance, square = (np.transpose(x) for x in zip(*map(_moments, links), strict=True))
        covariance = variance[..., None] * np.eye(len(links))
        for uses in shared_traces(observations):
            parts = {use: _part(links[use.observation], use, variance) for use in uses}
            for first, second in itertools.permutations(uses, 2):
                (own, length), (other, other_length) = parts[first], parts[second]
                overlap = np.sqrt(min(length, other_length) / max(length, other_length))
                if first.observation != second.observation:
                    common = _MOST_SHARED * overlap * own * other
                    covariance[:, first.observation, second.observation] += common
        return cls(covariance, square, max(link.prepared.oversampling for link in links))

    @property
    def variance(self) -> Floats:
        return np.diagonal(self.covariance, axis1=1, axis2=2)

    def whitening(self, used: Flags) -> Floats:
        """W = L⁻¹, where L Lᵀ is the covariance of the used points, so that W r is white."""
        both = used[:, :, None] & used[:, None, :]
        covariance = np.where(both, self.covariance, np.eye(used.shape[1]))
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)) * both)


def _moments(link: Link) -> tuple[Floats, Complexes]:
    # With these slopes, the excess of the real part is the mean square's real and imaginary part.
    slopes = np.array([[1], [np.sqrt(1j)]])
    with np.errstate(all="ignore"):
        variance, excess = noise_variance(link.prepared, link.single.estimate[None], slopes)
    excess = np.broadcast_to(excess, variance.shape)
    good = link.used & np.isfinite(variance[0])
    return (
        np.where(good, np.maximum(variance[0], _LEAST_STD**2), 1.0),
        np.where(good, np.nan_to_num(excess[0] + 1j * excess[1]), 0),
    )


def _part(link: Link, use: Use, variance: Floats) -> tuple[Floats, float]:
    """The signed standard deviation that one trace gives, and the ps of it that are used."""
    spectra = link.prepared.spectra
    with np.errstate(all="ignore"):
        share = np.nan_to_num(spectra.contributions[use.is_sample] / spectra.noise**2)[0]
    gate = spectra.sample if use.is_sample else spectra.reference
    return use.sign * np.sqrt(share * variance[:, use.observation]), float(gate.length[0, 0])
