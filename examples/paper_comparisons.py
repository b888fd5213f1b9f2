"""Redo the comparisons of Rashidi and Sfeir (arXiv:2505.21924) on their measurements.

DATA is a folder that holds, at any depth, the six folders named in CASES, each with a job.toml.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import thzstack as ts

CASES = ("water-cuvette", "polymer-film", "pa6-slab", "sno2-pumped", "ptfe-film", "quartz-plate")
STYLES = {
    "tmm": {"color": "0.7", "linewidth": 0.8},
    "spm": {"color": "#E69F00", "linewidth": 1.0},
    "mtmm": {"color": "#009E73", "linewidth": 2.4},
    "gated": {"color": "#0072B2", "linewidth": 1.2},
}


def load_jobs(data):
    paths = {name: next(data.glob(f"**/{name}/job.toml"), None) for name in CASES}
    if missing := [name for name, path in paths.items() if path is None]:
        raise SystemExit(f"{data} holds no job.toml for {', '.join(missing)}.")
    jobs = {name: ts.Job.load(path) for name, path in paths.items()}
    # The paper reads this pump-induced change as if it were the pumped trace.
    jobs["sno2 as a full trace"] = ts.Job.load(paths["sno2-pumped"], differential=False)
    return jobs


def print_table_one(name, job):
    delay = ts.single_pass(job.scan, job.stack, job.settings.band).peak_delay
    thickness = sum(layer.thickness for layer in job.stack if layer.is_unknown)
    explanation = job.stack.explain(job.scan, "mtmm")
    print(f"\n{name}: {explanation.chain}")
    print(
        f"  Δt {1e3 * delay:.0f} fs (by cross-correlation {1e3 * job.scan.delay:.0f} fs), "
        f"n_eff {1 + 299.792458 * delay / thickness:.3g}, Δτ {job.scan.window.duration:.3g} ps"
    )
    thresholds = {layer.name: f"{layer.threshold:.0f}" for layer in explanation.layers}
    print("  thresholds in um:", ", ".join(map(" ".join, thresholds.items())))


def compare_models(name, job, axes):
    results = {model: job.run(model=model, step=0.02) for model in STYLES}
    gated = results["gated"]
    shown = gated.valid if gated.valid.any() else ~gated.valid
    for model, result in results.items():
        apart = np.sqrt(np.mean(np.abs(result.index - gated.index)[shown] ** 2))
        print(
            f"  {model:5} median n {np.median(result.n[shown]):7.3f}, "
            f"k {np.median(result.k[shown]):7.3f}, rms from gated {apart:7.2g}, "
            f"highest cost {result.cost.max():.0e}"
        )
        for panel, values in zip(axes, (result.n, result.k), strict=True):
            panel.plot(
                result.frequency, np.where(shown, values, np.nan), label=model, **STYLES[model]
            )
    for warning in gated.warnings:
        print("  warning:", warning)
    for panel, values, label in zip(axes, (gated.n[shown], gated.k[shown]), "nk", strict=True):
        margin = 0.5 * np.ptp(values)
        panel.set(xlabel="Frequency (THz)", ylabel=f"${label}$", title=name)
        panel.set_ylim(values.min() - margin, values.max() + margin)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    jobs = load_jobs(parser.parse_args().data)
    warnings.simplefilter("ignore", ts.ThzstackWarning)  # those of the gated model are printed
    figure, grid = pyplot.subplots(4, 4, figsize=(15, 11), layout="constrained")
    *pairs, last = grid.reshape(-1, 2)
    for (name, job), axes in zip(jobs.items(), pairs, strict=True):
        print_table_one(name, job)
        compare_models(name, job, axes)
    grid[0, 0].legend()

    pa6 = jobs["pa6-slab"]
    branches = ts.PhaseBranchExplorer(pa6.scan, pa6.stack, **pa6.keywords).branches(range(-2, 3))
    print(f"\nThe branches of PA6\n{branches}")
    branches.plot(last)
    last[1].set_title("pa6-slab, branches")
    figure.savefig("paper_comparisons.png", dpi=110)


if __name__ == "__main__":
    main()
