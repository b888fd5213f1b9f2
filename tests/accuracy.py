"""Prints the docs' figures of accuracy: ``python -m tests.accuracy [function ...]``.

All scans are simulated, but for those of the last three functions, which read ``../shared``.
"""

import collections
import sys
import warnings

import numpy as np

import thzstack as ts
from tests import hard_samples, oracle
from tests.conftest import ROOT
from tests.instrument.scans import matched, ripple
from tests.instrument.test_totals import DELAY_STD, DRIFTING, GAIN_STD, coverage
from tests.project.test_field import gauged_thicknesses, scatter_of_pairs
from tests.random_sweeps import sweep_branches
from tests.studies.test_calibration import WAFER, plate_errors, wafer_scan
from tests.studies.test_dispersion import CASES, scores

SHARED = ROOT.parent / "shared"


def random_samples():
    errors = collections.defaultdict(list)
    for kind, sample, scan in oracle.random_samples(800, seed=2026):
        results = [
            ts.extract(scan, sample.stack, (0.4, 2), 0.02, model=x) for x in ("gated", "mtmm")
        ]
        for name in (kind, "all"):
            errors[name].append([oracle.relative_error(result, sample) for result in results])
    print("Share under 1e-3 and under 1e-2, as (gated, mtmm), and the worst gated error")
    for name, found in errors.items():
        shares = (np.mean(np.array(found) < limit, axis=0).round(3) for limit in (1e-3, 1e-2))
        print(f"  {name:13}", *shares, f"{np.max(found, axis=0)[0]:.1e}")


def error_bars():
    print("Share within 1 and within 3 standard deviations, as (n, k)")
    for name in ("PLATE", "WAFER", "CUVETTE"):
        sample = getattr(oracle, name)
        scans = (sample.scan(noise=1e-3, seed=seed) for seed in range(200))
        results = (ts.extract(scan, sample.stack, (0.2, 3.5), 0.1) for scan in scans)
        found = np.hstack([oracle.scores(result, sample) for result in results])
        print(f"  {name:8}", *(np.mean(found < limit, axis=1).round(3) for limit in (1, 3)))


def opaque_lines():
    tally = collections.Counter()
    for sample, scan, line in oracle.opaque_pellets(400, seed=2026):
        for causal in (True, False):
            result = ts.extract(
                scan, sample.stack, (0.3, 2.5), 0.02, fitter=ts.NewtonFitter(), causal_unwrap=causal
            )
            wrong, beyond = (
                oracle.wrong_turns(result, sample),
                result.frequency > max(line + 0.4, 2.2),
            )
            tally[causal, "right beyond the line"] += not wrong[beyond].any()
            tally[causal, "valid beyond the line"] += bool(result.valid[beyond].any())
            tally[causal, "with a wrong valid point"] += bool(wrong[result.valid].any())
    print("Of 400 pellets, by causal_unwrap:", *tally.items(), sep="\n  ")


def hard_roots():
    print("Of 100, with the default fitter and then with NewtonFitter")
    for kind in hard_samples.KINDS:
        cases = list(hard_samples.random_cases(kind, 100, seed=2026))
        for fitter in (None, ts.NewtonFitter()):
            verdicts = collections.Counter(case.verdict(fitter=fitter) for case in cases)
            print(f"  {kind:25}", dict(verdicts))


def mirror_offsets():
    random, tally = np.random.default_rng(2026), collections.defaultdict(list)
    draw = random.uniform
    kinds = {
        "liquid": lambda: oracle.debye(
            draw(2, 4), [(draw(5, 70), draw(2, 10)), (draw(0, 2), draw(0.05, 0.3))]
        ),
        "doped": lambda: oracle.drude(11.7, 10 ** draw(1.5, 4.3), draw(0.03, 0.3)),
        "clear": lambda: draw(1.4, 4),
        "crystal": lambda: oracle.lorentz(
            draw(2, 9),
            [(draw(0.6, 2.5), draw(0.05, 0.4), draw(0.02, 0.5)), (draw(4, 12), 0.5, draw(0, 3))],
        ),
        "fast relaxation": lambda: oracle.debye(2.5, [(draw(0, 2), draw(0.01, 0.05))]),
    }
    for name in list(kinds) * 40:
        offset, angle, side = draw(-20, 20), draw(0, 45), random.choice(["s", "p"])
        scan = oracle.against_mirror(
            [], kinds[name](), angle, side, offset=offset, noise=10 ** draw(-5, -3)
        )
        geometry = ts.Reflection(angle, side, mirror=True, offset="estimate")
        found = ts.extract(
            scan, ts.Stack(back=ts.Unknown()), (0.4, 2), 0.2, geometry=geometry
        ).correction
        tally[name].append((abs(found.offset - offset), bool(found.warning)))
    print("Of 40 half-spaces: within 1 um, warned, neither, and the median error in um")
    for name, found in tally.items():
        error, warned = np.array(found).T
        print(
            f"  {name:16}",
            (error <= 1).sum(),
            int(warned.sum()),
            ((error > 1) & (warned == 0)).sum(),
            f"{np.median(error):.2f}",
        )


def thicknesses():
    random = np.random.default_rng(2026)
    print("Of 30: found, within 0.2 %, the median and worst error, and the rms of error over doubt")
    for kind in ("wafer", "slab", "pellet"):
        errors = []
        for seed in range(30):
            sample = oracle.KINDS[kind](random)
            true = sample.layers[0][0]
            after = 2 * sample.truth(1.0).real * true / oracle.C + random.uniform(3, 25)
            scan = sample.scan(after, noise=10 ** random.uniform(-4, -3), seed=seed)
            stack = sample.stack.replace("layer 0", thickness=true * random.uniform(0.9, 1.1))
            found = ts.find_thickness(scan, stack, band=(0.2, 2))
            if found.thickness:
                errors.append(abs(found.thickness - true) / np.array([true, found.thickness_std]))
        relative, ratios = np.transpose(errors)
        sizes = f"{np.median(relative):.4%} {relative.max():.3%} {np.sqrt(np.mean(ratios**2)):.1f}"
        print(f"  {kind:8}", len(errors), (relative < 0.002).sum(), sizes)


def dispersion_fits():
    print("The rms of error over stated error, and the values beyond three errors")
    for name, (sample, model, truth) in CASES.items():
        scans = (sample.scan(30, noise=3e-4, seed=seed) for seed in range(30))
        fits = (ts.fit_dispersion(scan, sample.stack, model, (0.2, 2)) for scan in scans)
        found = np.abs([scores(fit, truth) for fit in fits])
        print(f"  {name:17}{np.sqrt(np.mean(found**2)):.2f}", (found > 3).sum(), "of", found.size)


def calibrations():
    print("The angle found, the worst plate's error without and with it, and a filled cone's angle")
    for degrees in (5, 7.5, 10, 12.5, 15):
        bench = ts.calibrate(wafer_scan(degrees), WAFER)
        cone = ts.calibrate(oracle.cone_scan([(520, 3.4175)], degrees, noise=1e-4), WAFER)
        angles = [f"{x.convergence:.1f} ± {x.convergence_std:.1f}" for x in (bench, cone)]
        errors = (f"{plate_errors(degrees, x).max():.1e}" for x in (None, bench))
        print(f"  {degrees:4}", angles[0], *errors, angles[1])


def coverage_under_drift():
    print("Share within one total error, as (n, k), with the drift stated and with nothing stated")
    stated = ts.Instrument(delay_std=DELAY_STD, gain_std=GAIN_STD, convergence=0)
    for name in DRIFTING:
        print(f"  {name:6}", *(coverage(name, 400, x).round(2) for x in (stated, None)))


def measured_ripples():
    print("The echo's lag and size, and the ripple of n without and with matching")
    for name in ("silicon-late", "gaas-early", "quartz-weak", "silicon-weak-early"):
        job = ts.Job.load(SHARED / f"field/instrument/{name}-echo/job.toml")
        results = [job.run(fitter=ts.NewtonFitter(), match_echoes=x) for x in (False, True)]
        print(f"  {name:19}", *matched(results[1]), *(f"{ripple(x):.1e}" for x in results))


def measured_pairs():
    print("The scatter of five pairs over the total error and over the noise's, as (n, k)")
    for repeat in range(3):
        print(f"  repeat {repeat + 1}", *np.round(scatter_of_pairs(SHARED, repeat), 4))


def measured_thicknesses():
    print("The gauge, the thickness, its error and total error, and the miss in total errors")
    for name, gauge, found in gauged_thicknesses(SHARED):
        values = found.thickness, found.thickness_std, found.thickness_total_std
        miss = (found.thickness - gauge) / found.thickness_total_std
        print(f"  {name:20}", gauge, *(f"{x:.1f}" for x in (*values, miss)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.ThzstackWarning)
    for figures in (
        random_samples,
        error_bars,
        opaque_lines,
        hard_roots,
        mirror_offsets,
        thicknesses,
        dispersion_fits,
        calibrations,
        coverage_under_drift,
        sweep_branches,
        *((measured_ripples, measured_pairs, measured_thicknesses) if SHARED.is_dir() else ()),
    ):
        if figures.__name__ in sys.argv or len(sys.argv) == 1:
            figures()
