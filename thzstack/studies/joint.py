"""One fit over several measurements."""

import functools
from collections.abc import Iterable, Sequence

from thzstack.errors import InputError, expect, suggestion
from thzstack.experiment.experiment import Experiment, experiments_of, named_observations
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.inversion.joint.plan import joint_settings, with_named_unknowns
from thzstack.regression.joint_fit import fit_unknowns, with_nuisances_held
from thzstack.regression.joint_result import joint_result
from thzstack.regression.joint_trial import loose_thickness
from thzstack.regression.naming import Tables
from thzstack.regression.specification import FitSpecification
from thzstack.results.joint import JointResult
from thzstack.roots.newton import NewtonFitter
from thzstack.roots.population import PopulationFitter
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

    assign_roles = functools.partial(with_nuisances_held, fit_drift=drift)
    solved, trial = fit_unknowns(specification, assign_roles, fits_parameters=bool(free or drift))
    fit, _ = joint_result(specification, solved, trial, warnings, drift=drift)
    announce(fit.warnings)
    return fit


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
