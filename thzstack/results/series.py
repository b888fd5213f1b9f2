"""The index over a whole series or image."""

import contextlib
import math
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Floats, Integers, read_only, spread_rows
from thzstack.display import html_table, remarks_of
from thzstack.errors import InputError, PathLike, optional_module
from thzstack.files.formats.saved_csv import write_csv_in_parts
from thzstack.files.formats.saved_flags import SavedFlags
from thzstack.files.formats.saved_hdf5 import read_hdf5, writing_hdf5
from thzstack.files.formats.saved_json import refusing_damage
from thzstack.results import saving
from thzstack.results.base import SeriesBase, error_arrays, part_of
from thzstack.results.columns import columns_of, data_frame, headline, readers_of
from thzstack.results.result import Result, result_in_series
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.sample.stack import Stack
from thzstack.traces.series import axes_summary, checked_place
from thzstack.uncertainty.condensed import ARRAY_NAMES, array_types
from thzstack.version import __version__
from thzstack.warning import WarningText, as_warning, code_of, details_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The arrays with a row for each trace, beside those of the errors.
_KINDS: dict[str, type] = {"root": complex, "valid": bool, "cost": float, "absorption_limit": float}
_DESCRIBED = ("warnings", "stack", "settings", "names", "differential")
_SAVED_VALUES = 1 << 14  # at a time; as the cells of a table they take some 15 MB
_SHOWN_TRACES = 12
# Before format version 4 warnings had no details, and only these first words showed that one is
# about particular traces.
_OLD_START_ABOUT_TRACES = re.compile(r"\d+ of \d+ traces|Trace \d+ of the series")


def blank_arrays(stack: Stack, rows: int, frequencies: int) -> dict[str, Any]:
    """Return each array of a series' result as (rows, frequencies), as for traces not fitted."""
    blanks: dict[type, Any] = {bool: False, complex: complex(np.nan, np.nan)}
    return {
        name: np.full((rows, frequencies), blanks.get(kind, np.nan), kind)
        for name, kind in (_KINDS | array_types(stack)).items()
    }


def _migrated(warning: str) -> str:
    """Return a saved warning with ``traces`` among its details if it is about particular traces."""
    if details_of(warning) or not _OLD_START_ABOUT_TRACES.match(warning):
        return warning
    return WarningText(warning, code_of(warning), {"traces": None})


def _is_about_some_traces(warning: WarningText) -> bool:
    """True if a warning concerns particular traces, each of which has a flag of its own."""
    return "traces" in warning.details or warning.code == "unreadable-trace"


def _coded(flags: Mapping[tuple[int, ...], str]) -> Mapping[tuple[int, ...], WarningText]:
    if isinstance(flags, SavedFlags):
        return flags
    return {place: as_warning(text) for place, text in flags.items()}


def is_hdf5_name(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".h5", ".hdf5")


def series_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if not is_hdf5_name(path) and suffix != ".csv":
        raise InputError(
            f"Cannot tell the format of {path}. End the name in .h5 for the whole result, "
            "or .csv for a table."
        )
    return suffix


@attrs.frozen(kw_only=True, repr=False)
class SeriesResult(SeriesBase):
    """What :func:`extract_series` found. Its arrays have the series' axes, and frequency last.

    ``result[3]``, or ``result[i, j]`` in an image, is one trace's :class:`Result`.

    Attributes
    ----------
    frequency
        In THz.
    index, n, k
        The complex index n + ik, and its two parts. k is above zero for loss.
    n_std, k_std
        One standard deviation, from noise and the inputs' stated uncertainties.
    n_total_std, k_total_std
        The same, with the assumed uncertainties and the echoes' mismatch.
    valid
        False where a number is not to be trusted. The number is still given.
    cost
        The magnitude of TF_exp − TF_mod (Eq. 10).
    permittivity, loss_tangent
        (n + ik)², relative to vacuum, and its imaginary part over its real part.
    absorption
        The power absorption coefficient in 1/cm.
    absorption_limit
        The largest measurable absorption in 1/cm, where the pulse passes through the unknown.
    conductivity, photoconductivity
        In S/m: against vacuum, and against what the unknown replaces.
    sheet_conductance, sheet_conductance_std, sheet_conductance_total_std
        In siemens, with its two errors. An unknown :class:`Sheet` has only these; its n, k and
        what follows from them are NaN.
    coordinates, shape
        The name and the values of each leading axis, and the lengths of those axes.
    names
        Each trace's file, in flat order; empty if the traces did not come from a file each.
    differential
        Whether the traces were recorded as changes to their references.
    flags
        What is wrong with a trace, by its place. One that could not be fitted holds NaN.
    warnings
        One for each kind of flag, and those of the reader and of a typical trace.
    stack, settings, version
        The sample, the keywords, and thzstack's version.
    """

    cost: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    flags: Mapping[tuple[int, ...], WarningText] = attrs.field(converter=_coded, hash=False)

    def __repr__(self) -> str:
        return f"<SeriesResult: {series_summary(self)}>"

    def __getitem__(self, index: int | tuple[int, ...]) -> Result:
        """One trace's result, with its own flag and the warnings that concern all traces."""
        place = checked_place(index, self.shape, "arrays, such as n")
        row = part_of(self, place)
        place = tuple(at % size for at, size in zip(place, self.shape, strict=True))
        flag = [self.flags[place]] if place in self.flags else []
        shared = [text for text in self.warnings if not _is_about_some_traces(text)]
        return result_in_series(row, row.cost, [*shared, *flag])

    def _repr_html_(self) -> str:
        caption = f"SeriesResult: {series_summary(self)}"
        headings, *rows = trace_rows(self)
        return html_table(caption, headings, rows, remarks_of(self.warnings))

    def plot(
        self, axes: "Sequence[Axes] | None" = None, *, quantity: str | None = None
    ) -> "Figure":
        """A quantity's two parts: as curves, or for an image as maps at the middle of the band.

        Changes at more than eight pump delays show as maps against frequency and delay.

        Parameters
        ----------
        axes
            Two matplotlib axes; by default those of a new figure.
        quantity
            ``"index"``, ``"absorption"``, ``"permittivity"``, ``"loss_tangent"``,
            ``"conductivity"``, ``"photoconductivity"`` or ``"sheet_conductance"``.
            By default n and k, but a new figure of recorded changes shows the photoconductivity.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.series import plot_overview

        return plot_overview(self, axes, quantity)

    def plot_map(
        self, quantity: str = "n", frequency: float | str | None = None, axes: "Axes | None" = None
    ) -> "Figure":
        """A map of one quantity over two axes, or over one axis and frequency.

        Parameters
        ----------
        quantity
            A column of the CSV table, such as ``"k"``; or a quantity of :meth:`plot`, for its real
            part.
        frequency
            In THz, for a map over two axes. The nearest one is shown; by default the middle of the
            band.
        axes
            The matplotlib axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.series import plot_map

        return plot_map(self, quantity, frequency, axes)

    def plot_waterfall(
        self, quantity: str = "n", offset: float | None = None, axes: "Axes | None" = None
    ) -> "Figure":
        """One curve for each trace, stacked; at most 40, evenly chosen.

        Parameters
        ----------
        quantity
            A column of the CSV table, such as ``"k"``; or a quantity of :meth:`plot`, for its real
            part.
        offset
            How far each curve lies above the last, in the quantity's unit; by default chosen from
            the data.
        axes
            The matplotlib axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.series import plot_waterfall

        return plot_waterfall(self, quantity, offset, axes)

    def to_dataframe(self) -> Any:
        """The CSV table in memory. This needs the extra ``pandas``.

        Returns
        -------
        pandas.DataFrame
            One row for each trace and frequency.
        """
        return data_frame(self._columns(np.arange(math.prod(self.shape))))

    def to_xarray(self) -> Any:
        """The result as labelled arrays. This needs the extra ``xarray``.

        Returns
        -------
        xarray.Dataset
            Its variables are the columns of the CSV table, and its frequency is in THz.
        """
        xarray = optional_module("xarray", "xarray", "SeriesResult.to_xarray")
        coordinates = self._axes("frequency")
        variables = {name: (list(coordinates), read()) for name, read in readers_of(self).items()}
        dataset = xarray.Dataset(variables, coordinates, {"thzstack_version": self.version})
        if self.names:
            dataset.coords["file"] = (list(coordinates)[:-1], np.reshape(self.names, self.shape))
        dataset["frequency"].attrs["units"] = "THz"
        return dataset

    def save(self, path: PathLike) -> None:
        """Write the result as a table, or whole but for its traces.

        Parameters
        ----------
        path
            The file to write: ``.csv`` for a table, or ``.h5`` for :meth:`load` to read. It
            replaces any file of that name.
        """
        if series_suffix(path) == ".csv":
            write_csv_in_parts(path, map(self._columns, self._blocks()))
            return
        rest = {x: getattr(self, x) for x in ("frequency", "coordinates", "version", *_DESCRIBED)}
        whole = {x: getattr(self, x if hasattr(self, x) else f"_{x}") for x in _KINDS}
        whole |= {name: array for name, array in error_arrays(self).items() if array is not None}
        with saving_rows(path, self.shape, rest, whole.keys()) as put:
            for rows in self._blocks():
                index = np.unravel_index(rows, self.shape)
                places = zip(*(axis.tolist() for axis in index), strict=True)
                flags = {at: self.flags[x] for at, x in enumerate(places) if x in self.flags}
                put(rows, {name: values[index] for name, values in whole.items()}, flags)

    @classmethod
    def load(cls, path: PathLike) -> "SeriesResult":
        """Read a saved result.

        Parameters
        ----------
        path
            An ``.h5`` file that :meth:`save` wrote.

        Returns
        -------
        SeriesResult
            With its flags, stack and settings. The arrays of a large file stay on disk, mapped
            read-only.
        """
        arrays, flags, description = read_hdf5(path)
        with refusing_damage(path):
            rest = {name: saving.decode(value, path) for name, value in description.items()}
            axes = {name: arrays[f"axis_{number}"] for number, name in enumerate(rest.pop("axes"))}
            if flags is None:
                flags = {tuple(place): message for place, message in rest.pop("flags")}
            rest |= _known_arrays(arrays) | {"frequency": arrays["frequency"]}
            rest["warnings"] = map(_migrated, rest["warnings"])
            return cls(coordinates=axes, flags=flags, **rest)

    def _blocks(self) -> Iterator[Integers]:
        count, size = math.prod(self.shape), max(1, _SAVED_VALUES // self.frequency.size)
        return (np.arange(first, min(first + size, count)) for first in range(0, count, size))

    def _columns(self, rows: Integers) -> dict[str, Any]:
        index, width = np.unravel_index(rows, self.shape), self.frequency.size
        axes = zip(self._axes("frequency_thz").items(), index, strict=False)
        labels = {name: values[at].repeat(width) for (name, values), at in axes}
        columns = columns_of(part_of(self, index), labels)
        if self.names:
            columns["file"] = np.array([self.names[row] for row in rows], object).repeat(width)
        return columns

    def _axes(self, frequency_name: str) -> dict[str, Floats]:
        """Every axis. One that shares its name with a quantity, such as ``n``, gets a suffix."""
        taken = {frequency_name, *readers_of(self), *(["file"] if self.names else [])}
        axes = {
            f"{name}_axis" if name in taken else name: x for name, x in self.coordinates.items()
        }
        return axes | {frequency_name: self.frequency}


@contextlib.contextmanager
def saving_rows(
    path: PathLike,
    shape: tuple[int, ...],
    rest: Mapping[str, Any],
    names: Container[str] | None = None,
) -> Iterator[Callable[..., None]]:
    """A function that saves some rows, given their numbers, their arrays and their flags.

    ``rest`` holds the result's other fields. Its warnings are read only at the end. ``names`` are
    the arrays that the result has, if it may lack some, as one from an old file does.
    """
    is_sheet = has_unknown_sheet(rest["stack"])
    kinds = _KINDS | array_types(rest["stack"])
    kinds = {name: kind for name, kind in kinds.items() if names is None or name in names}
    kinds |= {"n": float, "k": float}
    with writing_hdf5(path, (*shape, rest["frequency"].size), kinds) as writer:

        def put(rows: Integers, arrays: dict[str, Any], flags: Mapping[int, WarningText]) -> None:
            index = arrays["root"] * np.nan if is_sheet else arrays["root"]
            writer.put(rows, arrays | {"n": index.real, "k": index.imag}, flags)

        yield put
        axes = rest["coordinates"]
        writer.datasets = {f"axis_{number}": x for number, x in enumerate(axes.values())}
        writer.datasets["frequency"] = rest["frequency"]
        described = saving.encode([rest[name] for name in _DESCRIBED], rest["settings"])
        writer.description = dict(zip(_DESCRIBED, described, strict=True))
        writer.description |= {"axes": list(axes), "version": rest.get("version", __version__)}


def saved_as(path: PathLike, rest: Mapping[str, Any]) -> SeriesResult:
    """What :func:`saving_rows` wrote. Unlike a loaded result, it keeps a user's own classes."""
    arrays, flags, _ = read_hdf5(path, verify=False)
    return SeriesResult(**_known_arrays(arrays), flags=flags or {}, **rest)


def _known_arrays(datasets: Mapping[str, Any]) -> dict[str, Any]:
    """Return the datasets that have a row for each trace. Older versions lack some of them."""
    return {name: datasets[name] for name in (*_KINDS, *ARRAY_NAMES) if name in datasets}


def series_summary(result: SeriesResult) -> str:
    band = f"{result.frequency[0]:.4g} to {result.frequency[-1]:.4g} THz"
    return (
        f"{axes_summary(result.coordinates)}, {band}, "
        f"{result.valid.mean():.1%} valid, {len(result.flags)} flagged"
    )


def trace_rows(result: SeriesResult) -> list[list[str]]:
    """Headings, and then a few traces: where each lies, its file, its medians and its flag."""
    shown = spread_rows(math.prod(result.shape), _SHOWN_TRACES)
    parts = headline(part_of(result, np.unravel_index(shown, result.shape)))
    file = ["file"] if result.names else []
    rows = [[*result.coordinates, *file, *(f"median {x.name}" for x in parts), "valid", "flag"]]
    for at, row in enumerate(shown):
        place = tuple(map(int, np.unravel_index(row, result.shape)))
        valid, flag = result.valid[place], result.flags.get(place)
        rows.append(
            [f"{axis[i]:g}" for axis, i in zip(result.coordinates.values(), place, strict=True)]
            + list(result.names[row : row + 1])
            + [f"{np.median(x.values[at][valid]):.5g}" if valid.any() else "" for x in parts]
            + [f"{valid.mean():.0%}", flag.code if flag else ""]
        )
    return rows
