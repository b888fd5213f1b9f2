"""The thickness of one layer, from its echoes."""

from collections.abc import Sequence
from typing import Unpack

import attrs

from thzstack.errors import InputError, expect
from thzstack.experiment.experiment import Experiment, observation_of
from thzstack.experiment.settings import Keywords, Settings
from thzstack.inversion.single import invert
from thzstack.preparation.planning import check_solvable
from thzstack.regression.specification import FitSpecification
from thzstack.regression.thickness_result import result_at_thickness
from thzstack.regression.thickness_search import search
from thzstack.results.thickness import ThicknessScan
from thzstack.roots.newton import NewtonFitter
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.resizing import stated_thickness, thickness_span
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement, warnings_of
from thzstack.warning import WarningText, announce

#: How far from the stated thickness to look, as a share of it, unless the user says.
DEFAULT_REACH = 0.2
# A standard deviation above this share of the thickness gets a warning.
_LARGE_ERROR = 0.01


def find_thickness(
    scan: Measurement,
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
    name = _only_candidate(stack) if layer is None else layer
    ends = _span(span, stated_thickness(stack, name))
    if settings.model == "spm" or any(x.echoes is False for x in slabs_of(stack) if x.name == name):
        raise InputError(
            f"The thickness is found from the echoes of layer {name!r}, which the model leaves "
            'out. Use the model "gated", and do not set echoes to false on that layer.'
        )
    expect(scan, Measurement, "The scan")
    experiment = Experiment.of(0, observation_of(scan, stack, settings))
    free = {f"{name}.thickness": {"min": ends[0], "max": ends[1]}}
    curve = search(specification := FitSpecification.of([experiment], free, settings))
    stated = invert(scan, stack, attrs.evolve(settings, match_echoes=False))
    result, thickness, std, total, assumed = None, None, None, None, dict[str, float]()
    if curve.estimate is None:
        warnings = [WarningText(curve.reason, "no-thickness"), *warnings_of(scan)]
    else:
        result, estimate = result_at_thickness(specification, curve.estimate)
        thickness = float(estimate.values[0, 0])
        std, total = float(estimate.stated_std[0, 0]), float(estimate.total_std[0, 0])
        budget = estimate.budget.assumed
        assumed = {source: float(budget.only(source).std()[0, 0]) for source in budget.sources}
        warnings = list(result.warnings)
        if (share := std / thickness) > _LARGE_ERROR:
            text = (
                f"The thickness of layer {name!r} is uncertain by {share:.1%}, because its echo is "
                "weak or fits the model badly. Widen the band, or check the value with a gauge."
            )
            warnings.append(WarningText(text, "thickness-uncertain"))
    announce(warnings)
    return ThicknessScan(
        layer=name,
        thickness=thickness,
        thickness_std=std,
        thickness_total_std=total,
        assumed=assumed,
        thicknesses=curve.thicknesses,
        misfit=curve.misfit,
        result=result,
        warnings=tuple(warnings),
        stated=stated,
    )


def _only_candidate(stack: Stack) -> str:
    slabs = [slab for slab in slabs_of(stack) if slab.is_unknown] or slabs_of(stack)
    names = list(dict.fromkeys(slab.name for slab in slabs))
    if not names:
        raise InputError("The stack has no layer, so there is no thickness to find. Add one.")
    if len(names) > 1:
        raise InputError(f"Say whose thickness to find: set layer to one of {names}.")
    return names[0]


def _span(span: Sequence[float | str] | None, stated: float) -> tuple[float, float]:
    if span is None:
        return (1 - DEFAULT_REACH) * stated, (1 + DEFAULT_REACH) * stated
    if not (ends := thickness_span(span))[0]:
        raise InputError("The span starts at zero. Give two different positive thicknesses.")
    return ends
