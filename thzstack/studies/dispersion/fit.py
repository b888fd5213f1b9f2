"""A dispersion model in the unknown's place: :func:`fit_model`, with the result beside it."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers
from thzstack.checks.check import quoted
from thzstack.errors import InputError, expect, suggestion
from thzstack.experiment.experiment import experiments_of, named_observations, observation_of
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Keywords, Settings
from thzstack.inversion.joint.plan import plan_of, with_named_unknowns
from thzstack.inversion.single import result_of
from thzstack.preparation.planning import check_solvable, with_thicknesses
from thzstack.preparation.stages import prepare_scan
from thzstack.regression.joint_fit import fit_unknowns, with_nuisances_held
from thzstack.regression.joint_result import joint_result
from thzstack.regression.review import review_fit
from thzstack.regression.search import solve
from thzstack.regression.single import Fitted, fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.regression.starts import on_likely_branches, placed, spectrum_of
from thzstack.results.base import root_of, root_stds
from thzstack.results.dispersion import DispersionFit
from thzstack.results.joint import JointResult
from thzstack.results.model_curves import ModelCurves
from thzstack.results.result import Result
from thzstack.results.saving import SavedDescription
from thzstack.results.series import SeriesResult
from thzstack.sample.layer import Layer
from thzstack.sample.materials import Material
from thzstack.sample.multilayer import unknown_names
from thzstack.sample.resizing import stated_thickness, thickened
from thzstack.sample.stack import Stack
from thzstack.solvers.objective import Objective
from thzstack.studies.dispersion.substitution import Substitution, substituted
from thzstack.studies.model_fit import shared_settings
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.warning import announce

_CURVE_POINTS = 600
# A fit needs this many more real values than parameters, so that its misfit means something.
_SPARE_VALUES = 2
# It needs this many real values in any case: n and k at three frequencies.
_LEAST_VALUES = 6
# A reduced χ² above this is more than noise, and gets a note.
_NOTED_MISFIT = 2


def fit_dispersion(
    scan: Measurement | Result | Sequence[Observation],
    stack: Stack | Material,
    material: Material | None = None,
    /,
    band: Sequence[float] | None = None,
    step: float | None = None,
    *,
    thicknesses: Sequence[str] | str = (),
    parameters: Mapping[str, Any] | None = None,
    unknown: str | None = None,
    **keywords: Unpack[Keywords],
) -> DispersionFit:
    """Fit a model of the unknown to a measurement, weighted by its noise.

    Call it as ``fit_dispersion(scan, stack, model)``, or as ``fit_dispersion(result, model)``
    with a :class:`Result`, whose settings then hold unless they are given anew. For several
    measurements, call it as ``fit_dispersion(observations, model)``.

    Parameters
    ----------
    scan, stack
        As for :func:`extract`.
    material
        The model, such as ``DrudeSmith()`` or ``3 * Lorentz()``. Values in it are where the fit
        starts; those left out are started from the answer at each frequency.
    band, step
        In THz, as for :func:`extract`. The step is never larger than the scan's resolution.
    thicknesses
        The names of layers whose thickness is fitted too, by default within 20 %.
    parameters
        Bounds and fixed values by name, each in its parameter's unit: an ``lmfit.Parameters``, or a
        dict of dicts with lmfit's keys ``value``, ``min``, ``max``, ``vary`` and ``expr``,
        and ``std`` for a prior.
    unknown
        For observations that hold several unknowns, the name of the one that the model describes.
        The others stay free at each frequency.
    **keywords
        The other keywords of :func:`extract`, such as ``geometry`` and ``instrument``.

    Returns
    -------
    DispersionFit
        The parameters with their errors, and the fitted material.

    Warns
    -----
    ThzstackWarning
        Once for each of the fit's ``warnings``.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("pellet", "2 mm", ts.Unknown())])
    >>> line = ts.Lorentz(centre=1.0, width=0.2, strength=0.02, background=3.0)
    >>> scan = ts.simulate(stack, line, noise=1e-4)
    >>> fit = ts.fit_dispersion(scan, stack, ts.Lorentz(), band=(0.5, 1.5))
    >>> round(fit.values["centre"], 2), round(fit.values["width"], 2)
    (1.0, 0.2)
    """
    if isinstance(keywords.get("model"), Material):
        material = None  # refused below, with the remedy
        keywords.pop("model")
    if isinstance(scan, JointResult):
        raise InputError(
            "Fit the measurements themselves: fit_dispersion(fit.observations, model)."
        )
    if isinstance(scan, SeriesResult):
        raise InputError(
            "A series' result keeps no traces. Put the model in the unknown's place, and fit the "
            'series itself: fit_model(series, stack, ["LAYER.*"], reference_trace=reference).'
        )
    asked = thicknesses, parameters
    if isinstance(scan, Sequence) and not isinstance(scan, str):
        if isinstance(stack, Stack):
            raise InputError(
                "Observations hold their stacks. Call fit_dispersion(observations, model)."
            )
        fit = _fit_observations(scan, stack, asked, unknown, shared_settings(band, step, keywords))
    elif unknown is not None:
        raise InputError("unknown chooses among the unknowns of several observations. Remove it.")
    elif isinstance(scan, Result):
        if isinstance(stack, Stack):
            raise InputError("A result holds its own stack. Call fit_dispersion(result, model).")
        changes = {key: x for key, x in (("band", band), ("step", step)) if x is not None}
        fit = _fit_result(scan, stack, asked, changes | keywords)
    else:
        check_solvable(stack)  # type: ignore[arg-type]
        expect(scan, Measurement, "The scan")
        assert isinstance(stack, Stack)
        fit = _fit_scan(scan, stack, material, asked, Settings(band=band, step=step, **keywords))
    announce(fit.warnings)
    return fit


def _resolving(settings: Settings, scans: Sequence[Measurement]) -> Settings:
    """With frequencies no further apart than the resolution, so that no line is stepped over."""
    step = min(settings.step or np.inf, *(pair_of(scan).resolution for scan in scans))
    return attrs.evolve(settings, step=step)


def _fit_scan(
    scan: Measurement, stack: Stack, model: object, asked: Any, settings: Settings
) -> DispersionFit:
    settings, observation = _resolving(settings, [scan]), observation_of(scan, stack, settings)
    own = substituted([observation], unknown_names(stack)[0], model, settings, *asked)
    prepared = prepare_scan(
        scan, stack, attrs.evolve(settings, match_echoes=settings.match_echoes and not own.layers)
    )
    result = result_of(scan, prepared)
    if not prepared.phase.undecided[0]:
        _check_enough(result, own)
    # The extraction has chosen the band, and taken out any beam that misses the sample.
    experiments = (attrs.evolve(own.specification.experiments[0], pair=prepared.pair),)
    settings = attrs.evolve(settings, band=prepared.settings.band)
    fitted = fit_once(attrs.evolve(own.specification, experiments=experiments, settings=settings))
    estimate = fitted.judged.estimate
    if own.layers:
        sizes = {x: stated_thickness(stack, x) + by for x, by in own.extras(estimate).items()}
        found = with_thicknesses(stack, prepared.settings, sizes)
        prepared = prepare_scan(scan, *found)
        result = result_of(scan, prepared)
    if prepared.phase.undecided[0] and not estimate.rivals:
        # Where the phase leaves the branch open, the model has chosen it.
        root = own.root(estimate, result.frequency)
        results = (result_of(scan, x) for x in on_likely_branches(prepared))
        result = min(results, key=lambda x: np.nanmedian(np.abs(root_of(x) - root)))
    return _finished(own, fitted, result)


def _fit_observations(
    observations: object, model: object, asked: Any, name: str | None, settings: Settings
) -> DispersionFit:
    named, warnings = with_named_unknowns(named_observations(observations))
    plan = plan_of(named, _resolving(settings, [x.scan for x in named]))
    if name is None and len(plan.names) > 1:
        raise InputError(
            f"The observations hold the unknowns {quoted(plan.names)}. Say which one the model "
            f'describes, as in unknown="{plan.names[0]}"; the others stay free at each frequency.'
        )
    if name is not None and name not in plan.names:
        raise InputError(f"No unknown is called {name!r}. {suggestion(str(name), plan.names)}")
    name = name or plan.names[0]
    own = substituted(named, name, model, plan.settings, *asked)
    fitted = fit_once(own.specification)
    extras = own.extras(fitted.judged.estimate)
    moved = [
        attrs.evolve(
            x,
            stack=thickened(x.stack, extras),
            reference=x.reference and thickened(x.reference, extras),
        )
        for x in named
    ]
    specification = FitSpecification.of(experiments_of(moved), None, plan.settings)
    solved, found = fit_unknowns(specification, with_nuisances_held, fits_parameters=False)
    joint, _ = joint_result(specification, solved, found, warnings)
    return _finished(own, fitted, joint[name])


def _fit_result(
    result: Result, model: object, asked: Any, changes: Mapping[str, Any]
) -> DispersionFit:
    settings = attrs.evolve(result.settings, **changes)
    if isinstance(settings.fitter, SavedDescription):
        settings = attrs.evolve(settings, fitter=None)
    if not isinstance(settings.geometry, SavedDescription):
        return _fit_scan(result.scan, result.stack, model, asked, settings)
    if asked[0] or changes.keys() - {"band", "step", "fitter"}:
        raise InputError(
            f"{settings.geometry.description} was saved without its code, so only the result's n "
            "and k can be fitted, with no thickness or other settings. Pass geometry again."
        )
    low, high = settings.band or (0, np.inf)
    inside = (low - 1e-9 <= result.frequency) & (result.frequency <= high + 1e-9)
    result = attrs.evolve(result, valid=result.valid & inside & (np.hypot(*root_stds(result)) > 0))
    observation = Observation(result.scan, result.stack)
    own = substituted([observation], unknown_names(result.stack)[0], model, settings, *asked)
    _check_enough(result, own)
    objective, specification = _Indices(own.specification.asked, own, result), own.specification
    index, std = own.as_index(result)
    stated = objective.parameters.column("value")
    spectra = spectrum_of(result.frequency, index, std, result.valid)
    starts = placed(specification, specification.asked, stated, lambda *_: iter(spectra))
    estimate = solve(objective, (np.zeros(len(starts), int), starts), fitter=settings.fitter)
    found = review_fit(specification, (), estimate)
    note = "The geometry was saved without its code, so the result's n and k were fitted."
    return _finished(
        own, Fitted(specification, found, (), {}, found.warnings.get(0, []), [note]), result
    )


@attrs.frozen(eq=False)
class _Indices(Objective):
    """r = (model − result) / its error, for a result whose geometry was saved without its code."""

    own: Substitution
    result: Result

    @property
    def _oversampling(self) -> float:
        result = self.result
        if any(isinstance(part, Layer) and part.thickness_std for part in result.stack):
            return float(result.valid.sum())  # that part of the error bars is common to all
        return max(1.0, pair_of(result.scan).resolution / (result.settings.step or np.inf))

    @property
    def count(self) -> float:
        return float(2 * self.result.valid.sum() / self._oversampling)

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        frequency = self.result.frequency[self.result.valid]
        roots = np.array([self.own.root_at(self.parameters, x, frequency) for x in values])
        return np.asarray(_deviations(self.result, roots).view(float) / np.sqrt(self._oversampling))


def _deviations(result: Result, root: Complexes) -> Complexes:
    """A model's residuals from the result at valid frequencies, in standard deviations."""
    difference, (real, imag) = root - root_of(result)[result.valid], root_stds(result)
    with np.errstate(all="ignore"):
        return np.asarray(
            difference.real / real[result.valid] + 1j * difference.imag / imag[result.valid]
        )


def _check_enough(result: Result, own: Substitution) -> None:
    count = len(own.specification.asked)
    if 2 * result.valid.sum() < max(count + _SPARE_VALUES, _LEAST_VALUES):
        raise InputError(
            f"Only {result.valid.sum()} frequencies are valid, too few for {count} "
            f"parameters. Widen the band, or fix some. {' '.join(result.warnings)}".strip()
        )


def _finished(own: Substitution, fitted: Fitted, result: Result) -> DispersionFit:
    estimate, misfit = fitted.judged.estimate, float(fitted.judged.estimate.chi2[0])
    values = own.named(estimate, estimate.values[0])
    errors = own.named(estimate, estimate.stated_std[0])
    free = {
        name: place
        for name, place in own.places(estimate).items()
        if place in estimate.parameters.fitted and errors[name]
    }
    correlation = estimate.budget.stated.correlation()[0]
    correlations = {
        a: {b: float(correlation[i, j]) for b, j in free.items()} for a, i in free.items()
    }
    codes = {text.code for text in result.warnings}
    further = [own.reworded(text) for text in fitted.warnings if text.code not in codes]
    warnings = [*result.warnings, *further]
    notes = [*own.notes, *fitted.notes, *result.notes]
    if misfit > _NOTED_MISFIT and all(text.code != "model-misses" for text in warnings):
        notes.append(
            f"The misfit is {np.sqrt(misfit):.3g} times the noise; the errors allow for it."
        )
    frequency, trace = result.frequency[result.valid], None
    residual = _deviations(result, own.root(estimate, frequency))
    if len(fitted.objectives) == len(own.specification.experiments) == 1:
        frame = fitted.objectives[0].model.frame
        frequency = frame.frequency
        whitened = np.ascontiguousarray(estimate.residual[0]).view(complex)
        residual = whitened * np.sqrt(frame.length / frame.duration)
        model, sample = fitted.modelled[0], result.scan.sample
        trace = np.array([model.time, sample.field[: model.time.size] - model.field])
    fine = np.union1d(
        result.frequency, np.linspace(result.frequency[0], result.frequency[-1], _CURVE_POINTS)
    )
    return DispersionFit(
        values=values,
        errors=errors,
        total_errors=own.named(estimate, estimate.total_std[0]),
        units=own.units(estimate),
        correlations=correlations,
        material=own.material(estimate),
        misfit=misfit,
        report=_report(values, errors, correlations, misfit),
        result=result,
        warnings=warnings,
        notes=notes,
        curves=ModelCurves(fine, own.root(estimate, fine), frequency, residual, trace),
    )


def _report(
    values: dict[str, float], errors: dict[str, float], correlations: Any, misfit: float
) -> str:
    import lmfit

    listed = lmfit.Parameters()
    for name, value in values.items():
        listed.add(name, value, vary=name in correlations)
        listed[name].init_value, listed[name].stderr = None, errors[name]
        listed[name].correl = {x: c for x, c in correlations.get(name, {}).items() if x != name}
    return f"[[Fit Statistics]]\n    reduced chi-square = {misfit:.6g}\n{lmfit.fit_report(listed)}"
