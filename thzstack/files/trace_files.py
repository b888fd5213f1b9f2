"""Traces and measurements from files. Their warnings are attached but not yet raised."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.files.formats.detection import read_document
from thzstack.files.formats.dotthz import RECORDED_AS_CHANGE
from thzstack.files.sources import TimeOptions, TraceLocation
from thzstack.files.tables import labels
from thzstack.files.tables.columns import ColumnChooser
from thzstack.files.tables.table import Column, Table
from thzstack.files.tables.to_trace import in_picoseconds, trace_of
from thzstack.traces.measurement import Measurement
from thzstack.traces.trace import Trace
from thzstack.warning import WarningText


@attrs.frozen
class LoadedTrace:
    """A trace, and the thickness that its file records for what was in the beam."""

    trace: Trace
    thickness: float | None
    #: Whether the file labels it a reference. If not, its thickness may be left over from a sample.
    is_reference: bool
    #: Its table's name, if that holds a reference and its sum with a recorded change.
    differential_pair: str | None


def load_trace(repeats: Sequence[TraceLocation], options: TimeOptions) -> LoadedTrace:
    """Read one trace, or the mean of repeated scans, each given by its file and columns."""
    tables = (read_document(location.file).table(location.name) for location in repeats)
    return _mean_of_repeats(
        [
            trace_in(table, location, options)
            for table, location in zip(tables, repeats, strict=True)
        ]
    )


def trace_in(table: Table, location: TraceLocation, options: TimeOptions) -> LoadedTrace:
    """Return the trace in the columns of ``table`` that ``location`` names.

    If it names none, they are chosen automatically. ``options`` give the unit of time, and may
    reverse and crop the trace.
    """
    chooser = ColumnChooser.of(table, location.time_column, options.unit)
    fields = chooser.one_trace() if location.column is None else chooser.named(location.column)
    return _read_fields(chooser, fields, options)


def load_pair(
    repeats: Sequence[TraceLocation], options: TimeOptions
) -> tuple[LoadedTrace, LoadedTrace]:
    """Read the reference and the sample trace from files that each hold both.

    ``repeats`` has one file for each repeated scan, and the traces are averaged over them.
    ``options`` give the unit of time, and may reverse and crop the traces.
    """
    references, samples = [], []
    for location in repeats:
        chooser = _chooser_for(location, options)
        if location.column is not None:
            raise InputError(
                f"{location.file}: column picks one trace, but a measurement needs two. Give the "
                "sample too, or leave out column."
            )
        reference, sample = chooser.pair()
        references.append(_read_fields(chooser, reference, options))
        samples.append(_read_fields(chooser, sample, options))
    return _mean_of_repeats(references), _mean_of_repeats(samples)


def recorded_time(location: TraceLocation, unit: str | None) -> Floats:
    """Read a trace's times in ps, in its file's order, neither reversed nor cropped.

    ``unit`` is the unit of the file's time column, or None to infer it from the file. Times that
    are not finite are dropped.
    """
    chooser = _chooser_for(location, TimeOptions(unit))
    fields = chooser.fields if location.column is None else chooser.named(location.column)
    time = in_picoseconds(chooser, chooser.time_of(fields[0]))
    return time[np.isfinite(time)]


def measurement_of(
    reference: LoadedTrace, sample: LoadedTrace, *, differential: bool
) -> Measurement:
    """Return the two traces as a measurement, with the warnings that concern both.

    With ``differential``, the sample holds the change from the reference, which is added to it.
    """
    if sample.differential_pair and sample.differential_pair == reference.differential_pair:
        pair = Measurement(reference.trace, sample.trace, differential=True)
    else:
        join = Measurement.from_change if differential else Measurement
        pair = join(reference.trace, sample.trace)
    warnings = [*pair.warnings, *_pair_warnings(reference, sample)]
    return attrs.evolve(pair, thickness=sample.thickness, warnings=warnings)


def _chooser_for(location: TraceLocation, options: TimeOptions) -> ColumnChooser:
    """Read a table, and return the object that picks its time and field columns.

    ``location`` names the file, the table in it and the time column. ``options`` gives the unit of
    time.
    """
    table = read_document(location.file).table(location.name)
    return ColumnChooser.of(table, location.time_column, options.unit)


def _read_fields(
    chooser: ColumnChooser, fields: Sequence[Column], options: TimeOptions
) -> LoadedTrace:
    """Return the trace in a table's columns ``fields``, averaged if there are several.

    ``chooser`` holds the table and its time column, and ``options`` may reverse and crop the trace.
    The result also has any thickness that the table records, and says whether the trace is labelled
    a reference and whether the table was recorded as a change from a reference.
    """
    label, metadata = fields[0].label, chooser.table.metadata
    is_reference = labels.has_word(label, labels.REFERENCE)
    thickness = labels.recorded_thickness(metadata, of_reference=is_reference)
    if labels.has_word(label, labels.EMPTY_BEAM) and not labels.has_word(label, labels.SAMPLE):
        thickness = None
    trace = options.apply(trace_of(chooser, fields, options.file_window))
    if not is_reference:  # its table's reference may not be used at all
        kept = [warning for warning in trace.warnings if warning.code != "reference-reassigned"]
        trace = attrs.evolve(trace, warnings=kept) if len(kept) < len(trace.warnings) else trace
    return LoadedTrace(
        trace,
        thickness,
        is_reference,
        chooser.table.source if metadata.get(RECORDED_AS_CHANGE) == "true" else None,
    )


def _mean_of_repeats(loaded: Sequence[LoadedTrace]) -> LoadedTrace:
    """Return the mean of the traces, with a recorded thickness only if they all agree on it."""
    if len(loaded) == 1:
        return loaded[0]
    mean = Trace.mean(each.trace for each in loaded)
    agreed = len({each.thickness for each in loaded}) == 1
    return attrs.evolve(loaded[0], trace=mean, thickness=loaded[0].thickness if agreed else None)


def _pair_warnings(reference: LoadedTrace, sample: LoadedTrace) -> Iterator[WarningText]:
    """Yield a warning if the reference is not the empty beam, or equals the sample.

    It is taken not to be the empty beam if its file records a thickness for it.
    """
    first, second = reference.trace, sample.trace
    if reference.thickness and reference.is_reference:
        yield WarningText(
            f"{first.source}: the reference has a thickness of its own, "
            f"{reference.thickness:g} um, so it is not the empty beam. Describe it with "
            "reference_layer (reference= in Python), or choose the empty beam, often named "
            "Baseline, as the reference's column.",
            "reference-not-empty",
            {"source": first.source, "thickness": reference.thickness},
        )
    if np.array_equal(first.time, second.time) and np.array_equal(first.field, second.field):
        yield WarningText(
            f"The reference ({first.source}) and the sample ({second.source}) are the same "
            "trace. Check each one's file and column.",
            "same-trace",
            {"reference": first.source, "sample": second.source},
        )
