"""The errors of the roots and of the fitted values, by their sources, and how they go together.

The numbers at each frequency are the real and imaginary part of each root, and then the values.
"""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.inversion.joint.seeds import State
from thzstack.inversion.joint.uncertainties import held_changes
from thzstack.regression.agreement import Agreement
from thzstack.regression.joint_trial import JointTrial
from thzstack.solvers.levenberg_marquardt import Minima
from thzstack.solvers.parameters import NOISE, Source
from thzstack.uncertainty.estimate import MISFIT, Budget, Estimate, estimate_at, left_by

# χ² is averaged over this many independent frequencies before its excess is believed, and the
# excess must pass so many standard deviations of that mean.
_NEIGHBOURS, _CHANCE = 5, 3.0
_LITTLE_LEFT = 0.1  # of a value's prior; with less, the data have fixed it


@attrs.frozen(eq=False)
class RootErrors:
    parts: Budget  # each (frequencies, numbers, numbers)
    unfixed: Flags  # the values whose error comes more of what was stated than of the data
    estimate: Estimate

    @property
    def total(self) -> Floats:
        return np.asarray(sum(self.parts.values()))

    def std(self, source: str | None = None, *, stated: bool | None = None) -> Floats:
        """(frequencies, numbers), from the parts of that kind; by default from all."""
        own = [x for x in self.parts if source in (None, x.name) and stated in (None, x.stated)]
        total = sum((self.parts[x] for x in own), np.zeros_like(next(iter(self.parts.values()))))
        return np.sqrt(np.abs(np.diagonal(total, axis1=1, axis2=2)))

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(source.name for source in self.parts))


def errors_of(
    found: JointTrial, verdict: Agreement, reported: Floats, excused: Flags
) -> RootErrors:
    """``reported`` (values, parameters) turns the parameters into the values that the user sees."""
    wider, changes = held_changes(found, excused)
    state, parameters, columns = found.state, wider.parameters, np.arange(wider.values.size)
    vectors = wider.projection.vectors(state, wider.values, columns, changes)[None]
    rows, values = np.zeros(1, int), wider.values[None]
    others = [x.with_parameters(parameters).linearised(values, rows, columns) for x in found.others]
    vectors = np.concatenate([*others, vectors], axis=2)
    best = Minima(rows, values, np.zeros(1), np.zeros(1), np.array([found.settled]))
    estimate = estimate_at(wider.objective, best, vectors)

    # The roots follow each parameter, and have their own noise besides.
    reported = np.pad(reported, ((0, 0), (0, columns.size - reported.shape[1])))
    follows = _numbers(-state.sensitivity @ changes, reported)
    parts = {key: follows @ own[0] @ follows.swapaxes(1, 2) for key, own in estimate.budget.items()}
    noise = np.pad(_noise(state), ((0, 0), (0, len(reported)), (0, len(reported))))
    beyond = _excess(verdict)[:, None, None] * noise + parts.pop(MISFIT)
    if verdict.disagree:
        better = verdict.mended[0] if verdict.mended else verdict.fit
        free = found.parameters.fitted
        moved = reported[:, free] @ (better.values[free] - found.values[free])
        shift = _numbers((better.state.roots - state.roots)[..., None], moved[:, None])
        beyond = beyond + shift @ shift.swapaxes(1, 2)
    parts |= {NOISE: parts[NOISE] + noise, Source("misfit", False): beyond}

    fitted, std = parameters.fitted, parameters.column("std")[parameters.fitted]
    covariance = left_by(parameters, values, vectors, estimate.inflation, fitted)[2][0]
    own = reported[:, fitted]
    before = np.square(own * np.minimum(std, 1e30)).sum(axis=1)
    left = np.square(own @ covariance / std).sum(axis=1)
    unfixed = left > np.maximum(np.diag(own @ covariance @ own.T) - left, _LITTLE_LEFT**2 * before)
    return RootErrors({key: x for key, x in parts.items() if x.any()}, unfixed, estimate)


def _numbers(roots: Complexes, values: Floats) -> Floats:
    """Columns of changes to the roots and to the values, as changes to the numbers."""
    parts = np.stack([roots.real, roots.imag], axis=2)
    parts = parts.reshape(len(roots), 2 * roots.shape[1], roots.shape[2])
    return np.concatenate([parts, np.broadcast_to(values, (len(roots), *values.shape))], axis=1)


def _noise(state: State) -> Floats:
    """The covariance of the roots' parts, from that of the roots and from their mean square."""
    own, gain = state.linear.covariance, state.sensitivity
    square = (gain * state.noise.square[:, None]) @ gain.swapaxes(1, 2)
    # Where shared noise cancels, so does its square.
    std = state.linear.std
    limit = std[:, :, None] * std[:, None, :]
    square = square / np.maximum(np.abs(square) / limit, 1).max(axis=(1, 2), keepdims=True)
    blocks = [
        [(own + square).real, (square - own).imag],
        [(own + square).imag, (own - square).real],
    ]
    size = 2 * own.shape[1]
    return np.asarray(np.transpose(blocks, (2, 3, 0, 4, 1)).reshape(-1, size, size) / 2)


def _excess(verdict: Agreement) -> Floats:
    """The excess of the reduced χ² around each frequency over its value for noise alone."""
    state = verdict.fit.state
    shared = state.noise.oversampling
    places = np.arange(state.spare.size)
    half = round(_NEIGHBOURS * shared / 2)
    starts, stops = np.maximum(places - half, 0), np.minimum(places + half + 1, places.size)
    chi2_sums = np.r_[0, np.cumsum(np.nan_to_num(verdict.chi_square) * state.spare)]
    spare_sums = np.r_[0, np.cumsum(state.spare)]
    spare = np.maximum(spare_sums[stops] - spare_sums[starts], 1)
    mean = (chi2_sums[stops] - chi2_sums[starts]) / spare
    return np.where(mean > 1 + _CHANCE * np.sqrt(shared / spare), mean - 1, 0)
