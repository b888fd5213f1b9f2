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
from thzstack.display import html_table, printable, remarks_of
from thzstack.errors import InputError, PathLike, optional_module
from thzstack.files.formats.saved_csv import write_csv_in_parts
from thzstack.files.formats.saved_flags import SavedFlags
from thzstack.files.formats.saved_hdf5 import read_hdf5, writing_hdf5
from thzstack.files.formats.saved_json import refusing_damage
from thzstack.results import saving, smoothing
from thzstack.results.base import SeriesBase, band_phrase, error_arrays, part_of_series
from thzstack.results.columns import column_readers, columns_of, data_frame, headline
from thzstack.results.result import Result, result_in_series
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.sample.stack import Stack
from thzstack.traces.series import axes_summary, checked_trace_index
from thzstack.uncertainty.condensed import ARRAY_NAMES, array_types
from thzstack.version import __version__
from thzstack.warning import WarningText, as_warning, code_of, details_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The arrays with a row for each trace, beside those of the errors.
_ARRAY_TYPES: dict[str, type] = {
    "root": complex,
    "valid": bool,
    "cost": float,
    "absorption_limit": float,
}
# The fields that an HDF5 file holds as JSON.
_DESCRIBED_FIELDS = ("warnings", "stack", "settings", "names", "differential", "smoothing")
# So many values are saved at a time. As the cells of a table they take some 15 MB.
_SAVED_VALUES = 1 << 14
# A summary lists this many traces, which fit on a screen.
_SHOWN_TRACES = 12
# Before format version 4 warnings had no details, and only these first words showed that one is
# about particular traces.
_OLD_START_ABOUT_TRACES = re.compile(r"\d+ of \d+ traces|Trace \d+ of the series")


def unfilled_arrays(stack: Stack, rows: int, frequencies: int) -> dict[str, Any]:
    """Return a series' result arrays for ``rows`` traces, of which every row is still to be set.

    They are by name, and each is (rows, frequencies).
    """
    types = _ARRAY_TYPES | array_types(stack)
    return {name: np.empty((rows, frequencies), kind) for name, kind in types.items()}


def blank_arrays(stack: Stack, rows: int, frequencies: int) -> dict[str, Any]:
    """Return :func:`unfilled_arrays` filled with NaN or False, as for traces with no result."""
    arrays = unfilled_arrays(stack, rows, frequencies)
    for array in arrays.values():
        array.fill({"b": False, "c": complex(np.nan, np.nan)}.get(array.dtype.kind, np.nan))
    return arrays


def _with_details_of_old_warning(warning: str) -> str:
    """Return a warning from an old file, marked if it is about particular traces.

    The mark is the key "traces" in the dict of numbers and names that a warning carries. An old
    file did not save that dict, so the warning's first words decide.
    """
    if details_of(warning) or not _OLD_START_ABOUT_TRACES.match(warning):
        return warning
    return WarningText(warning, code_of(warning), {"traces": None})


def _is_about_some_traces(warning: WarningText) -> bool:
    """True if a warning concerns particular traces of a series, not the whole series."""
    return "traces" in warning.details or warning.code == "unreadable-trace"


def _as_warnings(flags: Mapping[tuple[int, ...], str]) -> Mapping[tuple[int, ...], WarningText]:
    """Return the warnings of a series' traces as ``WarningText``, by trace index.

    ``flags`` maps a trace's index to the text of its warning. A mapping that reads them from a file
    on demand is returned as it is.
    """
    if isinstance(flags, SavedFlags):
        return flags
    return {index: as_warning(text) for index, text in flags.items()}


def is_hdf5_name(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".h5", ".hdf5")


def series_suffix(path: PathLike) -> str:
    """Return the suffix of a file for a series' result, and refuse one that is no CSV or HDF5."""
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
        What is wrong with a trace, by its index. One that could not be fitted holds NaN.
    warnings
        One for each kind of flag, and those of the reader and of a typical trace.
    stack, settings, version
        The sample, the keywords, and thzstack's version.
    """

    cost: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    flags: Mapping[tuple[int, ...], WarningText] = attrs.field(converter=_as_warnings, hash=False)

    def __repr__(self) -> str:
        return f"<SeriesResult: {series_summary(self)}>"

    def __str__(self) -> str:
        return printable(repr(self))

    def __getitem__(self, index: int | tuple[int, ...]) -> Result:
        """Return the result of the trace at this index of the series.

        It carries the warnings that concern all traces, and any warning on this trace alone.
        """
        position = checked_trace_index(index, self.shape, "arrays, such as n")
        row = part_of_series(self, position)
        position = tuple(part % size for part, size in zip(position, self.shape, strict=True))
        flag = [self.flags[position]] if position in self.flags else []
        general = [text for text in self.warnings if not _is_about_some_traces(text)]
        return result_in_series(row, row.cost, [*general, *flag])

    def _repr_html_(self) -> str:
        """Return the summary, some traces and the warnings as a table for a notebook."""
        caption = f"SeriesResult: {series_summary(self)}"
        headings, *rows = trace_rows(self)
        return html_table(caption, headings, rows, remarks_of(self.warnings))

    def smoothed(self, width: float | str) -> "SeriesResult":
        """Return every trace's result at a coarser resolution, as :meth:`Result.smoothed` does.

        Parameters
        ----------
        width
            The resolution in THz, or as text such as ``"100 GHz"``.

        Returns
        -------
        SeriesResult
            At the same frequencies, with its errors and the same flags. It is held in memory.
        """
        width = smoothing.checked_width(self, width)
        whole: dict[str, Any] = {}
        for rows in self._row_blocks():
            index = np.unravel_index(rows, self.shape)
            block = part_of_series(self, index)
            errors = smoothing.point_errors_of(block)
            smoother = smoothing.smoother_of(block, width, errors)
            for name, values in smoothing.smoothed_arrays(block, smoother, errors)[0].items():
                if name not in whole:
                    whole[name] = np.empty(self.valid.shape, values.dtype)
                whole[name][index] = values
        return attrs.evolve(self, **whole, smoothing=width)

    def plot(
        self, axes: "Sequence[Axes] | None" = None, *, quantity: str | None = None
    ) -> "Figure":
        """Draw a quantity's two parts: as curves, or for an image as maps at mid-band.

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
        """Draw a map of one quantity over two axes, or over one axis and frequency.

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
        """Draw one curve for each trace, stacked; at most 40, evenly chosen.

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
        """Return the CSV table in memory. This needs the extra ``pandas``.

        Returns
        -------
        pandas.DataFrame
            One row for each trace and frequency.
        """
        return data_frame(self._columns(np.arange(math.prod(self.shape))))

    def to_xarray(self) -> Any:
        """Return the result as labelled arrays. This needs the extra ``xarray``.

        Returns
        -------
        xarray.Dataset
            Its variables are the columns of the CSV table, and its frequency is in THz.
        """
        xarray = optional_module("xarray", "xarray", "SeriesResult.to_xarray")
        coordinates = self._axes_with_frequency("frequency")
        variables = {
            name: (list(coordinates), read()) for name, read in column_readers(self).items()
        }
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
            replaces any file of that name, unless traces were read from it.
        """
        if series_suffix(path) == ".csv":
            write_csv_in_parts(path, map(self._columns, self._row_blocks()))
            return
        other_fields = {
            name: self._field(name)
            for name in ("frequency", "coordinates", "version", *_DESCRIBED_FIELDS)
        }
        arrays = {name: self._field(name) for name in _ARRAY_TYPES}
        arrays |= {name: array for name, array in error_arrays(self).items() if array is not None}
        with saving_rows(path, self.shape, other_fields, arrays.keys()) as put:
            for rows in self._row_blocks():
                index = np.unravel_index(rows, self.shape)
                traces = zip(*(axis.tolist() for axis in index), strict=True)
                flags = {
                    position: self.flags[trace]
                    for position, trace in enumerate(traces)
                    if trace in self.flags
                }
                put(rows, {name: values[index] for name, values in arrays.items()}, flags)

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
            other_fields = {name: saving.decode(value, path) for name, value in description.items()}
            axes = {
                name: arrays[f"axis_{number}"]
                for number, name in enumerate(other_fields.pop("axes"))
            }
            if flags is None:
                flags = {tuple(index): message for index, message in other_fields.pop("flags")}
            other_fields |= _known_arrays(arrays) | {"frequency": arrays["frequency"]}
            other_fields["warnings"] = map(_with_details_of_old_warning, other_fields["warnings"])
            return cls(coordinates=axes, flags=flags, **other_fields)

    def _field(self, name: str) -> Any:
        """Return the public or private field that is saved under this name."""
        return getattr(self, name if hasattr(self, name) else f"_{name}")

    def _row_blocks(self) -> Iterator[Integers]:
        """Return the flat indices of all traces, in blocks small enough to save at once."""
        count, size = math.prod(self.shape), max(1, _SAVED_VALUES // self.frequency.size)
        return (np.arange(first, min(first + size, count)) for first in range(0, count, size))

    def _columns(self, rows: Integers) -> dict[str, Any]:
        """Return the CSV table's columns for the traces with these flat indices."""
        index, width = np.unravel_index(rows, self.shape), self.frequency.size
        axes = zip(self._axes_with_frequency("frequency_thz").items(), index, strict=False)
        labels = {name: values[positions].repeat(width) for (name, values), positions in axes}
        files = {}
        if self.names:
            files["file"] = np.array([self.names[row] for row in rows], object).repeat(width)
        return columns_of(part_of_series(self, index), labels, files)

    def _axes_with_frequency(self, frequency_name: str) -> dict[str, Floats]:
        """Return the series' axes by name, and the frequencies under ``frequency_name``.

        An axis whose name is already that of a column, such as n, gets the suffix "_axis".
        """
        taken = {frequency_name, *column_readers(self), *(["file"] if self.names else [])}
        axes = {
            f"{name}_axis" if name in taken else name: values
            for name, values in self.coordinates.items()
        }
        return axes | {frequency_name: self.frequency}


@contextlib.contextmanager
def saving_rows(
    path: PathLike,
    shape: tuple[int, ...],
    other_fields: Mapping[str, Any],
    names: Container[str] | None = None,
) -> Iterator[Callable[..., None]]:
    """Open an HDF5 file for a series' result, and yield a function that saves traces.

    ``shape`` is that of the series' grid of traces. The function takes some traces' flat indices in
    that grid, their result arrays and their warnings. ``other_fields`` holds the rest of the
    result, such as its stack, frequencies and overall warnings, and is saved when the block ends.
    ``names`` limits the arrays to those named, since a result from an old file may lack some; None
    means all.
    """
    is_sheet = has_unknown_sheet(other_fields["stack"])
    kinds = _ARRAY_TYPES | array_types(other_fields["stack"])
    kinds = {name: kind for name, kind in kinds.items() if names is None or name in names}
    kinds |= {"n": float, "k": float}
    with writing_hdf5(path, (*shape, other_fields["frequency"].size), kinds) as writer:

        def put(rows: Integers, arrays: dict[str, Any], flags: Mapping[int, WarningText]) -> None:
            """Write the arrays and the warnings of some traces of a series to the file.

            ``rows`` has the traces' flat indices, and ``flags`` their warnings. Real arrays n and k
            are added for other programs to read; they are NaN for a conducting sheet.
            """
            index = arrays["root"] * np.nan if is_sheet else arrays["root"]
            writer.put(rows, arrays | {"n": index.real, "k": index.imag}, flags)

        yield put
        axes = other_fields["coordinates"]
        writer.datasets = {f"axis_{number}": values for number, values in enumerate(axes.values())}
        writer.datasets["frequency"] = other_fields["frequency"]
        described = saving.encode(
            [other_fields.get(name) for name in _DESCRIBED_FIELDS], other_fields["settings"]
        )
        writer.description = dict(zip(_DESCRIBED_FIELDS, described, strict=True))
        writer.description |= {
            "axes": list(axes),
            "version": other_fields.get("version", __version__),
        }


def saved_as(path: PathLike, other_fields: Mapping[str, Any]) -> SeriesResult:
    """Return the series' result that has just been written to the HDF5 file ``path``.

    Its arrays and its traces' warnings are read from the file. Its remaining attributes are taken
    from ``other_fields``, by name. This keeps objects of a user's own classes, which the file holds
    only as descriptions.
    """
    arrays, flags, _ = read_hdf5(path, verify=False)
    return SeriesResult(**_known_arrays(arrays), flags=flags or {}, **other_fields)


def _known_arrays(datasets: Mapping[str, Any]) -> dict[str, Any]:
    """Return, by name, those datasets of a saved series that hold per-trace results.

    Files from older versions lack some of these arrays, which are then left out.
    """
    return {name: datasets[name] for name in (*_ARRAY_TYPES, *ARRAY_NAMES) if name in datasets}


def series_summary(result: SeriesResult) -> str:
    """Return a series' result in one line: its axes, its band, and how much is valid."""
    return (
        f"{axes_summary(result.coordinates)}, {band_phrase(result)}, "
        f"{result.valid.mean():.1%} valid, {len(result.flags)} flagged"
    )


def trace_rows(result: SeriesResult) -> list[list[str]]:
    """Return a text table, headings first, of some traces spread over a series.

    A trace's line holds its coordinates, any file name, the medians of its main results over the
    valid frequencies, the percentage of frequencies that are valid, and the code of any warning.
    """
    shown = spread_rows(math.prod(result.shape), _SHOWN_TRACES)
    parts = headline(part_of_series(result, np.unravel_index(shown, result.shape)))
    file = ["file"] if result.names else []
    medians = [f"median {part.name}" for part in parts]
    table = [[*result.coordinates, *file, *medians, "valid", "flag"]]
    for position, row in enumerate(shown):
        index = tuple(map(int, np.unravel_index(row, result.shape)))
        valid, flag = result.valid[index], result.flags.get(index)
        axes = zip(result.coordinates.values(), index, strict=True)
        cells = [f"{values[along]:g}" for values, along in axes]
        cells += result.names[row : row + 1]
        for part in parts:
            cells.append(f"{np.median(part.values[position][valid]):.5g}" if valid.any() else "")
        table.append([*cells, f"{valid.mean():.0%}", flag.code if flag else ""])
    return table
