"""Gives newly dropped spectra their places: as a reference, a sample's sweep, or a ratio."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

from thzstack.app.entries import TraceEntry
from thzstack.app.file_names import in_order, role_in
from thzstack.app.form import Form
from thzstack.app.samples import SampleEntry
from thzstack.app.uploads import last_name
from thzstack.errors import InputError
from thzstack.files.sources import TraceLocation
from thzstack.files.spectrum_files import holds_spectrum, lacks_reference
from thzstack.files.tables import labels
from thzstack.plots.series_axes import MAX_CURVES

#: What users of swept sources call the empty beam, beside the usual words for a reference.
_REFERENCE_WORDS = {"open", "thru", "through"}


def place_spectra(form: Form, new: Mapping[str, Path], held: Mapping[str, Path]) -> None:
    """Enter the ``new`` spectra in the form. ``held`` has all the dropped files, by name.

    A file that is named as a reference, or the first of two, is that of the others. They otherwise
    keep the reference that is there, or are ratios. Each becomes a sample, and none a series.
    """
    reference = _spectrum_entry(form.traces["reference"], held)
    if reference.files == form.traces["sample"].files:
        reference = TraceEntry()
    column = _spectrum_entry(form.traces["sample"], held).column
    names = list(new)
    if name := _reference_among(new, has_reference=bool(reference.files), form=form):
        reference = TraceEntry([name], column=reference.column or column)
        names.remove(name)
    if not names:
        shared = form.traces["reference"]
        for sample in [each for each in form.samples if each.traces["reference"] == shared]:
            sample.choose("reference", reference.with_files(reference.files))
        return
    replaces = not form.has_several_samples or not form.traces["sample"].files
    added = [SampleEntry() for _ in names[replaces:MAX_CURVES]]
    samples = [form.sample, *added] if replaces else added
    for sample, name in zip(samples, in_order(names), strict=False):
        sample.is_series = False
        sample.choose("reference", reference.with_files(reference.files))
        sample.choose("sample", TraceEntry([name], column=column))
    if added:
        form.set_samples([*form.samples, *added], form.current if replaces else len(form.samples))


def _spectrum_entry(entry: TraceEntry, held: Mapping[str, Path]) -> TraceEntry:
    """Return an entry if its one file is a spectrum that was dropped, and else an empty entry."""
    with contextlib.suppress(InputError):
        path = held.get(last_name(entry.files[0])) if len(entry.files) == 1 else None
        if path and holds_spectrum(TraceLocation(path, name=entry.name)):
            return entry
    return TraceEntry()


def _reference_among(new: Mapping[str, Path], *, has_reference: bool, form: Form) -> str | None:
    """Return the name of the new spectrum that is a reference, or None if all are samples."""
    for name in new:
        if role_in(name) == "reference" or labels.has_word(last_name(name), _REFERENCE_WORDS):
            return name
    first = next((name for name in new if role_in(name) != "sample"), None)
    if first is None:
        return None
    is_pair = len(new) == 2 and not form.has_several_samples
    return first if is_pair or (not has_reference and lacks_reference(new[first])) else None
