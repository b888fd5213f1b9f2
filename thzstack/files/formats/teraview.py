"""TeraView's .tprj projects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from thzstack.files.formats import hdf5
from thzstack.files.formats.hdf5_links import child
from thzstack.files.tables.table import Column, Table, Unread
from thzstack.warning import WarningText


def teraview_tables(file: Any, reader: hdf5.Reader) -> dict[str, Table]:
    """Return a table for each sample with its reference, and then one for each reference alone.

    There are none if the HDF5 file is not a TeraView project.
    """
    tables: dict[str, Table] = {}
    source = reader.source
    for key, entry, label in _measurement_entries(file):
        scan = child(entry, "sample")
        recorded, current = (
            child(entry, link, "sample") for link in ("reference", "Current Reference")
        )
        reference = recorded or current
        parts = {label: scan, "Reference": reference} if label == "Sample" else {label: scan}
        columns = [
            _scan_column(reader, number, *part) for number, part in enumerate(parts.items(), 1)
        ]
        if columns[0] is None:
            continue
        name = _scan_name(scan) or key
        name = f"{name} ({key})" if name in tables else name
        metadata = {
            "description": hdf5.attribute(scan, "SampleDescription"),
            "reference": _scan_name(reference),
        }
        warnings = []
        if recorded and current and _scan_name(recorded) != _scan_name(current):
            text = (
                f"{source}: {name!r} was recorded against {_scan_name(recorded)!r}, which is read, "
                f"and later given {_scan_name(current)!r}. To use that one, give it as the "
                "reference's name, and 'Sample' as the sample's column."
            )
            details = {
                "source": source,
                "name": name,
                "recorded_reference": _scan_name(recorded),
                "current_reference": _scan_name(current),
            }
            warnings.append(WarningText(text, "reference-reassigned", details))
        tables[name] = Table(
            f"{source}, {name!r}",
            [column for column in columns if column is not None],
            {key: value for key, value in metadata.items() if value},
            ordered=False,
            warnings=warnings,
        )
    return tables


def _measurement_entries(file: Any) -> Iterator[tuple[str, Any, str]]:
    """Yield the key, HDF5 group and kind of each measurement in a TeraView file.

    The kind is "Sample" or "Reference", and the samples come first.
    """
    measurements = child(file, "TerapulseDocument", "Measurements")
    for kind in sorted(measurements or (), key=lambda kind: kind == "Ref Data"):
        folder = child(measurements, kind)
        # The keys hold negative numbers that count up towards zero.
        for key in sorted(folder or (), reverse=True):
            yield key, child(folder, key), "Reference" if kind == "Ref Data" else "Sample"


def _scan_name(scan: Any) -> str:
    """Return the name that a scan was saved under, or "" if there is no scan."""
    return "" if scan is None else hdf5.attribute(scan, "SampleName")


def _scan_column(reader: hdf5.Reader, number: int, label: str, scan: Any) -> Column | None:
    """Return the field of a TeraView scan as a column that carries its own time axis.

    ``scan`` is an HDF5 group with the field in ``ydata`` and the time in ``xdata``. The column gets
    the given ``number`` and ``label``. The result is None if either dataset is missing or the field
    is empty. An unreadable dataset raises an error.
    """
    time, field = (reader.member(scan, name) for name in ("xdata", "ydata"))
    if isinstance(time, Unread):
        raise time.error()
    if isinstance(field, Unread):
        raise field.error()
    if time is None or field is None or not field.size:
        return None
    field = np.squeeze(field) if field.size > 1 else field.reshape(1)
    if field.ndim > 1 and field.shape[0] == time.size:
        field = np.moveaxis(field, 0, -1)
    return Column(
        number, label, field, Column(number, "", time.ravel(), unit=hdf5.unit(child(scan, "xdata")))
    )
