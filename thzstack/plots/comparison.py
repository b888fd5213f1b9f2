"""Several results in one figure."""

import itertools
import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.errors import InputError, located
from thzstack.experiment.settings import Settings
from thzstack.plots.differences import labels_by_difference, share_their_scan
from thzstack.plots.figures import (
    FREQUENCY,
    PALETTE,
    draw_estimate,
    legend_handles,
    literal,
    panels,
)
from thzstack.plots.result import labels_for
from thzstack.plots.series_axes import MAX_CURVES, trace_colours, trace_label
from thzstack.results.base import ResultBase
from thzstack.results.branches import Branches
from thzstack.results.columns import CurveWithErrors
from thzstack.results.quantities import POWER_RATIOS, chosen_quantity, parts_of, quantity_name
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult
from thzstack.sample.layer import Layer
from thzstack.sample.materials import Unknown
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.sample.stack import Stack
from thzstack.studies.estimates import SinglePass

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEGEND_ROWS = 16  # that fit beside a panel
# The models of one scan may coincide, so they differ in their dashes too. Dots mean "not valid".
_DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1.5, 1.5)), (0, (2.5, 2.5)))
_SINGLE_PASS_COLOUR = "0.7"

Member = Result | SinglePass


def compare(
    results: Iterable[Result | SinglePass] | Mapping[Any, Result | SinglePass] | SeriesResult,
    labels: Iterable[object] | None = None,
    *,
    quantity: str | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure":
    """Draw several results together, each in its own colour and with its two error bands.

    A curve is dotted where it is not valid. The results may differ in band and step. Of several
    models of one scan, only the first has bands.

    Parameters
    ----------
    results
        Up to 40 results, among which may be estimates from :func:`single_pass`: as a list, a dict
        by label, or :class:`Branches`. Or a series' result with that many traces.
    labels
        One for each. By default a dict's keys, a series' coordinates, or what differs between
        the results, such as the unknown layer's name, the model, the branch or a thickness.
    quantity
        As for :meth:`Result.plot`. By default n and k, or the sheet conductance if any unknown
        is a sheet.
    axes
        Two matplotlib axes; by default those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    >>> dry, wet = (ts.extract(ts.simulate(stack, n), stack, (0.5, 1.5), 0.5) for n in (2, 2.1))
    >>> figure = ts.compare([dry, wet], labels=["dry", "wet"], quantity="absorption")
    """
    members, names = labelled(results)
    if labels is not None:
        if not isinstance(labels, Iterable):
            raise InputError(f"labels must be a list with one for each result, not {labels!r}.")
        names = [labels] if isinstance(labels, str) else list(map(str, labels))
    if len(names) != len(members):
        raise InputError(
            f"There are {len(members)} results and {len(names)} labels. Give one each."
        )
    fitted = [member for member in members if isinstance(member, Result)]
    sheets = [result for result in fitted if has_unknown_sheet(result.stack)]
    name = chosen_quantity(quantity, sheets[0].stack) if sheets else quantity or "index"
    curves = []
    for member, label in zip(members, names, strict=True):
        with located(label):
            curves.append(_curves_of(member, name))
    figure, grid = panels(axes, 1, 2, height=3.2)
    count = len(fitted)
    colours = iter(
        PALETTE if count <= len(PALETTE) else trace_colours(count).to_rgba(np.arange(count))
    )
    compares_models = _are_models_of_one_scan(fitted)
    dashes = itertools.cycle(_DASHES if compares_models else "-")
    for member, parts, label in zip(members, curves, names, strict=True):
        if isinstance(member, Result):
            # The models' bands would be nearly alike, and together would hide the curves.
            has_bands = member is fitted[0] or not compares_models
            shown = [
                part if has_bands else CurveWithErrors(part.name, part.values) for part in parts
            ]
            _draw_result(grid, member, shown, next(colours), next(dashes))
        else:
            _draw_single_pass(grid, member, parts, fitted)
        for panel, part in zip(grid, parts, strict=True):
            panel.set(xlabel=FREQUENCY, ylabel=labels_for(*fitted)[part.name])
        grid[1].lines[-1].set_label(literal(label))
    has_errors = any(np.isfinite(parts[0].total_std).any() for parts in curves)
    handles = legend_handles(
        grid[1], bands=has_errors and (PALETTE[0] if compares_models else "0.3")
    )
    if not all(result.valid.all() for result in fitted):
        from matplotlib.lines import Line2D

        handles.append(Line2D([], [], color="0.3", linestyle=":", lw=1, label="Not valid"))
    style: dict[str, Any] = {"fontsize": "x-small", "ncols": -(-len(handles) // _LEGEND_ROWS)}
    if axes is None:  # The legend gets room of its own, so that it hides no curve.
        legend = figure.legend(handles=handles, **style, loc="outside right upper", frameon=False)
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
    else:
        grid[1].legend(handles=handles, **style, edgecolor="none")
    return figure


def _are_models_of_one_scan(results: Sequence[Result]) -> bool:
    """True if there are several results, each from the same measurement under another model."""
    models = {str(result.settings.model) for result in results}
    return len(models) == len(results) > 1 and share_their_scan(results)


def _curves_of(member: Member, quantity: str) -> tuple[CurveWithErrors, CurveWithErrors]:
    """Return the two curves that show a quantity of a result, or of a single-pass estimate."""
    if isinstance(member, Result):
        return parts_of(member, quantity_name(quantity, member.stack))
    stack = Stack([Layer("slab", 1, Unknown())])
    name = quantity_name(quantity, stack)
    if name in ("photoconductivity", "sheet_conductance", *POWER_RATIOS):
        raise InputError(
            f"the estimate holds only n and k, which do not give the {name}. Leave it out, or "
            "extract with model='spm'."
        )
    missing = np.full(member.frequency.shape, np.nan)
    without_errors = ResultBase(
        frequency=member.frequency,
        root=member.index,
        real_std=missing,
        imag_std=missing,
        valid=np.isfinite(member.index),
        absorption_limit=missing,
        warnings=(),
        stack=stack,
        settings=Settings(),
    )
    return parts_of(without_errors, name)


def _draw_result(
    grid: "Sequence[Axes]",
    result: Result,
    parts: Sequence[CurveWithErrors],
    colour: Any,
    dashes: Any,
) -> None:
    """Draw a result's two ``parts`` with their error bands, one in each panel of ``grid``."""
    for panel, part in zip(grid, parts, strict=True):
        stds = part.std, part.total_std
        draw_estimate(panel, result.frequency, part.values, stds, result.valid, colour, alone=False)
        panel.lines[-1].set_linestyle(dashes)


def _draw_single_pass(
    grid: "Sequence[Axes]",
    estimate: SinglePass,
    parts: Sequence[CurveWithErrors],
    results: Sequence[Result],
) -> None:
    """Draw a single-pass estimate's two ``parts`` in grey, one in each panel of ``grid``.

    The estimate has no test of its own for noise. So it does not set the scale at frequencies
    where the ``results`` are all not valid.
    """
    from matplotlib.lines import Line2D

    frequency = estimate.frequency
    validity = [np.interp(frequency, result.frequency, result.valid) for result in results]
    sets_scale = np.max(validity, axis=0) == 1 if results else np.ones(frequency.size, bool)
    for panel, part in zip(grid, parts, strict=True):
        panel.add_artist(
            Line2D(frequency, part.values, color=_SINGLE_PASS_COLOUR, linewidth=2.6, zorder=1.5)
        )
        panel.update_datalim(np.c_[frequency, part.values][sets_scale])
        panel.autoscale_view()


def labelled(results: object) -> tuple[list[Member], list[str]]:
    """Return the members of a list, a dict or a series of results, and a default label for each."""
    if isinstance(results, SeriesResult):
        _check_count(math.prod(results.shape))
        positions = list(np.ndindex(results.shape))
        labels = [trace_label(results.coordinates, position) for position in positions]
        return [results[position] for position in positions], labels
    listed = results.values() if isinstance(results, Mapping) else results
    members = list(listed) if isinstance(listed, Iterable) else []
    if not members or not all(isinstance(member, Member) for member in members):
        raise InputError(
            f"compare takes a list of results, or a series' result, not {reprlib.repr(results)}. "
            "Open a saved one with Result.load; of a fit, give its result."
        )
    _check_count(len(members))
    if isinstance(results, Mapping) and not isinstance(results, Branches):
        return members, list(map(str, results))
    fitted = [member for member in members if isinstance(member, Result)]
    names = labels_by_difference(fitted) or _numbered("Result", len(fitted))
    if len(fitted) == 1 < len(members):
        names = [str(fitted[0].settings.model)]  # which is what sets it apart from the estimates
    of_results, of_estimates = (
        iter(names),
        iter(_numbered("single pass", len(members) - len(fitted))),
    )
    return members, [
        next(of_results if isinstance(one, Result) else of_estimates) for one in members
    ]


def _numbered(word: str, count: int) -> list[str]:
    return [word] if count == 1 else [f"{word} {number}" for number in range(1, count + 1)]


def _check_count(count: int) -> None:
    """Refuse more results than one figure can tell apart."""
    if count > MAX_CURVES:
        raise InputError(
            f"{count:,} results are too many to tell apart. Compare up to {MAX_CURVES}, or draw a "
            "series' own figure."
        )
