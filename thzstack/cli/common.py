"""Options and output that several commands share."""

import argparse
import textwrap
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thzstack.cli.runs import OUTPUT_OPTIONS
from thzstack.display import text_table
from thzstack.echoes.models import MODELS
from thzstack.errors import InputError
from thzstack.experiment.settings import FITTERS
from thzstack.files.atomic import check_writable
from thzstack.files.inputs import record_input
from thzstack.files.patterns import is_pattern, matching_traces, without_results
from thzstack.files.spectrum_files import SPECTRUM_KEYS
from thzstack.frequencies import terahertz
from thzstack.jobs.job import Job, is_job_file, read_job, slab_job
from thzstack.jobs.tables import TIME_KEYS
from thzstack.plots.figures import check_figure_name, save_figure
from thzstack.results.quantities import POWER_RATIOS, QUANTITIES, quantity_name
from thzstack.results.saving import result_suffix
from thzstack.sample.stack import Stack, rows_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

READING_OPTIONS = ("name", *TIME_KEYS, "differential", "gate_scanned", *SPECTRUM_KEYS)
FIT_OPTIONS = (
    "band",
    "step",
    "smooth",
    "model",
    "fitter",
    "seed",
    "branch",
    "instrument",
    "match_echoes",
)
_FILES = (
    "job files or their .zip, each run in turn; or a job or a MATLAB tool's JSON, then the "
    "reference and the sample; or, for a slab, the reference and the sample alone, or one file "
    "that holds both or a spectrum's ratio"
)


def column_key(text: str) -> int | str:
    """Return a column as typed: its number if the text is digits, or else its name."""
    return int(text) if text.isdecimal() else text


def _frequency_argument(text: str) -> float:
    """Return a typed frequency in THz, or raise the error that argparse shows with the usage."""
    try:
        return terahertz(text, "A frequency")
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def add_one_or_more_files(parser: argparse.ArgumentParser, name: str, text: str) -> None:
    """Add command-line arguments for one required file and any number of further ones.

    ``name`` stands for the first file in the usage line, and ``text`` is its help. The paths are
    stored as ``first_file`` and ``more_files``.
    """
    parser.add_argument("first_file", type=Path, metavar=name, help=text)
    parser.add_argument(
        "more_files", nargs="*", type=Path, default=[], metavar="MORE", help="each in its turn"
    )


def add_time_options(parser: "argparse._ActionsContainer") -> None:
    """Add the options that choose a file's table and time column, and its unit and window."""
    parser.add_argument(
        "--time-column", type=column_key, metavar="COLUMN", help="the time's column"
    )
    parser.add_argument("--name", help="the measurement or sheet, in a file that holds several")
    parser.add_argument(
        "--time-unit", metavar="UNIT", help="fs, ps, ns, s, or a delay stage's um, mm, cm or m"
    )
    parser.add_argument(
        "--reverse-time", action="store_true", default=None, help="time runs backwards in the files"
    )
    parser.add_argument(
        "--window", nargs=2, type=float, metavar=("START", "STOP"), help="the times to keep, in ps"
    )


def add_spectrum_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what a spectrum's files leave open."""
    group = parser.add_argument_group("reading a spectrum; --column picks a sweep, such as S11")
    group.add_argument(
        "--headings",
        metavar="TEXT",
        help='what each column holds, as in "frequency (GHz), amplitude (dB), phase (deg)"',
    )
    group.add_argument("--frequency-unit", metavar="UNIT", help="THz, GHz, MHz, kHz, Hz or 1/cm")
    group.add_argument(
        "--phase-sign",
        type=int,
        choices=(1, -1),
        help="1 if a delay makes the file's phase rise with frequency, -1 if it makes it fall",
    )


def add_trace_arguments(
    parser: argparse.ArgumentParser, files: str, *, slab: bool = True, spectra: bool = True
) -> None:
    """Add the arguments for the input files, and the options for reading traces.

    ``files`` is the help text of the file arguments. With ``slab``, the option ``--thickness`` is
    added too, which describes a slab in air without a job file. With ``spectra``, so are the
    options for reading a spectrum.
    """
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=files)
    if slab:
        parser.add_argument(
            "-d", "--thickness", help="of a slab in air, in um or with a unit: 450, 0.45mm"
        )
    reading = parser.add_argument_group("reading the traces")
    reading.add_argument(
        "--column",
        action="append",
        type=column_key,
        help="the field's column, by name or number from 1; twice for reference and sample",
    )
    add_time_options(reading)
    reading.add_argument(
        "--differential",
        action="store_true",
        default=None,
        help="the sample file holds sample minus reference",
    )
    if spectra:
        add_spectrum_options(parser)


def add_band(parser: "argparse._ActionsContainer") -> None:
    """Add the option ``--band``."""
    parser.add_argument(
        "--band",
        nargs=2,
        type=_frequency_argument,
        metavar=("LOW", "HIGH"),
        help="in THz, or with a unit: 300GHz (default: clear of the noise)",
    )


def add_smoothing(parser: "argparse._ActionsContainer") -> None:
    """Add the option ``--smooth``."""
    parser.add_argument(
        "--smooth",
        type=_frequency_argument,
        metavar="WIDTH",
        help="trade resolution for noise: smooth over this width, in THz or with a unit: 100GHz",
    )


def add_instrument(parser: "argparse._ActionsContainer") -> None:
    """Add the option ``--instrument``."""
    parser.add_argument(
        "--instrument", type=Path, metavar="FILE", help="a file that `thzstack calibrate` wrote"
    )


def add_fit_thickness(parser: "argparse._ActionsContainer") -> None:
    """Add the option ``--fit-thickness``, which gathers layers' names in ``thicknesses``."""
    parser.add_argument(
        "--fit-thickness",
        action="append",
        dest="thicknesses",
        metavar="LAYER",
        help="fit this layer's thickness too; may be repeated",
    )


def add_job_arguments(
    parser: argparse.ArgumentParser, files: str = _FILES, *, spectra: bool = True
) -> None:
    """Add the arguments for the input files, how to read them, and the fit's settings.

    Those settings override a job file's. ``files`` is the help text for the input files, and
    ``spectra`` says whether they may be a spectrum.
    """
    add_trace_arguments(parser, files, spectra=spectra)
    add_fit_options(parser)


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that override a job's ``[fit]`` table."""
    fit = parser.add_argument_group("the fit")
    add_band(fit)
    fit.add_argument(
        "--step",
        type=_frequency_argument,
        help="in THz, or with a unit (default: the scan's resolution); a larger one does not "
        "lower the noise",
    )
    fit.add_argument(
        "--model", type=str.lower, choices=MODELS, help="which echoes to keep (default: gated)"
    )
    fit.add_argument(
        "--fitter",
        type=str.lower,
        choices=FITTERS,
        help="(default: population, or newton for a series)",
    )
    fit.add_argument("--seed", type=int, help="of the random numbers (default: 0)")
    add_instrument(fit)
    fit.add_argument(
        "--no-match-echoes",
        action="store_false",
        dest="match_echoes",
        default=None,
        help="take each echo just as the stack gives it",
    )


def add_outputs(
    parser: argparse.ArgumentParser,
    what: str,
    check_name: Callable[[Path], object] = result_suffix,
    *,
    quantity: bool = True,
) -> None:
    """Add the options ``--output`` and ``--plot``, and ``--quantity`` if ``quantity``.

    ``what`` is the help text of ``--output``. ``check_name`` is stored with the parsed options, to
    refuse later an output file whose format cannot be told from its name.
    """
    text = f"{what}; - for the table on standard output"
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help=text)
    parser.set_defaults(check_name=check_name)
    add_figure_options(parser, quantity=quantity)


def add_figure_options(
    parser: argparse.ArgumentParser, *, quantity: bool = True, required: bool = False
) -> None:
    """Add the option ``--plot``, which names a file for the figure.

    With ``required``, the user must give it. With ``quantity``, the option ``--quantity`` is added
    too, which chooses what the figure shows.
    """
    parser.add_argument(
        "--plot", type=Path, metavar="PATH", required=required, help="a figure: .png, .pdf or .svg"
    )
    if quantity:
        names = ", ".join(QUANTITIES + POWER_RATIOS)
        parser.add_argument("--quantity", metavar="NAME", help=f"what the figure shows: {names}")


def given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return, by name, those of the named options that the user gave."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def split_files(options: argparse.Namespace) -> tuple[Path | None, list[Any]]:
    """Return the job file and the traces' sources that the command line names.

    The job file is None if the first file is not one, and ``options.has_job`` is set to say which.
    ``--thickness`` is refused together with a job file.
    """
    first, *rest = options.files
    options.has_job = not is_pattern(first) and is_job_file(first)
    if not options.has_job:
        return None, _with_columns(_trace_files(options.files), options)
    if given(options, ["thickness"]):
        raise InputError(f"{first} gives the thicknesses. Leave out --thickness, or the job file.")
    return first, _with_columns(_trace_files(rest), options)


def _trace_files(paths: Sequence[Path]) -> list[Path | list[Path]]:
    """Return the reference's and the samples' files, with wildcard patterns expanded.

    Saved results among the matches are skipped, with a printed note. If a pattern for the reference
    matches several files, they stay together as a list: they are its repeated scans, or one
    reference for each sample.
    """
    files: list[Path | list[Path]] = []
    notes: list[str] = []
    # Among many files, a result comes from a pattern that the shell has expanded.
    if len(paths) > 2:
        samples, notes = without_results(paths[1:])
        paths = [paths[0], *samples]
    for position, path in enumerate(paths):
        matches, skipped = matching_traces(path) if is_pattern(path) else ([path], [])
        are_references = position == 0 and len(paths) > 1 and len(matches) > 1
        files += [matches] if are_references else matches
        notes += skipped
    print_notes(notes)
    return files


def _with_columns(files: list[Path | list[Path]], options: argparse.Namespace) -> list[Any]:
    """Return the traces' files, with any ``--column`` and ``--time-column`` attached.

    If ``--column`` is given twice, the first is the reference's and the second is that of every
    sample. A single file then supplies both traces. More than two columns, or these options without
    a file, are refused.
    """
    if not given(options, ("column", "time_column")):
        return files
    columns = options.column or [None]
    if not files or len(columns) > 2:
        raise InputError(
            "--column goes with traces on the command line: once for all, or twice for the "
            "reference and the sample. In a job file, write { file = ..., column = ... }."
        )
    if len(files) == 1:
        files = files * len(columns)
    sources: list[Any] = []
    for position, file in enumerate(files):
        choices = {"column": columns[-1 if position else 0], "time_column": options.time_column}
        if isinstance(file, list):
            sources.append([{"file": path, **choices} for path in file])
        else:
            sources.append({"file": file, **choices})
    return sources


def load_job(options: argparse.Namespace) -> Job:
    """Return the job that the arguments describe, after checking its outputs and printing it."""
    first, traces = split_files(options)
    if len(traces) > 2:
        raise InputError(
            f"{len(traces)} trace files were given. Give one reference and one sample, or list "
            "repeats in a job file."
        )
    reading, fit = given(options, READING_OPTIONS), given(options, FIT_OPTIONS)
    job = (
        read_job(first, traces, reading, fit)
        if first
        else slab_job(traces, options.thickness, reading, fit)
    )
    check_outputs(options)
    accept_stack(options, job.stack)
    return job


def accept_stack(options: argparse.Namespace, stack: Stack) -> None:
    """Print the layers as they were understood, before the work starts.

    A ``--quantity`` is refused if this stack cannot give it, or if there is no ``--plot``.
    """
    if getattr(options, "quantity", None) is not None:
        quantity_name(options.quantity, stack)
        if not options.plot:
            raise InputError("--quantity says what the figure shows. Add --plot figure.png.")
    print("Layers:")
    print_table(rows_of(stack))


def check_outputs(options: argparse.Namespace, unread: Iterable[Path] = ()) -> None:
    """Refuse an output that has an unknown format, cannot be written, or is one of the inputs.

    This is called before the work, so that none is lost to a mistyped path. The inputs are the
    files that were read so far, and those still ``unread``.
    """
    if getattr(options, "output", None):
        options.check_name(options.output)
    if options.plot:
        check_figure_name(options.plot)
    for path in (*unread, *given(options, ["instrument"]).values()):
        record_input(path)
    for path in given(options, OUTPUT_OPTIONS).values():
        check_writable(path)


def write_outputs(
    options: argparse.Namespace, save: Callable[[Path], None], plot: "Callable[..., Figure]"
) -> None:
    """Write the result with ``save`` and the figure with ``plot``, each if it was asked for."""
    if options.output:
        save(options.output)
        if not options.piped:
            print(f"Wrote {options.output}")
    write_plot(options, lambda: plot(**given(options, ["quantity"])))


def write_plot(options: argparse.Namespace, plot: "Callable[[], Figure]") -> None:
    """Draw the figure and save it, if ``--plot`` was given."""
    if options.plot:
        import matplotlib

        matplotlib.use("Agg")
        save_figure(plot(), options.plot)
        print(f"Wrote {options.plot}")


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of text in aligned columns."""
    print(textwrap.indent(text_table(rows), "  "))
