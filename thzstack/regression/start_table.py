"""Starts for the parameters that time echoes: a table of candidate spectra, matched to each row.

Where the sample may lie anywhere, each candidate is first moved to the lag of its greatest
cross-correlation with the trace. The likeliest are then scored by the residual that one short
linear step would leave, so a strong echo between two candidates cannot hide a weak one that fits.
"""

import functools
import math
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, complex_exp, squared_magnitude
from thzstack.experiment.instrument_parameters import DELAY
from thzstack.geometry.reflection import OFFSET
from thzstack.optics.drift import drift_log
from thzstack.regression.search import Starts
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.levenberg_marquardt import gram, vectors_of
from thzstack.traces.fourier import fast_size

# From one candidate to the next, a parameter shifts the phase by this many radians, rms.
_PHASE_STEP = 1.0
# The most candidates, and the most bins in them all, which bound the table's time and memory.
_MOST_CANDIDATES, _MOST_BINS = 4000, 1 << 22
# A table that would be larger sees the pulse through a low-pass filter, and so needs fewer. The
# filter's corner falls by this factor at a time, down to this share of the pulse's rms frequency.
_LOWERING, _LOWEST_CORNER = 0.85, 0.25
_FILTER_WIDTHS = 2.2  # beyond so many times its corner, the filter passes under a hundredth
# A step of half a cell costs this share of the trace's energy: about what the slopes leave out.
_STEP_COST = 2e-3
_GAIN_CELL = 0.3
_CURVATURE_STEP = 1e-4  # of the searched range, for second differences
_SHORTLIST = 200  # the best candidates by correlation, which get the linear step
_LAGS_PER_BIN = 4  # so that the top frequency is within an eighth of a period at the best lag
_VALUES_AT_ONCE = 1 << 20  # bounds the memory of the correlations


@attrs.frozen(eq=False)
class Table:
    """The cells of ``columns`` around each of some base values."""

    blank: TraceObjective  # whose residuals are the filtered model itself
    values: Floats  # (candidates, parameters)
    bases: Integers  # of each candidate
    spectra: Complexes
    columns: Integers
    cell: Floats  # the spacing of each column, and then that of the delay and the gain
    slide: tuple[int, float] | None  # the parameter that moves the whole trace, and its ps a unit
    coarse: bool  # whether the candidates lie further apart than they should

    @classmethod
    def of(cls, objective: TraceObjective, bases: Floats, columns: Integers) -> Self:
        parameters, frequency = objective.parameters, objective.model.frame.frequency
        nothing = np.zeros((1, frequency.size))
        blank = attrs.evolve(
            objective, spectrum=nothing.astype(complex), weight=nothing + 1, whole=None
        )
        ends = np.reshape([parameters.items[x].searched for x in columns], (-1, 2))
        widths = ends[:, 1] - ends[:, 0]
        passed, counts, delay_cell, coarse = _layout(blank, bases, columns, ends)
        cells = np.indices(tuple(counts)).reshape(counts.size, counts.prod()).T
        values = np.repeat(bases[:, None], len(cells), axis=1)
        # With one cell, the stated value is a better start than the middle of the range.
        grid = ends[:, 0] + (cells + 0.5) * widths / counts
        values[..., columns] = np.where(counts > 1, grid, values[..., columns])
        values = values.reshape(-1, len(parameters))
        blank = attrs.evolve(blank, weight=np.pad(passed, (0, frequency.size - passed.size))[None])
        if slide := _slide(blank, delay_cell):
            values[:, slide[0]] += objective.model.shift / slide[1]
        spectra = _vectors(blank, values, columns[:0])[:, 0, : passed.size].copy()
        cell = np.r_[widths / counts, delay_cell, _GAIN_CELL]
        base = np.arange(len(bases)).repeat(len(cells))
        return cls(blank, values, base, spectra, columns, cell, slide, coarse)

    @property
    def _frequency(self) -> Floats:
        return self.blank.model.frame.frequency[: self.spectra.shape[1]]

    def starts(
        self, spectra: Complexes, most: int, slack: Floats, apart: float, *, one_base: bool
    ) -> Starts:
        """Up to ``most`` a row, ``apart`` cells apart. None misses by ``slack`` over the best."""
        count, rows = self._frequency.size, np.arange(len(spectra))
        spectra = spectra[:, :count] * self.blank.weight[:, :count]
        size = max(1, _VALUES_AT_ONCE // (self.spectra.size * _LAGS_PER_BIN))
        blocks = [spectra[first : first + size] for first in range(0, len(spectra), size)]
        chosen, lags = (np.concatenate(x) for x in zip(*map(self._shortlist, blocks), strict=True))
        misfits, steps = self._stepped(spectra, chosen, lags)
        values, bases = self.values[chosen], self.bases[chosen]
        values[..., self.columns] += steps[..., :-2]
        if self.slide:
            values[..., self.slide[0]] += (lags + steps[..., -2]) / self.slide[1]
        if one_base:
            misfits[bases != bases[rows, misfits.argmin(axis=1), None]] = np.inf
        worst, found = misfits.min(axis=1) + slack, []
        for attempt in range(most):
            best = misfits.argmin(axis=1)
            start, misfit = values[rows, best], misfits[rows, best]
            if not (wanted := (np.isfinite(misfit) & (misfit <= worst)) | (attempt == 0)).any():
                break
            found.append((rows[wanted], start[wanted]))
            near = np.abs(values - start[:, None])[..., self.columns] < apart * self.cell[:-2]
            misfits[near.all(axis=2) & (bases == bases[rows, best, None])] = np.inf
        return np.concatenate([x[0] for x in found]), np.concatenate([x[1] for x in found])

    @functools.cached_property
    def _correlator(self) -> tuple[Complexes, int, int, Integers]:
        """The normalised candidates, their first bin, the number of lags, and each peak's lag."""
        unit = self.spectra / (np.linalg.norm(self.spectra, axis=1, keepdims=True) + 1e-300)
        first = round(self._frequency[0] * self.blank.model.frame.length)
        size = fast_size(_LAGS_PER_BIN * (first + unit.shape[1]))
        peaks = [np.abs(np.fft.fft(x, size)).argmax() for x in unit if self.slide]
        return unit, first, size, np.array(peaks)

    def _shortlist(self, spectra: Complexes) -> tuple[Integers, Floats]:
        """For each row, the candidates that correlate best, and the lag in ps at which they do."""
        from scipy.fft import irfft

        unit, first, size, peaks = self._correlator
        scores, lags = (spectra.conj() @ unit.T).real, np.zeros((len(spectra), len(unit)))
        if self.slide:
            cross = np.zeros((*scores.shape, size // 2 + 1), np.complex64)
            scaled = spectra / (np.abs(spectra).max(axis=1, keepdims=True) + 1e-300)
            cross[..., first : first + unit.shape[1]] = scaled.conj()[:, None] * unit
            correlation = irfft(cross, size)
            best = correlation.argmax(axis=2)
            scores = np.take_along_axis(correlation, best[..., None], axis=2)[..., 0]
            # Lags repeat with the frame's length. The true one keeps the pulse within the scan.
            lags = ((best + peaks) % size - peaks) * self.blank.model.frame.length / size
        count = min(_SHORTLIST, len(unit))
        chosen = np.sort(np.argpartition(-scores, count - 1, axis=1)[:, :count], axis=1)
        return chosen, np.take_along_axis(lags, chosen, axis=1)

    def _stepped(self, spectra: Complexes, chosen: Integers, lags: Floats) -> tuple[Floats, Floats]:
        """The share of each row's energy that each of its candidates would leave, and the step."""
        needed, places = np.unique(chosen, return_inverse=True)
        places, frequency = places.reshape(chosen.shape), self._frequency
        own = _vectors(self.blank, self.values[needed], self.columns)[..., : frequency.size]
        drifts = [own[:, :1] * drift_log(frequency, 1.0), own[:, :1]]
        slopes = np.concatenate([own[:, 1:], *drifts], axis=1) * (self.cell / 2)[:, None]
        ridge = _STEP_COST * squared_magnitude(own[:, 0]).sum(axis=1) + 1e-300
        inverse = np.linalg.inv(
            gram(slopes.view(float)) + ridge[:, None, None] * np.eye(self.cell.size)
        )
        misfits, steps = np.empty(chosen.shape), np.empty((*chosen.shape, self.cell.size))
        # The lags lie on a grid, so few of them differ.
        distinct, which = np.unique(lags, return_inverse=True)
        advances = complex_exp(drift_log(frequency, -distinct[:, None]))
        for place in range(needed.size):
            at = np.nonzero(places == place)
            data = spectra[at[0]] * advances[which.reshape(lags.shape)[at]]
            left = np.ascontiguousarray(data - own[place, 0]).view(float)
            along = left @ slopes[place].view(float).T
            steps[at] = along @ inverse[place]
            misfits[at] = np.square(left).sum(axis=1) - (along * steps[at]).sum(axis=1)
        energy = squared_magnitude(spectra).sum(axis=1, keepdims=True) + 1e-300
        return misfits / energy, np.clip(steps, -2, 2) * self.cell / 2


def _vectors(blank: TraceObjective, values: Floats, columns: Integers) -> Complexes:
    found = vectors_of(blank, values, np.zeros(len(values), int), columns)
    return np.asarray(np.nan_to_num(found, posinf=0, neginf=0).view(complex))


def _slide(blank: TraceObjective, cell: float) -> tuple[int, float] | None:
    """A sample that reflects may lie anywhere; one that transmits, as far as a prior allows."""
    parameters, experiment = blank.parameters, blank.model.experiment
    found = [
        (item.std * abs(rate), -len(item.moves), place, rate)
        for place, item in ((x, parameters.items[x]) for x in parameters.fitted)
        for kind, per_unit in ((DELAY, 1.0), (OFFSET, experiment.delay_per_um))
        if (rate := per_unit * item.moves.get(experiment.address(kind), 0.0))
    ]
    if not found or (blank.model.one_way and max(found)[0] < cell / 2):
        return None
    return int(max(found)[2]), max(found)[3]


def _layout(
    blank: TraceObjective, bases: Floats, columns: Integers, ends: Floats
) -> tuple[Floats, Integers, float, bool]:
    """The filter, the candidates along each column, the cell of delay, and whether they are few.

    A parameter that rotates a spectrum's phase at some rate has |S''| / |S'| equal to that rate,
    however weak the part is.
    """
    frequency, widths = blank.model.frame.frequency, ends[:, 1] - ends[:, 0]
    trials = np.tile(bases[0], (3, columns.size + 1, 1))
    middle = ends.mean(axis=1) + np.outer([-1, 0, 1], _CURVATURE_STEP * widths)
    trials[:, np.arange(columns.size), columns] = middle
    low, own, high = _vectors(blank, trials.reshape(-1, bases.shape[1]), columns[:0]).reshape(
        3, -1, frequency.size
    )
    slope, curvature = squared_magnitude((high - low) / 2), squared_magnitude(high + low - 2 * own)
    power = squared_magnitude(own[-1]) + 1e-300
    rms, corner = math.sqrt(np.average(frequency**2, weights=power)), frequency[-1]
    most = max(1, min(_MOST_CANDIDATES, _MOST_BINS // blank.model.frame.count) // len(bases))
    while True:
        passed = np.exp(-np.square(frequency / corner))
        unseen = 1e-20 * power @ passed**2  # rounding, for a parameter that does nothing
        radians = np.sqrt(curvature[:-1] @ passed**2 / (slope[:-1] @ passed**2 + unseen))
        counts = np.maximum(np.ceil(radians / _CURVATURE_STEP / _PHASE_STEP), 1)
        if counts.prod() <= most or corner < _LOWEST_CORNER * rms:
            break
        corner *= _LOWERING
    coarse = bool(counts.prod() > most)
    while counts.prod() > most:
        counts[counts.argmax()] = np.floor(_LOWERING * counts.max())
    rms = math.sqrt(np.average(frequency**2, weights=power * passed**2))
    kept = max(int(frequency.searchsorted(_FILTER_WIDTHS * corner)), 2)
    return passed[:kept], counts.astype(np.int64), _PHASE_STEP / (2 * np.pi * rms), coarse
