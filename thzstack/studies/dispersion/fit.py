"""A dispersion model in the unknown's place: :func:`fit_model`, with the result beside it."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers
from thzstack.checks.check import quoted
from thzstack.checks.curves import MAX_ASSUMED_FRACTION
from thzstack.errors import InputError, suggestion
from thzstack.experiment.experiment import experiments_of, named_observations, observation_of
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Keywords, Settings
from thzstack.inversion.joint.problem import joint_problem_of, with_named_unknowns
from thzstack.inversion.single import result_of
from thzstack.preparation.planning import check_solvable, resolving_step, with_thicknesses
from thzstack.preparation.stages import prepare_scan
from thzstack.regression.exact_thickness import exact_thickness_notes
from thzstack.regression.joint_fit import fit_unknowns, with_nuisances_held
from thzstack.regression.joint_result import joint_result
from thzstack.regression.points import (
    CURVE_POINTS,
    observation_without_nuisances,
    roots_without_nuisances,
)
from thzstack.regression.review import review_fit
from thzstack.regression.search import solve
from thzstack.regression.single import FinishedFit, fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.regression.starts import dispersion_starts, on_likely_branches, spectrum_of
from thzstack.results.base import root_of, root_stds, smoothing_of
from thzstack.results.dispersion import DispersionFit
from thzstack.results.joint import JointResult
from thzstack.results.model_curves import ModelCurves
from thzstack.results.result import Result
from thzstack.results.saving import SavedDescription
from thzstack.results.series import SeriesResult
from thzstack.sample.layer import Layer
from thzstack.sample.materials import SAME_FREQUENCY, Material
from thzstack.sample.multilayer import unknown_names
from thzstack.sample.resizing import stated_thickness, thickened
from thzstack.sample.stack import Stack
from thzstack.solvers.objective import Objective
from thzstack.solvers.progress import shows_progress
from thzstack.studies.dispersion.substitution import FitRequest, Substitution, substituted
from thzstack.studies.fit_problems import Reported, problem_of
from thzstack.studies.model_fit import is_list, shared_settings
from thzstack.traces.measurement import Measurement, Scan, expect_scan, pair_of
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.unbounded import reported_std
from thzstack.warning import announce

# A fit needs this many more real values than parameters, so that its misfit means something.
_MIN_DEGREES_OF_FREEDOM = 2
# It needs this many real values in any case: n and k at three frequencies.
_MIN_VALUES = 6
# A reduced χ² above this is more than noise, and gets a note.
_NOTED_MISFIT = 2


@shows_progress
def fit_dispersion(
    scan: Measurement | Spectrum | Result | Sequence[Observation],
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
        and ``std`` for a prior. A field of your own geometry is fitted too if it is named here, as
        in ``{"geometry.gap": {}}``.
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
    # Observations and a result hold their stacks, so there the second argument is the model.
    model = stack if is_list(scan) or isinstance(scan, Result) else material
    request = FitRequest(model, thicknesses, parameters)
    if is_list(scan):
        if isinstance(stack, Stack):
            raise InputError(
                "Observations hold their stacks. Call fit_dispersion(observations, model)."
            )
        fit = _fit_observations(scan, request, unknown, shared_settings(band, step, keywords))
    elif unknown is not None:
        raise InputError("unknown chooses among the unknowns of several observations. Remove it.")
    elif isinstance(scan, Result):
        if isinstance(stack, Stack):
            raise InputError("A result holds its own stack. Call fit_dispersion(result, model).")
        grid = {"band": band, "step": step}
        changes = {key: value for key, value in grid.items() if value is not None}
        fit = _fit_result(scan, request, changes | keywords)
    else:
        check_solvable(stack)  # type: ignore[arg-type]
        expect_scan(scan)
        assert isinstance(stack, Stack)
        assert isinstance(scan, Measurement | Spectrum)
        fit = _fit_scan(scan, stack, request, Settings(band=band, step=step, **keywords))
    announce(fit.warnings)
    return fit


def _with_fine_step(settings: Settings, scans: Sequence[Scan]) -> Settings:
    """Return the settings with a frequency step no coarser than any scan's resolution.

    Such a step misses no absorption line.
    """
    step = resolving_step(settings.step, *(pair_of(scan) for scan in scans))
    return attrs.evolve(settings, step=step)


def _fit_scan(
    scan: Measurement | Spectrum, stack: Stack, request: FitRequest, settings: Settings
) -> DispersionFit:
    """Fit a dispersion model of the stack's unknown material to one measurement.

    ``request`` has the user's model, the layers whose thicknesses are fitted, and the parameters'
    settings. For comparison, the index is also extracted at each frequency without a model, at the
    fitted thicknesses and geometry. If the phase leaves its 2π branch undecided and the fit is
    unambiguous, the branch nearest to the model is taken.
    """
    settings = _with_fine_step(settings, [scan])
    observation = observation_of(scan, stack, settings)
    substitution = substituted([observation], unknown_names(stack)[0], request, settings)
    match_echoes = settings.match_echoes and not substitution.layers
    prepared = prepare_scan(scan, stack, attrs.evolve(settings, match_echoes=match_echoes))
    result = result_of(scan, prepared)
    if not (prepared.phase.undecided[0] or substitution.fits_geometry):
        _check_enough_points(result, substitution)

    # The extraction has chosen the band, and taken out any beam that misses the sample.
    specification = substitution.specification
    experiment = attrs.evolve(specification.experiments[0], pair=prepared.pair)
    settings = attrs.evolve(settings, band=prepared.settings.band)
    fit = fit_once(attrs.evolve(specification, experiments=(experiment,), settings=settings))
    if substitution.layers or substitution.fits_geometry:
        geometry = substitution.geometries(fit.estimate).get(observation.name, settings.geometry)
        as_fitted = attrs.evolve(prepared.settings, geometry=geometry)
        thicknesses = {
            layer: stated_thickness(stack, layer) + change
            for layer, change in substitution.thickness_changes(fit.estimate).items()
        }
        prepared = prepare_scan(scan, *with_thicknesses(stack, as_fitted, thicknesses))
        result = result_of(scan, prepared)
    if prepared.phase.undecided[0] and not fit.estimate.rivals:
        # Where the phase leaves the branch open, the model has chosen it.
        root = substitution.root(fit.estimate, result.frequency)
        branches = (result_of(scan, on_branch) for on_branch in on_likely_branches(prepared))
        result = min(branches, key=lambda branch: np.nanmedian(np.abs(root_of(branch) - root)))
    return _dispersion_fit(substitution, fit, result)


def _fit_observations(
    observations: object, request: FitRequest, unknown: str | None, settings: Settings
) -> DispersionFit:
    """Fit a dispersion model of one unknown material to several observations.

    ``request`` has the user's model, the layers whose thicknesses are fitted, and the parameters'
    settings. ``unknown`` names the material, and may be None if there is only one. For comparison,
    its index is also extracted at each frequency from all observations together, at the fitted
    thicknesses.
    """
    named, warnings = with_named_unknowns(named_observations(observations))
    plan = joint_problem_of(
        named, _with_fine_step(settings, [observation.scan for observation in named])
    )
    name = _unknown_to_model(unknown, plan.names)
    substitution = substituted(named, name, request, plan.settings)
    fit = fit_once(substitution.specification)
    changes = substitution.thickness_changes(fit.estimate)
    geometries = substitution.geometries(fit.estimate)
    resized = [
        attrs.evolve(
            observation,
            geometry=geometries.get(observation.name, observation.geometry),
            stack=thickened(observation.stack, changes),
            reference=observation.reference and thickened(observation.reference, changes),
        )
        for observation in named
    ]

    def extracted(observations: Sequence[Observation]) -> Result:
        """Return the modelled unknown at each frequency, from all these observations together."""
        specification = FitSpecification.of(experiments_of(observations), None, plan.settings)
        solved, trial = fit_unknowns(specification, with_nuisances_held, fits_parameters=False)
        return joint_result(specification, solved, trial, warnings)[0][name]

    result, points = extracted(resized), None
    if len(resized) > 1 and fit.nuisance:
        with contextlib.suppress(InputError):  # the fit stands, and only its figure is the poorer
            points = root_of(
                extracted([observation_without_nuisances(fit, each) for each in resized])
            )
    return _dispersion_fit(substitution, fit, result, points)


def _unknown_to_model(unknown: str | None, names: Sequence[str]) -> str:
    """Return the name of the unknown material that the dispersion model describes.

    ``unknown`` is the user's choice, which must be among ``names``. It may be None only if there is
    a single name, which is then returned.
    """
    if unknown is None and len(names) > 1:
        raise InputError(
            f"The observations hold the unknowns {quoted(names)}. Say which one the model "
            f'describes, as in unknown="{names[0]}"; the others stay free at each frequency.'
        )
    if unknown is not None and unknown not in names:
        raise InputError(f"No unknown is called {unknown!r}. {suggestion(str(unknown), names)}")
    return unknown or names[0]


def _fit_result(result: Result, request: FitRequest, changes: Mapping[str, Any]) -> DispersionFit:
    """Fit a dispersion model to the measurement stored in an earlier ``result``.

    ``request`` has the user's model and what to fit, and ``changes`` overrides the result's
    settings. If the result's geometry was saved without its code, the extracted n and k are fitted
    instead of the traces. Fitted thicknesses, and changes other than to the band, step or fitter,
    are then refused.
    """
    settings = attrs.evolve(result.settings, **changes)
    if isinstance(settings.fitter, SavedDescription):
        settings = attrs.evolve(settings, fitter=None)
    if not isinstance(settings.geometry, SavedDescription):
        return _fit_scan(result.scan, result.stack, request, settings)
    if request.thicknesses or changes.keys() - {"band", "step", "fitter"}:
        raise InputError(
            f"{settings.geometry.description} was saved without its code, so only the result's n "
            "and k can be fitted, with no thickness or other settings. Pass geometry again."
        )
    return _fit_points(result, request, settings)


def _fit_points(result: Result, request: FitRequest, settings: Settings) -> DispersionFit:
    """Fit a dispersion model to a result's extracted n and k, not to its traces.

    This serves a saved result whose custom geometry cannot be rebuilt, since its code was not
    saved. ``request`` has the user's model and parameter settings. Only the valid frequencies
    within the band of ``settings`` are used.
    """
    low, high = settings.band or (0, np.inf)
    frequency = result.frequency
    in_band = (low - SAME_FREQUENCY <= frequency) & (frequency <= high + SAME_FREQUENCY)
    has_error = np.hypot(*root_stds(result)) > 0
    result = attrs.evolve(result, valid=result.valid & in_band & has_error)
    observation = Observation(result.scan, result.stack)
    substitution = substituted([observation], unknown_names(result.stack)[0], request, settings)
    _check_enough_points(result, substitution)

    specification = substitution.specification
    asked = specification.asked
    index, std = substitution.as_index(result)
    spectra = spectrum_of(frequency, index, std, result.valid)
    starts = dispersion_starts(
        specification, asked, asked.column("value"), lambda *_: iter(spectra)
    )
    objective = _PointsObjective(asked, substitution, result)
    estimate = solve(objective, (np.zeros(len(starts), int), starts), fitter=settings.fitter)
    review = review_fit(specification, (), estimate)
    note = "The geometry was saved without its code, so the result's n and k were fitted."
    fit = FinishedFit(specification, review, (), {}, review.warnings.get(0, []), [note])
    return _dispersion_fit(substitution, fit, result)


@attrs.frozen(eq=False)
class _PointsObjective(Objective):
    """The residual of a model against a result's valid points: (model − result) / its error."""

    substitution: Substitution
    result: Result

    @property
    def _oversampling(self) -> float:
        """The number of the result's frequency points that count as one independent point.

        It is the resolution of the scan, or of any smoothing, over the frequency step, and at least
        1. If a layer's thickness is uncertain, all valid points count as one, since they share that
        error.
        """
        result = self.result
        if any(isinstance(part, Layer) and part.thickness_std for part in result.stack):
            return float(result.valid.sum())  # that part of the error bars is common to all
        of_scan = pair_of(result.scan).resolution
        step = result.settings.step or of_scan  # a spectrum keeps its own frequencies
        return max(1.0, of_scan / step, (smoothing_of(result) or 0.0) / step)

    @property
    def count(self) -> float:
        return float(2 * self.result.valid.sum() / self._oversampling)

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        """Return (model's index − extracted index) / error at the valid frequencies.

        ``values`` is (sets, parameters), and ``rows`` is not used. The result is (sets, twice the
        valid frequencies), with real and imaginary parts in turn. It is scaled down if neighbouring
        frequencies are not independent.
        """
        frequency = self.result.frequency[self.result.valid]
        roots = [self.substitution.root_at(self.parameters, each, frequency) for each in values]
        deviations = _deviations(
            self.result, np.array(roots) - root_of(self.result)[self.result.valid]
        )
        return np.asarray(deviations.view(float) / np.sqrt(self._oversampling))


def _deviations(result: Result, difference: Complexes) -> Complexes:
    """Return differences from a result's valid points in units of their standard deviations.

    ``difference`` is one of n + ik, or for a conducting sheet of i Z0 σ, with Z0 the impedance of
    free space and σ the sheet conductance. The real and the imaginary part are each divided by
    their own error.
    """
    real_std, imag_std = (std[result.valid] for std in root_stds(result))
    with np.errstate(all="ignore"):
        return np.asarray(difference.real / real_std + 1j * difference.imag / imag_std)


def _check_enough_points(result: Result, substitution: Substitution) -> None:
    """Refuse a result that has too few valid frequencies for the number of free parameters."""
    count = len(substitution.specification.asked)
    if 2 * result.valid.sum() < max(count + _MIN_DEGREES_OF_FREEDOM, _MIN_VALUES):
        raise InputError(
            f"Only {result.valid.sum()} frequencies are valid, too few for {count} "
            f"parameters. Widen the band, or fix some. {' '.join(result.warnings)}".strip()
        )


def _dispersion_fit(
    substitution: Substitution, fit: FinishedFit, result: Result, points: Complexes | None = None
) -> DispersionFit:
    """Assemble the final report of a dispersion model's fit.

    It has the parameters' values, errors, units and correlations, the fitted material, the misfit,
    curves to plot, and all warnings and notes. ``substitution`` says how the model replaced the
    unknown material, and ``fit`` is the fit of that model. ``result`` is the index extracted at
    each frequency without a model, which is included for comparison. For several observations,
    ``points`` are its values once the fitted nuisances are taken out, if there are any.
    """
    estimate = fit.estimate
    chi2 = float(estimate.chi2[0])
    values = substitution.reported(estimate, estimate.values[0])
    errors = substitution.reported(estimate, reported_std(estimate, estimate.stated_std)[0])
    correlations = _correlations(substitution, estimate)
    total_errors = substitution.reported(estimate, reported_std(estimate, estimate.total_std)[0])
    # A drift that leaves each point in doubt may be one that the model measures.
    is_precise = all(
        total_errors[name] <= MAX_ASSUMED_FRACTION * abs(values[name]) for name in values
    )
    of_result = [
        each for each in result.warnings if not (is_precise and each.code == "assumed-doubt")
    ]
    codes_of_result = {warning.code for warning in of_result}
    of_fit = [warning for warning in fit.warnings if warning.code not in codes_of_result]
    warnings = [*of_result, *map(substitution.with_reported_names, of_fit)]
    notes = [*substitution.notes, *fit.notes, *result.notes]
    if not substitution.is_sheet:  # whose thickness is only the fit's device
        notes += exact_thickness_notes(fit)
    if chi2 > _NOTED_MISFIT and all(warning.code != "model-misses" for warning in warnings):
        notes.append(f"The reduced chi-squared is {chi2:.3g}; the errors were widened for that.")
    return DispersionFit(
        values=values,
        errors=errors,
        total_errors=total_errors,
        signed_budget=substitution.budget(estimate),
        nuisance=fit.nuisance,
        problem=problem_of(fit, _as_reported(substitution, estimate)),
        units=substitution.units(estimate),
        correlations=correlations,
        material=substitution.material(estimate),
        misfit=chi2,
        report=_lmfit_report(values, errors, correlations, chi2),
        result=result,
        warnings=warnings,
        notes=notes,
        curves=_model_curves(substitution, fit, result, points),
    )


def _as_reported(substitution: Substitution, estimate: Estimate) -> Reported:
    """Return each reported value's fitted name and its unit, with that unit in fitted ones."""
    names, units = estimate.parameters.names, substitution.units(estimate)
    per_fitted_unit = substitution.reported(estimate, np.ones(len(names)))
    return {
        shown: (names[column], units[shown], 1 / per_fitted_unit[shown])
        for shown, column in substitution.columns(estimate).items()
    }


def _correlations(substitution: Substitution, estimate: Estimate) -> dict[str, dict[str, float]]:
    """Return the correlation coefficients of the fitted parameters, as [name][name].

    They are those of the errors from noise, misfit and the uncertainties that the user gave.
    Parameters that are fixed or have no error are left out.
    """
    varied = {
        name: column
        for name, column in substitution.columns(estimate).items()
        if column in estimate.parameters.fitted and estimate.stated_std[0, column]
    }
    matrix = estimate.budget.stated.correlation()[0]
    return {
        first: {second: float(matrix[row, column]) for second, column in varied.items()}
        for first, row in varied.items()
    }


def _model_curves(
    substitution: Substitution, fit: FinishedFit, result: Result, points: Complexes | None
) -> ModelCurves:
    """Return a fitted dispersion model's index and the fit's residual, for plotting.

    ``substitution`` evaluates the model, on a fine frequency grid. ``result`` is the index
    extracted at each frequency without a model. The residual is in standard deviations.

    If a single trace was fitted, the residual is that of its spectrum. The measured minus the
    modelled trace is then returned too, and so is any index extracted again without the fitted
    drift. Otherwise the residual is the model's index minus the plotted ``points``, which are those
    of ``result`` if that is None.
    """
    estimate = fit.estimate
    if len(fit.objectives) == len(substitution.specification.experiments) == 1:
        frame = fit.objectives[0].model.frame
        frequency = frame.frequency
        whitened = np.ascontiguousarray(estimate.residual[0]).view(complex)
        residual = whitened * np.sqrt(frame.length / frame.duration)
        model, scan, trace = fit.modelled[0], result.scan, None
        if isinstance(model, Trace) and isinstance(scan, Measurement):
            trace = np.array([model.time, scan.sample.field[: model.time.size] - model.field])
        points = roots_without_nuisances(fit, result, substitution.root(estimate, result.frequency))
    else:
        frequency, trace = result.frequency[result.valid], None
        drawn = root_of(result) if points is None else points
        residual = _deviations(result, substitution.root(estimate, frequency) - drawn[result.valid])
    evenly_spaced = np.linspace(result.frequency[0], result.frequency[-1], CURVE_POINTS)
    fine = np.union1d(result.frequency, evenly_spaced)
    return ModelCurves(fine, substitution.root(estimate, fine), frequency, residual, trace, points)


def _lmfit_report(
    values: Mapping[str, float],
    errors: Mapping[str, float],
    correlations: Mapping[str, Mapping[str, float]],
    chi2: float,
) -> str:
    """Return lmfit's text report of these values, errors and correlations, and the reduced χ²."""
    import lmfit

    # lmfit takes only names that Python does, so "geometry.gap" becomes "geometry_gap".
    symbols = {name: re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII) for name in values}
    listed = lmfit.Parameters()
    for name, symbol in symbols.items():
        listed.add(symbol, values[name], vary=name in correlations)
        listed[symbol].init_value = None
        listed[symbol].stderr = errors[name]
        with_others = correlations.get(name, {}).items()
        listed[symbol].correl = {
            symbols[other]: size for other, size in with_others if other != name
        }
    return f"[[Fit Statistics]]\n    reduced chi-square = {chi2:.6g}\n{lmfit.fit_report(listed)}"
