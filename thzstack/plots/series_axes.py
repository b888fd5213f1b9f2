"""How a series' axes show in a figure: as scales, as colours, and by the names of its files."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.arrays import Floats, spread_rows
from thzstack.plots.figures import literal
from thzstack.traces.pump_map import delay_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

MOST_CURVES = 40
NOT_VALID = "0.85"
# Where the last delay is this many times the median, a linear scale hides half of them.
_LATE = 10
# So many file names, of so many letters, fit beside a panel.
_MOST_NAMES, _NAME_LENGTH = 12, 22


def axis_scale(name: str, values: Floats) -> tuple[Floats, str]:
    """An axis' values and label; its positions if the values cannot serve as a scale."""
    steps = np.diff(values)
    if np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()):
        return values, literal(name)
    return np.arange(values.size, dtype=float), literal(f"position along {name}")


def spread_late_delays(panel: "Axes", coordinates: Mapping[str, Floats], along: str = "x") -> None:
    """Pump delays that thin out, as from 1 ps to 1 ns, go on a symmetric logarithmic scale."""
    if len(coordinates) != 1 or not delay_axis(coordinates):
        return
    delays = axis_scale(*next(iter(coordinates.items())))[0]
    if np.abs(delays).max() > _LATE * (usual := float(np.median(np.abs(delays)))) > 0:
        linear = 10 ** math.floor(math.log10(usual))
        getattr(panel, f"set_{along}scale")("symlog", linthresh=linear)
        getattr(panel, f"set_{along}lim")(delays.min(), delays.max())
        getattr(panel, f"{along}axis").set_major_formatter("{x:g}")


def set_picture_aspect(panel: "Axes", coordinates: Mapping[str, Floats]) -> None:
    """Two axes in the same unit, or counted in pixels, are drawn to the same scale."""
    kinds = {re.sub(r"^[xyz](?=$|[ _(\[/])|_\d$", "", name.lower()) for name in coordinates}
    width, height = (np.ptp(axis_scale(*item)[0]) + 1e-300 for item in coordinates.items())
    panel.set_aspect("equal" if len(kinds) == 1 and 0.2 < width / height < 5 else "auto")


def draw_cells(
    panel: "Axes", x: Floats, y: Floats, values: Floats, label: str, **style: Any
) -> None:
    """A map and its colour bar, grey where the values are NaN."""
    from matplotlib import colormaps

    colours = colormaps[style.pop("cmap", "viridis")].with_extremes(bad=NOT_VALID)
    image = panel.pcolormesh(
        x, y, values, cmap=colours, shading="nearest", rasterized=True, **style
    )
    panel.figure.colorbar(image, ax=panel, label=label)


def trace_colours(count: int) -> "ScalarMappable":
    """By position, since coordinates such as pump delays are often far from evenly spaced."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    # Without the last tenth, whose yellow is faint as a line on white.
    colours = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
    return ScalarMappable(Normalize(0, max(count - 1, 1)), colours)


def trace_scale(coordinates: Mapping[str, Floats]) -> tuple[Floats, str]:
    """A number for each trace in flat order, and its label: the only axis, or else a count."""
    if len(coordinates) == 1:
        return axis_scale(*next(iter(coordinates.items())))
    return np.arange(math.prod(x.size for x in coordinates.values()), dtype=float), "Trace"


def trace_ticks(along: Floats, names: Sequence[str]) -> tuple[list[int], list[str]]:
    """A few traces' places, each labelled by its coordinate and its file."""
    rows = spread_rows(along.size, _MOST_NAMES if names else 6).tolist()
    if not names:
        return rows, [f"{along[row]:g}" for row in rows]
    short = _short_names(names)
    return rows, [f"{along[row]:g}: {short[row]}" for row in rows]


def _short_names(names: Sequence[str]) -> list[str]:
    """The files' names without their folders if those do not tell them apart, cut to fit."""
    bare = [re.split(r"[/\\]", name)[-1] for name in names]
    names = bare if len(set(bare)) == len(set(names)) else names
    return [literal(x if len(x) <= _NAME_LENGTH else f"…{x[1 - _NAME_LENGTH :]}") for x in names]
