"""How a series' axes show in a figure: as scales, as colours, and by the names of its files."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.arrays import Floats, spread_rows
from thzstack.plots.figures import literal
from thzstack.plots.parameter_labels import SHORTEST_WORD
from thzstack.traces.coordinates import only_counts
from thzstack.traces.pump_map import delay_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

#: More curves than this cannot be told apart in one panel.
MAX_CURVES = 40
#: The grey of a map's cells that are not valid.
NOT_VALID = "0.85"
# Where the last delay is this many times the median, a linear scale hides half of them.
_LATE = 10
# The quantity and the unit of the axes that the readers name, and that have no unit in their name.
_KNOWN_AXES = {
    "pump_delay": ("Pump delay", "ps"),
    "temperature": ("Temperature", "K"),
    "angle": ("Angle", "degrees"),
    "index": ("Trace", ""),
}
_NAME_WITH_UNIT = re.compile(r"(.+?)\s*\((.+)\)")
_MAX_NAMES = 12  # file names that fit beside a panel
_FILE_NAME_LENGTH = 22  # letters of each that leave room for the panel


def _quantity_and_unit(name: str) -> tuple[str, str]:
    """Return the quantity and the unit in the name of a series' axis, as a figure writes them."""
    if name in _KNOWN_AXES:
        return _KNOWN_AXES[name]
    match = _NAME_WITH_UNIT.fullmatch(name)
    quantity, unit = match.groups() if match else (name, "")
    if not unit and delay_axis({name: np.zeros(1)}) and name.lower().endswith("delay"):
        unit = "ps"
    first_word = re.split("[_ ]", quantity)[0]
    if len(first_word) >= SHORTEST_WORD and first_word.islower():
        quantity = quantity[0].upper() + quantity[1:].replace("_", " ")
    return quantity, "µm" if unit == "um" else unit


def axis_label(name: str) -> str:
    """Return the label for a series' axis of this name, as "Pump delay (ps)" for "pump_delay"."""
    quantity, unit = _quantity_and_unit(name)
    return literal(f"{quantity} ({unit})" if unit else quantity)


def trace_label(coordinates: Mapping[str, Floats], index: tuple[int, ...]) -> str:
    """Return a legend's words for the trace at an index of a series, such as "T = 80 K"."""
    phrases = []
    for (name, values), position in zip(coordinates.items(), index, strict=True):
        quantity, unit = _quantity_and_unit(name)
        link = " " if only_counts(name, values) else " = "
        phrases.append(f"{quantity}{link}{values[position]:g} {unit}".rstrip())
    return ", ".join(phrases)


def telling_names(coordinates: Mapping[str, Floats], names: Sequence[str]) -> Sequence[str]:
    """Return the ``names`` of a series' files if no coordinate tells its traces apart, or none."""
    return names if all(only_counts(*axis) for axis in coordinates.items()) else ()


def axis_scale(name: str, values: Floats) -> tuple[Floats, str]:
    """Return the coordinates and the label for plotting one axis of a series.

    They are ``values`` and ``name`` if the values are finite and strictly monotonic. Otherwise they
    are 0, 1, 2 and so on, labelled "position along" that name.
    """
    steps = np.diff(values)
    if np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()):
        return values, axis_label(name)
    return np.arange(values.size, dtype=float), literal(
        f"Position along {_quantity_and_unit(name)[0]}"
    )


def spread_late_delays(panel: "Axes", coordinates: Mapping[str, Floats], along: str = "x") -> None:
    """Put an axis of pump delays on a symmetric log scale, if they span a wide range.

    An example is 1 ps to 1 ns in growing steps. ``along`` is "x" or "y". Any other series' axis is
    left as it is.
    """
    if len(coordinates) != 1 or not delay_axis(coordinates):
        return
    delays = axis_scale(*next(iter(coordinates.items())))[0]
    usual = float(np.median(np.abs(delays)))
    if usual > 0 and np.abs(delays).max() > _LATE * usual:
        linear = 10 ** math.floor(math.log10(usual))
        getattr(panel, f"set_{along}scale")("symlog", linthresh=linear)
        getattr(panel, f"set_{along}lim")(delays.min(), delays.max())
        getattr(panel, f"{along}axis").set_major_formatter("{x:g}")


def set_picture_aspect(panel: "Axes", coordinates: Mapping[str, Floats]) -> None:
    """Draw two axes to the same scale if they are in the same unit, or are counted in pixels."""
    kinds = {re.sub(r"^[xyz](?=$|[ _(\[/])|_\d$", "", name.lower()) for name in coordinates}
    width, height = (np.ptp(axis_scale(*item)[0]) + 1e-300 for item in coordinates.items())
    panel.set_aspect("equal" if len(kinds) == 1 and 0.2 < width / height < 5 else "auto")


def draw_cells(
    panel: "Axes", x: Floats, y: Floats, values: Floats, label: str, **style: Any
) -> None:
    """Draw ``values`` as a colour map over ``x`` and ``y``, grey where they are NaN.

    A colour bar is added, with ``label`` as its title. ``style`` goes to matplotlib's
    ``pcolormesh``.
    """
    from matplotlib import colormaps

    colours = colormaps[style.pop("cmap", "viridis")].with_extremes(bad=NOT_VALID)
    image = panel.pcolormesh(
        x, y, values, cmap=colours, shading="nearest", rasterized=True, **style
    )
    bar = panel.figure.colorbar(image, ax=panel, label=label)
    bar.ax.ticklabel_format(useOffset=False)


def trace_colours(count: int) -> "ScalarMappable":
    """Return a colour scale that maps the trace numbers 0 to ``count`` − 1 to colours.

    It goes by number, since coordinates such as pump delays are often far from evenly spaced.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    # Without the last tenth, whose yellow is faint as a line on white.
    colours = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
    return ScalarMappable(Normalize(0, max(count - 1, 1)), colours)


def trace_scale(coordinates: Mapping[str, Floats]) -> tuple[Floats, str]:
    """Return a number by which to label each trace of a series, and that scale's name.

    A series with one axis uses that axis. With several, the traces are counted in flat order.
    """
    if len(coordinates) == 1:
        return axis_scale(*next(iter(coordinates.items())))
    return np.arange(math.prod(axis.size for axis in coordinates.values()), dtype=float), "Trace"


def trace_ticks(along: Floats, names: Sequence[str]) -> tuple[list[int], list[str]]:
    """Return the indices and tick labels of a few evenly spread traces of a series.

    A label is the trace's coordinate in ``along``, or its shortened file name if ``names`` is not
    empty.
    """
    rows = spread_rows(along.size, _MAX_NAMES if names else 6).tolist()
    if not names:
        return rows, [f"{along[row]:g}" for row in rows]
    short = _short_names(names)
    return rows, [short[row] for row in rows]


def _short_names(names: Sequence[str]) -> list[str]:
    """Return the files' names cut to fit, without folder and suffix unless those are needed."""
    bare = [re.split(r"[/\\]", name)[-1] for name in names]
    stems = [name.rsplit(".", 1)[0] for name in bare]
    names = next(each for each in (stems, bare, names) if len(set(each)) == len(set(names)))
    return [
        literal(name if len(name) <= _FILE_NAME_LENGTH else f"…{name[1 - _FILE_NAME_LENGTH :]}")
        for name in names
    ]
