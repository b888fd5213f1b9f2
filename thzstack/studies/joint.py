"""One fit over several measurements."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError, expect, suggestion
from thzstack.experiment.changes import positions_varied, quantity_of
from thzstack.experiment.experiment import Experiment, experiments_of, named_observations
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.inversion.joint.assembly import result_of
from thzstack.inversion.joint.plan import joint_settings, plan_of, with_named_unknowns
from thzstack.inversion.joint.seeds import Solved, solve_plan
from thzstack.regression.agreement import MOST_MISFIT
from thzstack.regression.joint_trial import JointTrial, echo_sizes, loose_thickness
from thzstack.regression.naming import Tables
from thzstack.regression.projection import Projection
from thzstack.regression.specification import FitSpecification
from thzstack.regression.starts import placed, spectrum_of
from thzstack.regression.term_placement import Spectrum
from thzstack.regression.thickness_search import search
from thzstack.regression.trace_fit import TraceFit
from thzstack.regression.trace_objective import TraceObjective
from thzstack.results.joint import JointResult
from thzstack.roots.newton import NewtonFitter
from thzstack.roots.population import PopulationFitter
from thzstack.sample.layer import THICKNESS
from thzstack.sample.multilayer import has_unknown
from thzstack.solvers.parameters import Parameters, Role, Source
from thzstack.uncertainty.catalogue import with_uncertainties
from thzstack.warning import announce


def extract_joint(
    observations: Iterable[Observation],
    band: Sequence[float] | None = None,
    step: float | None = None,
    *,
    thicknesses: Sequence[str] | str = (),
    drift: bool = False,
    model: str = "gated",
    fitter: PopulationFitter | NewtonFitter | None = None,
    causal_unwrap: bool = True,
    match_echoes: bool = True,
) -> JointResult:
    """Find one unknown or several from measurements fitted together, weighted by their noise.

    Parameters
    ----------
    observations
        At least as many as there are unknowns. Each one more is a check on the rest.
    band
        The lowest and highest frequency in THz; by default, where enough of the measurements are
        clear of noise.
    step
        In THz; by default the coarsest resolution of the scans.
    thicknesses
        The names of layers whose thickness is fitted too. A ``thickness_std`` counts as a gauge's
        reading; without one, the stated thickness is only where the fit starts.
    drift
        Whether each scan's delay and gain are fitted too, with its instrument's uncertainties as
        their priors.
    model, fitter, causal_unwrap, match_echoes
        As for :func:`extract`.

    Returns
    -------
    JointResult
        A :class:`Result` for each unknown by its name, χ², and any fitted values.

    Raises
    ------
    InputError
        For a mistake in the input, such as too few measurements for the unknowns.

    Warns
    -----
    ThzstackWarning
        Once for each of the result's ``warnings``.

    Examples
    --------
    >>> import thzstack as ts
    >>> bare = ts.Stack([ts.Layer("plate", 500, ts.Unknown(name="base"))])
    >>> coated = ts.Layer("coat", 100, ts.Unknown(name="film")) + bare
    >>> scans = ts.simulate(bare, 2.0), ts.simulate(coated.replace("plate", index=2.0), 1.5,
    ...                                             reference=ts.Stack())
    >>> both = [ts.Observation(scans[0], bare), ts.Observation(scans[1], coated)]
    >>> fit = ts.extract_joint(both, band=(0.5, 1.5), step=0.5)
    >>> fit["film"].n.round(2).tolist(), fit["base"].n.round(2).tolist()
    ([1.5, 1.5, 1.5], [2.0, 2.0, 2.0])
    """
    settings = Settings(
        band=band,
        step=step,
        model=model,
        fitter=fitter,
        causal_unwrap=causal_unwrap,
        match_echoes=match_echoes,
    )
    named, warnings = with_named_unknowns(named_observations(observations))
    expect(drift, bool, "drift")
    settings, experiments = joint_settings(named, settings), experiments_of(named)
    free = _free_thicknesses(experiments, thicknesses)
    specification = FitSpecification.of(experiments, free, settings)

    solved, found = fit_unknowns(
        specification, functools.partial(as_asked, drift=drift), varies=bool(free or drift)
    )
    fit = result_of(specification, solved, found, warnings, drift=drift)[0]
    announce(fit.warnings)
    return fit


def as_asked(parameters: Parameters, *, drift: bool) -> Parameters:
    """With no nuisance fitted but any ``drift``. The rest enter the errors, and move no value."""
    drifts = [i for i, x in enumerate(parameters) if drift and quantity_of(x) in (DELAY, GAIN)]
    for place in drifts:
        parameters = parameters.changed(
            [place], source=Source(quantity_of(parameters.items[place]).source)
        )
    return parameters.changed(
        np.setdiff1d(parameters.having(Role.NUISANCE), drifts), role=Role.HELD
    )


def _free_thicknesses(experiments: Sequence[Experiment], names: object) -> Tables | None:
    if not isinstance(names, str | Sequence):
        raise InputError(f"thicknesses is a list of layers' names, not {names!r}.")
    layers, free = [layer for experiment in experiments for _, layer in experiment.layers()], {}
    for name in [names] if isinstance(names, str) else map(str, names):
        if not (own := [x for x in layers if x.name == name]):
            hint = suggestion(name, [x.name for x in layers]) if layers else "They have no layers."
            raise InputError(
                f"No stack has a layer called {name!r} whose thickness can vary. {hint}"
            )
        limits = loose_thickness(own[0], max(x.thickness_std for x in own))
        free[f"{name}.thickness"] = dict(zip(("std", "min", "max"), limits, strict=True))
    return free or None


def fit_unknowns(
    specification: FitSpecification,
    roles: Callable[[Parameters], Parameters] = lambda parameters: parameters,
    *,
    varies: bool = True,
) -> tuple[Solved, JointTrial]:
    """The roots and the parameters, for a question whose scenes with unknowns come first.

    Where anything ``varies``, echoes stay as modelled, since they tell thicknesses and drift.
    """
    if not isinstance(specification.settings.fitter, PopulationFitter | NewtonFitter):
        raise InputError(
            f"{type(specification.settings.fitter).__name__} solves for one unknown in one "
            "measurement. A joint fit takes PopulationFitter or NewtonFitter."
        )
    asked = specification.asked
    start = asked.clipped(asked.column("value"))
    start = next(iter(placed(specification, asked, start, together)), start)
    solved = _solved_at(specification, start, varies)
    links = solved.state.links
    parameters = with_uncertainties(specification, {x.number: x.prepared.drift for x in links})
    parameters = roles(parameters)
    others: tuple[TraceObjective, ...] = ()
    start = np.r_[start, parameters.column("value")[start.size :]]
    if len(links) < len(specification.experiments):
        study = TraceFit.of(specification, parameters)
        parameters, others = study.parameters, tuple(study.objectives())
        start = study.solve(others).values[0]
        solved = _solved_at(specification, start[: len(asked)], varies)

    def begun(solved: Solved, values: Floats, parameters: Parameters = parameters) -> JointTrial:
        fit = JointTrial(
            Projection(parameters, specification.experiments, solved.state), values, others
        )
        return fit.with_parameters(
            parameters.extended(echo_sizes(solved.state.links) if varies else ())
        )

    found = begun(solved, start).fitted(from_far=True)
    if not (len(asked) and (found.state.spare.any() or others)):
        return solved, found
    other = _by_echoes(specification, found, start) if found.misfit > MOST_MISFIT else start
    if (other != start).any():
        rival = begun(_solved_at(specification, other[: len(asked)], varies), other).fitted()
        found = min(found, rival, key=lambda fit: fit.misfit)
    # The cuts, the branches and the choice of roots all belong to the values found.
    solved = _solved_at(specification, found.values[: len(asked)], varies)
    return solved, begun(solved, found.values[: len(parameters)]).fitted()


def _solved_at(specification: FitSpecification, values: Floats, varies: bool) -> Solved:
    """The roots, with the asked parameters at ``values`` and every drift at zero."""
    changes = {
        x: float(by[0])
        for x, by in specification.asked.changes(values[None]).items()
        if x.quantity.is_described
    }
    experiments = [x for x in specification.experiments if x.has_unknown]
    plan = plan_of([x.at(changes).described for x in experiments], specification.settings)
    if varies and len(plan.observations) == len(plan.names):
        # Nothing could fit the size of an echo that a single fit finds to be off.
        plan = attrs.evolve(plan, settings=attrs.evolve(plan.settings, match_echoes=False))
    solved = solve_plan(plan, matched=not varies)
    links = zip(solved.state.links, experiments, strict=True)
    state = attrs.evolve(
        solved.state, links=tuple(x.holding(experiment.select(changes)) for x, experiment in links)
    )
    return attrs.evolve(solved, state=state)


def _by_echoes(specification: FitSpecification, fit: JointTrial, start: Floats) -> Floats:
    """Another start: each thickness as the echoes of a single measurement give it, if any do."""
    start, links = start.copy(), fit.state.links
    for place, item in enumerate(specification.asked):
        places = positions_varied([item], THICKNESS)
        seen_in = [x.observation for x in places if not x.in_reference]
        alone = [x for x in seen_in if x < len(links) and len(links[x].names) == 1]
        if alone and not has_unknown((experiment := specification.experiments[alone[0]]).reference):
            low, high = (item.std == np.inf and item.searched) or (item.low, item.high)
            free = {item.name: {"min": low, "max": high}}
            own = FitSpecification.of(
                [attrs.evolve(experiment, number=0)],
                free,
                experiment.settings(fit.state.plan.settings),
            )
            if (found := search(own)).estimate:
                start[place] = found.estimate.values[0, 0]
    return start


def together(
    experiments: Sequence[Experiment], name: str, settings: Settings
) -> Iterator[Spectrum]:
    """One unknown's index, as a joint fit of them all gives it."""
    settings = attrs.evolve(settings, fitter=NewtonFitter(), step=None)
    with contextlib.suppress(InputError):  # too few measurements give no start
        plan = plan_of([x.described for x in experiments if x.has_unknown], settings)
        state, place = solve_plan(plan, matched=True).state, plan.names.index(name)
        index, std = state.roots[:, place], state.linear.std[:, place]
        yield from spectrum_of(plan.frequency, index, std, state.seen[:, place])
