"""The dotTHz format: an HDF5 group for each measurement."""

import contextlib
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Floats
from thzstack.errors import InputError, PathLike
from thzstack.files.atomic import replacing
from thzstack.files.formats import hdf5
from thzstack.files.formats.hdf5_links import child
from thzstack.files.formats.named_arrays import units_of_columns
from thzstack.files.inputs import release_own_output
from thzstack.files.tables import labels
from thzstack.files.tables.table import Column, Table, Unread
from thzstack.traces.measurement import Measurement
from thzstack.version import __version__

#: Saved repeats belong to a field if their mean matches it to single precision.
_REPEATS_TOLERANCE = 1e-6
#: Two thicknesses this close, relative to their size, differ only by the conversion to mm.
_CONVERSION_ROUNDING = 1e-12
#: Marks a sample that was recorded as a change. Its dataset holds the sum, as others expect.
RECORDED_AS_CHANGE = "recorded_as_change"


def write_dotthz(path: PathLike, measurement: Measurement, *, name: str = "Measurement") -> None:
    """Save a measurement as a dotTHz file, which takes the place of any file at ``path``.

    Parameters
    ----------
    path : path
        Where to write; the usual extension is ``.thz``.
    measurement : Measurement
        Its two traces are saved with time in ps, and with their repeats. Its thickness is saved
        in mm, as other programs expect. Whether it is ``differential`` is saved too.
    name : str, default "Measurement"
        The measurement's name inside the file, without a slash.

    Raises
    ------
    InputError
        If an argument is of the wrong kind, the file cannot be written, or it holds traces that
        were read and that this program did not write. An existing file is then left as it was.

    Examples
    --------
    >>> import thzstack as ts
    >>> import numpy as np
    >>> time = np.arange(200) * 0.05
    >>> air, wafer = (ts.Trace(time, np.exp(-(((time - peak) / 0.3) ** 2))) for peak in (3, 5))
    >>> ts.write_dotthz("wafer.thz", ts.Measurement(air, wafer, thickness=250))
    >>> ts.read_measurement("wafer.thz").thickness
    250.0
    """
    import h5py

    if not isinstance(measurement, Measurement):
        raise InputError(
            f"Cannot write a {type(measurement).__name__} to {path}. Give a Measurement."
        )
    is_text = isinstance(name, str) and name.isprintable()
    if not is_text or name.strip() in ("", ".") or "/" in name:
        raise InputError(f"Cannot write {path}: name must be text without a slash, not {name!r}.")
    traces = {"Sample": measurement.sample, "Reference": measurement.reference}
    # The HDF5 library does not recover from a full disk, so the file is put together in memory.
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        group = file.create_group(name)
        group.attrs.update(
            dsDescription=",".join(traces),
            description=f"Written by thzstack {__version__}",
            mode="THz-TDS",
            thzVer="1.00",
            version="1.00",
        )
        for number, trace in enumerate(traces.values(), 1):
            # With a checksum, damage to the numbers is an error and not a wrong trace.
            points = np.column_stack([trace.time, trace.field])
            group.create_dataset(f"ds{number}", data=points, fletcher32=True)
            if trace.repeats is not None:
                group[f"ds{number}_repeats"] = trace.repeats
        if measurement.differential:
            group.attrs[RECORDED_AS_CHANGE] = "true"
        if measurement.thickness is not None:
            # Other programs expect mm, whatever the label says.
            group.attrs.update(
                mdDescription="Sample Thickness (mm)", md1=measurement.thickness / 1e3
            )
            group.attrs["thickness_um"] = measurement.thickness
    release_own_output(path)
    with replacing(path) as draft:
        draft.write_bytes(content.getbuffer())


def dotthz_tables(groups: Mapping[str, Any], reader: hdf5.Reader) -> dict[str, Table]:
    """Return a table for each measurement in a dotTHz file, and none for other HDF5.

    A measurement is one of the ``groups`` that has datasets ``ds1``, ``ds2``, and so on.
    """
    attributes = {
        path: {str(key): hdf5.attribute(group, key) for key in group.attrs}
        for path, group in groups.items()
        if _dataset_numbers(group)
    }
    shared, tables = _shared_attributes(list(attributes.values())), {}
    for path, of_group in attributes.items():
        columns, unread = _dataset_columns(
            groups[path], _listed_names(shared | of_group, "ds"), reader
        )
        if columns or unread:
            metadata = _labelled_metadata(shared | of_group)
            tables[path] = Table(
                f"{reader.source}, {path!r}" if path else reader.source,
                columns,
                metadata,
                ordered=False,
                coordinates=_raster_axes(columns, metadata),
                unread=unread,
            )
    return tables


def _shared_attributes(attributes: list[dict[str, str]]) -> dict[str, str]:
    """Return the dotTHz attributes that apply to all measurements, given each one's own.

    The converter CaTx, in its "Only First" export, writes them on the first measurement alone. For
    any other file the dict is empty.
    """
    described = [index for index, of_group in enumerate(attributes) if "dsDescription" in of_group]
    return attributes[0] if described == [0] else {}


def _dataset_numbers(group: Any) -> list[int]:
    """Return the numbers of a group's members ``ds1``, ``ds2``, ..., in rising order."""
    return sorted(int(key[2:]) for key in group if re.fullmatch(r"ds[1-9]\d{0,5}", key))


def _listed_names(attributes: Mapping[str, str], prefix: str) -> dict[int, str]:
    """Return the labels in ``dsDescription`` or ``mdDescription``, by their number.

    ``prefix`` is "ds" or "md".
    """
    names = {}
    for position, entry in enumerate(attributes.get(f"{prefix}Description", "").split(","), 1):
        numbered = re.match(rf"\s*{prefix}(\d{{1,6}})\s*[:=](.*)", entry, re.I)
        number, label = (int(numbered[1]), numbered[2]) if numbered else (position, entry)
        if label.strip():
            names[number] = label.strip()
    return names


def _dataset_columns(
    group: Any, names: Mapping[int, str], reader: hdf5.Reader
) -> tuple[list[Column], dict[str, Unread]]:
    """Return the datasets of a dotTHz measurement as columns, and the unreadable ones.

    ``group`` is the measurement's HDF5 group. Its dataset ``dsN`` becomes column N, with the label
    ``names[N]`` if there is one. A dataset of two columns, or of two rows, holds the time and the
    field. The unreadable datasets are keyed by label.
    """
    columns, unread = [], {}
    for number in _dataset_numbers(group):
        array, label = reader.member(group, f"ds{number}"), names.get(number, f"ds{number}")
        if isinstance(array, Unread):
            unread[label] = array
            continue
        if array is None or array.size < 2:
            continue
        unit = hdf5.unit(child(group, f"ds{number}"))
        if array.ndim < 3:
            array = np.squeeze(array)
        if array.ndim == 2 and 2 in array.shape:
            time, field = array.T if array.shape[1] == 2 else array
            repeats = _matching_repeats(field, reader.member(group, f"ds{number}_repeats"))
            axis = Column(number, "", time, unit=units_of_columns(unit, 2)[0])
            columns.append(Column(number, label, field, axis, repeats=repeats))
        else:
            columns.append(Column(number, label, array, unit=unit))
    return columns, unread


def _matching_repeats(field: NDArray[Any], repeats: object) -> NDArray[Any] | None:
    """Return the single scans that were saved beside a field, if it is still their mean.

    ``write_dotthz`` saves them, but another program may have changed the field since. The result is
    then None, as it is if there are no such scans.
    """
    if not isinstance(repeats, np.ndarray) or repeats.shape[1:] != field.shape or len(repeats) < 2:
        return None
    with np.errstate(all="ignore"):
        error = np.abs(repeats.mean(axis=0) - field).max()
        return repeats if error <= _REPEATS_TOLERANCE * np.abs(field).max() else None


def _labelled_metadata(attributes: Mapping[str, str]) -> dict[str, str]:
    """Return a dotTHz measurement's attributes, with ``md1``, ``md2``, ... renamed.

    Each takes its label in ``mdDescription`` as its key. The lists of labels and all empty values
    are dropped. The sample's thickness in mm, which is rounded, is replaced by the exact copy in um
    if the file has one that agrees.
    """
    names = {f"md{number}": label for number, label in _listed_names(attributes, "md").items()}
    metadata = {
        names.get(key, key): value
        for key, value in attributes.items()
        if key not in ("dsDescription", "mdDescription", "thickness_um")
    }
    # Converting to mm and back rounds the thickness, so use the copy in um if the two agree.
    exact = {"Sample Thickness (um)": attributes.get("thickness_um", "")}
    ours, theirs = labels.recorded_thickness(exact), labels.recorded_thickness(metadata)
    if ours and theirs and abs(ours - theirs) < _CONVERSION_ROUNDING * ours:
        metadata.pop("Sample Thickness (mm)", None)
        metadata |= exact
    return {key: value for key, value in metadata.items() if value}


def _raster_axes(columns: list[Column], metadata: Mapping[str, str]) -> dict[str, Floats]:
    """Return a raster's x and y in the file's unit, or as pixel numbers if it has none."""
    raster = next((column.values for column in columns if column.values.ndim == 3), None)
    if raster is None:
        return {}
    settings = {key.partition("[")[0].strip().casefold(): value for key, value in metadata.items()}
    axes = {}
    for name, size in zip("xy", raster.shape, strict=False):
        axes[name] = np.arange(size, dtype=float)
        with contextlib.suppress(KeyError, ValueError):
            start, step = float(settings[f"{name}_min"]), float(settings[f"d{name}"])
            if step and np.isfinite([start, step]).all():
                axes[name] = start + step * axes[name]
    return axes
