"""What all plots share: colours, axes, users' text, and saving."""

import functools
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.arrays import Flags, Floats, true_runs
from thzstack.errors import InputError, PathLike
from thzstack.files.atomic import replacing
from thzstack.traces.gaps import gap_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#A0A0A0"
#: All of it but the yellow, which is faint on white.
PALETTE = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FREQUENCY, TIME = "Frequency (THz)", "Time (ps)"
N_LABEL, K_LABEL = "Refractive index $n$", "Extinction coefficient $k$"
SHADE = "0.92"  # behind what is not valid
#: By the name of a quantity's part.
LABELS = {
    "n": N_LABEL,
    "k": K_LABEL,
    "absorption": r"Absorption $\alpha$ (1/cm)",
    "permittivity_real": r"Permittivity, Re $\varepsilon$",
    "permittivity_imag": r"Permittivity, Im $\varepsilon$",
    "loss_tangent": r"Loss tangent, tan $\delta$",
    "transmittance": "Transmittance $T$",
    "absorbance": r"Absorbance, $-\log_{10} T$",
    "reflectance": "Reflectance $R$",
    "psi": r"$\psi$ (degrees)",
    "delta": r"$\Delta$ (degrees)",
    "phase": "Phase (rad)",
    "conductivity_real": r"Conductivity, Re $\sigma$ (S/m)",
    "conductivity_imag": r"Conductivity, Im $\sigma$ (S/m)",
    "photoconductivity_real": r"Photoconductivity, Re $\Delta\sigma$ (S/m)",
    "photoconductivity_imag": r"Photoconductivity, Im $\Delta\sigma$ (S/m)",
    "Re/mS": r"Sheet conductance, Re $\sigma_s$ (mS)",
    "Im/mS": r"Sheet conductance, Im $\sigma_s$ (mS)",
}
#: What those become where the unknown is a permeability, whose n + ik is √μ.
PERMEABILITY_LABELS = {
    "n": r"Re $\sqrt{\mu}$",
    "k": r"Im $\sqrt{\mu}$",
    "permittivity_real": r"Permeability, Re $\mu$",
    "permittivity_imag": r"Permeability, Im $\mu$",
    "loss_tangent": r"Magnetic loss tangent, tan $\delta_\mu$",
}
#: The legend's words for the two error bands. The inputs are those whose uncertainty was stated.
STATED_ERROR, TOTAL_ERROR = "Noise and inputs (1σ)", "Total error (1σ)"
# An error band sets an axis's scale up to this many times its median width. A few wide error bars
# would otherwise flatten the curve.
_WIDEST_SHOWN_BAND = 2.0
# It also does so up to this fraction of the curve's own height, since that flattens nothing.
_BAND_OVER_HEIGHT = 0.15
# The opacity of the band of noise and stated errors.
_INNER_BAND = 0.3
# That of the total error's band, which is fainter and lies over the other.
_OUTER_BAND = 0.12
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


def literal(text: object) -> str:
    """Return a user's text escaped, so that it is not read as mathtext or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def panels(
    axes: "Axes | Sequence[Axes] | None", rows: int, columns: int, height: float = 2.6
) -> "tuple[Figure, list[Axes]]":
    """Return a figure and a flat list of its ``rows`` × ``columns`` axes.

    They are the given ``axes``, or else those of a new figure as wide as a journal's page, with
    ``height`` inches for each row.
    """
    if axes is None:
        from matplotlib import pyplot

        size = (3.6 * columns if columns > 1 else 5.4, height * rows)
        figure, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
        return _close_when_shown(figure), list(np.ravel(grid))
    given: list[Any] = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) != rows * columns:
        raise InputError(f"This plot takes {rows * columns} axes, not {len(given)}.")
    return _close_when_shown(given[0].figure), given


def _close_when_shown(figure: "Figure") -> "Figure":
    """Return the figure, set to close itself when a notebook shows it.

    A notebook shows a cell's value and then each open figure, so it would otherwise appear twice.
    """
    import matplotlib

    if "ipykernel" in sys.modules and "inline" in matplotlib.get_backend():
        vars(figure)["_repr_mimebundle_"] = functools.partial(_close, figure)
    return figure


def _close(figure: "Figure", **_: object) -> dict[str, Any]:
    """Close the figure, and return no picture, so that the notebook draws its usual one."""
    from matplotlib import pyplot

    pyplot.close(figure.figure)
    return {}


def broken_at_gaps(frequency: Floats, *curves: Floats) -> list[Floats]:
    """Return the frequencies and each curve with a blank point in every gap of the frequencies.

    A line then stops between two bands of a sweep, where nothing was measured.
    """
    after = np.flatnonzero(gap_steps(frequency)) + 1 if frequency.size > 1 else np.zeros(0, int)
    middles = (frequency[after - 1] + frequency[after]) / 2
    blanked = [np.insert(curve + np.zeros(frequency.size), after, np.nan) for curve in curves]
    return [np.insert(frequency, after, middles), *blanked]


def draw_estimate(
    axes: "Axes",
    frequency: Floats,
    values: Floats,
    stds: tuple[Floats, Floats],
    valid: Flags,
    colour: Any = BLUE,
    *,
    alone: bool = True,
) -> None:
    """Draw ``values`` against frequency, with two error bands.

    ``stds`` has the bands' half-widths: the error from noise and the user's uncertainties, and the
    total error. ``alone`` says that this is the panel's only curve. It is then grey on a shaded
    ground where ``valid`` is false. One of several curves is dotted there instead, since a shade
    would not say which curve is meant.
    """
    from matplotlib.lines import Line2D
    from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

    shown = np.where(valid, values, np.nan)
    if not valid.all():
        # As a plain artist it leaves the scale to the valid points, on linear and log axes alike.
        line = Line2D(*broken_at_gaps(frequency, values), color=GREY, linewidth=0.7)
        if not alone:
            line.set(color=colour, linestyle=":", linewidth=1)
            axes.update_datalim(np.c_[frequency, frequency], updatey=False)
        (axes.add_artist if valid.any() else axes.add_line)(line)
        half = (frequency[1] - frequency[0]) / 2 if frequency.size > 1 else 0.0
        for start, stop in true_runs(~valid) if alone else ():
            low = max(frequency[start] - half, frequency[0] / 2)
            axes.axvspan(low, frequency[stop - 1] + half, color=SHADE, zorder=0)
    frequency, shown, stated_std, total_std = broken_at_gaps(frequency, shown, *stds)
    draw_bands(axes, frequency, shown, (stated_std, total_std), colour)
    marker = "o" if frequency.size <= 30 else ""
    axes.plot(frequency, shown, color=colour, linewidth=1.2, marker=marker, markersize=2.5)
    axes.set_xlabel(FREQUENCY)
    formatter = axes.yaxis.get_major_formatter()
    if isinstance(formatter, ScalarFormatter):
        formatter.set_useOffset(False)
        formatter.set_useMathText(True)  # a power of ten, in place of 1e6
    if axes.get_xscale() == "log":
        # A band spans about a decade, over which the usual labels of a log axis run together.
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())


def draw_bands(
    axes: "Axes", frequency: Floats, values: Floats, stds: tuple[Floats, Floats], colour: Any
) -> None:
    """Shade two error bands around the curve of ``values`` against frequency.

    ``stds`` has their half-widths: the error for the inner band, and the total error for the outer.
    Where they are unusually wide they run off the axes, and do not set the scale.
    """
    limits = axes.dataLim.frozen()
    for std, opacity in zip(stds, (_INNER_BAND, _OUTER_BAND), strict=True):
        axes.fill_between(frequency, values - std, values + std, color=colour, alpha=opacity, lw=0)
    axes.dataLim = limits
    for edge in edges_to_show(values, stds[1]):
        axes.update_datalim(np.c_[frequency, edge])


def edges_to_show(values: Floats, std: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper edges of a curve's error band, as far as an axis should reach.

    They lie ``std`` from the ``values``, but no further than is usual for this curve.
    """
    drawn = np.isfinite(values) & np.isfinite(std)
    if not drawn.any():
        return values, values
    widest = max(
        _WIDEST_SHOWN_BAND * np.median(np.broadcast_to(std, drawn.shape)[drawn]),
        _BAND_OVER_HEIGHT * np.ptp(values[drawn]),
    )
    shown = np.minimum(np.nan_to_num(std), widest)
    return values - shown, values + shown


def add_legend(axes: "Axes", **entries: Any) -> None:
    """Add a legend if there is anything to list; ``entries`` go to :func:`legend_handles`."""
    if handles := legend_handles(axes, **entries):
        axes.legend(handles=handles, fontsize="x-small", edgecolor="none", framealpha=0.7)


def legend_handles(
    axes: "Axes",
    *,
    lines: Mapping[str, str] | None = None,
    bands: Any = None,
    shade: str | None = None,
) -> list[Any]:
    """Return legend entries for the labelled curves in ``axes``, and for any extras.

    ``lines`` maps the labels of further lines to their colours. ``bands`` is the colour of the two
    error bands, and ``shade`` that of the regions marked "Not valid". An argument that is None adds
    no entry.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles = axes.get_legend_handles_labels()[0]
    handles += [Line2D([], [], color=style, label=name) for name, style in (lines or {}).items()]
    if bands:
        opacities = {STATED_ERROR: _INNER_BAND + _OUTER_BAND, TOTAL_ERROR: _OUTER_BAND}
        handles += [
            Patch(color=bands, alpha=style, lw=0, label=name) for name, style in opacities.items()
        ]
    if shade:
        handles.append(Patch(facecolor=shade, edgecolor=GREY, lw=0.5, label="Not valid"))
    return handles


def check_figure_name(path: PathLike) -> None:
    """Refuse a file name whose suffix is not that of a figure's format."""
    if Path(path).suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(f"Cannot tell the format of {path}. End the name in .png, .pdf or .svg.")


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write the figure whole or not at all, and close it."""
    from matplotlib import pyplot

    check_figure_name(path)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=200)
    pyplot.close(figure)
