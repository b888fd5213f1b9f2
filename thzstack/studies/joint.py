"""One fit over several measurements."""

import functools
from collections.abc import Iterable, Sequence

from thzstack.errors import InputError, expect, suggestion
from thzstack.experiment.experiment import Experiment, experiments_of, named_observations
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.inversion.joint.problem import joint_settings, with_named_unknowns
from thzstack.regression.joint_fit import fit_unknowns, with_nuisances_held
from thzstack.regression.joint_result import joint_result
from thzstack.regression.joint_trial import rough_thickness_prior
from thzstack.regression.naming import Tables
from thzstack.regression.specification import FitSpecification
from thzstack.results.joint import JointResult
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.roots.population_fitter import PopulationFitter
from thzstack.solvers.progress import shows_progress
from thzstack.warning import announce


@shows_progress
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
        In THz; by default the coarsest resolution of the scans. A larger step only leaves points
        out. For less noise, use :meth:`JointResult.smoothed`.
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
    settings = joint_settings(named, settings)
    experiments = experiments_of(named)
    free = _free_thicknesses(experiments, thicknesses)
    specification = FitSpecification.of(experiments, free, settings)

    assign_roles = functools.partial(with_nuisances_held, fit_drift=drift)
    root_search, trial = fit_unknowns(
        specification, assign_roles, fits_parameters=bool(free or drift)
    )
    fit, _ = joint_result(specification, root_search, trial, warnings, drift=drift)
    announce(fit.warnings)
    return fit


def _free_thicknesses(experiments: Sequence[Experiment], names: object) -> Tables | None:
    """Return fit settings that let the named layers' thicknesses vary.

    ``names`` is one layer's name or a list of them, and a name that no layer has raises InputError.
    The result maps "LAYER.thickness" to the "std" of its prior and its bounds "min" and "max". It
    is None if the list is empty.
    """
    if not isinstance(names, str | Sequence):
        raise InputError(f"thicknesses is a list of layers' names, not {names!r}.")
    layers = [layer for experiment in experiments for _, layer in experiment.layers()]
    free = {}
    for name in [names] if isinstance(names, str) else map(str, names):
        named = [layer for layer in layers if layer.name == name]
        if not named:
            known = [layer.name for layer in layers]
            hint = suggestion(name, known) if known else "They have no layers."
            raise InputError(
                f"No stack has a layer called {name!r} whose thickness can vary. {hint}"
            )
        gauge_std = max(layer.thickness_std for layer in named)
        std, low, high = rough_thickness_prior(named[0], gauge_std)
        free[f"{name}.thickness"] = {"std": std, "min": low, "max": high}
    return free or None
