"""The search for one layer's thickness beside an unknown index, from that layer's echo.

At each trial thickness the unknown is fitted as a smooth curve, and the least misfit wins. The
checks in ``checks/thickness.py`` then say whether that thickness can be believed.
"""

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, interpolate_rows, squared_magnitude
from thzstack.checks.registry import CHECKS, warnings_about
from thzstack.checks.subjects import MISREAD_CODES, Assessment
from thzstack.checks.thickness import BestThickness, RivalThickness, SearchedScan
from thzstack.echoes.models import GatedEchoes
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.experiment.changes import varies
from thzstack.inversion.assessment import traces_of
from thzstack.inversion.single import result_of
from thzstack.optics.fresnel import wavenumber
from thzstack.preparation.planning import resolving_step
from thzstack.preparation.stages import PreparedScan, prepare, prepare_scan
from thzstack.regression.search import solve
from thzstack.regression.smooth_index import SmoothFit, SmoothIndexObjective
from thzstack.regression.specification import FitSpecification
from thzstack.results.result import Result
from thzstack.roots.newton_fitter import NewtonFitter, solve_rows
from thzstack.roots.problem import on_branch
from thzstack.sample.layer import THICKNESS
from thzstack.sample.multilayer import slabs_of
from thzstack.significance import SIGNIFICANT
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.parameters import NOISE, Parameters, Role, Source
from thzstack.traces.band import pulse_length
from thzstack.traces.sweep import Sweep
from thzstack.uncertainty.catalogue import Inputs, beams, has_slow_beam, with_uncertainties
from thzstack.uncertainty.echo_lags import explain_echoes
from thzstack.uncertainty.estimate import MISFIT, Estimate
from thzstack.warning import WarningText

# Enough trials for a smooth curve.
_MIN_TRIALS = 41
# Bounds the work.
_MAX_TRIALS = 2000
# Away from any dip, at least one in so many trials is fitted, which is enough to draw the curve.
_MAX_STRIDE = 4
# Only a dip within this factor of the least cost is traced finely. Any other is at most a rival,
# which gets a descent of its own.
_DEEP_DIP = 2.0
# A fit meets the echo if it misses under this fraction of the echo's power. A misplaced echo leaves
# all of it, so no thickness and index that misplace it can be a rival.
_MAX_ECHO_MISSED = 0.25
# The degrees added to the smooth index, to see how far its stiffness sets the thickness.
_EXTRA_DEGREE = 2
# The solvers take many rows of data at once, and one scan is the first.
_ONE_ROW = np.zeros(1, int)


class ThicknessCurve(NamedTuple):
    """The misfit at each trial thickness, and either the estimate or the ``refusal`` to give one.

    ``residual_fraction`` is the rms residual at the best thickness, as a fraction of the trace.
    """

    thicknesses: Floats
    misfit: Floats
    estimate: Estimate | None = None
    refusal: WarningText | None = None
    residual_fraction: float = np.nan


class SoughtThickness(NamedTuple):
    """The thickness that a search scans: its ``column`` among the parameters, and its ``layer``."""

    column: int
    layer: str


def sought_thickness(specification: FitSpecification) -> SoughtThickness:
    """Return the first of a fit's free thicknesses, which is the one that is scanned."""
    asked = specification.asked
    column = next(column for column, item in enumerate(asked) if varies(item, THICKNESS))
    return SoughtThickness(column, asked.names[column].rpartition(".")[0])


def scan_thickness(
    specification: FitSpecification, extracted: Assessment | None = None, tolerated: float = 0.0
) -> ThicknessCurve:
    """Return the misfit against thickness, for the first thickness that a fit varies.

    ``specification`` describes that fit, which has one measurement and one unknown material. The
    result also holds the estimate of all parameters at the best thickness, or else a warning that
    says why no thickness could be determined.

    ``extracted`` is an extraction from the same scan at the stated thickness, whose drift and index
    are then reused. If the misfit can have only one minimum, and that is within ``tolerated`` um of
    the stated thickness, no scan is made, and the result is empty.
    """
    asked = specification.asked
    sought = sought_thickness(specification)
    column, layer = sought
    item = asked.items[column]
    start = asked.clipped(asked.column("value"))
    prepared = _prepared_at(specification, start, extracted.prepared if extracted else None)
    span = item.searched or (item.low, item.high)
    trials, fringe_stride = _trial_thicknesses(prepared, layer, span)
    refusal = _refusal_of_scan(prepared, layer)
    if refusal:
        return ThicknessCurve(trials, np.full(trials.size, np.nan), refusal=refusal)

    parameters = with_uncertainties(specification, {0: prepared.drift})
    parameters = parameters.changed(parameters.having(Role.NUISANCE), role=Role.HELD)
    start = np.r_[start, parameters.column("value")[start.size :]]
    impartial = _impartial_objective(specification, parameters, prepared, start, {}, extracted)
    if tolerated and impartial.holds_echo:
        nearest = _at_nearest_minimum(impartial).current.values[column]
        if abs(nearest - start[column]) < tolerated:
            return ThicknessCurve(np.empty(0), np.empty(0))
    stride = _stride(impartial, trials, fringe_stride)
    fits = _fit_trials(impartial, column, trials, stride)
    trial_step = trials[1] - trials[0]
    # The gates and weights hold only near the thickness for which they were made.
    rough = min(fits, key=lambda fit: fit.cost).values
    if abs(rough[column] - start[column]) > stride * trial_step:
        nearer = _prepared_at(specification, rough)
        if not _refusal_of_scan(nearer, layer):
            cache = impartial.stacks_cache
            impartial = _impartial_objective(specification, parameters, nearer, rough, cache)
            fits = _fit_trials(impartial, column, trials, _stride(impartial, trials, fringe_stride))

    impartial = _at_nearest_minimum(impartial, min(fits, key=lambda fit: fit.cost))
    estimate, residual_fraction = _estimate_near(impartial)
    thicknesses = np.array([fit.values[column] for fit in fits])
    misfit = np.array([fit.cost for fit in fits]) / impartial.frequency.size
    refusal = _first_failure(_best_thickness(impartial, sought, estimate, fits, trial_step))
    return ThicknessCurve(
        thicknesses, misfit, None if refusal else estimate, refusal, residual_fraction
    )


def _prepared_at(
    specification: FitSpecification, values: Floats, earlier: PreparedScan | None = None
) -> PreparedScan:
    """Return the scan prepared for extraction, with the parameters at ``values``.

    Its frequency step is no coarser than the scan's resolution. The modelled echoes are not
    adjusted to the measured ones, since that would take out the very ripple that tells the
    thickness. ``earlier`` is the same scan prepared at these values, whose drift is then kept.
    """
    (experiment,) = specification.at(specification.asked, values[: len(specification.asked)])
    step = resolving_step(specification.settings.step, experiment.pair)
    settings = attrs.evolve(
        experiment.settings(specification.settings), match_echoes=False, step=step
    )
    echoes = GatedEchoes(stop_short=False) if settings.model == "gated" else None
    return prepare(experiment.pair, experiment.stack, settings, echoes, earlier)


def _round_trip(prepared: PreparedScan, layer: str) -> float:
    """Return the delay in ps of the echo of the named layer, at that layer's group index."""
    trips = GatedEchoes().round_trips(prepared.stacks, prepared.window)
    names = [slab.name for slab in slabs_of(prepared.stack)]
    return max(float(trips[names.index(layer)][0]), 1e-9)


def _trial_thicknesses(
    prepared: PreparedScan, layer: str, span: tuple[float, float]
) -> tuple[Floats, int]:
    """Return a grid of thicknesses over ``span`` in um, and a coarse pass's stride.

    The thicknesses are those to try for the named ``layer``. The stride is a number of grid points.
    Within one stride, the phase of that layer's echo at the highest frequency moves by π/2 at most.
    InputError is raised if the span needs too many points.
    """
    slab = next(slab for slab in slabs_of(prepared.stack) if slab.name == layer)
    if slab.is_unknown and prepared.stacks.through_unknown:
        # The measured delay fixes (n − 1) d, so the echo moves at the replaced medium's index.
        index = prepared.stacks.replaced_group_index
        radians_per_um = 2 * index * wavenumber(prepared.frequency)[-1]
    else:
        echo_phase = 2 * np.pi * prepared.frequency[-1] * _round_trip(prepared, layer)
        radians_per_um = echo_phase / slab.thickness
    needed = int((span[1] - span[0]) * radians_per_um / (np.pi / 2)) + 2
    if needed > _MAX_TRIALS:
        raise InputError(
            f"A span of {span[0]:g} to {span[1]:g} um takes {needed} trials, over the limit of "
            f"{_MAX_TRIALS}. Narrow the span, or lower the band's upper end."
        )
    count = max(needed, _MIN_TRIALS)
    return np.linspace(*span, count), min((count - 1) // (needed - 1), _MAX_STRIDE)


def _stride(objective: SmoothIndexObjective, trials: Floats, fringe_stride: int) -> int:
    """Return how many points of the grid of thicknesses ``trials`` a coarse pass may step at once.

    That is ``fringe_stride``, which is short enough to meet each fringe of the layer's echo. But if
    the index follows the thickness so that the echo stays in place, the misfit has no fringes.
    """
    if not objective.holds_echo:
        return fringe_stride
    return max(fringe_stride, (trials.size - 1) * _MAX_STRIDE // (_MIN_TRIALS - 1))


def _usable_frequencies(prepared: PreparedScan) -> Flags:
    """True at the frequencies above the noise where the phase's 2π branch is known."""
    return np.asarray((prepared.problem.clear & prepared.branch_known(prepared.frequency))[0])


def _first_failure(subject: SearchedScan | BestThickness) -> WarningText | None:
    """Return the warning of the first check that a thickness search fails, or None.

    ``subject`` is either the scan to be searched or the best thickness of the search, and only the
    checks for that kind are run. Those after the first failure are skipped.
    """
    for check in CHECKS:
        if isinstance(subject, check.subject):
            for finding in check.findings(subject):
                return check.warning(finding.details)
    return None


def _refusal_of_scan(prepared: PreparedScan, layer: str) -> WarningText | None:
    """Return a warning if the named layer's thickness cannot be found from this scan.

    That is so if the scan has no signal, seems to have been read wrongly, or has too few usable
    frequencies. Otherwise the result is None.
    """
    has_signal = bool(prepared.problem.clear.any())
    warnings = warnings_about(traces_of(prepared)) if has_signal else []
    misreading = next((warning for warning in warnings if warning.code in MISREAD_CODES), None)
    frequencies = _usable_frequencies(prepared).sum() / prepared.oversampling
    return _first_failure(SearchedScan(layer, has_signal, misreading, frequencies))


def _impartial_objective(
    specification: FitSpecification,
    parameters: Parameters,
    prepared: PreparedScan,
    values: Floats,
    stacks_cache: dict[bytes, StackPair],
    extracted: Assessment | None = None,
) -> SmoothIndexObjective:
    """Return the objective of a thickness search, with weights favouring no thickness.

    The unknown refractive index is a polynomial in frequency. It is returned already fitted, with
    the ``parameters`` at ``values``, starting from the index extracted at each frequency
    separately, or from that of ``extracted`` if it is given. The scan must have been ``prepared``
    for those values. ``stacks_cache`` stores the layer stacks built for each set of values.
    """
    layer = sought_thickness(specification).layer
    used, problem = _usable_frequencies(prepared), prepared.problem
    if extracted is None:
        roots = solve_rows(NewtonFitter(), problem)[0]
    else:
        roots = interpolate_rows(problem.frequency, extracted.prepared.frequency, extracted.root)
    if prepared.settings.branch:
        problem = on_branch(problem, prepared.settings.branch, roots)
        roots = problem.seed
    rippling_index = np.nan_to_num(roots[0, used])
    weight = 1 / problem.noise[0, used]
    objective = SmoothIndexObjective(
        parameters,
        experiment=specification.experiments[0],
        prepared=prepared,
        base_problem=problem,
        used=used,
        round_trip=_round_trip(prepared, layer),
        weight=weight,
        current=SmoothFit(values, rippling_index, np.zeros_like(rippling_index)),
        stacks_cache=stacks_cache,
    )
    start = objective.nearest_polynomial(rippling_index, weight / problem.scale[0, used])
    objective = objective.reweighted(objective.fit_index(values, start), impartial_to=layer)
    is_unknown = any(slab.is_unknown for slab in slabs_of(prepared.stack) if slab.name == layer)
    # With these weights, a fit that misses the echo leaves a mean square of 1 or more.
    meets_echo = objective.current.cost < _MAX_ECHO_MISSED * objective.frequency.size
    holds_echo = is_unknown and meets_echo and not prepared.stacks.through_unknown
    return attrs.evolve(objective, holds_echo=holds_echo)


def _fit_trials(
    objective: SmoothIndexObjective, column: int, thicknesses: Floats, stride: int
) -> list[SmoothFit]:
    """Fit a polynomial index at some of the ``thicknesses``, and return the fits.

    The refractive index is a polynomial in frequency, and the fits are ordered from thinnest to
    thickest. Every ``stride``-th thickness is fitted first, outwards from the objective's current
    fit. The gaps around the deepest minima of the cost are then halved until none is left.
    ``column`` is the thickness's position among the parameters.
    """
    fits: dict[int, SmoothFit] = {}

    def fit_trial(trial: int, neighbour: SmoothFit) -> SmoothFit:
        """Fit the index at the grid's thickness number ``trial``; store and return it.

        The fit starts from ``neighbour``, which is the fit at a nearby thickness.
        """
        values = neighbour.values.copy()
        values[column] = thicknesses[trial]
        fits[trial] = objective.continued(neighbour, values)
        return fits[trial]

    coarse = np.unique(np.r_[0 : thicknesses.size : stride, thicknesses.size - 1])
    nearest = int(np.abs(thicknesses[coarse] - objective.current.values[column]).argmin())
    for outwards in (coarse[nearest:], coarse[:nearest][::-1]):
        previous = objective.current
        for trial in outwards.tolist():
            previous = fit_trial(trial, previous)
    while True:
        done = sorted(fits)
        costs = np.array([fits[trial].cost for trial in done])
        dips = np.flatnonzero(_is_dip(costs) & (costs <= _DEEP_DIP * costs.min())).tolist()
        dip_by_midpoint = {
            (done[dip] + neighbour) // 2: done[dip]
            for dip in dips
            for neighbour in done[max(dip - 1, 0) : dip + 2]
            if abs(neighbour - done[dip]) > 1
        }
        if not dip_by_midpoint:
            return [fits[trial] for trial in done]
        for midpoint, dip in dip_by_midpoint.items():
            fit_trial(midpoint, fits[dip])


def _is_dip(costs: Floats) -> Flags:
    """True at each local minimum of the costs, which may lie at either end."""
    padded = np.r_[np.inf, costs, np.inf]
    return np.asarray((costs < padded[:-2]) & (costs <= padded[2:]))


def _at_nearest_minimum(
    objective: SmoothIndexObjective, start: SmoothFit | None = None
) -> SmoothIndexObjective:
    """Return a copy of the objective whose current fit is at a local minimum.

    The minimum is reached by Levenberg-Marquardt steps from the fit ``start``, or from the
    objective's current fit if ``start`` is None.
    """
    start = start or objective.current
    objective = attrs.evolve(objective, current=start)
    values = levenberg_marquardt(objective, _ONE_ROW, start.values[None]).values[0]
    return attrs.evolve(objective, current=objective.continued(start, values))


def _estimate_near(impartial: SmoothIndexObjective) -> tuple[Estimate, float]:
    """Return the parameters and errors at the minimum nearest a thickness fit.

    The second result is the rms residual there, as a fraction of the trace. ``impartial`` is the
    objective that holds the fit. Its weights favour no thickness, and serve only to choose among
    minima, so the fit is repeated with weights taken from its own residual. The errors include the
    shift that results if the refractive index is a polynomial of higher degree.
    """
    closer = _at_nearest_minimum(impartial.reweighted(impartial.current))
    objective = impartial.reweighted(closer.current)
    estimate = solve(objective, (_ONE_ROW, objective.current.values[None]))
    # Dispersion can pass for part of an echo, so add the shift under a less stiff index.
    flexible = _at_nearest_minimum(attrs.evolve(objective, extra_degree=_EXTRA_DEGREE))
    estimate = estimate.adding(MISFIT, flexible.current.values - estimate.values)
    power = squared_magnitude(objective.prepared.spectra.sample.spectrum[0, objective.used])
    squares = squared_magnitude(objective.current.residual / objective.weight)
    return estimate, float(np.sqrt(np.average(squares, weights=power)))


def _best_thickness(
    impartial: SmoothIndexObjective,
    sought: SoughtThickness,
    estimate: Estimate,
    fits: list[SmoothFit],
    trial_step: float,
) -> BestThickness:
    """Return the best thickness of a search, with what the checks need to judge it.

    ``impartial`` is the search's objective, whose weights favour no thickness. ``sought`` names the
    layer and its thickness parameter, and ``estimate`` has the fitted values and errors. ``fits``
    are the fits at each thickness tried, on a grid with a step of ``trial_step`` um.
    """
    column, layer = sought
    thickness, std = estimate.values[0, column], estimate.stated_std[0, column]
    trials = np.array([fit.values[column] for fit in fits])
    is_distinct = np.abs(trials - thickness) > SIGNIFICANT * std + trial_step
    pair = impartial.prepared.pair
    taper = 0.0 if isinstance(pair, Sweep) else pair.sample.scans.taper
    return BestThickness(
        layer=layer,
        thickness=thickness,
        std=std,
        span=(trials[0], trials[-1]),
        trial_step=trial_step,
        round_trip=impartial.round_trip,
        time_after_pulse=_time_after_pulse(impartial.prepared),
        time_after_echo=pulse_length(pair) + taper,
        cycles=impartial.cycles,
        echo_significance=functools.partial(_echo_significance, impartial, layer),
        rival=functools.partial(_best_rival, impartial, column, fits, is_distinct),
    )


def _time_after_pulse(prepared: PreparedScan) -> float:
    """Return the time in ps from the sample's pulse to the middle of the scan's final taper.

    In reflection it counts from the pulse's first arrival. It is infinite for a swept spectrum.
    """
    if isinstance(prepared.pair, Sweep):
        return np.inf
    sample = prepared.pair.sample.scans
    if prepared.model.terms.one_way:
        until_cut = prepared.window.sample_cut[0] - sample.time[sample.peak_points[0]]
    else:  # in reflection, the highest peak may be an echo itself
        until_cut = prepared.window.reach[0]
    return float(until_cut - sample.taper / 2)


def _echo_significance(objective: SmoothIndexObjective, layer: str) -> float:
    """Return by how many standard deviations the data show the named layer's echo.

    The index is fitted again without that echo. The result is the distance between the residuals of
    the two fits, divided by the data's uncertainty. It is zero if the model without the echo fits
    at least as well.
    """
    fit = objective.current
    without_echo = objective.fit_index(fit.values, fit.index, without_echo=layer)
    if not without_echo.cost > fit.cost:
        return 0.0
    return 1 / _std_towards(objective, without_echo.residual)


def _best_rival(
    objective: SmoothIndexObjective, column: int, fits: list[SmoothFit], is_distinct: Flags
) -> RivalThickness | None:
    """Return the thickness at the cost's second deepest minimum, or None if none.

    It comes with the number of standard deviations by which the data favour the best fit over it.
    ``fits`` are the fits at each thickness tried, and ``is_distinct`` marks those far enough from
    the best thickness to count. ``column`` is the thickness's index among the parameters.
    """
    costs = np.array([fit.cost for fit in fits])
    is_rival = _is_dip(costs) & is_distinct
    is_rival[costs.argmin()] = False
    if not is_rival.any():
        return None
    deepest = int(np.where(is_rival, costs, np.inf).argmin())
    best, rival = objective.current, _at_nearest_minimum(objective, fits[deepest]).current
    # The lead is 1/2 if the data are all the best fit's, and 0 halfway to the rival's.
    squared_distance = squared_magnitude(rival.residual - best.residual).sum()
    lead = (rival.cost - best.cost) / max(2 * squared_distance, 1e-300)
    return RivalThickness(rival.values[column], lead / _std_towards(objective, rival.residual))


def _std_towards(objective: SmoothIndexObjective, other_residual: Complexes) -> float:
    """Return the data's uncertainty along the difference between two fitted models.

    One fit is the objective's current one, and the other has the residual ``other_residual``. The
    result is a standard deviation, as a fraction of the distance between the two residuals, and is
    infinite if they are equal. It is the larger of two estimates: one from the noise, and one from
    the current residual at the time delays where the two fits differ.
    """
    pattern = other_residual - objective.current.residual
    power = squared_magnitude(pattern)
    if not 0 < power.sum() < np.inf:
        return np.inf
    noise_level = np.average((objective.weight * objective.noise) ** 2, weights=power)
    level = max(
        objective.prepared.oversampling * noise_level,
        objective.residual_level(objective.current, pattern),
    )
    return float(np.sqrt(level / 2 / power.sum()))


def result_at_thickness(
    specification: FitSpecification, estimate: Estimate
) -> tuple[Result, Estimate]:
    """Extract the unknown material's spectrum at the thickness fitted in ``estimate``.

    The spectrum's errors include those that the thickness's errors cause. The second result is
    ``estimate`` with one more error of the thickness, which comes from any remaining mismatch
    between the layer's measured and modelled echo.
    """
    asked = specification.asked
    column, layer = sought_thickness(specification)
    (experiment,) = specification.at(asked, estimate.values[0, : len(asked)])
    stack = experiment.stack.replace(layer, thickness_std=float(estimate.stated_std[0, column]))
    scan = experiment.observation.scan
    prepared = prepare_scan(scan, stack, experiment.settings(specification.settings))
    unexplained = _unexplained_thickness(prepared, layer)
    if unexplained:
        shift = unexplained * np.eye(len(estimate.parameters))[[column]]
        estimate = estimate.adding(Source("echo", stated=False), shift)
    slow_beams = beams([Inputs.of_experiment(experiment)], specification.targets)
    of_roots = estimate.with_held(list(slow_beams) if has_slow_beam(experiment) else [])
    # To the unknown, the noise and the misfit of that search are an error of its thickness.
    parts = [
        attrs.evolve(part, source="thickness") if part.source in (NOISE.name, MISFIT.name) else part
        for part in of_roots.budget.parts
    ]
    of_roots = attrs.evolve(of_roots, budget=attrs.evolve(of_roots.budget, parts=parts))
    return result_of(scan, prepared, of_roots), estimate


def _unexplained_thickness(prepared: PreparedScan, layer: str) -> float:
    """Return the error in um of a layer's thickness, from its echo's remaining misfit.

    The measured echo may differ from the modelled one in a way that no thickness explains, such as
    its size. The cause may have shifted the echo's phase as well. So the magnitude of ln(measured /
    modelled echo) is taken as a phase error, and converted to a thickness.
    """
    frequency, power = prepared.frequency, squared_magnitude(prepared.spectra.sample.spectrum[0])
    errors = []
    for echo in explain_echoes(prepared):
        if echo.layer.name == layer:
            constant, slope = echo.mismatch.coefficients[0]
            lags = np.abs(constant + slope * frequency) / (2 * np.pi * frequency)
            errors.append(np.sqrt(np.average(lags**2, weights=power)) / echo.lag_per_um[0])
    return math.hypot(*errors)
