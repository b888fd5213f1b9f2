"""Starts for the parameters that time echoes: a table of candidate spectra, matched to each row.

Where the sample may lie anywhere, each candidate is first moved to the lag of its greatest
cross-correlation with the trace. The likeliest are then scored by the residual that one short
Gauss-Newton step would leave, so a strong echo between two candidates cannot hide a weak one that
fits.
"""

import functools
import math
from typing import NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, complex_exp, squared_magnitude
from thzstack.experiment.instrument_parameters import DELAY
from thzstack.geometry.reflection import OFFSET
from thzstack.optics.drift import drift_log
from thzstack.regression.search import Starts
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.objective import gram, residual_and_jacobian
from thzstack.traces.fourier import fast_size

_PHASE_STEP = 1.0  # radians, rms, by which a parameter shifts the phase between two candidates
_MAX_CANDIDATES = 4000  # bounds the table's time
_MAX_BINS = 1 << 22  # in all candidates together; bounds the table's memory
# A table that would be larger sees the pulse through a low-pass filter, and so needs fewer.
_LOWERING = 0.85  # the factor by which the filter's corner falls at a time
# Of the pulse's rms frequency. A lower corner would leave too little of the pulse to fit.
_LOWEST_CORNER = 0.25
_FILTER_WIDTHS = 2.2  # beyond so many times its corner, the filter passes under a hundredth
# A step of half a cell costs this fraction of the trace's energy: about what the slopes leave out.
_STEP_COST = 2e-3
_GAIN_CELL = 0.3  # the spacing that the gain would have, which scales its step
_CURVATURE_STEP = 1e-4  # of the searched range, for second differences
_SHORTLIST = 200  # the best candidates by correlation, which get the Gauss-Newton step
_LAGS_PER_BIN = 4  # so that the top frequency is within an eighth of a period at the best lag
_VALUES_AT_ONCE = 1 << 20  # bounds the memory of the correlations


class DelayParameter(NamedTuple):
    """The parameter that moves the whole trace in time: a delay, or a reflection's offset."""

    column: int
    ps_per_unit: float


class _Layout(NamedTuple):
    """How finely a table is laid, and through which filter it sees the pulse."""

    low_pass: Floats  # the filter, on the compared bins as far as it passes anything
    counts: Integers  # of candidates along each searched parameter
    delay_cell: float  # the ps that shift the filtered pulse's phase by _PHASE_STEP
    is_coarse: bool  # whether the counts are lower than they should be


@attrs.frozen(eq=False)
class StartTable:
    """Modelled spectra on a grid of the searched parameters, around each of some base values."""

    model_only: TraceObjective  # without data, so that its residuals are the filtered model
    values: Floats  # (candidates, parameters)
    bases: Integers  # for each candidate, the number of the base values that it lies around
    spectra: Complexes  # (candidates, bins), filtered
    columns: Integers  # the indices of the searched parameters
    cell: Floats  # the spacing of each searched parameter, and then of the delay and the gain
    delay: DelayParameter | None  # None if the trace's position in time needs no search
    coarse: bool  # whether the candidates lie further apart than they should

    @classmethod
    def of(cls, objective: TraceObjective, bases: Floats, columns: Integers) -> Self:
        """Return a table of modelled spectra, in which to look up a fit's starting values.

        The spectra come from the model of ``objective``, on a grid that spans the search ranges of
        the parameters with the indices ``columns``. ``bases``, as (sets, parameters), gives the
        values of the other parameters, and each set gets a grid of its own.
        """
        parameters, bins = objective.parameters, objective.model.frame.frequency.size
        rough = attrs.evolve(objective.model.forward, ignores_oblique_beam=True)
        model_only = attrs.evolve(
            objective,
            model=attrs.evolve(objective.model, forward=rough),
            spectrum=np.zeros((1, bins), complex),
            weight=np.ones((1, bins)),
            uncut_spectrum=None,
        )
        ranges = np.reshape([parameters.items[column].searched for column in columns], (-1, 2))
        low_pass, counts, delay_cell, is_coarse = _layout(model_only, bases, columns, ranges)
        values = _grid_values(bases, columns, ranges, counts)
        weight = np.pad(low_pass, (0, bins - low_pass.size))[None]
        model_only = attrs.evolve(model_only, weight=weight)
        delay = delay_parameter(model_only, delay_cell)
        if delay:
            values[:, delay.column] += objective.model.search_delay / delay.ps_per_unit
        spectra = _spectra_and_slopes(model_only, values, columns[:0])[:, 0, : low_pass.size].copy()
        cell = np.r_[(ranges[:, 1] - ranges[:, 0]) / counts, delay_cell, _GAIN_CELL]
        base_numbers = np.arange(len(bases)).repeat(counts.prod())
        return cls(model_only, values, base_numbers, spectra, columns, cell, delay, is_coarse)

    @property
    def searches(self) -> Flags:
        """Marks the parameters for which this table searches for a starting value.

        Those are the parameters that its grid spans, and any that sets the pulse's delay.
        """
        columns = [*self.columns, self.delay.column] if self.delay else self.columns
        return np.isin(np.arange(self.values.shape[1]), columns)

    def starts(
        self, spectra: Complexes, max_count: int, slack: Floats, apart: float, *, one_base: bool
    ) -> Starts:
        """Return the starting values whose modelled spectra best match each measured one.

        The results are the index in ``spectra`` that each set of starting values belongs to, and
        those sets. A spectrum gets up to ``max_count`` sets, at least ``apart`` grid cells from
        each other. No set's squared residual, as a fraction of the spectrum's energy, exceeds the
        best set's by more than ``slack``.

        The table may hold several grids, which differ in the parameters that are not searched. With
        ``one_base``, all of a spectrum's sets come from the same grid as its best one.
        """
        rows = np.arange(len(spectra))
        values, bases, misfits = self._scored_candidates(spectra)
        if one_base:
            best_base = bases[rows, misfits.argmin(axis=1), None]
            misfits[bases != best_base] = np.inf
        worst_allowed = misfits.min(axis=1) + slack
        start_rows, start_values = [], []
        for attempt in range(max_count):
            best = misfits.argmin(axis=1)
            start, misfit = values[rows, best], misfits[rows, best]
            wanted = (np.isfinite(misfit) & (misfit <= worst_allowed)) | (attempt == 0)
            if not wanted.any():
                break
            start_rows.append(rows[wanted])
            start_values.append(start[wanted])
            distance = np.abs(values - start[:, None])[..., self.columns]
            is_near = (distance < apart * self.cell[:-2]).all(axis=2)
            misfits[is_near & (bases == bases[rows, best, None])] = np.inf
        return np.concatenate(start_rows), np.concatenate(start_values)

    def spread_starts(self, spectra: Complexes, max_count: int) -> Starts:
        """Return each spectrum's best starting values in each region of the search grid.

        Every parameter's search range is divided into equal parts, to give up to ``max_count``
        regions. The results are the index in the measured ``spectra`` that each set of starting
        values belongs to, and those sets.
        """
        values, _, misfits = self._scored_candidates(spectra, len(self.values))
        parts = int(max_count ** (1 / self.columns.size)) if self.columns.size else 1
        searched = self.values[:, self.columns]
        fractions = (searched - searched.min(axis=0)) / (np.ptp(searched, axis=0) + self.cell[:-2])
        regions = (fractions * parts).astype(int) @ parts ** np.arange(self.columns.size)
        rows, labels = np.arange(len(spectra)), np.unique(regions)
        best = [np.where(regions == label, misfits, np.inf).argmin(axis=1) for label in labels]
        return np.tile(rows, labels.size), np.concatenate([values[rows, one] for one in best])

    def _scored_candidates(
        self, spectra: Complexes, count: int = _SHORTLIST
    ) -> tuple[Floats, Integers, Floats]:
        """Return starting values from the table entries that best match each spectrum.

        Up to ``count`` entries are taken for each of the measured ``spectra``, in the table's
        order, and each is improved by one Gauss-Newton step. The results are the parameter values
        after that step, the number of the grid that each entry came from, and the misfits. All have
        (spectra, entries) as their first axes.
        """
        bins = self._frequency.size
        filtered = spectra[:, :bins] * self.model_only.weight[:, :bins]
        size = max(1, _VALUES_AT_ONCE // (self.spectra.size * _LAGS_PER_BIN))
        blocks = [
            self._shortlist(filtered[row : row + size], count)
            for row in range(0, len(spectra), size)
        ]
        chosen, lags = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        misfits, steps = self._misfits_after_step(filtered, chosen, lags)
        values = self.values[chosen]
        values[..., self.columns] += steps[..., :-2]
        if self.delay:
            values[..., self.delay.column] += (lags + steps[..., -2]) / self.delay.ps_per_unit
        return values, self.bases[chosen], misfits

    @property
    def _frequency(self) -> Floats:
        """The frequencies in THz that the table's low-pass filter lets through."""
        return self.model_only.model.frame.frequency[: self.spectra.shape[1]]

    @functools.cached_property
    def _correlator(self) -> tuple[Complexes, int, int, Integers]:
        """The data needed to cross-correlate modelled spectra with measured ones by FFT.

        They are the table's modelled spectra scaled to unit norm, the number of their first
        frequency bin, the FFT's length, and the time index at which each modelled pulse peaks. The
        last array is empty if no delay is searched for.
        """
        normalised = self.spectra / (np.linalg.norm(self.spectra, axis=1, keepdims=True) + 1e-300)
        first_bin = round(self._frequency[0] * self.model_only.model.frame.length)
        lag_count = fast_size(_LAGS_PER_BIN * (first_bin + normalised.shape[1]))
        peaks = []
        if self.delay:
            peaks = [np.abs(np.fft.fft(spectrum, lag_count)).argmax() for spectrum in normalised]
        return normalised, first_bin, lag_count, np.array(peaks)

    def _shortlist(self, spectra: Complexes, count: int) -> tuple[Integers, Floats]:
        """Return the ``count`` table entries that correlate best with each spectrum.

        The results are the entries' indices in the table, and the delay in ps at which each
        correlates best with the measured spectrum. Both are (spectra, entries). The delays are zero
        unless the table searches for a delay.
        """
        from scipy.fft import irfft

        candidates, first_bin, lag_count, peaks = self._correlator
        scores = (spectra.conj() @ candidates.T).real
        lags = np.zeros(scores.shape)
        if self.delay:
            cross = np.zeros((*scores.shape, lag_count // 2 + 1), np.complex64)
            scaled = spectra / (np.abs(spectra).max(axis=1, keepdims=True) + 1e-300)
            bins = slice(first_bin, first_bin + candidates.shape[1])
            cross[..., bins] = scaled.conj()[:, None] * candidates
            correlation = irfft(cross, lag_count)
            best = correlation.argmax(axis=2)
            scores = np.take_along_axis(correlation, best[..., None], axis=2)[..., 0]
            # Lags repeat with the frame's length. The true one keeps the pulse within the scan.
            lag_points = (best + peaks) % lag_count - peaks
            lags = lag_points * self.model_only.model.frame.length / lag_count
        count = min(count, len(candidates))
        chosen = np.sort(np.argpartition(-scores, count - 1, axis=1)[:, :count], axis=1)
        return chosen, np.take_along_axis(lags, chosen, axis=1)

    def _misfits_after_step(
        self, spectra: Complexes, chosen: Integers, lags: Floats
    ) -> tuple[Floats, Floats]:
        """Return each candidate's misfit after a damped Gauss-Newton step, and that step.

        A candidate is an entry in a table of modelled spectra on a grid of parameter values.
        ``chosen`` has the candidates' indices in that table, and ``lags`` the delays in ps of the
        measured ``spectra`` behind them, both as (spectra, candidates).

        A misfit is a fraction of the measured spectrum's energy. A step changes the grid's
        parameters, the delay and the gain, each by at most one grid cell.
        """
        frequency = self._frequency
        needed, which_candidate = np.unique(chosen, return_inverse=True)
        which_candidate = which_candidate.reshape(chosen.shape)
        vectors = _spectra_and_slopes(self.model_only, self.values[needed], self.columns)
        modelled, by_columns = vectors[:, :1, : frequency.size], vectors[:, 1:, : frequency.size]
        by_delay, by_gain = modelled * drift_log(frequency, 1.0), modelled
        # Steps are counted in half cells.
        slopes = np.concatenate([by_columns, by_delay, by_gain], axis=1) * (self.cell / 2)[:, None]
        damping = _STEP_COST * squared_magnitude(modelled[:, 0]).sum(axis=1) + 1e-300
        curvature = gram(slopes.view(float)) + damping[:, None, None] * np.eye(self.cell.size)
        inverse = np.linalg.inv(curvature)
        # The lags lie on a grid, so few of them differ.
        distinct_lags, which_lag = np.unique(lags, return_inverse=True)
        which_lag = which_lag.reshape(lags.shape)
        advances = complex_exp(drift_log(frequency, -distinct_lags[:, None]))
        misfits, steps = np.empty(chosen.shape), np.empty((*chosen.shape, self.cell.size))
        for candidate in range(needed.size):
            uses = np.nonzero(which_candidate == candidate)
            data = spectra[uses[0]] * advances[which_lag[uses]]
            residual = np.ascontiguousarray(data - modelled[candidate, 0]).view(float)
            gradient = residual @ slopes[candidate].view(float).T
            steps[uses] = gradient @ inverse[candidate]
            misfits[uses] = np.square(residual).sum(axis=1) - (gradient * steps[uses]).sum(axis=1)
        energy = squared_magnitude(spectra).sum(axis=1, keepdims=True) + 1e-300
        return misfits / energy, np.clip(steps, -2, 2) * self.cell / 2


def _spectra_and_slopes(model_only: TraceObjective, values: Floats, columns: Integers) -> Complexes:
    """Return the modelled spectrum and its derivatives for each set of ``values``.

    ``model_only`` is an objective whose data are zero, so that its residual is the model. The
    derivatives are by the parameters with the indices ``columns``. The result is (sets, 1 +
    columns, frequencies), and is zero where the model is not finite.
    """
    vectors = residual_and_jacobian(model_only, values, np.zeros(len(values), int), columns)
    return np.asarray(np.nan_to_num(vectors, posinf=0, neginf=0).view(complex))


def _grid_values(bases: Floats, columns: Integers, ranges: Floats, counts: Integers) -> Floats:
    """Return the parameter values at each grid cell's middle, as (points, parameters).

    ``bases`` holds sets of values, as (sets, parameters), and each set gets a whole grid.
    ``columns`` indexes the parameters that the grid varies. Their ``ranges``, as (columns, 2), are
    divided into ``counts`` cells. A parameter that is not varied, or has just one cell, keeps its
    value from ``bases``.
    """
    cells = np.indices(tuple(counts)).reshape(counts.size, counts.prod()).T
    middles = ranges[:, 0] + (cells + 0.5) * (ranges[:, 1] - ranges[:, 0]) / counts
    values = np.repeat(bases[:, None], len(cells), axis=1)
    # With one cell, the stated value is a better start than the middle of the range.
    values[..., columns] = np.where(counts > 1, middles, values[..., columns])
    return values.reshape(-1, bases.shape[1])


def delay_parameter(objective: TraceObjective, delay_cell: float) -> DelayParameter | None:
    """Return the fitted parameter to vary in a search for the pulse's arrival time.

    It is the delay or mirror offset whose prior is widest in ps, but a reflecting sample may lie
    anywhere, so an offset goes before any delay that has a prior. The result is None if neither is
    fitted. In transmission it is also None if the prior is narrower than half of ``delay_cell``,
    the search grid's step in ps.
    """
    parameters, experiment = objective.parameters, objective.model.experiment
    candidates = []
    for column in parameters.fitted:
        item = parameters.items[column]
        for quantity, ps_per_change in ((DELAY, 1.0), (OFFSET, experiment.delay_per_um)):
            ps_per_unit = ps_per_change * item.moves.get(experiment.address(quantity), 0.0)
            if ps_per_unit:
                # Of equally wide priors, take the one that the fewest measurements share.
                may_be_large = quantity == OFFSET or item.std == math.inf
                rank = may_be_large, item.std * abs(ps_per_unit), -len(item.moves)
                candidates.append((rank, DelayParameter(int(column), ps_per_unit)))
    if not candidates:
        return None
    (_, std_in_ps, _), widest = max(candidates)
    return None if objective.model.one_way and std_in_ps < delay_cell / 2 else widest


def _layout(
    model_only: TraceObjective, bases: Floats, columns: Integers, ranges: Floats
) -> _Layout:
    """Choose the size of a grid of starting values, and a low-pass filter for it.

    The grid spans the parameters with the indices ``columns`` over their ``ranges``, (columns, 2).
    It is repeated for each set of the other parameters' values in ``bases``. ``model_only``
    computes the modelled spectra.

    The result holds the filter, the number of points for each parameter, the grid's step for a
    delay in ps, and whether a limit on its size made the grid too coarse.

    The filter keeps the grid small, since the phase changes more slowly at low frequencies. The
    rate at which a parameter rotates the phase of a part S of the spectrum is taken as |S''| /
    |S'|, which holds however weak the part is.
    """
    frame = model_only.model.frame
    frequency = frame.frequency
    power, slope, curvature = _squared_differences(model_only, bases[0], columns, ranges)
    rms_frequency = math.sqrt(np.average(frequency**2, weights=power))
    max_cells = max(1, min(_MAX_CANDIDATES, _MAX_BINS // frame.count) // len(bases))
    corner = frequency[-1]
    while True:
        low_pass = np.exp(-np.square(frequency / corner))
        rounding = 1e-20 * power @ low_pass**2  # for a parameter that does nothing
        radians_per_step = np.sqrt(curvature @ low_pass**2 / (slope @ low_pass**2 + rounding))
        counts = np.maximum(np.ceil(radians_per_step / _CURVATURE_STEP / _PHASE_STEP), 1)
        if counts.prod() <= max_cells or corner < _LOWEST_CORNER * rms_frequency:
            break
        corner *= _LOWERING
    is_coarse = bool(counts.prod() > max_cells)
    while counts.prod() > max_cells:
        counts[counts.argmax()] = np.floor(_LOWERING * counts.max())
    filtered_rms = math.sqrt(np.average(frequency**2, weights=power * low_pass**2))
    delay_cell = _PHASE_STEP / (2 * np.pi * filtered_rms)
    bins = max(int(frequency.searchsorted(_FILTER_WIDTHS * corner)), 2)
    return _Layout(low_pass[:bins], counts.astype(np.int64), delay_cell, is_coarse)


def phase_rates(
    model_only: TraceObjective, base: Floats, columns: Integers, ranges: Floats
) -> Floats:
    """Return the radians by which each parameter turns a spectrum's phase, across its range.

    The arguments are those of :func:`_squared_differences`, and no filter is applied.
    """
    power, slope, curvature = _squared_differences(model_only, base, columns, ranges)
    rounding = 1e-20 * power.sum()  # for a parameter that does nothing
    return np.asarray(np.sqrt(curvature.sum(1) / (slope.sum(1) + rounding)) / _CURVATURE_STEP)


def _squared_differences(
    model_only: TraceObjective, base: Floats, columns: Integers, ranges: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return a modelled spectrum's power, and its squared differences by parameters.

    ``model_only`` computes the spectrum, and the power is at the parameter values ``base``. The
    other two results are the squared first and second central differences, each as (columns,
    frequencies). They are taken by each parameter whose index is in ``columns``, at the middle of
    its range in ``ranges``, (columns, 2).
    """
    steps = _CURVATURE_STEP * (ranges[:, 1] - ranges[:, 0])
    trials = np.tile(base, (3, columns.size + 1, 1))  # the last of each three is the base itself
    trials[:, np.arange(columns.size), columns] = ranges.mean(axis=1) + np.outer([-1, 0, 1], steps)
    spectra = _spectra_and_slopes(model_only, trials.reshape(-1, base.size), columns[:0])
    below, middle, above = spectra.reshape(3, columns.size + 1, -1)
    slope = squared_magnitude((above - below) / 2)
    curvature = squared_magnitude(above + below - 2 * middle)
    return squared_magnitude(middle[-1]) + 1e-300, slope[:-1], curvature[:-1]
