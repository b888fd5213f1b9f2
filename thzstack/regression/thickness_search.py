"""The scan over one layer's thickness, and the grounds on which to decline its best value."""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.checks.registry import warnings_about
from thzstack.checks.subjects import MISREAD_CODES
from thzstack.echoes.models import GatedEchoes
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.experiment.changes import varies
from thzstack.inversion.assessment import traces_of
from thzstack.optics.fresnel import wavenumber
from thzstack.preparation.stages import PreparedScan, prepare
from thzstack.regression.search import solve
from thzstack.regression.smooth_index import Smooth, SmoothIndex
from thzstack.regression.specification import FitSpecification
from thzstack.roots.newton import NewtonFitter, solve_rows
from thzstack.roots.problem import on_branch
from thzstack.sample.layer import THICKNESS
from thzstack.sample.multilayer import slabs_of
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.parameters import Parameters, Role
from thzstack.uncertainty.catalogue import with_uncertainties
from thzstack.uncertainty.estimate import MISFIT, Estimate

# Enough trials for a smooth curve, and a bound on the work.
_LEAST_TRIALS, _MOST_TRIALS = 41, 2000
_LONGEST_STRIDE = 4  # trials, between dips; it leaves enough of them to draw the curve
# With fewer independent frequencies, or fewer cycles of ripple across the band, an echo cannot be
# told from dispersion.
_LEAST_POINTS, _LEAST_CYCLES = 8, 1.0
# An echo counts as seen if it stands out by this many standard deviations.
_SIGNIFICANT = 5.0
# A thickness is declined if its standard deviation exceeds this share of it.
_MOST_ERROR = 0.05
# The degrees added to the smooth index, to see how far its stiffness sets the thickness.
_EXTRA_DEGREE = 2
# A thickness within this share of a trial step of the span's end lies at that end.
_END_MARGIN = 0.25
# By this many standard deviations a rival must lie apart to count, and the best must beat it.
_RIVAL_STDS = 3
_ONE_ROW = np.zeros(1, int)


class Curve(NamedTuple):
    """The misfit at each trial, and either the estimate or the ``reason`` for none."""

    thicknesses: Floats
    misfit: Floats
    estimate: Estimate | None = None
    reason: str = ""
    share: float = np.nan  # the rms residual, as a share of the trace


def search(specification: FitSpecification) -> Curve:
    """Over the first free thickness of one scene with one unknown."""
    asked = specification.asked
    place = next(i for i, x in enumerate(asked) if varies(x, THICKNESS))
    item, start = asked.items[place], asked.clipped(asked.column("value"))
    layer, span = item.name.rpartition(".")[0], item.searched or (item.low, item.high)
    prepared = _prepared(specification, start)
    thicknesses, stride = _trials(prepared, layer, span)
    if reason := _unusable(prepared):
        return Curve(thicknesses, np.full(thicknesses.size, np.nan), reason=reason)
    parameters = with_uncertainties(specification, {0: prepared.drift})
    parameters = parameters.changed(parameters.having(Role.NUISANCE), role=Role.HELD)
    start = np.r_[start, parameters.column("value")[start.size :]]
    fair = _begun(specification, parameters, prepared, layer, start)
    fits, step = _scan(fair, place, thicknesses, stride), thicknesses[1] - thicknesses[0]
    rough = min(fits, key=lambda fit: fit.cost).values
    # The gates and weights hold only near the thickness for which they were made.
    is_far = abs(rough[place] - start[place]) > stride * step
    if is_far and not _unusable(nearer := _prepared(specification, rough)):
        fair = _begun(specification, parameters, nearer, layer, rough, fair.stacks)
        fits = _scan(fair, place, thicknesses, stride)
    thicknesses = np.array([fit.values[place] for fit in fits])
    costs = np.array([fit.cost for fit in fits])
    fair = _refined(fair, fits[int(costs.argmin())])
    # The fair weights judge a thickness against its rivals. Its own residual's give its value.
    own = _refined(fair.reweighted(fair.near))
    own = fair.reweighted(own.near)
    estimate = solve(own, (_ONE_ROW, own.near.values[None]))
    # Dispersion can pass for part of an echo, so add the shift under a less stiff index.
    flexible = _refined(attrs.evolve(own, extra_degree=_EXTRA_DEGREE))
    estimate = estimate.adding(MISFIT, flexible.near.values - estimate.values)
    power = squared_magnitude(own.prepared.spectra.sample.spectrum[0, own.used])
    share = np.sqrt(np.average(squared_magnitude(own.near.residual / own.weight), weights=power))
    curve = Curve(thicknesses, costs / fair.frequency.size, estimate, share=float(share))
    if reason := next(_objections(fair, layer, place, curve, fits, step), ""):
        return curve._replace(estimate=None, reason=reason)
    return curve


def _prepared(specification: FitSpecification, values: Floats) -> PreparedScan:
    """With no echo matched, since that would take out the very ripple that tells the thickness."""
    (experiment,) = specification.at(specification.asked, values[: len(specification.asked)])
    step = min(specification.settings.step or np.inf, experiment.pair.resolution)
    settings = attrs.evolve(
        experiment.settings(specification.settings), match_echoes=False, step=step
    )
    echoes = GatedEchoes(stop_short=False) if settings.model == "gated" else None
    return prepare(experiment.pair, experiment.stack, settings, echoes)


def _round_trip(prepared: PreparedScan, layer: str) -> float:
    """In ps, at the layer's group index."""
    trips = GatedEchoes().round_trips(prepared.stacks, prepared.window)
    names = [slab.name for slab in slabs_of(prepared.stack)]
    return max(float(trips[names.index(layer)][0]), 1e-9)


def _trials(prepared: PreparedScan, layer: str, span: tuple[float, float]) -> tuple[Floats, int]:
    """A grid, and a stride over it within which the echo's phase moves by π/2 at most."""
    slab = next(slab for slab in slabs_of(prepared.stack) if slab.name == layer)
    radians_per_um = (
        2 * np.pi * prepared.frequency[-1] * _round_trip(prepared, layer) / slab.thickness
    )
    if slab.is_unknown and prepared.stacks.through_unknown:
        # The measured delay fixes (n − 1) d, so the echo moves at the replaced medium's index.
        index = prepared.stacks.replaced_group_index
        radians_per_um = 2 * index * wavenumber(prepared.frequency)[-1]
    count = int((span[1] - span[0]) * radians_per_um / (np.pi / 2)) + 2
    if count > _MOST_TRIALS:
        raise InputError(
            f"A span of {span[0]:g} to {span[1]:g} um takes {count} trials, over the limit of "
            f"{_MOST_TRIALS}. Narrow the span, or lower the band's upper end."
        )
    size = max(count, _LEAST_TRIALS)
    return np.linspace(*span, size), min((size - 1) // (count - 1), _LONGEST_STRIDE)


def _used(prepared: PreparedScan) -> Flags:
    return np.asarray((prepared.problem.clear & prepared.branch_known(prepared.frequency))[0])


def _unusable(prepared: PreparedScan) -> str:
    if not prepared.problem.clear.any():
        return (
            "Nothing in the band is above the noise. Check the files, and choose a band in which "
            "both spectra are strong."
        )
    for warning in warnings_about(traces_of(prepared)):
        if warning.code in MISREAD_CODES:
            return warning
    if (count := _used(prepared).sum() / prepared.oversampling) < _LEAST_POINTS:
        return (
            f"The band has too few independent frequencies above the noise ({count:.0f}) to tell "
            "an echo from dispersion. Widen the band, or record a longer scan."
        )
    return ""


def _begun(
    specification: FitSpecification,
    parameters: Parameters,
    prepared: PreparedScan,
    layer: str,
    values: Floats,
    stacks: dict[bytes, StackPair] | None = None,
) -> SmoothIndex:
    """With fair weights, and the smooth index at the inversion's own ``values``."""
    used, problem = _used(prepared), prepared.problem
    roots = solve_rows(NewtonFitter(), problem)[0]
    if order := prepared.settings.branch:
        problem = on_branch(problem, order, roots)
        roots = problem.seed
    rough, weight = np.nan_to_num(roots[0, used]), 1 / problem.noise[0, used]
    echo, near = _round_trip(prepared, layer), Smooth(values, rough, rough)
    own = SmoothIndex(
        parameters,
        specification.experiments[0],
        prepared,
        problem,
        used,
        echo,
        weight,
        near,
        stacks or {},
    )
    return own.reweighted(
        own.at(values, own.smoothed(rough, weight / problem.scale[0, used])), layer
    )


def _scan(objective: SmoothIndex, place: int, thicknesses: Floats, stride: int) -> list[Smooth]:
    """In strides outwards from the objective's own fit, and then ever closer around each dip."""
    fits: dict[int, Smooth] = {}

    def visit(trial: int, neighbour: Smooth) -> Smooth:
        values = neighbour.values.copy()
        values[place] = thicknesses[trial]
        fits[trial] = objective.beside(neighbour, values)
        return fits[trial]

    coarse = np.unique(np.r_[0 : thicknesses.size : stride, thicknesses.size - 1])
    first = int(np.abs(thicknesses[coarse] - objective.near.values[place]).argmin())
    for way in (coarse[first:], coarse[:first][::-1]):
        last = objective.near
        for trial in way.tolist():
            last = visit(trial, last)
    while True:
        trials = sorted(fits)
        dips = np.flatnonzero(_dips(np.array([fits[trial].cost for trial in trials]))).tolist()
        halves = {
            (trials[dip] + other) // 2: trials[dip]
            for dip in dips
            for other in trials[max(dip - 1, 0) : dip + 2]
            if abs(other - trials[dip]) > 1
        }
        if not halves:
            return [fits[trial] for trial in trials]
        for trial, dip in halves.items():
            visit(trial, fits[dip])


def _dips(costs: Floats) -> Flags:
    padded = np.r_[np.inf, costs, np.inf]
    return np.asarray((costs < padded[:-2]) & (costs <= padded[2:]))


def _refined(objective: SmoothIndex, start: Smooth | None = None) -> SmoothIndex:
    """The objective, with the nearest minimum as its own fit."""
    own = attrs.evolve(objective, near=start or objective.near)
    values = levenberg_marquardt(own, _ONE_ROW, own.near.values[None]).values[0]
    return attrs.evolve(own, near=own.beside(own.near, values))


def _objections(
    fair: SmoothIndex, layer: str, place: int, curve: Curve, fits: list[Smooth], step: float
) -> Iterator[str]:
    assert curve.estimate
    trials, fit, name = curve.thicknesses, fair.near, f"layer {layer!r}"
    found, std = curve.estimate.values[0, place], curve.estimate.stated_std[0, place]
    prepared, sample = fair.prepared, fair.prepared.pair.sample.scans
    left = prepared.window.sample_cut[0] - sample.time[sample.peak_points[0]]
    # In reflection, the highest peak may be an echo itself.
    left = (left if prepared.model.terms.one_way else prepared.window.reach[0]) - sample.taper / 2
    if (echo := _round_trip(prepared, layer)) >= left:
        yield (
            f"The scan holds no echo of {name}: it would come about {echo:.3g} ps after the "
            f"pulse, and only {max(left, 0):.3g} ps can be used. Record both scans for at least "
            f"{echo + 3:.0f} ps after their pulses, or measure the thickness with a gauge."
        )
    if fair.cycles < _LEAST_CYCLES:
        yield (
            f"The echo of {name} comes {fair.echo:.2g} ps after the pulse, too soon to tell from "
            f"dispersion: that takes a band of {_LEAST_CYCLES / fair.echo:.2g} THz or more. Widen "
            "the band, or fit the thickness with a model in fit_dispersion."
        )
    if not trials[0] + _END_MARGIN * step < found < trials[-1] - _END_MARGIN * step:
        yield (
            f"The best thickness of {name} lies at the end of the span, "
            f"{trials[0] if found < trials.mean() else trials[-1]:g} um, so the true one may lie "
            "beyond. Widen or move the span; if the best value stays at its end, the scan holds "
            "no clear echo of this layer."
        )
    without = fair.at(fit.values, fit.index, layer)
    if not (without.cost > fit.cost and _scatter(fair, without.residual) < 1 / _SIGNIFICANT):
        yield (
            f"No echo of {name} stands out, at any thickness in the span. The layer may absorb or "
            "scatter it, or be wedged, or the echo may cancel against the reference's. Check the "
            "span, average more scans, or measure the thickness with a gauge."
        )
    if not std < _MOST_ERROR * found:
        yield (
            f"The echo of {name} does not fix its thickness to within {_MOST_ERROR:.0%}. Widen the "
            "band, average more scans, or fit the thickness with a model in fit_dispersion."
        )
    # Over a narrow band, an echo that is a whole period late fits nearly as well.
    dips = _dips(curve.misfit) & (np.abs(trials - found) > _RIVAL_STDS * std + step)
    dips[curve.misfit.argmin()] = False
    if not dips.any():
        return
    other = int(np.where(dips, curve.misfit, np.inf).argmin())
    rival = _refined(fair, fits[other]).near
    # The lead is 1/2 if the data are all the best fit's, and 0 halfway to the rival's.
    distance = squared_magnitude(rival.residual - fit.residual).sum()
    lead = (rival.cost - fit.cost) / max(2 * distance, 1e-300)
    if not lead > _RIVAL_STDS * _scatter(fair, rival.residual):
        yield (
            f"Thicknesses of {found:.4g} and {rival.values[place]:.4g} um fit the echo of {name} "
            "about equally well. Widen the band, narrow the span to one of them, or fit the "
            "thickness with a model in fit_dispersion."
        )


def _scatter(objective: SmoothIndex, other: Complexes) -> float:
    """The standard deviation of how far the fit's residual lies towards another.

    It is that of the noise, or of the residual itself at like delays, whichever is larger.
    """
    pattern = other - objective.near.residual
    if not 0 < (power := squared_magnitude(pattern)).sum() < np.inf:
        return np.inf
    noise = np.average((objective.weight * objective.noise) ** 2, weights=power)
    level = max(
        objective.prepared.oversampling * noise, objective.level_near(objective.near, pattern)
    )
    return float(np.sqrt(level / 2 / power.sum()))
