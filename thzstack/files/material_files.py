"""A material from a table of frequency, n and k."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.errors import InputError, PathLike
from thzstack.files.formats import saved_json
from thzstack.files.formats.detection import read_document
from thzstack.files.sources import is_list
from thzstack.files.tables import frequency_axis, labels
from thzstack.files.tables.rows import without_padding
from thzstack.files.tables.table import Column, ColumnKey, Table, listed
from thzstack.files.tables.time_axis import counts_rows
from thzstack.files.tables.to_trace import check_numbers, check_order
from thzstack.sample.materials import Tabulated
from thzstack.units import LIGHT_SPEED, MICROMETRES_IN
from thzstack.warning import WarningText, passed_on

#: An unnamed axis that goes higher, in THz, is more likely in GHz or 1/cm.
_MAX_UNNAMED_THZ = 30.0
#: Noise takes a transparent material's k below zero in some rows. The convention n - ik does so in
#: more than this fraction of them.
_NEGATIVE_K_FRACTION = 0.9
#: That convention also takes most rows below this k, which is further than noise goes.
_CLEARLY_NEGATIVE_K = -0.005
#: A wavelength must exceed this, so that its frequency is finite.
_MIN_WAVELENGTH = 1e-30
_K_WORDS = {"k", "kappa", "κ", "extinction", "imag", "imaginary", "im", "ni"}
_N_WORDS = {"n", "index", "refractive", "real", "re", "nr"}
_ABSORPTION_WORDS = {"absorption", "alpha", "α", "abs"}
_OTHER_QUANTITY_WORDS = labels.SPREAD | {
    *("e", "eps", "epsilon", "ε", "permittivity", "dielectric", "tan", "delta"),
    *("conductivity", "photoconductivity", "sigma", "σ"),
    *("transfer", "group", "measured", "model"),
}
_HEADING_REMEDY = "Head the columns frequency_thz, n and k (or pass columns= to read_material)."


def load_material(
    path: PathLike,
    *,
    columns: Sequence[ColumnKey] | None = None,
    name: str | None = None,
    frequency_unit: str | None = None,
) -> Tabulated:
    """Read a material's n and k from a table or a saved result.

    Any warnings are attached to the material, and are not issued. ``columns`` lists those of
    frequency, n and optionally k; with None, the headings or their order tell. ``name`` picks the
    sheet or matrix in a file that holds several. ``frequency_unit`` is the unit of the frequency
    column, and is inferred from the file if None.
    """
    if saved_json.is_saved_result(path):
        return _material_of_saved_result(path)
    table = read_document(path).table(name)
    if columns is None:
        for label, array in table.unread.items():
            if _quantity_in_heading(Column(0, label, np.empty(0))) in (
                "frequency",
                "n",
                "k",
                "absorption",
            ):
                raise InputError(array.reason)
    chosen = (
        _columns_by_heading(table) if columns is None else _columns_chosen_by_user(table, columns)
    )
    axis, real, *loss = chosen
    if len({column.values.shape for column in chosen}) > 1 or axis.values.ndim > 1:
        raise InputError(
            f"{table.source}: the columns {listed(chosen)} differ in length. {_HEADING_REMEDY}"
        )
    values = np.array([column.values for column in (real, *loss)])
    kept = without_padding(table, axis.values, values, slice(0, axis.values.size))
    valid = np.zeros(axis.values.shape, bool)
    valid[kept] = _valid_rows(table, axis, kept)
    rows = np.flatnonzero(valid).tolist()
    check_numbers(table, axis, kept)
    check_order(table, axis, kept, "frequency")
    for column in (real, *loss):
        check_numbers(table, column, rows)
    axis, real, *loss = (attrs.evolve(column, values=column.values[kept]) for column in chosen)
    frequency = _frequency_in_terahertz(table, axis, frequency_unit)
    k = _extinction_coefficient(table, loss[0], frequency) if loss else np.zeros_like(frequency)
    # material_of_rows adds this remark itself when it is the one to drop rows.
    only_padding_dropped = valid[kept].all() and not valid.all()
    source = f"{table.source} (its valid rows)" if only_padding_dropped else table.source
    return material_of_rows(frequency, real.values, k, valid[kept], source, table.warnings)


def _material_of_saved_result(path: PathLike) -> Tabulated:
    """Return the index in a ``Result``'s JSON file as a material, with the saved warnings."""
    content = saved_json.read_document(path)
    if isinstance(content, dict) and content.get("type") in saved_json.FITS:
        raise InputError(
            f"{path} holds a {content['type']}, not one index. Save the Result of one unknown, and "
            "give that file."
        )
    with saved_json.refusing_damage(path):
        frequency, index, valid = (
            np.asarray(saved_json.decode(content[name], {}))
            for name in ("frequency", "root", "valid")
        )
        is_sheet = any(
            "replaces" in part.get("conductance", {}) for part in content["stack"]["layers"]
        )
        valid = valid & (index.real > 0) & (frequency > 0)
        # Format version 1 holds plain strings, and later versions hold text and code.
        saved = saved_json.decode(content["warnings"], {"WarningText": WarningText})
        warnings = [
            passed_on(f"{path} was saved with a warning: ", text, saved_in=str(path))
            for text in saved
        ]
    if is_sheet:
        raise InputError(f"{path} holds a sheet's conductance, not an index. Give another file.")
    return material_of_rows(frequency, index.real, index.imag, valid, str(path), warnings)


def material_of_rows(
    frequency: Floats, n: Floats, k: Floats, valid: Flags, source: str, earlier: Iterable[str] = ()
) -> Tabulated:
    """Return a tabulated material from the ``valid`` rows, sorted by frequency in THz.

    The material carries ``earlier``, the warnings collected so far. A warning is added if rows
    inside the table are left out, or if k is mostly negative. Fewer than two valid rows raise
    InputError. ``source`` names the table in messages.
    """
    order = np.argsort(frequency)
    kept = np.flatnonzero(valid[order])
    if kept.size < 2:
        raise InputError(
            f"{source} has {kept.size} usable rows, and a material needs two. Give a longer table, "
            "or a result that is valid over more of its band."
        )
    rows, warnings = order[kept], list(earlier)
    bridged = np.setdiff1d(np.arange(kept[0], kept[-1]), kept)
    if bridged.size:
        interpolated = frequency[order[bridged]]
        shown = listed((f"{value:g}" for value in interpolated), most=6)
        text = (
            f"{source}: the rows at {shown} THz are marked as not valid, so the index there is "
            "interpolated from their neighbours. Keep the band clear of them, or measure again."
        )
        details = {"source": source, "frequencies": interpolated}
        warnings.append(WarningText(text, "material-rows-interpolated", details))
    if np.mean(k[rows] < 0) > _NEGATIVE_K_FRACTION and np.mean(k[rows] < _CLEARLY_NEGATIVE_K) > 0.5:
        text = (
            f"{source}: k is below zero, which is gain. If the table writes loss as n - ik, "
            "change the sign of its k."
        )
        warnings.append(WarningText(text, "material-gain", {"source": source}))
    if rows.size < valid.size:
        source += " (its valid rows)"
    return Tabulated(frequency[rows], n[rows], k[rows], source=source, warnings=warnings)


def _columns_chosen_by_user(table: Table, columns: Sequence[ColumnKey]) -> list[Column]:
    """Return the columns of frequency, n and perhaps k that the option ``columns`` lists."""
    if not is_list(columns) or len(columns) not in (2, 3):
        raise InputError(f"columns must list frequency, n and optionally k, not {columns!r}.")
    return [table.column(key, "columns") for key in columns]


def _columns_by_heading(table: Table) -> list[Column]:
    """Return a material table's columns of frequency, n, and k or absorption if it has one.

    They are told by their headings, or by their order if those say nothing.
    """
    filled = [
        column
        for column in table.columns
        if column.garbled or not column.empty or _quantity_in_heading(column) in ("n", "k")
    ]
    only_first_unnamed = len(filled) > 2 and not filled[0].label and filled[1].label
    if only_first_unnamed and counts_rows(filled[0]):
        filled = filled[1:]  # The index column that pandas writes.
    kinds = [_quantity_in_heading(column) for column in filled]
    if len(filled) in (2, 3) and table.ordered:
        expected = (("frequency", ""), ("n", ""), ("k", "absorption", ""))
        if all(kind in allowed for kind, allowed in zip(kinds, expected, strict=False)):
            return filled
    axes, reals, losses, absorptions = (
        [column for column, kind in zip(filled, kinds, strict=True) if kind == wanted]
        for wanted in ("frequency", "n", "k", "absorption")
    )
    reals = [column for column in reals if column.label == "n"] or reals
    losses = [column for column in losses if column.label == "k"] or losses or absorptions
    # A column of unknown meaning could be the loss.
    if not axes or len(reals) != 1 or len(losses) > 1 or (not losses and "" in kinds):
        raise InputError(
            f"{table.source} does not say which of its columns {listed(filled)} are frequency, "
            f"n and k. {_HEADING_REMEDY}"
        )
    return [next(filter(_has_frequency_unit, axes), axes[0]), *reals, *losses]


def _has_frequency_unit(column: Column) -> bool:
    return labels.unit_in(column.heading) in labels.FREQUENCY_UNITS


def _quantity_in_heading(column: Column) -> str:
    """Return what a column's heading names: "frequency", "n", "k", "absorption" or "other".

    A heading that says nothing gives an empty string.
    """
    label = column.heading
    if labels.has_word(label, _OTHER_QUANTITY_WORDS | labels.TIME | {"valid"}):
        return "other"
    if labels.has_word(label, _ABSORPTION_WORDS):
        return "absorption"
    if labels.has_word(label, _K_WORDS) or label.replace(" ", "") in ("n''", 'n"'):
        return "k"
    if labels.has_word(label, _N_WORDS):
        return "n"
    is_axis = labels.is_frequency(label) or labels.has_word(label, {"wavelength", "wl", "thz"})
    return "frequency" if is_axis else ""


def _valid_rows(table: Table, axis: Column, rows: slice) -> Flags:
    """Return a mask of the ``rows`` in which the table's column "valid" is not zero.

    That column must be as long as the frequency column ``axis``, and is refused if it lacks numbers
    in those rows. The mask is all True if there is no such column.
    """
    for column in table.columns:
        if labels.words(column.label) == ["valid"] and column.values.shape == axis.values.shape:
            check_numbers(table, column, rows)
            return np.asarray(column.values[rows] != 0)
    return np.ones(axis.values[rows].shape, bool)


def _frequency_in_terahertz(table: Table, axis: Column, requested_unit: str | None) -> Floats:
    """Return a material table's axis in THz, from a frequency, a wavenumber or a wavelength.

    The unit is the requested one, or else the heading's, or else the only one that fits the
    numbers.
    """
    values: Floats = axis.values.astype(float)
    unit = (
        frequency_axis.checked_frequency_unit(requested_unit)
        or frequency_axis.stated_unit_of(table, axis)
        or frequency_axis.unit_from_numbers(table, axis, _MAX_UNNAMED_THZ)
    )
    if unit in labels.FREQUENCY_UNITS:
        return values * labels.FREQUENCY_UNITS[unit]
    if unit in MICROMETRES_IN and values.min() > _MIN_WAVELENGTH:
        return LIGHT_SPEED / MICROMETRES_IN[unit] / values
    raise InputError(
        f"{table.source}: column {axis} runs from {values.min():g} to {values.max():g}, and is not "
        "plainly a frequency in THz. Name its unit in the heading, as in 'frequency (GHz)' (or "
        "pass frequency_unit= to read_material)."
    )


def _extinction_coefficient(table: Table, column: Column, frequency: Floats) -> Floats:
    """Return k from a column of k, or of the power absorption coefficient 4πfk/c in 1/cm."""
    if _quantity_in_heading(column) != "absorption":
        return np.asarray(column.values, float)
    if labels.unit_in(column.heading) != "1/cm":
        raise InputError(
            f"{table.source}: column {column} is an absorption, not k, and is not marked as in "
            "1/cm. Head it 'absorption (1/cm)', or give k."
        )
    with np.errstate(all="ignore"):
        k = column.values * 1e-4 * LIGHT_SPEED / (4 * np.pi * frequency)
    return np.asarray(np.where(frequency > 0, k, 0.0))
