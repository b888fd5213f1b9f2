"""Several thicknesses at once, in a stack of known materials."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, overload

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.batch.mapping import Mapped, Running
from thzstack.checks.registry import recoded
from thzstack.errors import InputError, PathLike, expect, located, suggestion
from thzstack.experiment.changes import total_change
from thzstack.experiment.experiment import experiments_of, observation_of
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.experiment.settings import Settings
from thzstack.geometry.base import Geometry
from thzstack.instrument.instrument import Instrument
from thzstack.regression.naming import Tables
from thzstack.regression.review import beyond_noise
from thzstack.regression.series import fit_series
from thzstack.regression.single import fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.results.gauging import ThicknessFit, ThicknessMap
from thzstack.sample.multilayer import has_unknown
from thzstack.sample.resizing import stated_thickness, thickness_span
from thzstack.sample.stack import Stack
from thzstack.solvers.parameters import NOISE, Parameters
from thzstack.studies.model_fit import check_no_series, check_reference, mapped_series
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import announce

Spans = Mapping[str, Sequence[float | str]]
_MOST_LAYERS = 8  # each further one multiplies the search
_SOURCES = ("noise", "delay", "gain", "thickness", "substrate", "material", "beam", "model")
_CODES = {
    "model-misses": "stack-misfit",
    "rival-minima": "rival-thicknesses",
    "parameter-undetermined": "thickness-not-fixed",
    "parameter-on-bound": "thickness-at-limit",
}


@overload
def fit_thicknesses(
    scan: Measurement,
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
    executor: Executor | None = None,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> ThicknessMap: ...


def fit_thicknesses(
    scan: Measurement | Series,
    stack: Stack,
    layers: str | Sequence[str],
    spans: Spans | None = None,
    band: Sequence[float | str] | None = None,
    *,
    geometry: Geometry | None = None,
    reference: Stack | None = None,
    instrument: Instrument | None = None,
    reference_trace: Trace | Series | None = None,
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
        In THz, or as text with a unit; by default, where the reference is clear of noise.
    geometry, instrument
        As for :func:`extract`.
    reference
        The stack of the reference scan; by default the front medium alone, or the mirror.
    reference_trace
        For a series: one trace for all, or a series of the same shape with one for each.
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
    free, running = _free(stack, layers, spans), Running(executor, chunk, checkpoint, progress)
    settings = Settings(band=band, geometry=geometry, reference=reference, instrument=instrument)

    def specification(typical: Measurement) -> FitSpecification:
        own = attrs.evolve(settings, fitter="newton", match_echoes=False)
        return FitSpecification.of(experiments_of([observation_of(typical, stack, own)]), free, own)

    found: ThicknessFit | ThicknessMap
    if isinstance(scan, Series):
        mapped = mapped_series(reference_trace, scan, running)
        found = _map(specification(mapped.scan(mapped.sound_rows()[1])), mapped)
    elif isinstance(scan, Measurement):
        check_no_series(reference_trace, running)
        found = _fit(specification(scan))
    else:
        raise InputError(
            f"The scan must be a Measurement or a Series, not a {type(scan).__name__}. Join two "
            "traces with Measurement(reference, sample), or read them with read_measurement."
        )
    announce(found.warnings)
    return found


def _free(stack: Stack, layers: object, spans: object) -> Tables:
    expect(stack, Stack, "stack")
    if has_unknown(stack):
        raise InputError(
            "The stack holds an unknown index, and several thicknesses can be found only if "
            "every material is known. Give each an index, or use find_thickness for one "
            "thickness together with an unknown index."
        )
    listed = isinstance(layers, Iterable) and not isinstance(layers, str)
    names: list[Any] = list(layers) if listed else [layers]  # type: ignore[call-overload]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"layers is {layers!r}. Name the layers whose thicknesses to find, such as "
            "['primer', 'paint']."
        )
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"layers names {name!r} twice. Name each layer once.")
    if len(names) > _MOST_LAYERS:
        raise InputError(
            f"{len(names)} thicknesses are over the limit of {_MOST_LAYERS}. State some of them, "
            "or give layers that are alike one name."
        )
    if not isinstance(spans := {} if spans is None else spans, Mapping):
        raise InputError(
            f"spans is {spans!r}. Give the ends for each layer by its name, such as "
            f"{{{names[0]!r}: [0, 50]}}."
        )
    for name in (name for name in spans if name not in names):
        hint = suggestion(str(name), names)
        raise InputError(f"spans names {name!r}, which is not among the layers to find. {hint}")
    free = {}
    for name in names:
        stated_thickness(stack, name)
        with located(f"Layer {name!r}"):
            ends = () if spans.get(name) is None else thickness_span(spans[name])
        free[f"{name}.thickness"] = dict(zip(("min", "max"), ends, strict=False))
    return free


def _drift(parameters: Parameters, values: Floats) -> tuple[Floats, Floats]:
    changes, nothing = parameters.changes(values), np.zeros(len(values))
    return nothing + total_change(changes, DELAY), nothing + 1 + total_change(changes, GAIN)


def _fit(specification: FitSpecification) -> ThicknessFit:
    fitted, count = fit_once(specification), len(specification.asked)
    estimate = fitted.judged.estimate
    budget = {source: estimate.budget.only(source).std()[0, :count] for source in _SOURCES}
    budget = {source: own for source, own in budget.items() if own.any() or source == NOISE.name}
    (experiment,), (delay, gain) = (
        specification.at(estimate.parameters, estimate.values[0]),
        _drift(estimate.parameters, estimate.values),
    )
    return ThicknessFit(
        layers=[name.rpartition(".")[0] for name in specification.tables],
        values=estimate.values[0, :count],
        sources=budget,
        budget=list(budget.values()),
        correlation=estimate.budget.correlation()[0, :count, :count],
        rivals=estimate.rivals[0][:, :count] if estimate.rivals else np.zeros(0),
        delay=float(delay[0]),
        gain=float(gain[0]),
        misfit=float((fitted.judged.misfit * beyond_noise(estimate.chi2))[0]),
        modelled=fitted.modelled[0],
        warnings=recoded(fitted.warnings, _CODES),
        notes=fitted.notes,
        stack=experiment.stack,
        scan=experiment.observation.scan,
        settings=experiment.settings(fitted.specification.settings),
    )


def _map(specification: FitSpecification, mapped: Mapped) -> ThicknessMap:
    found, count, shape = (
        fit_series(specification, mapped, codes=_CODES),
        len(specification.asked),
        mapped.series.shape,
    )
    arrays, (delay, gain) = found.arrays, _drift(found.parameters, found.arrays["values"])
    values, errors, totals = (
        arrays[x][:, :count].T.reshape(count, *shape) for x in ("values", "noise", "total_errors")
    )
    return ThicknessMap(
        layers=[name.rpartition(".")[0] for name in specification.tables],
        values=values,
        errors=errors,
        total_errors=totals,
        delay=delay.reshape(shape),
        gain=gain.reshape(shape),
        misfit=(arrays["misfit"] * beyond_noise(arrays["chi_square"])).reshape(shape),
        flags=found.flags.items(),
        axes=mapped.series.coordinates.items(),
        names=mapped.series.names,
        warnings=found.warnings,
        stack=specification.experiments[0].stack,
        settings=found.specification.settings,
    )
