"""The thickness of one layer, from its echoes."""

from collections.abc import Sequence
from typing import Unpack

import attrs

from thzstack.errors import InputError
from thzstack.experiment.experiment import Experiment, observation_of
from thzstack.experiment.settings import Keywords, Settings
from thzstack.inversion.single import invert
from thzstack.preparation.planning import check_solvable
from thzstack.regression.single import FinishedFit, fit_thickness_by_echo
from thzstack.regression.specification import FitSpecification
from thzstack.results.parameter_tables import budget_of_values
from thzstack.results.thickness import ThicknessScan
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.resizing import stated_thickness, thickness_span
from thzstack.sample.stack import Stack
from thzstack.solvers.progress import shows_progress
from thzstack.traces.measurement import Measurement, expect_scan, warnings_of
from thzstack.traces.spectrum import Spectrum
from thzstack.warning import announce

#: How far from the stated thickness to look, as a fraction of it, unless the user says.
DEFAULT_REACH = 0.2


@shows_progress
def find_thickness(
    scan: Measurement | Spectrum,
    stack: Stack,
    layer: str | None = None,
    span: Sequence[float | str] | None = None,
    band: Sequence[float] | None = None,
    step: float | None = None,
    **keywords: Unpack[Keywords],
) -> ThicknessScan:
    """Find the thickness of one layer, as that at which n and k are free of its echoes.

    Parameters
    ----------
    scan, stack
        As for :func:`extract`.
    layer
        The name of any layer, known or unknown; by default the unknown one, or the only one. Layers
        of that name change together, in an explicit reference too.
    span
        The least and greatest thickness to try, in um or as text with a unit; by default from 20 %
        below the stated thickness to 20 % above.
    band, step
        In THz, as for :func:`extract`. The search itself never steps by more than the scan's
        resolution.
    **keywords
        The other keywords of :func:`extract`, such as ``geometry`` and ``instrument``.
        The default fitter is :class:`NewtonFitter`.

    Returns
    -------
    ThicknessScan
        The thickness in um with its standard deviation, and the result at that thickness.

    Warns
    -----
    ThzstackWarning
        Once for each of the ``warnings``. If the scan does not tell the thickness, it is None.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("wafer", 500, ts.Unknown())])
    >>> scan = ts.simulate(stack.replace("wafer", thickness=520), 3.42, noise=1e-4)
    >>> round(ts.find_thickness(scan, stack, band=(0.4, 1.6)).thickness)
    520
    """
    check_solvable(stack)
    keywords["fitter"] = keywords.get("fitter") or NewtonFitter()
    settings = Settings(band=band, step=step, **keywords)
    name = _default_layer(stack) if layer is None else layer
    thinnest, thickest = _span_to_search(span, stated_thickness(stack, name))
    _check_echoes_are_modelled(stack, name, settings)
    expect_scan(scan)
    experiment = Experiment.of(0, observation_of(scan, stack, settings))
    free = {f"{name}.thickness": {"min": thinnest, "max": thickest}}
    curve, fit = fit_thickness_by_echo(FitSpecification.of([experiment], free, settings))
    without_thickness = ThicknessScan(
        layer=name,
        thickness=None,
        thickness_std=None,
        thickness_total_std=None,
        assumed={},
        nuisance={},
        thicknesses=curve.thicknesses,
        misfit=curve.misfit,
        result=None,
        warnings=[curve.refusal, *warnings_of(scan)] if curve.refusal else [],
        stated=invert(scan, stack, attrs.evolve(settings, match_echoes=False)),
    )
    outcome = _with_thickness(without_thickness, fit) if fit else without_thickness
    announce(outcome.warnings)
    return outcome


def _with_thickness(scanned: ThicknessScan, fit: FinishedFit) -> ThicknessScan:
    """Return the thickness scan ``scanned``, completed with the results of ``fit``.

    These are the fitted thickness, its errors and their sources, the unknown as extracted at that
    thickness, and the warnings.
    """
    estimate = fit.estimate
    budget = budget_of_values(estimate.budget, [0])
    assumed = budget.assumed
    (result,) = fit.results.values()
    return attrs.evolve(
        scanned,
        thickness=float(estimate.values[0, 0]),
        thickness_std=float(estimate.stated_std[0, 0]),
        thickness_total_std=float(estimate.total_std[0, 0]),
        assumed={source: float(assumed.only(source).std()[0]) for source in assumed.sources},
        signed_budget=budget,
        nuisance=fit.nuisance,
        result=result,
        warnings=fit.warnings,
    )


def _default_layer(stack: Stack) -> str:
    """Return the name of the layer whose thickness to find, if the user names none.

    It is the unknown layer, or the only layer if none is unknown. No layer, or a choice of several,
    is refused.
    """
    slabs = [slab for slab in slabs_of(stack) if slab.is_unknown] or slabs_of(stack)
    names = list(dict.fromkeys(slab.name for slab in slabs))
    if not names:
        raise InputError("The stack has no layer, so there is no thickness to find. Add one.")
    if len(names) > 1:
        raise InputError(f"Say whose thickness to find: set layer to one of {names}.")
    return names[0]


def _span_to_search(span: Sequence[float | str] | None, stated: float) -> tuple[float, float]:
    """Return the least and the greatest thickness to search, in um.

    They are the two ends of ``span``, which must be positive. If it is None, they lie 20% below and
    above ``stated``, the thickness in um that the user gave for the layer.
    """
    if span is None:
        return (1 - DEFAULT_REACH) * stated, (1 + DEFAULT_REACH) * stated
    thinnest, thickest = thickness_span(span)
    if not thinnest:
        raise InputError("The span starts at zero. Give two different positive thicknesses.")
    return thinnest, thickest


def _check_echoes_are_modelled(stack: Stack, name: str, settings: Settings) -> None:
    """Refuse a model or a stack that leaves out the echoes of the named layer."""
    is_silenced = any(slab.echoes is False for slab in slabs_of(stack) if slab.name == name)
    if settings.model == "spm" or is_silenced:
        raise InputError(
            f"The thickness is found from the echoes of layer {name!r}, which the model leaves "
            'out. Use the model "gated", and do not set echoes to false on that layer.'
        )
