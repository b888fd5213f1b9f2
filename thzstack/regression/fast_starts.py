"""The warm starts of a fast fit of parameters: made from a few full fits, and tested on others.

``batch/similar.py`` chooses those traces, and ``fast_rows.py`` fits the rest from them.
"""

import math
from typing import NamedTuple

import numpy as np

from thzstack.arrays import Flags, Floats, Integers, complex_exp
from thzstack.batch import similar
from thzstack.batch.mapping import (
    Findings,
    Rows,
    SeriesRun,
    pair_of_rows,
)
from thzstack.checks.registry import recoded
from thzstack.errors import InputError
from thzstack.experiment.changes import varies
from thzstack.experiment.instrument_parameters import DELAY
from thzstack.geometry.reflection import OFFSET
from thzstack.optics.drift import drift_log
from thzstack.regression.expansion import Expansion, expansions_covering
from thzstack.regression.fast_rows import (
    FastRowsFitter,
    Traces,
    WarmStart,
    advanced,
    codes_of,
    searched_delay,
    traces_of,
)
from thzstack.regression.rows import TraceRowsFitter
from thzstack.regression.trace_objective import TraceObjective
from thzstack.regression.usable_rows import errors_hold
from thzstack.significance import DECISIVE, SIGNIFICANT, STRONG
from thzstack.solvers.levenberg_marquardt import RIVAL_COST, cost_of, levenberg_marquardt, step_from
from thzstack.solvers.objective import gram
from thzstack.solvers.parameters import CONTRADICTED, NOISE, Role
from thzstack.traces.pair import TracePair
from thzstack.uncertainty.estimate import Estimate

# The rms difference of two similar traces, over their size. A weak echo then shifts by a radian.
_SIMILAR_TRACE_DISTANCE = 0.11
# The range of a warm start's values is that of so many probes, the furthest of those near it.
_RANGE_PROBES = 12
# It is widened by this fraction at either end, since a warm start reaches beyond those probes.
_RANGE_MARGIN = 0.15
# The fraction of its error by which any value is taken to scatter between traces.
_LEAST_SCATTER = 0.01
# So many modelled traces show how the values follow a trace's shape.
_EXAMPLES = 96
# This fraction of their squares is lost in rounding, and is the ridge of a trace without noise.
_NOISELESS_RIDGE = 1e-12
# Where the model misses a warm start, a trace's χ² may be this many times as large as it is there.
_MAX_MISFIT_RATIO = 1.5
# A trace's signal over its noise may be this many times less. Under that, other minima draw near.
_MAX_NOISE_RATIO = 1.5
# A validation trace's values must be within this fraction of their errors of the full fit's. In
# quadrature, that adds 12 %.
_MAX_SHIFT = 0.5
# Other minima are sought from at most so many starts, as in the first round of a full search.
_MAX_RIVAL_STARTS = 8
# Those may fit worse than the best by this fraction of a trace's energy, as a similar trace does.
_RIVAL_SLACK = _SIMILAR_TRACE_DISTANCE**2
# Another minimum that misses more of a trace than this fraction is no rival in any similar one.
_DISTANT_MINIMUM = 0.03


class _FullFit(NamedTuple):
    """One trace's fitted values, its χ², and the codes of its warnings."""

    values: Floats
    chi2: float
    codes: list[str]


def fast_rows_fitter(full: TraceRowsFitter, run: SeriesRun) -> FastRowsFitter | None:
    """Return a fitter that fits a series quickly, from the full fits of a few of its traces.

    Those are made here by ``full``, and tested as starts for similar traces. The result is None if
    none passes, or if the traces have no modelled spectrum to share: each has a reference of its
    own, or enters its own model, as it does if the reference's response has zeros.
    """
    if not full.one_reference or full.trace_fit.models[0].forward.crossed:
        return None
    rows = similar.probe_rows(run)
    rows = rows[~np.any(Rows.of(run.series, rows).defects(), axis=0)]
    if not rows.size:
        return None
    try:
        pair = pair_of_rows(Rows.of(run.reference, rows), Rows.of(run.series, rows))
        warm_starts = _validated_warm_starts(full, pair, run.count)
    except InputError:
        return None  # the full path names the cause, trace by trace
    return FastRowsFitter(full, warm_starts) if warm_starts else None


def _validated_warm_starts(
    full: TraceRowsFitter, pair: TracePair, trace_count: int
) -> list[WarmStart]:
    """Return full fits of typical traces that are safe as starting points for similar ones.

    A fit is safe if two such traces get the same answer from it as from their own full fits.
    ``pair`` holds some traces from all over a series of ``trace_count`` traces.
    """
    probes = traces_of(full, pair)
    groups = similar.choose_groups(probes.shapes, trace_count, _SIMILAR_TRACE_DISTANCE)
    if not groups:
        return []
    # From here on, the rows are each group's warm start and then its validation traces.
    chosen = np.concatenate(groups)
    rows = np.arange(chosen.size).reshape(len(groups), -1)
    pair, traces = pair.take(chosen), probes.take(chosen)
    estimate = full.trace_fit.solve([traces.objective], pair=pair)
    in_full = full.reviewed(full.trace_fit, traces.objective, estimate, pair)
    usual_codes = {renamed: code for code, renamed in full.codes.items()}
    warnings = (recoded(in_full.flags.get(row, []), usual_codes) for row in rows[:, 0].tolist())
    is_sound = [errors_hold(of_row) for of_row in warnings]
    rows = rows[_are_far_from_rivals(full, traces, estimate, rows) & is_sound]
    if not rows.size:
        return []

    starts = rows[:, 0]
    # Only noise scatters the values. One that rests on its prior alone still needs some range.
    std = estimate.budget.only(NOISE.name).std() + _LEAST_SCATTER * estimate.fitted_std
    values, std = estimate.values[starts], std[starts]
    typical = traces.take(starts)
    expansions = expansions_covering(
        typical.objective, *_ranges_of_values(probes, typical, values, std)
    )
    candidates = []
    for row, expansion in zip(starts, expansions, strict=True):
        chi2 = float(np.square(estimate.residual[row]).sum())
        fit = _FullFit(estimate.values[row], chi2, codes_of(in_full, row))
        candidates.append(_warm_start(full, expansion, traces.take(np.array([row])), fit))
    tests = rows[:, 1:]
    numbers = np.arange(len(tests)).repeat(tests.shape[1])
    fitter = FastRowsFitter(full, candidates)
    quick, accepted = fitter.fit_similar(pair, traces, tests.ravel(), numbers)
    matches = accepted & _matches_full_fit(quick, in_full, len(full.trace_fit.specification.asked))
    distance = similar.relative_distances(traces.shapes, traces.shapes)
    reaches = [
        similar.validated_reach(distance[others, start], matches[others], accepted[others])
        for start, others in zip(starts, tests, strict=True)
    ]
    pairs = zip(candidates, reaches, strict=True)
    return [candidate._replace(reach=reach) for candidate, reach in pairs if reach]


def _are_far_from_rivals(
    full: TraceRowsFitter, traces: Traces, estimate: Estimate, groups: Integers
) -> Flags:
    """Mark the groups of similar ``traces`` for which no second minimum of χ² could compete.

    ``estimate`` holds their full fits, and ``groups`` is (groups, members). The second-best minimum
    must fit so much worse that noise cannot make it a rival. Nor may that lead change much within
    a group, since it could then vanish in a similar trace.
    """
    objective, (table,) = traces.objective, full.trace_fit.tables
    slack = np.full(1, _RIVAL_SLACK)
    rows, starts = table.starts(objective.spectrum, _MAX_RIVAL_STARTS, slack, 1.0, one_base=True)
    minima = levenberg_marquardt(objective, rows, starts, estimate.inflation[rows])
    free = objective.parameters.having(Role.FREE)
    is_apart = np.abs(minima.values - estimate.values[rows]) > STRONG * estimate.fitted_std[rows]
    second_cost = np.full(len(estimate.values), np.inf)
    np.minimum.at(second_cost, rows, np.where(is_apart[:, free].any(axis=1), minima.cost, np.inf))
    chi2 = np.square(estimate.residual).sum(axis=1) / estimate.inflation
    best_cost = cost_of(objective.parameters, estimate.values, chi2)
    lead = np.sqrt(np.maximum(second_cost - best_cost, 0))  # in standard deviations
    distant = _DISTANT_MINIMUM * traces.signal_to_noise / np.sqrt(estimate.inflation)
    near_lead = np.minimum(lead / distant, 1)[groups]
    is_steady = near_lead.min(axis=1) > near_lead.max(axis=1) / 2
    return np.asarray(is_steady & (lead[groups].min(axis=1) > math.sqrt(RIVAL_COST) + DECISIVE))


def _warm_start(
    full: TraceRowsFitter, expansion: Expansion, trace: Traces, fit: _FullFit
) -> WarmStart:
    """Return one ``trace`` with its full ``fit`` as a warm start, which is yet to be validated."""
    noise_limit = trace.objective.noise_limit
    return WarmStart(
        trace.shapes[0],
        fit.values - trace.shifts[0],
        _sensitivity(full, expansion, trace, fit),
        expansion,
        fit.codes,
        max_chi2=_MAX_MISFIT_RATIO * fit.chi2 if fit.chi2 > noise_limit else noise_limit,
        min_signal_to_noise=trace.signal_to_noise[0] / _MAX_NOISE_RATIO,
    )


def _ranges_of_values(
    probes: Traces, starts: Traces, values: Floats, std: Floats
) -> tuple[Floats, Floats]:
    """Return the lowest and the highest values in the traces like each of some ``starts``.

    Those have these fitted ``values`` and errors. One step from there estimates the values of the
    ``probes`` near each. All arrays are (starts, parameters).
    """
    parameters = probes.objective.parameters
    distance = similar.relative_distances(probes.shapes, starts.shapes).T
    is_near = distance < _SIMILAR_TRACE_DISTANCE
    furthest = np.argsort(-distance * is_near, axis=1, kind="stable")[:, :_RANGE_PROBES]
    numbers, ranks = np.nonzero(np.take_along_axis(is_near, furthest, axis=1))
    near = furthest[numbers, ranks]
    shifted = parameters.clipped((values - starts.shifts)[numbers] + probes.shifts[near])
    products = probes.objective.gram_matrix(shifted, near, parameters.fitted)
    stepped = parameters.clipped(step_from(parameters, shifted, np.nan_to_num(products))[0])
    lows, highs = values.copy(), values.copy()
    np.minimum.at(lows, numbers, stepped)
    np.maximum.at(highs, numbers, stepped)
    margin = _RANGE_MARGIN * (highs - lows) + _exchange_margins(probes.objective)
    margin[:, parameters.fitted] += SIGNIFICANT * std[:, parameters.fitted]
    return parameters.clipped(lows - margin), parameters.clipped(highs + margin)


def _exchange_margins(objective: TraceObjective) -> Floats:
    """Return how far each parameter may jump between traces, as a delay and an offset trade places.

    A slight displacement of a reflecting sample is fitted as a drift, and one beyond the drift's
    prior as the mirror's offset. The margin is zero for all other parameters.
    """
    parameters = objective.parameters
    is_delay, is_offset = (
        np.array([item.role is Role.NUISANCE and varies(item, quantity) for item in parameters])
        for quantity in (DELAY, OFFSET)
    )
    if not is_offset.any():
        return np.zeros(len(parameters))
    largest_drift = CONTRADICTED * np.linalg.norm(parameters.column("std")[is_delay])
    return np.asarray(largest_drift * (is_delay + is_offset / abs(objective.model.delay_per_um)))


def _sensitivity(
    full: TraceRowsFitter, expansion: Expansion, trace: Traces, fit: _FullFit
) -> Floats:
    """Return the matrix that turns a change of a trace's spectrum into one of its fitted values.

    It is a ridge regression on modelled traces from all over the ``expansion``, with the noise of
    ``trace`` and the misfit of its ``fit`` as the ridge. Unlike the Jacobian's inverse, it so holds
    across that range, and spares most steps of a descent. The result is (points, parameters).
    """
    values, spectra, delays = expansion.examples(_EXAMPLES)
    frequency = trace.objective.model.frame.frequency
    lags = np.zeros(_EXAMPLES)
    if searched_delay(full):
        # A trace's lag is measured, and so differs a little from the model's delay.
        lag_error = _SIMILAR_TRACE_DISTANCE / (2 * np.pi * frequency.mean())
        lags += delays - expansion.variables.delay(fit.values[None]) + trace.lags
        lags += np.linspace(-lag_error, lag_error, _EXAMPLES)
    spectra = spectra * complex_exp(drift_log(frequency, delays[:, None]))
    shapes, shifts = advanced(full, spectra, lags)
    weight = trace.objective.weight[0].repeat(2)
    whitened = (shapes - shapes.mean(axis=0)) * weight
    products = gram(whitened)
    noise = _EXAMPLES * max(fit.chi2 / trace.objective.count, 1)
    ridge = (noise + _NOISELESS_RIDGE * products.trace()) * np.eye(_EXAMPLES)
    changes = values - shifts
    return np.asarray(
        (whitened * weight).T @ np.linalg.solve(products + ridge, changes - changes.mean(axis=0))
    )


def _matches_full_fit(quick: Findings, in_full: Findings, count: int) -> Flags:
    """Mark the traces whose first ``count`` values, errors and warnings agree both ways."""
    fast, full = (
        {name: one.arrays[name][:, :count] for name in ("values", "errors", "total_errors")}
        for one in (quick, in_full)
    )
    agrees = np.abs(fast["values"] - full["values"]) <= _MAX_SHIFT * full["errors"]
    for name in ("errors", "total_errors"):
        agrees &= ~similar.errors_differ(fast[name], full[name])
    has_same_codes = [codes_of(quick, row) == codes_of(in_full, row) for row in range(len(agrees))]
    return np.asarray(agrees.all(axis=1) & has_same_codes)
