"""A fit of each trace of a series, with any parameters that they share."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, spread_rows
from thzstack.batch.mapping import (
    CHUNK_VALUES,
    Findings,
    Rows,
    SeriesRun,
    WarningTally,
    pair_of_rows,
)
from thzstack.batch.parallel import map_on_cores, usable_cores
from thzstack.batch.similar import FAST_CHUNK_VALUES
from thzstack.checks.registry import warnings_about
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.regression.fast_starts import fast_rows_fitter
from thzstack.regression.review import ReviewedFit, fitted_values, input_warnings, review_fit
from thzstack.regression.rows import (
    SeriesPasses,
    TraceRowsFitter,
    UnknownRowsFitter,
    experiment_of_row,
)
from thzstack.regression.shared_parameters import average_shared, fit_with_shared
from thzstack.regression.single import fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.regression.starts import dispersion_starts, spectra_from_each_experiment
from thzstack.regression.trace_fit import TraceFit
from thzstack.regression.usable_rows import errors_hold, informative_rows
from thzstack.results import saving
from thzstack.solvers.parameters import Parameters
from thzstack.traces.trace import Trace
from thzstack.uncertainty.estimate import Estimate
from thzstack.warning import WarningText

# So many traces across the series are fitted first, and the rest start from the nearest of them.
_WARM_STARTS = 5
# A pulse is plainly not the reference's if it is delayed by so many ps, ten times a usual drift.
_PLAIN_DELAY = 0.05
# Or if its size differs by this fraction, which is ten times a usual drift too.
_PLAIN_GAIN = 0.1
# A trace with over this many times the typical misfit, as at an edge, checks no shared value.
_TYPICAL_MISFITS = 3.0
# The rows in a chunk if they are fitted one at a time, which is slow enough to want small chunks.
_SMALL_CHUNK = 8
# A short series is split among the cores, but not into fewer rows than repay a chunk's fixed cost.
_MIN_SPLIT_CHUNK = 40


class SeriesFit(NamedTuple):
    """The fits of all traces of a series.

    ``arrays`` are named as in ``blank_findings``. Their columns are the ``parameters``, of which
    the ``shared`` are the same in every row. ``flags`` has the warning of each doubtful trace, by
    its index in the series. ``usable`` marks the rows whose values can be used, flagged or not.
    ``fitter`` has fitted them, with any shared values held.
    """

    specification: FitSpecification
    parameters: Parameters
    shared: list[str]
    arrays: dict[str, Floats]
    flags: dict[tuple[int, ...], WarningText]
    warnings: list[WarningText]
    usable: Flags
    fitter: TraceRowsFitter | UnknownRowsFitter


def fit_series(
    specification: FitSpecification,
    mapped: SeriesRun,
    shared: Sequence[str] = (),
    codes: Mapping[str, str] | None = None,
) -> SeriesFit:
    """Fit the model that ``specification`` describes to every trace of a series.

    ``mapped`` holds the series, its references and the options for the run. The parameters named in
    ``shared`` get one value for all traces. ``codes`` renames the codes of the traces' warnings,
    and is used only if the stack has no unknown material.

    The result holds the fitted values and their errors, the warnings, and which traces' fits are
    usable.
    """
    specification = _with_ellipsometers_sign(specification)
    experiment = specification.experiments[0]
    warnings = [*mapped.warnings, *input_warnings([experiment])]
    fitter: TraceRowsFitter | UnknownRowsFitter
    if experiment.has_unknown:
        parameters = Parameters(specification.asked.with_tied)
        passes = _passes_over(mapped, specification, shared, 0.0, _SMALL_CHUNK)
        fitter = UnknownRowsFitter(specification, parameters.names)
        if shared:
            findings, compared, fitter = average_shared(fitter, passes, shared)
            warnings += warnings_about(*compared)
        else:
            findings = passes.run(fitter, fitter.blank(mapped.count))
    else:
        trace_fit, separate = _with_warm_starts(
            TraceFit.of(specification).with_unseen_beam_held(), mapped, shared
        )
        specification = trace_fit.specification
        parameters = Parameters(trace_fit.parameters.with_tied)
        findings, of_shared, fitter = _fit_known_stack(
            trace_fit, mapped, shared, separate, codes or {}
        )
        warnings += of_shared
    tally = WarningTally()
    by_row = tally.add(np.arange(mapped.count), findings.flags)
    flags = {mapped.index_of_row(row): by_row[row] for row in sorted(by_row)}
    warnings += tally.warnings(mapped)
    unshared = [parameter for parameter in specification.asked if parameter.name not in shared]
    columns = [parameters.names.index(parameter.name) for parameter in unshared]
    values, errors = (findings.arrays[name][:, columns] for name in ("values", "errors"))
    is_informative = informative_rows(unshared, values, errors)
    usable = np.ones(mapped.count, bool)
    for row, of_row in findings.flags.items():
        usable[row] = is_informative[row] and errors_hold(of_row)
    return SeriesFit(
        specification, parameters, list(shared), findings.arrays, flags, warnings, usable, fitter
    )


def _fit_known_stack(
    trace_fit: TraceFit,
    mapped: SeriesRun,
    shared: Sequence[str],
    separate: Sequence[Estimate],
    codes: Mapping[str, str],
) -> tuple[Findings, list[WarningText], TraceRowsFitter]:
    """Fit a stack that has parameters but no unknown material to a series' traces.

    The results are the traces' fitted arrays and warnings, any warnings about the ``shared``
    parameters, which have one value for all traces, and the fitter of the last pass. Shared values
    are checked against ``separate``, the fits of some traces alone. ``trace_fit`` describes the fit
    of one trace, ``mapped`` holds the series, and ``codes`` renames the traces' warnings' codes.
    """
    one_reference = isinstance(mapped.reference, Trace)
    chunk_size = CHUNK_VALUES // mapped.series.time.size if one_reference else _SMALL_CHUNK
    fitter = TraceRowsFitter(trace_fit, one_reference, codes)
    fast = fast_rows_fitter(fitter, mapped) if mapped.running.fast and not shared else None
    if fast:
        chunk_size = FAST_CHUNK_VALUES // mapped.series.time.size
    chunk_size = min(chunk_size, max(math.ceil(mapped.count / usable_cores()), _MIN_SPLIT_CHUNK))
    passes = _passes_over(mapped, trace_fit.specification, shared, trace_fit.bases, chunk_size)
    if not shared:
        return passes.run(fast or fitter, fitter.blank(mapped.count)), [], fitter
    columns = [trace_fit.parameters.names.index(name) for name in shared]
    findings, estimate, compared, fitter = fit_with_shared(fitter, passes, columns, separate)
    values = fitted_values(trace_fit.specification, estimate)
    return findings, warnings_about(values, *compared), fitter


def _passes_over(
    mapped: SeriesRun,
    specification: FitSpecification,
    shared: Sequence[str],
    typical_values: Floats | float,
    chunk_size: int,
) -> SeriesPasses:
    """Return an object that fits the series ``mapped``, ``chunk_size`` traces at once.

    It saves finished chunks in a checkpoint, if the user asked for one. So that no other fit
    resumes from it, the checkpoint has a hash of the ``specification`` and of ``shared``, the names
    of the parameters that all traces have in common. A user's own code cannot be hashed, so the
    parameters' ``typical_values`` are included to reveal a change in it.
    """
    experiment = specification.experiments[0]
    settings = experiment.settings(specification.settings)
    # To be described, a user's material is tabulated over a band, which must then be known.
    settings = attrs.evolve(settings, band=settings.band or (experiment.middle,) * 2)
    described = json.dumps(saving.encode([experiment.stack, settings], settings))
    checkpoint = mapped.store(f"{described}{specification.tables}{shared}", typical_values)
    # A user's class may not be safe to call from several threads.
    threaded = not experiment.stacks.has_users_classes
    return SeriesPasses(mapped, checkpoint, chunk_size, threaded)


def _with_ellipsometers_sign(specification: FitSpecification) -> FitSpecification:
    """Return the specification with the sign of an ellipsometer's p trace chosen.

    If the user did not give that sign and the stack holds no unknown material, the specification's
    measurement is fitted with both signs, and the better one is kept. Otherwise nothing changes.
    """
    experiment = specification.experiments[0]
    if experiment.has_unknown or not traits.leaves_sign_open(experiment.observation.geometry):
        return specification
    signed = fit_once(specification).specification.experiments
    return attrs.evolve(specification, experiments=signed)


def _with_warm_starts(
    trace_fit: TraceFit, mapped: SeriesRun, shared: Sequence[str]
) -> tuple[TraceFit, list[Estimate]]:
    """Fit a few traces spread over a series, to get starting values for all of them.

    The first result is ``trace_fit`` with those traces' fitted values as its sets of starting
    values, the best first. The second holds those of the single fits that are reliable enough to
    check a shared value against.

    ``mapped`` holds the series, and ``shared`` names the parameters that all traces have in common.
    Nothing is fitted unless there are such parameters, or a dispersion model, whose starting values
    are slow to find.
    """
    if not (shared or any(trace_fit.specification.models())):
        return trace_fit, []
    usable = mapped.usable_rows()[0]
    scattered = usable[spread_rows(usable.size, _WARM_STARTS)]
    # The corners of a raster may all miss the sample, and then say nothing of what it shares.
    showing = usable[_plainly_shows_sample(mapped, usable)] if shared else usable[:0]
    if showing.size:
        showing = showing[spread_rows(showing.size, _WARM_STARTS)]
    fits = _fits_of_traces(trace_fit, mapped, showing)
    if not any(errors_hold(fit.warnings.get(0, [])) for fit in fits.values()):
        others = _fits_of_traces(trace_fit, mapped, np.setdiff1d(scattered, showing))
        # If the other traces fit no better, it is those that show the sample which count.
        if not fits or any(not fit.warnings for fit in others.values()):
            fits = others
    if not fits:
        return trace_fit, []
    ranked = sorted(fits.values(), key=lambda fit: fit.estimate.chi2[0])
    bases = np.vstack([fit.estimate.values[:, : len(trace_fit.parameters)] for fit in ranked])
    # The shared values start from one trace's, the most central of the better half.
    columns = [trace_fit.parameters.names.index(name) for name in shared]
    better_half = bases[: len(bases) // 2 + 1, columns]
    distances = np.abs(better_half[:, None] - better_half) / (np.ptp(better_half, axis=0) + 1e-300)
    bases[:, columns] = better_half[distances.sum(axis=(1, 2)).argmin()]
    worst_misfit = _TYPICAL_MISFITS * np.median([fit.misfit[0] for fit in ranked])
    sound = [
        fit.estimate
        for fit in ranked
        if errors_hold(fit.warnings.get(0, [])) and fit.misfit[0] <= worst_misfit
    ]
    return attrs.evolve(trace_fit, bases=bases), sound


def _plainly_shows_sample(mapped: SeriesRun, rows: Integers) -> Flags:
    """Mark the traces whose pulse clearly differs from the reference's.

    ``rows`` are the flat indices of the traces to test, in the series that ``mapped`` holds. A
    trace is marked if it has a pulse, and that pulse differs in its delay or in its peak-to-peak
    field.
    """
    reference, sample = Rows.of(mapped.reference, rows), Rows.of(mapped.series, rows)
    pair = pair_of_rows(reference, sample)
    is_moved = np.abs(pair.delay) > _PLAIN_DELAY
    ratio = np.ptp(sample.fields, axis=1) / np.ptp(reference.fields, axis=1)
    return np.asarray(pair.sample.has_pulse & (is_moved | (np.abs(ratio - 1) > _PLAIN_GAIN)))


def _fits_of_traces(
    trace_fit: TraceFit, mapped: SeriesRun, rows: Integers
) -> dict[int, ReviewedFit]:
    """Fit some traces of a series, each by itself, and return the fits by flat index.

    ``rows`` are their flat indices in the series that ``mapped`` holds, and ``trace_fit`` describes
    the fit. A trace that cannot be fitted is left out.
    """
    # A user's class may not be safe to call from several threads.
    threaded = not trace_fit.specification.experiments[0].stacks.has_users_classes
    fit_row = functools.partial(_fit_if_possible, trace_fit, mapped)
    fits = zip(rows.tolist(), map_on_cores(fit_row, rows.tolist(), threaded=threaded), strict=True)
    return {row: fit for row, fit in fits if fit is not None}


def _fit_if_possible(trace_fit: TraceFit, mapped: SeriesRun, row: int) -> ReviewedFit | None:
    """Return :func:`_fit_one_trace`, or None for a trace that is refused, and flagged later."""
    try:
        return _fit_one_trace(trace_fit, mapped, row)
    except InputError:
        return None


def _fit_one_trace(trace_fit: TraceFit, mapped: SeriesRun, row: int) -> ReviewedFit:
    """Fit one trace of a series alone, and return the fit with its warnings.

    ``row`` is its flat index in the series that ``mapped`` holds, and ``trace_fit`` describes the
    fit. Starting values for any dispersion model are found from this trace itself.
    """
    reference = Rows.of(mapped.reference, np.array([row]))
    sample = Rows.of(mapped.series, np.array([row]))
    experiment = experiment_of_row(trace_fit.specification.experiments[0], reference, sample)
    of_row, stated = trace_fit.for_experiments([experiment]), trace_fit.bases[-1]
    starts = dispersion_starts(
        of_row.specification, trace_fit.parameters, stated, spectra_from_each_experiment
    )
    of_row = attrs.evolve(of_row, bases=np.vstack([starts, stated]))
    objectives = of_row.objectives()
    return review_fit(of_row.specification, objectives, of_row.solve(objectives))
