"""``thzstack calibrate``."""

import argparse
from pathlib import Path

from thzstack.cli import common
from thzstack.cli.runs import expanded
from thzstack.display import with_error
from thzstack.errors import InputError
from thzstack.files.instrument_files import instrument_suffix
from thzstack.files.patterns import without_results
from thzstack.files.reading import read_trace
from thzstack.instrument.instrument import Instrument
from thzstack.jobs.known_sample import known_sample
from thzstack.jobs.tables import TIME_KEYS
from thzstack.studies.calibration import calibrate

_FILES = (
    "a job file whose layers are all known; or the reference and the sample of a slab, with "
    "--thickness and --index"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack calibrate``: a known sample, its scans and the output."""
    common.add_trace_arguments(parser, _FILES, spectra=False)
    group = parser.add_argument_group("the known sample")
    group.add_argument("--index", help="of the slab, as a number or a name such as silicon")
    group.add_argument("--thickness-std", help="the uncertainty of its thickness, in um or a unit")
    group.add_argument(
        "--references",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="more scans of the empty beam, for the drift",
    )
    common.add_band(group)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PATH",
        help="the instrument (.toml or .json); - for standard output",
    )
    parser.set_defaults(plot=None, piped_suffix=".toml", check_name=instrument_suffix)


def run(options: argparse.Namespace) -> None:
    """Run ``thzstack calibrate``, which measures the instrument with a known sample.

    It prints the beam's convergence and the drift between scans, and saves them if ``options``
    names an output file.
    """
    path, traces = common.split_files(options)
    reading = common.given(options, common.READING_OPTIONS)
    slab = common.given(options, ("thickness", "index", "thickness_std"))
    if path and slab:
        raise InputError(f"{path} describes the sample. Leave out --index and --thickness-std.")
    if not path and not {"thickness", "index"} <= slab.keys():
        raise InputError("Give the slab's --thickness and its --index, or a job file.")
    scan, stack, geometry, band = known_sample(path, traces, reading, slab)
    reference_files, notes = without_results(expanded(options.references))
    common.print_notes(notes)
    common.check_outputs(options, reference_files)
    common.accept_stack(options, stack)
    time = {key: value for key, value in reading.items() if key in TIME_KEYS}
    references = [read_trace(file, **time) for file in reference_files]
    instrument = calibrate(
        scan, stack, options.band or band, references=references, geometry=geometry
    )
    print_instrument(instrument)
    if options.output:
        instrument.save(options.output)
    if options.output and not options.piped:
        print(f"Wrote {options.output}. Use it with --instrument, or in a job's [instrument].")


def print_instrument(instrument: Instrument) -> None:
    """Print the beam's convergence and the drift between two scans."""
    assert instrument.convergence is not None
    print("Convergence:", with_error(instrument.convergence, instrument.convergence_std, "degrees"))
    if instrument.delay_std is None or instrument.gain_std is None:
        print("Drift: not found, so it stays assumed. Give repeats or --references.")
    else:
        print(
            f"Drift between two scans: {1e3 * instrument.delay_std:.1f} fs and "
            f"{instrument.gain_std:.2%}"
        )
