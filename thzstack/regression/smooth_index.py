"""The objective of one measurement whose unknown is smooth: a polynomial ñ(f), too stiff to ripple.

    r(θ) = min over ñ of  w(f) ln(TF_mod(ñ(f), θ) / TF_exp)

A wrong thickness misplaces the layer's echo, and only an index that ripples can make up for that.
The polynomial is eliminated by variable projection, in complex steps since the model is analytic.
"""

import functools
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude, wrapped
from thzstack.echoes.forward import Distortion, build_model
from thzstack.echoes.models import AllEchoes, ComposedEchoes
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import drift_factor_log
from thzstack.experiment.experiment import Experiment
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.problem import Problem, transfer_function
from thzstack.sample.layer import Layer
from thzstack.solvers.levenberg_marquardt import gram
from thzstack.solvers.objective import COARSE_STEP, OwnJacobian, nudged

# Ends a fit of the polynomial that does not settle.
_MOST_STEPS = 12
# Bounds its degree, however many cycles the echo has.
_MOST_DEGREE = 30
# Each degree needs this many frequencies, or the polynomial would follow the noise.
_POINTS_PER_DEGREE = 4
# Of the normal equations, so that a stretch with no weight leaves them regular.
_RIDGE = 1e-14
# The shares of a Gauss-Newton step that are tried in turn, until one lowers the cost.
_STEP_SHARES = (1, 0.3, 0.1)
# The steps end once the cost falls by less than this share.
_LEAST_PROGRESS = 1e-3
# The change of index over which the first arrival's derivative is taken.
_INDEX_NUDGE = 1e-3
# The local misfit is averaged over a half-width of at least this many periods of the ripple, and
# of so many resolved frequencies.
_LOCAL_PERIODS, _LOCAL_RESOLUTIONS = 0.5, 3
# How many times the weights and the smooth index are found from each other.
_WEIGHT_PASSES = 3
# The residual's level is averaged over this many resolved delays either side of the echo's.
_NEARBY_DELAYS = 3


@attrs.frozen(eq=False)
class Smooth:
    """The best smooth index at some values, and the weighted ln(TF_mod / TF_exp) it leaves."""

    values: Floats
    index: Complexes
    residual: Complexes

    @property
    def cost(self) -> float:
        return float(np.fmin(squared_magnitude(self.residual).sum(), np.inf))


@attrs.frozen(eq=False)
class SmoothIndex(OwnJacobian):
    """``used`` marks the frequencies that count, and ``echo`` is the layer's round trip in ps."""

    experiment: Experiment
    prepared: PreparedScan
    base: Problem  # the inversion's, on the branch that was asked for
    used: Flags
    echo: float
    weight: Floats
    near: Smooth  # from which each trial's polynomial starts
    stacks: dict[bytes, StackPair]  # by the values, for all objectives of one search
    extra_degree: int = 0
    _problems: dict[bytes, Problem] = attrs.field(factory=dict)

    @property
    def frequency(self) -> Floats:
        return self.prepared.frequency[self.used]

    @property
    def noise(self) -> Floats:
        return self.prepared.problem.noise[0, self.used]

    @property
    def cycles(self) -> float:
        """The number of periods of the echo's ripple across the band."""
        return self.echo * float(np.ptp(self.frequency))

    @property
    def count(self) -> float:
        return 2 * max(self.used.sum() / self.prepared.oversampling - self._basis.shape[1], 1)

    @functools.cached_property
    def _basis(self) -> Floats:
        # To follow the ripple would take a degree of π times its cycles.
        most = min(_MOST_DEGREE, self.frequency.size // _POINTS_PER_DEGREE)
        degree = min(round(1 + self.cycles), most) + self.extra_degree
        place = np.interp(self.frequency, self.frequency[[0, -1]], [-1, 1])
        return np.asarray(np.polynomial.legendre.legvander(place, degree), float)

    def problem(self, values: Floats, silent: str | None = None) -> Problem:
        """The same spectra, modelled anew. The layers called ``silent`` send back no echo."""
        if (key := values.tobytes() + str(silent).encode()) in self._problems:
            return self._problems[key]
        model, changes = self.prepared.model, self.parameters.changes(values[None])
        changes = {target: x[0].item() for target, x in changes.items()}
        if (stacks := self.stacks.get(values.tobytes())) is None:
            stacks = self.experiment.stacks_at(changes, model.stacks.band)
            self.stacks[values.tobytes()] = stacks
        window, echoes = model.window, model.echoes
        if stacks.delay_gives_group_index and model.stacks.delay_gives_group_index:
            # The pulse's delay was measured, so the unknown's group index changes to keep it.
            arrival = model.stacks.path.arrival(window.group_index)
            window = attrs.evolve(window, group_index=stacks.path.group_index(arrival))
        if silent is not None:
            sample, reference = (_silenced(stack, silent) for stack in stacks.both)
            stacks = attrs.evolve(stacks, sample=sample, reference=reference)
            echoes = AllEchoes() if isinstance(echoes, ComposedEchoes) else echoes
        drift = model.distortion.drift + drift_factor_log(self.prepared.frequency, changes)
        distortion = Distortion(drift, offset=model.distortion.offset)
        transfer = build_model(stacks, echoes, window, model.spectra, distortion).transfer
        self._problems[key] = attrs.evolve(self.base, equation=transfer).select(0).select(self.used)
        return self._problems[key]

    def smoothed(self, values: Complexes, weight: Floats | Complexes) -> Complexes:
        weighted = self._basis.T * np.abs(weight) ** 2
        matrix = weighted @ self._basis
        matrix += (_RIDGE * matrix.trace() + 1e-300) * np.eye(len(matrix))
        return np.asarray(self._basis @ np.linalg.solve(matrix, weighted @ values))

    def at(self, values: Floats, start: Complexes, silent: str | None = None) -> Smooth:
        """Gauss-Newton steps from a smooth ``start``."""
        problem = self.problem(values, silent)
        with np.errstate(all="ignore"):
            best = Smooth(values, start, self.weight * problem.branch_residual(start))
            for _ in range(_MOST_STEPS):
                slope = self.weight * problem.slope(best.index, best.residual / self.weight)
                if not np.isfinite(step := best.residual / slope).all():
                    break
                step, before = self.smoothed(step, slope), best.cost
                for index in (best.index - share * step for share in _STEP_SHARES):
                    trial = Smooth(values, index, self.weight * problem.branch_residual(index))
                    if trial.cost < before:
                        best = trial
                        break
                if not best.cost < (1 - _LEAST_PROGRESS) * before:
                    break
        return best

    def beside(self, fit: Smooth, values: Floats) -> Smooth:
        """The fit at other values, begun at the index that keeps the pulse where it was."""
        old, new = (transfer_function(self.problem(x)) for x in (fit.values, values))
        if not new.crossings:
            return self.at(values, fit.index)
        with np.errstate(all="ignore"):
            arrival, further = (new.parts(fit.index + x)[0] for x in (0, _INDEX_NUDGE))
            shift = _INDEX_NUDGE * (old.parts(fit.index)[0] - arrival) / (further - arrival)
        return self.at(values, fit.index + self.smoothed(np.nan_to_num(shift), self.weight))

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        found = []
        for own in values:
            fit = self.beside(self.near, own.copy())
            trials, steps = nudged(self.parameters, own[None], columns, COARSE_STEP)
            logs = np.array([self.problem(x).branch_residual(fit.index) for x in trials[:, 0]])
            slopes = (logs[1:] - logs[0]).real + 1j * wrapped((logs[1:] - logs[0]).imag)
            vectors = np.nan_to_num(self.weight * np.vstack([logs[:1], slopes / steps.T]))
            slope = np.nan_to_num(self.weight * self.problem(own).slope(fit.index))
            span = np.linalg.qr(self._basis * slope[:, None])[0]
            found.append((vectors - vectors @ span.conj() @ span.T).view(float))
        return np.asarray(np.array(found) * np.sqrt(2 / self.prepared.oversampling))

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """The residual at delays around the echo's, where that exceeds the noise."""
        pattern = np.ascontiguousarray(influence[0, self.parameters.fitted[0]]).view(complex)
        level = self.level_near(self.beside(self.near, values[0]), pattern)
        return max(np.nan_to_num(level / self.prepared.oversampling) - 1, 0) * gram(influence)

    def level_near(self, fit: Smooth, pattern: Complexes) -> float:
        """The residual's mean square along ``pattern``, and at the delays around its own."""
        if not 0 < (power := squared_magnitude(pattern)).sum() < np.inf:
            return 0.0
        width = float(np.sqrt(12 * np.cov(self.frequency, aweights=power, ddof=0)))
        width = max(width, self.prepared.pair.resolution)
        delays = np.arange(-_NEARBY_DELAYS, _NEARBY_DELAYS + 1) / width
        shifted = pattern * np.exp(2j * np.pi * np.outer(delays, self.frequency))
        return float(squared_magnitude(shifted.conj() @ fit.residual).mean() / power.sum())

    def reweighted(self, fit: Smooth, fair_to: str | None = None) -> "SmoothIndex":
        """Weighted by the misfit nearby where that exceeds the noise, as it does around a line.

        The fit's own misfit would stress the frequencies at which its echo happens to be in phase,
        and so favour it. Weights that are fair to a layer rest on the sizes of its measured and
        modelled echoes.
        """
        own, least = self, np.ones(1)
        if fair_to is not None:
            whole, without = (self.problem(fit.values, x).model(fit.index) for x in (None, fair_to))
            with np.errstate(all="ignore"):
                least = self._nearby(np.log(whole / without))
        for _ in range(_WEIGHT_PASSES):
            residual = own.at(fit.values, fit.index, fair_to).residual / own.weight
            excess = np.maximum(self._nearby(residual), least)
            own = attrs.evolve(own, weight=1 / (self.noise * np.sqrt(excess)))
        return attrs.evolve(own, near=own.at(fit.values, fit.index))

    def _nearby(self, residual: Complexes | Floats) -> Floats:
        """Its mean square around each frequency, over the noise's; at least 1."""
        # Over less than a period, the mean would follow the ripple itself.
        width = max(_LOCAL_PERIODS / self.echo, _LOCAL_RESOLUTIONS * self.prepared.pair.resolution)
        step, places = self.prepared.settings.step or width, np.flatnonzero(self.used)
        half = min(int(2 * width / step), places[-1]) + 1
        rows = np.zeros((2, self.used.size))
        rows[0, places] = np.nan_to_num(np.abs(residual / self.noise) ** 2, posinf=0)
        rows[1, places] = 1
        total, cover = (np.convolve(row, np.hanning(2 * half + 1))[half + places] for row in rows)
        return np.asarray(np.maximum(total / cover, 1))


def _silenced(stack: Any, name: str) -> Any:
    parts = [
        attrs.evolve(x, echoes=False) if isinstance(x, Layer) and x.name == name else x
        for x in stack.layers
    ]
    return attrs.evolve(stack, layers=parts)
