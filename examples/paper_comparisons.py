"""Redo the comparisons of Rashidi and Sfeir (arXiv:2505.21924) on their measurements.

DATA is a folder that holds, at any depth, the six folders named in CASES, each with a job.toml.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import thzstack as ts

CASES = ("water-cuvette", "polymer-film", "pa6-slab", "sno2-pumped", "ptfe-film", "quartz-plate")
MODELS = ("gated", "mtmm", "spm", "tmm")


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


def compare_models(name, job):
    results = {model: job.run(model=model, step=0.02) for model in MODELS}
    gated = results["gated"]
    shown = gated.valid if gated.valid.any() else ~gated.valid
    for model, result in results.items():
        apart = np.sqrt(np.mean(np.abs(result.index - gated.index)[shown] ** 2))
        print(
            f"  {model:5} median n {np.median(result.n[shown]):7.3f}, "
            f"k {np.median(result.k[shown]):7.3f}, rms from gated {apart:7.2g}, "
            f"highest cost {result.cost.max():.0e}"
        )
    for warning in gated.warnings:
        print("  warning:", warning)
    estimate = ts.single_pass(job.scan, job.stack, job.settings.band, step=0.02)
    ts.compare([*results.values(), estimate]).savefig(f"{name}.png".replace(" ", "-"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    jobs = load_jobs(parser.parse_args().data)
    warnings.simplefilter("ignore", ts.ThzstackWarning)  # those of the gated model are printed
    for name, job in jobs.items():
        print_table_one(name, job)
        compare_models(name, job)

    pa6 = jobs["pa6-slab"]
    branches = ts.PhaseBranchExplorer(pa6.scan, pa6.stack, **pa6.keywords).branches(range(-2, 3))
    print(f"\nThe branches of PA6\n{branches}")
    estimate = ts.single_pass(pa6.scan, pa6.stack, pa6.settings.band, pa6.settings.step)
    ts.compare([*branches.values(), estimate]).savefig("pa6-branches.png")


if __name__ == "__main__":
    main()
