"""The error budgets and nuisances of a series' traces, as arrays that chunks can be gathered in.

Each array has a row for each trace. Which sources and nuisances there are shows only in the fits,
so each has an array of its own, whose name begins with its kind.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.regression.nuisances import nuisance_values
from thzstack.regression.specification import FitSpecification
from thzstack.results.error_breakdown import ErrorBreakdown
from thzstack.solvers.parameters import NOISE
from thzstack.uncertainty.estimate import Estimate

_CORRELATION, _SOURCE, _NUISANCE = "correlation", "source ", "nuisance "


def error_arrays(estimate: Estimate, specification: FitSpecification) -> dict[str, Floats]:
    """Return a fit's errors by source, its correlations and its nuisance parameters, as arrays.

    Each has a row for each trace. The errors are those of the values that the user named in
    ``specification``, in that order.
    """
    columns = [estimate.parameters.names.index(name) for name in specification.tables]
    breakdown = ErrorBreakdown.of(estimate.budget.mapped(lambda shifts: shifts[..., columns]))
    nuisances = nuisance_values(estimate, specification.experiments)
    return {
        _CORRELATION: breakdown.correlation,
        **{_SOURCE + source: std for source, std in breakdown.sources.items()},
        **{_NUISANCE + name: pairs for name, pairs in nuisances.items()},
    }


def _of_kind(arrays: Mapping[str, Floats], kind: str) -> dict[str, Floats]:
    """Return the arrays whose names begin with ``kind``, under the rest of their names.

    They are sorted, since chunks come in any order.
    """
    names = sorted(name for name in arrays if name.startswith(kind))
    return {name.removeprefix(kind): arrays[name] for name in names}


def _errors_by_source(arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return each source's errors as (traces, values), with NaN only where a trace has no fit."""
    has_no_fit = np.isnan(arrays["variance"])[:, None]
    return {
        source: np.where(has_no_fit, np.nan, np.nan_to_num(std))
        for source, std in _of_kind(arrays, _SOURCE).items()
    }


def breakdown_over(arrays: Mapping[str, Floats], shape: tuple[int, ...]) -> ErrorBreakdown:
    """Return the errors by source and the correlations of a series' fit, in its ``shape``.

    ``arrays`` holds them as :func:`error_arrays` gives them, with a row for each trace.
    """
    stds = {
        source: std.reshape(*shape, -1)
        for source, std in _errors_by_source(arrays).items()
        if np.nan_to_num(std).any()
    }
    correlation = arrays[_CORRELATION]
    return ErrorBreakdown(stds, correlation.reshape(*shape, *correlation.shape[1:]))


def nuisance_over(arrays: Mapping[str, Floats], shape: tuple[int, ...]) -> dict[str, Floats]:
    """Return the value and the error of each nuisance parameter of a series, as (2, *shape).

    ``arrays`` holds them as :func:`error_arrays` gives them, with a row for each trace.
    """
    return {name: pairs.T.reshape(2, *shape) for name, pairs in _of_kind(arrays, _NUISANCE).items()}


def with_shared_errors(
    separate: Mapping[str, Floats],
    columns: Sequence[int],
    counts: Flags,
    common_variance: Floats,
    variances: Mapping[str, Floats],
) -> dict[str, Floats]:
    """Return a series' errors by source, after some values were averaged over its traces.

    ``separate`` has the arrays of :func:`error_arrays` from the fits of each trace alone.
    ``columns`` are those values' indices among the reported ones, and ``counts`` marks the traces
    that were averaged. ``common_variance`` is each mean's variance from all that does not average
    out. It is divided among the sources as in the separate fits. ``variances`` are added to that,
    by source, and replace the noise.
    """
    stds = _errors_by_source(separate)
    squares = {
        source: np.mean(std[counts][:, columns] ** 2, axis=0) for source, std in stds.items()
    }
    squares.pop(NOISE.name)
    scale = common_variance / (sum(squares.values()) + 1e-300)
    for source in {*stds, *variances}:
        variance = squares.get(source, 0.0) * scale + variances.get(source, 0.0)
        stds.setdefault(source, 0 * stds[NOISE.name])[:, columns] = np.sqrt(variance)
    of_sources = {_SOURCE + source: std for source, std in stds.items()}
    return {_CORRELATION: separate[_CORRELATION], **of_sources}
