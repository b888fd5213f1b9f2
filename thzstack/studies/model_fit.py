"""``fit_model``: any parameters of the sample and the set-up, for one scan, several or a series."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeGuard, Unpack

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.batch.mapping import RunOptions, SeriesRun
from thzstack.errors import InputError, PathLike, enough_memory, expect
from thzstack.experiment.experiment import experiments_of, named_observations, observation_of
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Keywords, Settings
from thzstack.geometry import traits
from thzstack.geometry.reflection import OFFSET
from thzstack.inversion.joint.problem import with_named_unknowns
from thzstack.regression.exact_thickness import exact_thickness_notes
from thzstack.regression.naming import Tables, spelled_out
from thzstack.regression.row_errors import breakdown_over, nuisance_over
from thzstack.regression.series import fit_series
from thzstack.regression.single import fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.results.model_fit import ModelFit
from thzstack.results.parameter_tables import budget_of_values
from thzstack.results.series_places import marked_usable
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.roots.population_fitter import PopulationFitter
from thzstack.sample.multilayer import has_unknown
from thzstack.sample.stack import Stack
from thzstack.solvers.parameters import Role
from thzstack.solvers.progress import shows_progress
from thzstack.studies.fit_problems import problem_of, problem_of_series, reported_as
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.unbounded import reported_std
from thzstack.warning import WarningText, announce


@shows_progress
def fit_model(
    scan: Measurement | Spectrum | Sequence[Observation] | Series | Sequence[Trace],
    stack: Stack | None = None,
    free: str | Iterable[str] | Mapping[str, Any] = (),
    band: Sequence[float | str] | None = None,
    step: float | str | None = None,
    *,
    reference_trace: Trace | Series | Sequence[Trace] | None = None,
    shared: str | Iterable[str] = (),
    fast: bool = False,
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
    fast
        For a series: whether similar traces share the start and the Jacobian of a few full fits.
        Each keeps its own values, errors and checks, and one in any doubt is fitted in full.
    executor, chunk, checkpoint, progress
        For a series, as for :func:`extract_series`.
    **keywords
        The other keywords of :func:`extract`, such as ``geometry`` and ``instrument``. For a stack
        with no unknown, the ``reference`` is by default the empty beam or the mirror, and a
        ``fitter`` of your own has nothing to solve, so ``settings`` names a built-in one.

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
    running = RunOptions(executor, chunk, checkpoint, progress, fast)
    with enough_memory("Use a narrower band, a shorter window or a smaller chunk."):
        if _is_series(scan):
            settings = Settings(band=band, step=step, **keywords)
            mapped = mapped_series(reference_trace, scan, running)
            fit = _fit_of_series(mapped, stack, free, shared, settings)
        else:
            check_no_series(reference_trace, running, shared)
            if not is_list(scan):
                settings = Settings(band=band, step=step, **keywords)
            elif stack is None:
                settings = shared_settings(band, step, keywords)
            else:
                raise InputError(
                    "Observations hold their stacks. Call fit_model(observations, free=...)."
                )
            fit = _fit_of_observations(_observations_of(scan, stack, settings), free, settings)
    announce(fit.warnings)
    return fit


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    """True for a list, a tuple or any other sequence that is not text."""
    return isinstance(value, Sequence) and not isinstance(value, str)


def _is_series(scan: object) -> bool:
    """True for a ``Series``, or a list of traces that is to become one."""
    if is_list(scan):
        return any(isinstance(item, Trace) for item in scan)
    return isinstance(scan, Series)


def check_reference(reference: object) -> None:
    """Refuse traces that were given for the keyword ``reference``, which takes a stack."""
    if isinstance(reference, Trace | Series):
        raise InputError(
            "reference is the stack of the reference scan. Give a series' reference as "
            "reference_trace, and a single scan's in its Measurement."
        )


def check_no_series(reference_trace: object, running: RunOptions, shared: object = ()) -> None:
    """Raise InputError if a fit that is not of a series was given a series' options.

    Those are ``reference_trace``, ``shared`` (the parameters that all traces have in common), and
    the executor, chunk size, checkpoint and ``fast`` in ``running``.
    """
    options = reference_trace, running.executor, running.chunk, running.checkpoint
    if shared or running.fast or any(option is not None for option in options):
        raise InputError(
            "reference_trace, shared, fast, executor, chunk and checkpoint go only with a Series. "
            "Leave them out for a Measurement."
        )


def mapped_series(reference_trace: object, series: object, running: RunOptions) -> SeriesRun:
    """Pair a series of sample traces with its reference, to be fitted in chunks.

    ``reference_trace`` is one trace for all, or a series with one for each; None is refused.
    ``running`` holds the options for the run, such as the executor, chunk size and checkpoint.
    """
    if reference_trace is None:
        raise InputError(
            "A series needs its reference. Give reference_trace: one Trace for all, or a Series "
            "with one for each."
        )
    return SeriesRun.of(reference_trace, series, running)


def shared_settings(band: Any, step: Any, keywords: Keywords) -> Settings:
    """Return the fit settings that are common to several observations.

    ``band`` is the frequency range and ``step`` the frequency spacing, in THz, and ``keywords``
    holds the other settings. The keywords geometry, reference, instrument and branch are refused,
    since they cannot apply to all observations at once.
    """
    for key in keywords.keys() & {"geometry", "reference", "instrument", "branch"}:
        remedy = "Remove it." if key == "branch" else "Give it to each Observation."
        raise InputError(f"{key} cannot hold for several observations at once. {remedy}")
    return Settings(band=band, step=step, **keywords)


def _observations_of(scan: object, stack: Any, settings: Settings) -> tuple[Observation, ...]:
    """Return the user's ``scan`` argument as a tuple of observations.

    A ``Measurement`` gives one observation, with ``stack`` and the geometry, reference and
    instrument in ``settings``. A list of observations is returned with a default name for each that
    has none. Anything else is refused.
    """
    if isinstance(scan, Measurement | Spectrum):
        expect(stack, Stack, "stack")
        return (observation_of(scan, stack, settings),)
    if is_list(scan):
        return named_observations(scan)
    raise InputError(
        f"The scan must be a Measurement or a Series, a Spectrum or a list of Observation, not a "
        f"{type(scan).__name__}. Join two traces with Measurement(reference, sample), or read "
        "them with read_measurement. Of a result, fit the traces that it came from."
    )


def _specification_of(
    observations: tuple[Observation, ...], free: object, settings: Settings
) -> tuple[FitSpecification, list[WarningText]]:
    """Return the description of a fit, and any warnings about the unknowns' names.

    ``free`` is the user's choice of the parameters to vary, or None for none. A mirror offset that
    a geometry asks to have estimated is added to them. The observations whose stacks hold an
    unknown are put first.
    """
    named, warnings = with_named_unknowns(observations)
    experiments = experiments_of(sorted(named, key=lambda each: not has_unknown(each.stack)))
    if not any(experiment.has_unknown for experiment in experiments):
        settings = attrs.evolve(settings, fitter=_built_in_fitter(settings.fitter))
    specification = FitSpecification.of(experiments, () if free is None else free, settings)
    for experiment in experiments:
        observation = experiment.observation
        is_asked = experiment.address(OFFSET) in specification.targets
        if traits.estimates_offset(observation.geometry) and not is_asked:
            name = f"{observation.name}.offset" if observation.name else "offset"
            with_offset: Tables = {**specification.tables, name: {}}
            specification = FitSpecification.of(experiments, with_offset, settings)
    return specification, warnings


def _built_in_fitter(fitter: object) -> PopulationFitter | NewtonFitter:
    """Return the built-in fitter that a fit without unknowns uses in place of ``fitter``.

    Such a fit has no index to solve for at each frequency, so it never calls a user's ``solve``. A
    ``PopulationFitter``, or a subclass, passes on its settings for a genetic search. Any other
    fitter gives a ``NewtonFitter``, which means that there is no such search.
    """
    for kind in (PopulationFitter, NewtonFitter):
        if isinstance(fitter, kind):
            return kind(
                **{field.alias: getattr(fitter, field.name) for field in attrs.fields(kind)}
            )
    return NewtonFitter()


def _shared_names(specification: FitSpecification, shared: str | Iterable[str]) -> list[str]:
    """Return the names of the parameters that are to have one value for all traces.

    ``shared`` is the user's name or list of names, in which "LAYER.*" stands for all free
    parameters of that layer's material. Each is returned once. A name that is not a free parameter
    of ``specification`` is refused.
    """
    if not isinstance(shared, Iterable):
        raise InputError(f"shared is a list of the names of free parameters, not {shared!r}.")
    asked = {parameter.name: parameter for parameter in specification.asked}
    names = []
    for name in [shared] if isinstance(shared, str) else shared:
        try:
            names += spelled_out(name, asked)
        except InputError:
            raise InputError(
                f"shared names {name!r}, which is not free. The free parameters are "
                f"{', '.join(map(repr, asked))}; a tied one follows those that it names."
            ) from None
    return list(dict.fromkeys(names))


def _fit_of_observations(
    observations: tuple[Observation, ...], free: object, settings: Settings
) -> ModelFit:
    """Fit one set of parameter values to all the observations together.

    ``free`` is the user's choice of the parameters to vary. The result lists the observations and
    their modelled traces in the order given.
    """
    specification, warnings = _specification_of(observations, free, settings)
    fit = fit_once(specification)
    specification, estimate = fit.specification, fit.estimate
    parameters, asked = estimate.parameters, specification.asked
    columns = {name: parameters.names.index(name) for name in specification.tables}

    def by_name(numbers: Floats) -> dict[str, float]:
        return {name: float(numbers[column]) for name, column in columns.items()}

    # The fit has put the experiments with an unknown first, and models the traces of the others.
    fitted = specification.at(asked, estimate.values[0, : len(asked)])
    traces = [*[None] * (len(fitted) - len(fit.objectives)), *fit.modelled]
    fitted_names = [experiment.observation.name for experiment in fitted]
    users_order = [fitted_names.index(observation.name) for observation in observations]
    first = fitted[users_order[0]]
    correlation = estimate.budget.correlation()[0]
    return ModelFit(
        values=by_name(estimate.values[0]),
        errors=by_name(reported_std(estimate, estimate.stated_std)[0]),
        total_errors=by_name(reported_std(estimate, estimate.total_std)[0]),
        signed_budget=budget_of_values(estimate.budget, list(columns.values())),
        nuisance=fit.nuisance,
        problem=problem_of(fit, reported_as(specification)),
        units={name: parameters.items[column].unit for name, column in columns.items()},
        correlations={
            name: by_name(correlation[column])
            for name, column in columns.items()
            if parameters.items[column].role is Role.FREE
        },
        rivals=[by_name(rival) for rival in estimate.rivals.get(0, ())],
        misfit=float(fit.review.misfit[0]),
        chi_square=float(estimate.chi2[0]),
        warnings=[*warnings, *fit.warnings],
        notes=[*fit.notes, *exact_thickness_notes(fit)],
        flags=(),
        axes=(),
        stack=first.stack,
        observations=[fitted[number].described for number in users_order],
        modelled=[traces[number] for number in users_order],
        results=fit.results,
        settings=first.settings(specification.settings),
    )


def _fit_of_series(
    mapped: SeriesRun,
    stack: Stack | None,
    free: object,
    shared: str | Iterable[str],
    settings: Settings,
) -> ModelFit:
    """Fit a model's parameters to every trace of a series.

    ``mapped`` holds the series and its reference. ``free`` is the user's choice of the parameters
    to vary, and ``shared`` names those that have one value for all traces. In the result, a shared
    parameter is one number, and any other is an array in the series' shape.
    """
    typical_scan = mapped.scan(mapped.usable_rows()[1])
    observations = _observations_of(typical_scan, stack, settings)
    specification, _ = _specification_of(observations, free, settings)
    fit = fit_series(specification, mapped, _shared_names(specification, shared))
    specification, arrays, shape = fit.specification, fit.arrays, mapped.series.shape
    asked = specification.asked
    columns = {name: fit.parameters.names.index(name) for name in specification.tables}
    same_for_all = set(fit.shared)
    for tie in asked.ties:
        if same_for_all.issuperset(tie.formula.names):
            same_for_all.add(tie.parameter.name)

    def by_name(table: Floats) -> dict[str, Any]:
        """Return the columns of a table (traces, parameters) by the parameters' names.

        Each is an array in the series' shape, or one number if all traces share that parameter.
        """
        return {
            name: float(np.nanmedian(table[:, column]))
            if name in same_for_all
            else table[:, column].reshape(shape)
            for name, column in columns.items()
        }

    medians = np.nanmedian(arrays["values"], axis=0)
    (experiment,) = specification.at(asked, medians[: len(asked)])
    return ModelFit(
        values=by_name(arrays["values"]),
        errors=by_name(arrays["errors"]),
        total_errors=by_name(arrays["total_errors"]),
        breakdown=breakdown_over(arrays, shape),
        nuisance=nuisance_over(arrays, shape),
        problem=problem_of_series(fit, mapped.reference, mapped.series, reported_as(specification)),
        units={name: fit.parameters.items[column].unit for name, column in columns.items()},
        misfit=arrays["misfit"].reshape(shape),
        chi_square=arrays["chi_square"].reshape(shape),
        flags=[
            (place, marked_usable(flag) if fit.usable.reshape(shape)[place] else flag)
            for place, flag in fit.flags.items()
        ],
        axes=mapped.series.coordinates.items(),
        names=mapped.series.names,
        warnings=fit.warnings,
        stack=experiment.stack,
        settings=experiment.settings(specification.settings),
    )
