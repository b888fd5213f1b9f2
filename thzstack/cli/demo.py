"""``thzstack demo``."""

import argparse
from pathlib import Path

import numpy as np

from thzstack.cli import common
from thzstack.cli.extract import report
from thzstack.results.saving import result_suffix
from thzstack.sample.dispersion import Debye
from thzstack.sample.layer import Layer
from thzstack.sample.materials import Unknown
from thzstack.sample.stack import Stack
from thzstack.studies.simulation import gaussian_pulse, simulate
from thzstack.studies.single import extract


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_outputs(parser, "a table (.csv), or the whole result (.json)")
    parser.set_defaults(output=Path("thzstack-demo.csv"), plot=Path("thzstack-demo.png"))


def run(options: argparse.Namespace) -> None:
    result_suffix(options.output)
    common.check_outputs(options)
    water = Debye(73.5, 8.2, background=3.5) + Debye(1.4, 0.18)
    glass = Layer("glass", "1.25 mm", 2.0)
    cuvette = Stack([glass, Layer("water", 100, Unknown()), glass])
    scan = simulate(cuvette, water, gaussian_pulse((0, 16), centre=4), noise=3e-4)
    print("A simulated scan of 100 um of water between glass walls, with noise.\n")
    common.accept_stack(options, cuvette)
    print(cuvette.explain(scan), end="\n\n")
    result = extract(scan, cuvette, band=(0.2, 2.2), step=0.02)
    report(result)
    error = np.sqrt(np.mean(np.abs(result.index - water.index(result.frequency)) ** 2))
    expected = np.sqrt(np.mean(result.n_std**2 + result.k_std**2))
    print(
        f"\nError against the known answer: {error:.2g} rms; the error bars expect {expected:.2g}."
    )
    common.write_outputs(options, result.save, result.plot)
