"""The public function, and its result from what the fits found."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Unpack

import attrs
import numpy as np

from thzstack.batch.mapping import Mapped, Running
from thzstack.errors import InputError, PathLike, enough_memory, expect
from thzstack.experiment.experiment import experiments_of, named_observations, observation_of
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Keywords, Settings
from thzstack.geometry.reflection import OFFSET, Reflection
from thzstack.inversion.joint.plan import with_named_unknowns
from thzstack.regression.naming import spelled_out
from thzstack.regression.series import SeriesFit, fit_series
from thzstack.regression.single import Fitted, fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.results.model_fit import ModelFit
from thzstack.sample.multilayer import has_unknown
from thzstack.sample.stack import Stack
from thzstack.solvers.parameters import Role
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import WarningText, announce


def fit_model(
    scan: Measurement | Sequence[Observation] | Series | Sequence[Trace],
    stack: Stack | None = None,
    free: str | Iterable[str] | Mapping[str, Any] = (),
    band: Sequence[float | str] | None = None,
    step: float | str | None = None,
    *,
    reference_trace: Trace | Series | Sequence[Trace] | None = None,
    shared: str | Iterable[str] = (),
    executor: Executor | None = None,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **keywords: Unpack[Keywords],
) -> ModelFit:
    """Fit any parameters of the sample and the set-up, by least squares with priors.

    Parameters
    ----------
    scan
        A measurement; a list of :class:`Observation`, which hold their own stacks; or a series.
    stack
        The sample, with a rough value for each free parameter. A model's values may be left out.
        An :class:`Unknown` stays free at each frequency.
    free
        The names of the parameters: ``"LAYER.thickness"``, ``"LAYER.n"``, ``"LAYER.k"``,
        ``"LAYER.axis"``, a model's such as ``"LAYER.centre_2"``, or ``"LAYER.*"`` for all of its
        material's; the same with ``front`` and ``back``; and ``"offset"``, ``"angle"``,
        ``"convergence"``, ``"delay"`` and ``"gain"``, or ``"OBSERVATION.offset"`` and so on for
        one of several. A dict gives each name lmfit's ``value``, ``min``, ``max``, ``vary`` and
        ``expr``, and ``std`` for a Gaussian prior.
    band, step
        In THz, as for :func:`extract`. The step is that of any unknown.
    reference_trace
        For a series: one trace for all, or a series of the same shape with one for each.
    shared
        For a series: those of the free parameters that have one value for all its traces.
    executor, chunk, checkpoint, progress
        For a series, as for :func:`extract_series`.
    **keywords
        The other keywords of :func:`extract`, such as ``geometry`` and ``instrument``. For a stack
        with no unknown, the ``reference`` is by default the empty beam or the mirror.

    Returns
    -------
    ModelFit
        The values with their errors: numbers, or arrays over a series unless they are shared.

    Warns
    -----
    ThzstackWarning
        Once for each of the fit's ``warnings``.

    Examples
    --------
    >>> import thzstack as ts
    >>> scan = ts.simulate(ts.Stack([ts.Layer("wafer", 452, 3.42)]), noise=1e-4)
    >>> guess = ts.Stack([ts.Layer("wafer", 500, 3.0)])
    >>> fit = ts.fit_model(scan, guess, ["wafer.thickness", "wafer.n"])
    >>> round(fit.values["wafer.thickness"]), round(fit.values["wafer.n"], 2)
    (452, 3.42)
    """
    if "reference_stack" in keywords:  # as extract_series calls it
        keywords["reference"] = keywords.pop("reference_stack")  # type: ignore[typeddict-item]
    check_reference(keywords.get("reference"))
    is_list = isinstance(scan, Sequence) and not isinstance(scan, str)
    running = Running(executor, chunk, checkpoint, progress)
    with enough_memory("Use a narrower band, a shorter window or a smaller chunk."):
        if isinstance(scan, Series) or (is_list and any(isinstance(x, Trace) for x in scan)):  # type: ignore[union-attr]
            settings = Settings(band=band, step=step, **keywords)
            mapped = mapped_series(reference_trace, scan, running)
            specification = specification_of(
                mapped.scan(mapped.sound_rows()[1]), stack, free, settings
            )[0]
            fit = _of_series(
                fit_series(specification, mapped, _shared_names(specification, shared)), mapped
            )
        else:
            check_no_series(reference_trace, running, shared)
            if is_list and stack is not None:
                raise InputError(
                    "Observations hold their stacks. Call fit_model(observations, free=...)."
                )
            settings = (
                shared_settings(band, step, keywords)
                if is_list
                else Settings(band=band, step=step, **keywords)
            )
            specification, warnings = specification_of(scan, stack, free, settings)
            fit = _of_once(fit_once(specification), warnings)
    announce(fit.warnings)
    return fit


def check_reference(reference: object) -> None:
    if isinstance(reference, Trace | Series):
        raise InputError(
            "reference is the stack of the reference scan. Give a series' reference as "
            "reference_trace, and a single scan's in its Measurement."
        )


def check_no_series(reference: object, running: Running, shared: object = ()) -> None:
    if reference is not None or shared or any(x is not None for x in running[:3]):
        raise InputError(
            "reference_trace, shared, executor, chunk and checkpoint go only with a Series. Leave "
            "them out for a Measurement."
        )


def mapped_series(reference: object, series: object, running: Running) -> Mapped:
    if reference is None:
        raise InputError(
            "A series needs its reference. Give reference_trace: one Trace for all, or a Series "
            "with one for each."
        )
    return Mapped.of(reference, series, running)


def shared_settings(band: Any, step: Any, keywords: Keywords) -> Settings:
    """For several observations, which have their own geometries, references and instruments."""
    for key in keywords.keys() & {"geometry", "reference", "instrument", "branch"}:
        remedy = "Remove it." if key == "branch" else "Give it to each Observation."
        raise InputError(f"{key} cannot hold for several observations at once. {remedy}")
    return Settings(band=band, step=step, **keywords)


def specification_of(
    scan: object, stack: Any, free: object, settings: Settings
) -> tuple[FitSpecification, list[WarningText]]:
    if isinstance(scan, Measurement):
        expect(stack, Stack, "stack")
        observations: tuple[Observation, ...] = (observation_of(scan, stack, settings),)
    elif isinstance(scan, Sequence) and not isinstance(scan, str):
        observations = named_observations(scan)
    else:
        raise InputError(
            f"The scan must be a Measurement or a Series, or a list of Observation, not a "
            f"{type(scan).__name__}. Join two traces with Measurement(reference, sample), or read "
            "them with read_measurement. Of a result, fit the traces that it came from."
        )
    named, warnings = with_named_unknowns(observations)
    experiments = experiments_of(sorted(named, key=lambda x: not has_unknown(x.stack)))
    specification = FitSpecification.of(experiments, () if free is None else free, settings)
    # An offset that is to be estimated is one more parameter.
    for experiment in experiments:
        geometry, name = experiment.observation.geometry, experiment.observation.name
        is_asked = experiment.address(OFFSET) in specification.targets
        if isinstance(geometry, Reflection) and geometry.offset == "estimate" and not is_asked:
            specification = FitSpecification.of(
                experiments, specification.tables | {f"{name}.offset".lstrip("."): {}}, settings
            )
    return specification, warnings


def _shared_names(specification: FitSpecification, shared: str | Iterable[str]) -> list[str]:
    asked, names = {x.name: x for x in specification.asked}, []
    if not isinstance(shared, Iterable):
        raise InputError(f"shared is a list of the names of free parameters, not {shared!r}.")
    for name in [shared] if isinstance(shared, str) else shared:
        try:
            names += spelled_out(name, asked)
        except InputError:
            raise InputError(
                f"shared names {name!r}, which is not free. The free parameters are "
                f"{', '.join(map(repr, asked))}; a tied one follows those that it names."
            ) from None
    return list(dict.fromkeys(names))


def _of_once(fitted: Fitted, warnings: list[WarningText]) -> ModelFit:
    specification, estimate = fitted.specification, fitted.judged.estimate
    places = {name: estimate.parameters.names.index(name) for name in specification.tables}
    own = list(places.values())
    experiments = specification.at(
        specification.asked, estimate.values[0, : len(specification.asked)]
    )

    def named(numbers: Any) -> dict[str, float]:
        return dict(zip(places, numbers[own].tolist(), strict=True))

    return ModelFit(
        values=named(estimate.values[0]),
        errors=named(estimate.stated_std[0]),
        total_errors=named(estimate.total_std[0]),
        units={name: estimate.parameters.items[x].unit for name, x in places.items()},
        correlations={
            name: named(estimate.budget.correlation()[0, x])
            for name, x in places.items()
            if estimate.parameters.items[x].role is Role.FREE
        },
        rivals=[named(x) for x in estimate.rivals.get(0, ())],
        misfit=float(fitted.judged.misfit[0]),
        chi_square=float(estimate.chi2[0]),
        warnings=[*warnings, *fitted.warnings],
        notes=fitted.notes,
        flags=(),
        axes=(),
        stack=experiments[0].stack,
        observations=[x.described for x in experiments],
        modelled=[None] * (len(experiments) - len(fitted.objectives)) + list(fitted.modelled),
        results=fitted.results,
        settings=experiments[0].settings(specification.settings),
    )


def _of_series(found: SeriesFit, mapped: Mapped) -> ModelFit:
    specification, arrays, shape = found.specification, found.arrays, mapped.series.shape
    places = {name: found.parameters.names.index(name) for name in specification.tables}
    common = set(found.shared)
    for tie in specification.asked.ties:
        common |= {tie.parameter.name} if common.issuperset(tie.formula.names) else set()
    typical = np.nanmedian(arrays["values"], axis=0)[: len(specification.asked)]
    (experiment,) = specification.at(specification.asked, typical)

    def named(key: str) -> dict[str, Any]:
        own = {name: arrays[key][:, place] for name, place in places.items()}
        return {
            x: float(np.nanmedian(y)) if x in common else y.reshape(shape) for x, y in own.items()
        }

    return ModelFit(
        values=named("values"),
        errors=named("errors"),
        total_errors=named("total_errors"),
        units={name: found.parameters.items[x].unit for name, x in places.items()},
        misfit=arrays["misfit"].reshape(shape),
        chi_square=arrays["chi_square"].reshape(shape),
        flags=found.flags.items(),
        axes=mapped.series.coordinates.items(),
        names=mapped.series.names,
        warnings=found.warnings,
        stack=experiment.stack,
        settings=attrs.evolve(experiment.settings(specification.settings)),
    )
