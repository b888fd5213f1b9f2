"""``thzstack series``."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import attrs

from thzstack.cli import common, workers
from thzstack.errors import InputError, located
from thzstack.jobs.job import NEEDS_THICKNESS, read_tables, sample_from
from thzstack.jobs.series import is_fast, series_from
from thzstack.jobs.tables import smoothing_from
from thzstack.results.series import is_hdf5_name, series_suffix, series_summary, trace_rows
from thzstack.studies.series import extract_series

_FILES = (
    "a job file; or a job, then the reference and the samples; or, for a slab, those traces alone. "
    "The samples are many files, or one matrix or raster"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack series``: a job or traces, the workers and the outputs."""
    common.add_job_arguments(parser, _FILES, spectra=False)
    workers.add_series_arguments(parser, "the series", optional=False)
    common.add_smoothing(parser)
    common.add_outputs(parser, "the whole result (.h5), or a table (.csv)", series_suffix)


def run(options: argparse.Namespace) -> None:
    """Find n and k for every trace of a series, and print and save them."""
    path, traces = common.split_files(options)
    tables, notes = read_tables(path) if path else (_slab_tables(options.thickness), [])
    folder = path.parent if path else Path()
    reading = common.given(options, common.READING_OPTIONS)
    fit = common.given(options, common.FIT_OPTIONS)
    with located(path) if path else contextlib.nullcontext():
        stack, settings = sample_from(tables, folder, fit, default_fitter="newton")
        reference, series, _ = series_from(
            tables, folder, traces, reading, many_references=options.many_references
        )
        fast = is_fast(tables) or options.fast
        width = smoothing_from(tables, fit)
    common.check_outputs(options)
    common.accept_stack(options, stack)
    if not options.output:
        common.print_notes(
            ["With no -o, the numbers are not saved. Add -o series.h5 to keep them."]
        )
    is_streamed = options.output and is_hdf5_name(options.output) and not width
    output = options.output if is_streamed else None
    keywords = attrs.asdict(settings, recurse=False)
    keywords["reference_stack"] = keywords.pop("reference")
    keywords["fast"] = fast
    with workers.running(options, series) as running:
        result = extract_series(reference, series, stack, output=output, **running, **keywords)
        result = result.smoothed(width) if width else result
        print(series_summary(result))
        if result.names:
            common.print_table(trace_rows(result))
        common.print_notes([*notes, *series.notes])
        # An .h5 file was written as the chunks came in.
        common.write_outputs(options, (lambda _: None) if output else result.save, result.plot)


def _slab_tables(thickness: str | None) -> dict[str, Any]:
    """Return the tables of a job file for one layer of unknown index in air.

    ``thickness`` is the layer's, as typed on the command line. None raises InputError.
    """
    if thickness is None:
        raise InputError(NEEDS_THICKNESS)
    return {"layer": [{"name": "slab", "thickness": thickness, "index": "unknown"}]}
