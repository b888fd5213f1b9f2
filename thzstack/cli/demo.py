"""``thzstack demo``."""

import argparse
from pathlib import Path

import numpy as np

from thzstack.app.demo import CUVETTE, WATER, demo_scan
from thzstack.cli import common
from thzstack.cli.extract import report
from thzstack.studies.single import extract


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that name the output files of ``thzstack demo``, with defaults."""
    common.add_outputs(parser, "a table (.csv), or the whole result (.json)")
    parser.set_defaults(output=Path("thzstack-demo.csv"), plot=Path("thzstack-demo.png"))


def run(options: argparse.Namespace) -> None:
    """Extract water from a simulated cuvette, and print how close that comes to the truth."""
    common.check_outputs(options)
    scan = demo_scan()
    print("A simulated scan of 100 um of water between glass walls, with noise.\n")
    common.accept_stack(options, CUVETTE)
    print(CUVETTE.explain(scan), end="\n\n")
    result = extract(scan, CUVETTE, band=(0.2, 2.2), step=0.02)
    report(result)
    error = np.sqrt(np.mean(np.abs(result.index - WATER.index(result.frequency)) ** 2))
    expected = np.sqrt(np.mean(result.n_std**2 + result.k_std**2))
    print(
        f"\nError against the known answer: {error:.2g} rms; the error bars expect {expected:.2g}."
    )
    common.write_outputs(options, result.save, result.plot)
