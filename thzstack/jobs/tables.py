"""From a job file's tables to the objects that they describe."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from thzstack.errors import InputError, MissingFileError, checked_table, choice, located
from thzstack.experiment.settings import FITTERS
from thzstack.files.reading import read_material, read_measurement, read_spectrum
from thzstack.files.sources import Source, trace_locations
from thzstack.files.spectrum_files import SPECTRUM_KEYS, holds_spectrum
from thzstack.files.tables.table import SpectrumError
from thzstack.geometry.base import Geometry
from thzstack.geometry.ellipsometry import Ellipsometry
from thzstack.geometry.reflection import Reflection
from thzstack.geometry.transmission import Transmission
from thzstack.instrument.instrument import Instrument
from thzstack.jobs.dispersion import is_model, model_from
from thzstack.jobs.paths import job_path
from thzstack.jobs.periods import periods_in, written_out
from thzstack.results.smoothing import smoothing_width
from thzstack.roots.population_fitter import PopulationFitter
from thzstack.roots.problem import Fitter
from thzstack.sample.crystal import Uniaxial, ray_names, rays_of, unknown_rays, with_rays
from thzstack.sample.graded import Graded
from thzstack.sample.layer import Layer, Sheet
from thzstack.sample.magnetic import Magnetic
from thzstack.sample.materials import Material, Unknown, as_material
from thzstack.sample.multilayer import filled
from thzstack.sample.named import is_material_name, material, nearest_name
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement, Scan

_FILE_KEYS = ("reference", "sample", "file")
TIME_KEYS = ("time_unit", "reverse_time", "window")
MEASUREMENT_KEYS = (*_FILE_KEYS, "name", "differential", *TIME_KEYS, *SPECTRUM_KEYS)
_GEOMETRIES: dict[str, type[Transmission | Reflection | Ellipsometry]] = {
    "transmission": Transmission,
    "reflection": Reflection,
    "ellipsometry": Ellipsometry,
}
_NUMBER = re.compile(r"[-+\d\s.,()*eEijIJ]*\d[-+\d\s.,()*eEijIJ]*")
_CRYSTAL_KEYS = ("ordinary", "extraordinary")
_MAGNETIC_KEYS = ("dielectric", "permeability")
_GRADED_KEYS = ("surface", "bulk", "depth")
_FIT_KEYS = ("band", "step", "smooth", "model", "fitter", "branch", "causal_unwrap", "match_echoes")


def source_from(value: Any, folder: Path) -> Any:
    """Return a job's entry for a trace, with its relative paths resolved against ``folder``.

    The entry is a path, a table with the key "file", or a list of those for repeated scans.
    """
    if isinstance(value, list):
        return [source_from(item, folder) for item in value]
    if isinstance(value, Mapping):
        table = checked_table(value, ("file", "column", "time_column", "name"), ("file",))
        return table | {"file": job_path(table["file"], folder)}
    return job_path(value, folder)


def measurement_from(
    table: object, folder: Path, traces: Sequence[Source], changes: Mapping[str, Any]
) -> Scan:
    """Read the traces or the spectrum that a job's ``[measurement]`` table describes.

    Relative paths start at ``folder``. ``traces``, unless empty, are read in place of the files
    that the table names. ``changes`` override the table's keys. The files are a spectrum if they
    say so themselves, or if one of the keys that only a spectrum has is set.
    """
    keys = checked_table(table, MEASUREMENT_KEYS) | checked_table(changes, MEASUREMENT_KEYS)
    files = {name: keys.pop(name) for name in _FILE_KEYS if name in keys}
    sources: list[Any] = list(traces) or [source_from(value, folder) for value in files.values()]
    is_spectrum = not keys.keys().isdisjoint(SPECTRUM_KEYS)
    if not traces and list(files) not in (["reference", "sample"], ["file"]):
        # A ratio has no reference.
        is_spectrum = list(files) == ["sample"] and (
            is_spectrum or holds_spectrum(trace_locations(sources[0], name=keys.get("name"))[0])
        )
        if not is_spectrum:
            raise InputError("give reference and sample, or else file for one that holds both.")
    if not is_spectrum:
        with contextlib.suppress(SpectrumError):
            return read_measurement(*sources, **keys)
    for key in (*TIME_KEYS, "differential"):
        if keys.pop(key, False) is not False:
            raise InputError(
                f"{key} is for traces, and these are read as a spectrum. Leave it out."
            )
    return read_spectrum(*sources, **keys)


def recorded_thickness(scan: Scan) -> float | None:
    """Return the sample's thickness in um if its file records one, as no spectrum's does."""
    return scan.thickness if isinstance(scan, Measurement) else None


def material_from(value: Any, folder: Path) -> Material:
    """Return the material that a job's value describes.

    That is a number, a model, a crystal, a graded or magnetic medium, the path of a table or of a
    saved result, or else a material's name.
    """
    if is_model(value):
        return model_from(value, lambda part: material_from(part, folder))
    if isinstance(value, Mapping) and "material" in value:
        table = checked_table(value, ("material", "axis"))
        return material(table["material"], table.get("axis"))
    if _has_any_key(value, _GRADED_KEYS):
        return Graded(**_keys_with_two_indices(value, _GRADED_KEYS, "face", folder))
    if _has_any_key(value, _MAGNETIC_KEYS):
        return _magnetic_from(value, folder)
    if _has_any_key(value, _CRYSTAL_KEYS):
        return Uniaxial(**_keys_with_two_indices(value, _CRYSTAL_KEYS, "axis", folder))
    if isinstance(value, Mapping):
        table = checked_table(value, ("file", "columns", "name", "frequency_unit"), ("file",))
        return read_material(job_path(table.pop("file"), folder), **table)
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return as_material(value)
    path = job_path(value, folder)
    # A folder of scans is often named after the material.
    if is_material_name(value) and not path.is_file():
        return material(value)
    if not path.exists():
        hint = "" if path.suffix else f" Nor is it a material's name. {nearest_name(value)}"
        raise MissingFileError(
            f'the index {value!r} is not a number, not "unknown", and no file ({path}).{hint}'
        )
    return read_material(path)


def _has_any_key(value: object, keys: Sequence[str]) -> bool:
    return isinstance(value, Mapping) and any(key in value for key in keys)


def _keys_with_two_indices(
    table: object, needed: Sequence[str], optional: str, folder: Path
) -> dict[str, Any]:
    """Return a job's table of a crystal or a graded medium, with its two indices as materials.

    The table must have the keys ``needed``, and may have the key ``optional``. The first two needed
    keys are the indices: ordinary and extraordinary, or surface and bulk.
    """
    keys = checked_table(table, (*needed, optional), needed)
    for key in needed[:2]:
        with located(key):
            keys[key] = _pop_medium({"index": keys[key]}, folder)
    return keys


def _magnetic_from(table: object, folder: Path) -> Magnetic:
    """Return the magnetic medium in a job's table. A number is the permeability, and no index."""
    keys = checked_table(table, _MAGNETIC_KEYS, _MAGNETIC_KEYS)
    with located("dielectric"):
        dielectric = _pop_medium({"index": keys["dielectric"]}, folder)
    with located("permeability"):
        permeability = keys["permeability"]
        is_path_or_word = isinstance(permeability, str) and not _NUMBER.fullmatch(permeability)
        if is_path_or_word or isinstance(permeability, Mapping | list):
            permeability = _pop_medium({"index": permeability}, folder)
        return Magnetic(dielectric, permeability)


def _pop_medium(keys: dict[str, Any], folder: Path) -> Material | Unknown:
    """Return the material, known or not, that a job's table of a layer or half-space gives.

    The keys that describe it, ``index``, ``replaces`` and ``unknown``, are removed from ``keys``.
    """
    if (name := keys.pop("unknown", None)) is not None:
        keys.setdefault("index", "unknown")
        named: Material | Unknown = _with_unknown_named(_pop_medium(keys, folder), name)
        return named
    if "index" not in keys:
        raise InputError("the key 'index' is missing. Add it.")
    index = keys.pop("index")
    if isinstance(index, str) and index.strip().casefold() == "unknown":
        return Unknown(material_from(keys.pop("replaces", 1.0), folder))
    if "replaces" not in keys:
        return material_from(index, folder)
    may_hold_unknown = _has_any_key(index, _CRYSTAL_KEYS + _MAGNETIC_KEYS) or is_model(index)
    if not (may_hold_unknown and unknown_rays(medium := material_from(index, folder))):
        raise InputError('replaces goes only with index = "unknown". Remove it.')
    replaced = material_from(keys.pop("replaces"), folder)
    rays = (
        attrs.evolve(ray, replaces=replaced) if isinstance(ray, Unknown) else ray
        for ray in rays_of(medium)
    )
    with_replaced: Material = with_rays(medium, rays)
    return with_replaced


def _with_unknown_named(value: Any, name: Any) -> Any:
    """Return a medium with its unknown index named ``name``, or unchanged if that is None.

    If a medium has two unknown indices, as a uniaxial crystal may, each is named ``name`` followed
    by its own word, such as "ordinary".
    """
    if name is None:
        return value
    if not (unknowns := unknown_rays(value)):
        raise InputError('unknown names what is to be found, so it goes only with "unknown".')
    first = attrs.evolve(unknowns[0], name=name)
    if isinstance(value, Unknown):
        return first
    rays = {ray: getattr(value, ray) for ray in ray_names(value)}
    named = {
        ray: attrs.evolve(medium, name=f"{name} {ray}") if unknowns[1:] else first
        for ray, medium in rays.items()
        if isinstance(medium, Unknown)
    }
    return attrs.evolve(value, **named)


def _layer_or_sheet(
    table: object, number: int, folder: Path, recorded: float | None
) -> Layer | Sheet:
    """Return the layer or conducting sheet that a job's ``[[layer]]`` table describes.

    The table's ``number`` gives the default name, and relative paths start at ``folder``.
    ``recorded`` is the thickness in um that the measurement's file records, or None. It is only
    suggested in the error for a table without a thickness.
    """
    if isinstance(table, Mapping) and "conductance" in table:
        keys = checked_table(table, (*attrs.fields_dict(Sheet), "unknown"))
        sheet = Sheet(keys.get("name", f"sheet {number}"), keys["conductance"])
        return attrs.evolve(
            sheet, conductance=_with_unknown_named(sheet.conductance, keys.get("unknown"))
        )
    other_keys = ("replaces", "conductance", "unknown", "repeat", "layers")
    keys = checked_table(table, (*attrs.fields_dict(Layer), *other_keys))
    if "thickness" not in keys:
        offer = f" The measurement's file records thickness = {recorded:g}." if recorded else ""
        raise InputError(f"the key 'thickness' is missing. Add it, in um or with a unit.{offer}")
    index = _pop_medium(keys, folder)
    return Layer(keys.pop("name", f"layer {number}"), index=index, **keys)


def _layers_from(
    tables: Mapping[str, Any], key: str, folder: Path, recorded: float | None
) -> list[Any]:
    """Return the layers and conducting sheets that a job lists under ``key``, with repeats.

    ``key`` is "layer" or "reference_layer", and relative paths start at ``folder``. ``recorded`` is
    the thickness in um that the measurement's file records, or None. It is only suggested in the
    error for a layer without a thickness.
    """
    periods = periods_in(tables.get(key, []), key)
    parts = {}
    for period in periods:
        for table, number, origin in period.layers:
            if number not in parts:
                with located(origin):
                    parts[number] = _layer_or_sheet(table, number, folder, recorded)
    return [parts[layer.number] for layer in written_out(periods)]


def stacks_from(
    tables: Mapping[str, Any], folder: Path, recorded_thickness: float | None = None
) -> tuple[Stack, Stack | None]:
    """Return the sample's and the reference's stack of layers that a job describes.

    The reference's is None if the job has no ``[[reference_layer]]``. Relative paths start at
    ``folder``. ``recorded_thickness`` is the thickness in um that the measurement's file records,
    if any. It is only suggested in the error for a layer without a thickness.
    """
    sides: dict[str, Any] = {}
    for side in ("front", "back"):
        with located(f"[{side}]"):
            keys = checked_table(tables.get(side, {"index": 1.0}), ("index", "replaces", "unknown"))
            sides[side] = _pop_medium(keys, folder)
    stack = Stack(_layers_from(tables, "layer", folder, recorded_thickness), **sides)
    if "reference_layer" not in tables:
        return stack, None
    layers = _layers_from(tables, "reference_layer", folder, None)
    return stack, attrs.evolve(filled(stack), layers=layers)


def geometry_from(table: object, folder: Path) -> Geometry:
    """Return the geometry that a job's ``[geometry]`` table describes."""
    keys = checked_table(table, ("kind", *attrs.fields_dict(Reflection), "sign"))
    kind = _GEOMETRIES[choice(keys.pop("kind", "transmission"), _GEOMETRIES, "kind")]
    for key in keys.keys() - attrs.fields_dict(kind):
        needed_kind = "ellipsometry" if key == "sign" else "reflection"
        raise InputError(f'{key} goes only with kind = "{needed_kind}". Set that, or remove {key}.')
    if kind is Ellipsometry and "angle" not in keys:
        raise InputError("ellipsometry needs the angle of incidence. Add it, as in angle = 60.")
    if isinstance(keys.get("mirror"), str | Mapping | list):
        keys["mirror"] = material_from(keys["mirror"], folder)
    return kind(**keys)


def instrument_from(table: object, folder: Path) -> Instrument:
    """Return the instrument that a job's ``[instrument]`` table describes.

    The key ``file`` may name a saved instrument, relative to ``folder``. The other keys override
    its values, or the defaults if there is no file.
    """
    keys = checked_table(table, ("file", *attrs.fields_dict(Instrument)))
    saved = Instrument.load(job_path(keys.pop("file"), folder)) if "file" in keys else Instrument()
    return attrs.evolve(saved, **keys)


def tasks_from(
    tables: Mapping[str, Any], folder: Path, changes: Mapping[str, Any] | None = None
) -> dict[str, dict[str, Any]]:
    """Return the keyword arguments for a job's thickness fit and its dispersion fit.

    They come from its ``[thickness]`` and ``[dispersion]`` tables, and are returned under those two
    names. The dispersion model is built from its description, with relative paths starting at
    ``folder``. Under "extract" is the width for smoothing, which ``changes`` may override.
    """
    with located("[thickness]"):
        thickness = checked_table(tables.get("thickness", {}), ("layer", "span"))
    with located("[dispersion]"):
        known = "model", "thicknesses", "parameters", "unknown"
        dispersion = checked_table(tables.get("dispersion", {}), known)
        if "model" in dispersion:
            dispersion["model"] = model_from(
                dispersion["model"], lambda part: material_from(part, folder)
            )
    extraction = {"smooth": smoothing_from(tables, changes or {})}
    return {"thickness": thickness, "dispersion": dispersion, "extract": extraction}


def keywords_from(
    tables: Mapping[str, Any],
    folder: Path,
    changes: Mapping[str, Any],
    default_fitter: str = "population",
) -> dict[str, Any]:
    """Return the keyword arguments for ``extract`` that a job's tables give.

    They come from ``[geometry]``, ``[instrument]`` and ``[fit]``, and do not include ``reference``.
    Relative paths start at ``folder``. ``changes`` override the keys of ``[fit]``, and
    ``default_fitter`` names the fitter to use if neither names one.
    """
    with located("[geometry]"):
        geometry = geometry_from(tables.get("geometry", {}), folder)
    with located("[instrument]"):
        instrument = instrument_from(tables.get("instrument", {}), folder)
    with located("[fit]"):
        keywords = fit_keywords(tables.get("fit", {}), changes, default_fitter)
    return {"geometry": geometry, "instrument": instrument, **keywords}


def smoothing_from(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> float | None:
    """Return the resolution in THz to which a job's n and k are to be smoothed, or None.

    It is the key "smooth" of the job's ``[fit]`` table, unless ``changes`` overrides that.
    """
    with located("[fit]"):
        table = tables.get("fit")
        width = changes.get("smooth", table.get("smooth") if isinstance(table, Mapping) else None)
        return None if width is None else smoothing_width(width)


def fit_keywords(
    table: object, changes: Mapping[str, Any], default_fitter: str = "population"
) -> dict[str, Any]:
    """Return the keyword arguments for ``extract`` from a job's ``[fit]`` table.

    ``changes`` override the table's keys. The fitter is built from its name and its settings, and
    ``default_fitter`` is the name used if none is given. An "instrument" in ``changes`` is loaded
    from its file.
    """
    tuning = attrs.fields_dict(PopulationFitter)
    keys = checked_table(table, (*_FIT_KEYS, *tuning))
    if "fitter" in changes:
        keys = {key: value for key, value in keys.items() if key not in tuning or key == "seed"}
    keys |= changes
    keys.pop("smooth", None)  # it acts on the result: see smoothing_from
    kind = FITTERS[choice(keys.pop("fitter", default_fitter), FITTERS, "fitter")]
    fitter_keys = {key: keys.pop(key) for key in tuning if key in keys}
    for key in fitter_keys.keys() - attrs.fields_dict(kind):
        raise InputError(f'{key} goes only with fitter = "population". Set that, or remove {key}.')
    fitter: Fitter = kind(**fitter_keys)
    if "instrument" in keys:
        keys["instrument"] = Instrument.load(keys["instrument"])
    return keys | {"fitter": fitter}
