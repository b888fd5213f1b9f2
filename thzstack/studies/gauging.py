"""Several thicknesses at once, in a stack of known materials."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, overload

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.batch.mapping import RunOptions, SeriesRun
from thzstack.checks.registry import recoded
from thzstack.errors import InputError, PathLike, expect, located, suggestion
from thzstack.experiment.changes import total_change
from thzstack.experiment.experiment import Experiment, experiments_of, observation_of
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.experiment.settings import Settings
from thzstack.geometry.base import Geometry
from thzstack.geometry.reflection import OFFSET
from thzstack.instrument.instrument import Instrument
from thzstack.regression.naming import Tables
from thzstack.regression.review import beyond_noise
from thzstack.regression.row_errors import breakdown_over, nuisance_over
from thzstack.regression.series import fit_series
from thzstack.regression.single import fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.results.gauging import ThicknessFit, ThicknessMap, in_usual_order
from thzstack.results.parameter_tables import budget_of_values
from thzstack.sample.multilayer import has_unknown
from thzstack.sample.resizing import stated_thickness, thickness_span
from thzstack.sample.stack import Stack
from thzstack.solvers.parameters import Parameters
from thzstack.solvers.progress import shows_progress
from thzstack.studies.fit_problems import problem_of, problem_of_series, reported_as
from thzstack.studies.model_fit import check_no_series, check_reference, mapped_series
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.unbounded import unbounded_values
from thzstack.warning import announce

Spans = Mapping[str, Sequence[float | str]]
# Each further layer multiplies the search.
_MAX_GAUGED = 8
# The codes under which fit_thicknesses has always given these warnings of a fit.
_CODES = {
    "model-misses": "stack-misfit",
    "rival-minima": "rival-thicknesses",
    "parameter-undetermined": "thickness-not-fixed",
    "parameter-on-bound": "thickness-at-limit",
}


@overload
def fit_thicknesses(
    scan: Measurement | Spectrum,
    stack: Stack,
    layers: str | Sequence[str],
    spans: Spans | None = None,
    band: Sequence[float | str] | None = None,
    *,
    geometry: Geometry | None = None,
    reference: Stack | None = None,
    instrument: Instrument | None = None,
) -> ThicknessFit: ...


@overload
def fit_thicknesses(
    scan: Series,
    stack: Stack,
    layers: str | Sequence[str],
    spans: Spans | None = None,
    band: Sequence[float | str] | None = None,
    *,
    geometry: Geometry | None = None,
    reference: Stack | None = None,
    instrument: Instrument | None = None,
    reference_trace: Trace | Series,
    fast: bool = False,
    executor: Executor | None = None,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> ThicknessMap: ...


@shows_progress
def fit_thicknesses(
    scan: Measurement | Spectrum | Series,
    stack: Stack,
    layers: str | Sequence[str],
    spans: Spans | None = None,
    band: Sequence[float | str] | None = None,
    *,
    geometry: Geometry | None = None,
    reference: Stack | None = None,
    instrument: Instrument | None = None,
    reference_trace: Trace | Series | None = None,
    fast: bool = False,
    executor: Executor | None = None,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> ThicknessFit | ThicknessMap:
    """Find several thicknesses at once in a stack of known materials, by a global search.

    This is :func:`fit_model` with each ``LAYER.thickness`` free, and no echo matched.

    Parameters
    ----------
    scan
        A measurement; or a series of sample traces, for a map.
    stack
        The sample, with every index known and a guess at each thickness to find.
    layers
        The names of up to eight layers. Layers of one name change together, in the reference too.
    spans
        By a layer's name, the least and greatest thickness that it may have, in um or as text with
        a unit. By default the search covers 0.6 to 1.5 times the guess, and 25 um either way.
    band
        In THz, or as text with a unit; by default, where the reference is above the noise.
    geometry, instrument
        As for :func:`extract`.
    reference
        The stack of the reference scan; by default the front medium alone, or the mirror.
    reference_trace
        For a series: one trace for all, or a series of the same shape with one for each.
    fast
        For a series: whether similar traces share the work of a few full fits, as in
        :func:`fit_model`.
    executor, chunk, checkpoint, progress
        For a series, as for :func:`extract_series`. By default it runs in threads.

    Returns
    -------
    ThicknessFit or ThicknessMap
        The thicknesses in um with their errors: numbers for a measurement, and arrays for a series.

    Warns
    -----
    ThzstackWarning
        Once for each of the ``warnings``.

    Examples
    --------
    >>> import thzstack as ts
    >>> metal, mirror = 500 + 500j, ts.Reflection(mirror=True)
    >>> paint = ts.Stack([ts.Layer("top", 42, 1.5), ts.Layer("primer", 63, 2.1)], back=metal)
    >>> scan = ts.simulate(paint, geometry=mirror, noise=1e-4)
    >>> guess = paint.replace("top", thickness=50).replace("primer", thickness=50)
    >>> fit = ts.fit_thicknesses(scan, guess, ["top", "primer"], geometry=mirror)
    >>> [round(value, 1) for value in fit.values.values()]
    [42.0, 63.0]
    """
    check_reference(reference)
    free = _free_thicknesses(stack, layers, spans)
    running = RunOptions(executor, chunk, checkpoint, progress, fast)
    settings = Settings(
        band=band,
        geometry=geometry,
        reference=reference,
        instrument=instrument,
        fitter="newton",
        match_echoes=False,
    )

    def specification_for(measurement: Measurement | Spectrum) -> FitSpecification:
        experiments = experiments_of([observation_of(measurement, stack, settings)])
        return FitSpecification.of(experiments, free, settings)

    fit: ThicknessFit | ThicknessMap
    if isinstance(scan, Series):
        mapped = mapped_series(reference_trace, scan, running)
        typical_scan = mapped.scan(mapped.usable_rows()[1])
        fit = _thickness_map(specification_for(typical_scan), mapped)
    elif isinstance(scan, Measurement | Spectrum):
        check_no_series(reference_trace, running)
        fit = _thickness_fit(specification_for(scan))
    else:
        raise InputError(
            f"The scan must be a Measurement or a Series, not a {type(scan).__name__}. Join two "
            "traces with Measurement(reference, sample), or read them with read_measurement."
        )
    announce(fit.warnings)
    return fit


def _free_thicknesses(stack: Stack, layers: object, spans: object) -> Tables:
    """Return the thicknesses of the named ``layers`` as free parameters for a fit.

    The result maps each "LAYER.thickness" to a dict of its bounds, as ``fit_model`` takes in
    ``free``. ``spans`` is None, or maps a layer's name to its least and greatest thickness. A stack
    with an unknown material is refused, and so are invalid names and spans.
    """
    expect(stack, Stack, "stack")
    if has_unknown(stack):
        raise InputError(
            "The stack holds an unknown index, and several thicknesses can be found only if "
            "every material is known. Give each an index, or use find_thickness for one "
            "thickness together with an unknown index."
        )
    names = _checked_names(layers)
    span_of = _checked_spans(spans, names)
    free: dict[str, dict[str, Any]] = {}
    for name in names:
        stated_thickness(stack, name)  # which refuses a name that no layer has
        bounds = {}
        if span_of.get(name) is not None:
            with located(f"Layer {name!r}"):
                bounds["min"], bounds["max"] = thickness_span(span_of[name])
        free[f"{name}.thickness"] = bounds
    return free


def _checked_names(layers: Any) -> list[str]:
    """Return ``layers``, one layer's name or several, as a list of names.

    An ``InputError`` is raised if the list is empty or too long, repeats a name, or holds anything
    but strings.
    """
    is_several = isinstance(layers, Iterable) and not isinstance(layers, str)
    names = list(layers) if is_several else [layers]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"layers is {layers!r}. Name the layers whose thicknesses to find, such as "
            "['primer', 'paint']."
        )
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"layers names {name!r} twice. Name each layer once.")
    if len(names) > _MAX_GAUGED:
        raise InputError(
            f"{len(names)} thicknesses are over the limit of {_MAX_GAUGED}. State some of them, "
            "or give layers that are alike one name."
        )
    return names


def _checked_spans(spans: object, names: Sequence[str]) -> Spans:
    """Return the user's ranges of thickness to search, as a mapping by layer name.

    None gives an empty mapping. Anything else that is not a mapping is refused, and so is a layer
    that is not in ``names``, the layers to be fitted.
    """
    if spans is None:
        return {}
    if not isinstance(spans, Mapping):
        raise InputError(
            f"spans is {spans!r}. Give the ends for each layer by its name, such as "
            f"{{{names[0]!r}: [0, 50]}}."
        )
    for name in spans:
        if name not in names:
            hint = suggestion(str(name), names)
            raise InputError(f"spans names {name!r}, which is not among the layers to find. {hint}")
    return spans


def _layer_names(specification: FitSpecification) -> list[str]:
    """Return the names of the layers whose thicknesses are free, in the user's order."""
    return [name.removesuffix(".thickness") for name in specification.tables]


def _delay_and_gain(
    experiment: Experiment, parameters: Parameters, values: Floats
) -> tuple[Floats, Floats]:
    """Return the fitted delay in ps and the gain, for each row of ``values`` (rows, parameters).

    The delay includes that from a mirror's offset, as far as that differs from the stated one.
    """
    changes = parameters.changes(values)
    delay = np.zeros(len(values)) + total_change(changes, DELAY)
    delay += total_change(changes, OFFSET) * experiment.delay_per_um
    gain = np.ones(len(values)) + total_change(changes, GAIN)
    return delay, gain


def _thickness_fit(specification: FitSpecification) -> ThicknessFit:
    """Fit the thicknesses to one scan, and return the result with every source of its errors."""
    fit = fit_once(specification)
    estimate, count = fit.estimate, len(specification.asked)
    budget = budget_of_values(estimate.budget, range(count))
    sources = in_usual_order(budget.sources)
    by_source = np.array([budget.only(source).std() for source in sources])
    by_source[0, unbounded_values(estimate)[0, :count]] = np.inf
    (experiment,) = specification.at(estimate.parameters, estimate.values[0])
    (stated,) = specification.experiments
    delay, gain = _delay_and_gain(stated, estimate.parameters, estimate.values)
    settings = experiment.settings(fit.specification.settings)
    return ThicknessFit(
        layers=_layer_names(specification),
        values=estimate.values[0, :count],
        sources=sources,
        budget=by_source,
        signed_budget=budget,
        nuisance=fit.nuisance,
        problem=problem_of(fit, reported_as(specification, _layer_names(specification))),
        correlation=budget.correlation(),
        rivals=estimate.rivals[0][:, :count] if estimate.rivals else np.zeros(0),
        delay=float(delay[0]),
        gain=float(gain[0]),
        misfit=float((fit.review.misfit * beyond_noise(estimate.chi2))[0]),
        modelled=fit.modelled[0],
        warnings=recoded(fit.warnings, _CODES),
        notes=fit.notes,
        stack=experiment.stack,
        scan=experiment.observation.scan,
        settings=attrs.evolve(settings, geometry=stated.observation.geometry),
    )


def _thickness_map(specification: FitSpecification, mapped: SeriesRun) -> ThicknessMap:
    """Fit the layers' thicknesses to each trace of a series, and return them as maps.

    ``mapped`` holds the series to run over. The thicknesses and their errors are (layers, *shape of
    the series). The result also has each trace's delay, gain, misfit and warnings.
    """
    fit = fit_series(specification, mapped, codes=_CODES)
    arrays, count, shape = fit.arrays, len(specification.asked), mapped.series.shape
    delay, gain = _delay_and_gain(specification.experiments[0], fit.parameters, arrays["values"])
    reported = reported_as(specification, _layer_names(specification))

    def by_layer(table: Floats) -> Floats:
        return table[:, :count].T.reshape(count, *shape)

    return ThicknessMap(
        layers=_layer_names(specification),
        values=by_layer(arrays["values"]),
        errors=by_layer(np.where(np.isinf(arrays["errors"]), np.inf, arrays["noise"])),
        total_errors=by_layer(arrays["total_errors"]),
        breakdown=breakdown_over(arrays, shape),
        nuisance=nuisance_over(arrays, shape),
        problem=problem_of_series(fit, mapped.reference, mapped.series, reported),
        delay=delay.reshape(shape),
        gain=gain.reshape(shape),
        misfit=(arrays["misfit"] * beyond_noise(arrays["chi_square"])).reshape(shape),
        flags=fit.flags.items(),
        axes=mapped.series.coordinates.items(),
        names=mapped.series.names,
        warnings=fit.warnings,
        stack=specification.experiments[0].stack,
        settings=fit.specification.settings,
    )
