"""A fit of each trace of a series, with any parameters that they share."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Floats, spread_rows
from thzstack.batch.mapping import CHUNK_VALUES, Findings, Mapped, Rows, Tally
from thzstack.checks.registry import warnings_about
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.regression.review import fitted_values, input_warnings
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
from thzstack.results import saving
from thzstack.solvers.parameters import Parameters
from thzstack.traces.trace import Trace
from thzstack.uncertainty.estimate import Estimate
from thzstack.warning import WarningText

# So many traces across the series are fitted first, and the rest start from the nearest of them.
_WARM_STARTS = 5
# The rows in a chunk if they are fitted one at a time, which is slow enough to want small chunks.
_SMALL_CHUNK = 8


class SeriesFit(NamedTuple):
    """The fits of all traces of a series.

    ``arrays`` are named as in ``blank_findings``. Their columns are the ``parameters``, of which
    the ``shared`` are the same in every row. ``flags`` has the warning of each doubtful trace, by
    its index in the series.
    """

    specification: FitSpecification
    parameters: Parameters
    shared: list[str]
    arrays: dict[str, Floats]
    flags: dict[tuple[int, ...], WarningText]
    warnings: list[WarningText]


def fit_series(
    specification: FitSpecification,
    mapped: Mapped,
    shared: Sequence[str] = (),
    codes: Mapping[str, str] | None = None,
) -> SeriesFit:
    """Fit every trace of a series as ``specification`` asks of a typical one.

    The parameters named in ``shared`` get one value for all traces. ``codes`` gives other codes to
    the warnings of traces that hold no unknown.
    """
    specification = _with_ellipsometers_sign(specification)
    experiment = specification.experiments[0]
    warnings = [*mapped.warnings, *input_warnings([experiment])]
    if experiment.has_unknown:
        parameters = Parameters(specification.asked.with_tied)
        passes = _passes_over(mapped, specification, shared, 0.0, _SMALL_CHUNK)
        unknown_fitter = UnknownRowsFitter(specification, parameters.names)
        if shared:
            findings = average_shared(unknown_fitter, passes, shared)
        else:
            findings = passes.run(unknown_fitter, unknown_fitter.blank(mapped.count))
    else:
        trace_fit = _with_warm_starts(TraceFit.of(specification), mapped, shared)
        specification = trace_fit.specification
        parameters = Parameters(trace_fit.parameters.with_tied)
        findings, of_shared = _fit_known_stack(trace_fit, mapped, shared, codes or {})
        warnings += of_shared
    tally = Tally()
    by_row = tally.add(np.arange(mapped.count), findings.flags)
    flags = {mapped.place_of(row): by_row[row] for row in sorted(by_row)}
    warnings += tally.warnings(mapped)
    return SeriesFit(specification, parameters, list(shared), findings.arrays, flags, warnings)


def _fit_known_stack(
    trace_fit: TraceFit, mapped: Mapped, shared: Sequence[str], codes: Mapping[str, str]
) -> tuple[Findings, list[WarningText]]:
    """Fit a series without an unknown; return its findings, and any warnings of shared values."""
    one_reference = isinstance(mapped.reference, Trace)
    chunk_size = CHUNK_VALUES // mapped.series.time.size if one_reference else _SMALL_CHUNK
    passes = _passes_over(mapped, trace_fit.specification, shared, trace_fit.bases, chunk_size)
    fitter = TraceRowsFitter(trace_fit, one_reference, codes)
    if not shared:
        return passes.run(fitter, fitter.blank(mapped.count)), []
    columns = [trace_fit.parameters.names.index(name) for name in shared]
    findings, estimate = fit_with_shared(fitter, passes, columns)
    return findings, warnings_about(fitted_values(trace_fit.specification, estimate))


def _passes_over(
    mapped: Mapped,
    specification: FitSpecification,
    shared: Sequence[str],
    typical_values: Floats | float,
    chunk_size: int,
) -> SeriesPasses:
    """Return the runner of a series' passes, with a checkpoint that fits no other request.

    In the checkpoint's fingerprint, ``typical_values`` of the parameters stand for a user's code.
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
    """Return the specification with the sign that the typical p trace shows, if that was open."""
    experiment = specification.experiments[0]
    if experiment.has_unknown or not traits.leaves_sign_open(experiment.observation.geometry):
        return specification
    signed = fit_once(specification).specification.experiments
    return attrs.evolve(specification, experiments=signed)


def _with_warm_starts(trace_fit: TraceFit, mapped: Mapped, shared: Sequence[str]) -> TraceFit:
    """Return the fit with the values of a few scattered traces as its bases, the best first.

    That is done only for a dispersion model, whose terms are slow to place, or for shared values.
    """
    if not (shared or any(trace_fit.specification.models())):
        return trace_fit
    usable = mapped.sound_rows()[0]
    estimates = []
    for row in usable[spread_rows(usable.size, _WARM_STARTS)]:
        with contextlib.suppress(InputError):  # such a trace is flagged later
            estimates.append(_fit_one_trace(trace_fit, mapped, row))
    if not estimates:
        return trace_fit
    estimates.sort(key=lambda estimate: estimate.chi2[0])
    bases = np.vstack([estimate.values for estimate in estimates])
    # The shared values start from one trace's, the most central of the better half.
    columns = [trace_fit.parameters.names.index(name) for name in shared]
    better_half = bases[: len(bases) // 2 + 1, columns]
    distances = np.abs(better_half[:, None] - better_half) / (np.ptp(better_half, axis=0) + 1e-300)
    bases[:, columns] = better_half[distances.sum(axis=(1, 2)).argmin()]
    return attrs.evolve(trace_fit, bases=bases)


def _fit_one_trace(trace_fit: TraceFit, mapped: Mapped, row: int) -> Estimate:
    """Return the estimate for one row of a series, with any model's terms placed on that trace."""
    reference = Rows.of(mapped.reference, np.array([row]))
    sample = Rows.of(mapped.series, np.array([row]))
    experiment = experiment_of_row(trace_fit.specification.experiments[0], reference, sample)
    of_row, stated = trace_fit.for_experiments([experiment]), trace_fit.bases[-1]
    starts = dispersion_starts(
        of_row.specification, trace_fit.parameters, stated, spectra_from_each_experiment
    )
    of_row = attrs.evolve(of_row, bases=np.vstack([starts, stated]))
    return of_row.solve(of_row.objectives())
