"""Speed and memory, each as a ratio to something measured beside it. Run by ``tox -e bench``.

Name groups, such as ``image``, to run those alone. With ``--write``, the figures replace those of
the same rows in docs/speed.md. The exit status is 1 on a miss.
"""

import cmath
import functools
import logging
import platform
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import attrs
import numpy as np
import pygad
from scipy.optimize import minimize

import thzstack as ts
from tests import oracle
from tests.benchmark_streaming import streaming
from tests.studies.gauging.samples import MIRROR, array, coats, gauged
from tests.studies.images import IMAGES
from tests.studies.images import SLAB as PLAIN
from tests.studies.joint import samples
from thzstack.preparation.stages import prepare_scan

SHARED = Path(__file__).parents[2] / "shared"
CUVETTE = SHARED / "cases/core/water-cuvette/job.toml"
PAGE = Path(__file__).parents[1] / "docs/speed.md"
WAFER = CUVETTE.parents[1] / "silicon-many-echoes/job.toml"
THICKNESS, INDEX, BAND = 500.0, 1.95 + 0.005j, (0.2, 2.2)
SLAB = ts.Stack([ts.Layer("slab", THICKNESS, ts.Unknown())])


def seconds(*works, rounds=7):
    """The least time of each work. They take turns, so that a busy spell hits all alike."""
    times = np.empty((rounds, len(works)))
    for turn in np.ndindex(times.shape):
        began = time.perf_counter()
        works[turn[1]]()
        times[turn] = time.perf_counter() - began
    return times.min(axis=0)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def extraction(scan, stack, count, **keywords):
    """A whole ``extract``, on a copy of the scan so that nothing is left over from the last."""
    step = (BAND[1] - BAND[0]) / (count - 1)
    return lambda: ts.extract(attrs.evolve(scan), stack, BAND, step, **keywords)


def slab_scan(points=1024):
    step = 51.2 / points
    return ts.simulate(SLAB, INDEX, ts.gaussian_pulse((0, 51.2 - step), step), noise=1e-4)


def faster(name, ours, theirs, target):
    detail = f"{1e3 * ours:.1f} ms against {1e3 * theirs:.0f} ms"
    return (
        name,
        f"{theirs / ours:.1f} times as fast",
        f">= {target}",
        theirs / ours >= target,
        detail,
    )


def at_most(name, ours, usual, target, unit="ms"):
    scale = {"ms": 1e3, "MB": 1e-6}[unit]
    detail = f"{scale * ours:.1f} {unit} against {scale * usual:.1f} {unit}"
    return name, f"{ours / usual:.2f} times", f"<= {target}", ours / usual <= target, detail


def paper_setup():
    """One genome for the curve and a summed cost, on stock pygad with the same model."""
    if not CUVETTE.exists():
        print("paper_setup: skipped, since ../shared is absent")
        return
    job = ts.Job.load(CUVETTE)
    problem = prepare_scan(job.scan, job.stack, job.settings).problem.select(0)
    lower, upper, seed = (
        np.array(x).view(float) for x in (problem.lower, problem.upper, problem.seed)
    )
    population = np.random.default_rng(0).uniform(lower, upper, (100, seed.size))
    population[0] = seed
    search = pygad.GA(
        num_generations=1000,
        num_parents_mating=50,
        initial_population=population,
        gene_space=[{"low": low, "high": high} for low, high in zip(lower, upper, strict=True)],
        fitness_func=lambda _, genes, __: (
            -problem.cost(np.array(genes, float).view(complex)).sum(axis=-1)
        ),
        fitness_batch_size=100,
        random_seed=0,
        suppress_warnings=True,
        logger=logging.getLogger("benchmark"),
    )
    (theirs,) = seconds(search.run, rounds=1)
    (ours,) = seconds(lambda: ts.extract(attrs.evolve(job.scan), job.stack, **job.keywords))
    yield faster("water-cuvette, beside the paper's set-up", ours, theirs, 100)
    cost, stock = (
        job.run().cost.max(),
        problem.cost(np.array(search.best_solution()[0]).view(complex)).max(),
    )
    yield "  its highest cost", f"{cost:.1e}", "<= 1e-9", cost <= 1e-9, f"stock pygad: {stock:.1e}"


def nelder_mead(result):
    """One frequency at a time on the closed-form slab, from the single-pass estimate."""
    starts = ts.single_pass(result.scan, SLAB, result.settings.band, result.settings.step).index

    def cost(point, depth, measured):
        n = complex(*point)
        echo = ((n - 1) / (n + 1)) ** 2 * cmath.exp(2j * n * depth)
        return abs(4 * n / (n + 1) ** 2 * cmath.exp(1j * (n - 1) * depth) / (1 - echo) - measured)

    def solve():
        depths = 2 * np.pi * result.frequency * THICKNESS / oracle.C
        options = {"xatol": 1e-8, "fatol": 1e-8}
        for start, *fixed in zip(
            starts, depths.tolist(), result.measured_transfer.tolist(), strict=True
        ):
            minimize(cost, [start.real, start.imag], tuple(fixed), "Nelder-Mead", options=options)

    return solve


def simplex():
    for name, count, fitter, target in (
        ("default extract, 200 frequencies", 200, None, 5),
        ("NewtonFitter, 1,000 frequencies", 1000, ts.NewtonFitter(), 100),
    ):
        work = extraction(slab_scan(), SLAB, count, fitter=fitter)
        ours, theirs = seconds(work, nelder_mead(work()), rounds=3)
        yield faster(f"{name}, beside Nelder-Mead", min(ours, *seconds(work)), theirs, target)


def imaging(shape, points=1024, count=100, span=51.2):
    """The fields of a simulated slab whose index varies from pixel to pixel, and their fit."""
    pulse = ts.gaussian_pulse((0, span * (1 - 1 / points)), span / points)
    random = np.random.default_rng(0)
    kinds = np.array(
        [ts.simulate(SLAB, INDEX + x, pulse).sample.field for x in np.linspace(-0.3, 0.3, 16)]
    )
    fields = kinds[random.integers(len(kinds), size=shape)]
    fields += random.normal(0, 1e-3, fields.shape)
    series, step = ts.Series(pulse.time, fields), (BAND[1] - BAND[0]) / (count - 1)
    reference = ts.simulate(SLAB, INDEX, pulse, noise=1e-4).reference
    return fields, lambda: ts.extract_series(reference, series, SLAB, BAND, step, progress=False)


def image():
    fields, work = imaging((100, 100))
    # Not in turns: straight after a fit, rfft spends most of its time on getting fresh memory.
    (ours,), (fourier,) = seconds(work, rounds=3), seconds(lambda: np.fft.rfft(fields), rounds=15)
    yield at_most("100 x 100 image, beside rfft", ours, fourier, 50)
    (ours,) = seconds(imaging((100, 100), span=16.0)[1], rounds=3)
    yield at_most("  the same, with echoes up to the scan's end", ours, fourier, 50)
    kept = attrs.asdict(work(), recurse=False).values()
    result = sum(x.nbytes for x in kept if isinstance(x, np.ndarray))
    extra = peak_bytes(work) - result
    yield at_most("  its memory less the result, beside the array", extra, fields.nbytes, 3, "MB")


def gauging():
    """Two coats on metal, whose thicknesses vary from pixel to pixel, and the surface's height."""
    pulse, random = ts.gaussian_pulse((0, 51.15), 0.05), np.random.default_rng(0)
    scans = [
        ts.simulate(coats(own), pulse=pulse, geometry=attrs.evolve(MIRROR, offset=offset))
        for *own, offset in random.uniform([35, 45, -50], [65, 80, 50], (40, 3))
    ]
    fields = np.array([scan.sample.field for scan in scans])[random.integers(40, size=(100, 100))]
    fields += random.normal(0, 1e-3, fields.shape)
    series, stack = ts.Series(pulse.time, fields), coats([50, 60])
    reference = ts.simulate(stack, pulse=pulse, geometry=MIRROR, noise=1e-4).reference
    mapped = functools.partial(gauged, stack=stack, reference_trace=reference, progress=False)
    full, fast = seconds(lambda: mapped(series), lambda: mapped(series, fast=True), rounds=3)
    (fourier,) = seconds(lambda: np.fft.rfft(fields), rounds=15)
    yield at_most("100 x 100 map of two coats, beside rfft", full, fourier, 500)
    yield at_most("fast 100 x 100 map of two coats, beside rfft", fast, fourier, 60)

    fields = fields.reshape(-1, pulse.time.size)
    spoilt = np.arange(0, len(fields), 5 * 77)
    fields[spoilt] = spoil(fields[spoilt], reference.field)
    fast = mapped(ts.Series(pulse.time, fields), fast=True)
    full = mapped(ts.Series(pulse.time, fields[::5]))
    shift = np.abs(array(fast.values)[:, ::5] - array(full.values)) / array(full.errors)
    lost = sum((5 * row,) not in fast.flags for (row,) in full.flags)
    yield (
        "  two coats: largest shift over the error",
        f"{np.nanmax(shift):.2f}",
        "<= 1",
        np.nanmax(shift) <= 1 and not lost,
        f"{lost} of {len(full.flags)} flags lost",
    )
    ratios = [
        array(getattr(fast, x))[:, ::5] / array(getattr(full, x))
        for x in ("errors", "total_errors")
    ]
    share = 1 - (np.abs(np.log(ratios)) > np.log(1.5)).any(axis=(0, 1)).mean()
    name = "  two coats: error bars within a factor of 1.5"
    yield name, f"{share:.2%}", ">= 99%", share >= 0.99, f"of {ratios[0].shape[1]:,} pixels"


def other_images():
    for name, kind in IMAGES.items():
        reference, series = kind.image((100, 100))
        step = (BAND[1] - BAND[0]) / 99
        (ours,) = seconds(functools.partial(kind.fit, reference, series, BAND, step), rounds=2)
        (fourier,) = seconds(functools.partial(np.fft.rfft, series.fields), rounds=15)
        yield at_most(f"100 x 100 image of {name}, beside rfft", ours, fourier, 150)


def fast_images():
    """Two materials with a gradient; then with defects, beside every 13th pixel's full fit."""
    step = (BAND[1] - BAND[0]) / 99
    for name, kind in ({"a slab": PLAIN} | IMAGES).items():
        reference, series = kind.regions((100, 100))
        work = functools.partial(kind.fit, reference, series, BAND, step, fast=True)
        (ours,) = seconds(work, rounds=3)
        (fourier,) = seconds(functools.partial(np.fft.rfft, series.fields), rounds=15)
        yield at_most(f"fast 100 x 100 image of {name}, beside rfft", ours, fourier, 10)
        fields = series.fields.reshape(-1, series.time.size).copy()
        spoilt = np.arange(0, len(fields), 13 * 77)
        fields[spoilt] = spoil(fields[spoilt], reference.field)
        fast = kind.fit(reference, ts.Series(series.time, fields), BAND, step, fast=True)
        full = kind.fit(reference, ts.Series(series.time, fields[::13]), BAND, step)
        index, valid = (fast.index[::13], fast.valid[::13])
        share = (valid & (np.abs(index - full.index) < full.n_std))[full.valid].mean()
        lost = sum((13 * row,) not in fast.flags for (row,) in full.flags)
        yield (
            f"  {name}: valid points within one n_std",
            f"{share:.2%}",
            ">= 99%",
            share >= 0.99 and not lost,
            f"{lost} of {len(full.flags)} flags lost",
        )


def spoil(fields, reference):
    """In turn: a dead pixel, an edge, a stronger laser, a spike, and more noise."""
    fields[0::5] = 0
    fields[1::5] = 0.8 * fields[1::5] + 0.2 * reference
    fields[2::5] *= 1.15
    fields[3::5, 600] += 0.2
    fields[4::5] += np.random.default_rng(0).normal(0, 5e-3, fields[4::5].shape)
    return fields


def model_fits():
    """A doped wafer whose conductivity rises along the series."""
    wafer = ts.Stack([ts.Layer("wafer", 400, ts.Unknown())])
    pulse, random = ts.gaussian_pulse((0, 51.15), 0.05), np.random.default_rng(0)
    scans = [
        ts.simulate(wafer, ts.Drude(x, 0.2, background=11.7), pulse)
        for x in np.linspace(10, 90, 100)
    ]
    clean = np.array([scan.sample.field for scan in scans])
    reference = ts.simulate(wafer, 3.42, pulse, noise=3e-4).reference

    def fitting(repeats, thickness=400, shared=()):
        fields = np.repeat(clean, repeats, axis=0)
        series = ts.Series(pulse.time, fields + random.normal(0, 3e-4, fields.shape))
        stack, free = ts.Stack([ts.Layer("wafer", thickness, ts.Drude())]), ["wafer.*", *shared]
        keywords = {"reference_trace": reference, "shared": shared, "progress": False}
        return lambda: ts.fit_model(series, stack, free, BAND, **keywords)

    one = ts.Measurement(reference, ts.Trace(pulse.time, random.normal(clean[50], 3e-4)))
    times = seconds(fitting(1), lambda: ts.extract(attrs.evolve(one), wafer, BAND), rounds=3)
    yield at_most("fit_model on 100 traces, Drude, beside one extract", *times, 30)
    works = [fitting(x, 405, ["wafer.thickness"]) for x in (10, 1)]
    name = "1,000 traces with a shared thickness, beside 100"
    yield at_most(f"{name}: time", *seconds(*works, rounds=1), 12)
    yield at_most(f"{name}: memory", *map(peak_bytes, works), 12, "MB")


def own_formula():
    """Drude's model as text, beside the built-in one from the same start."""
    wafer = ts.Stack([ts.Layer("wafer", 400, ts.Unknown())])
    pulse = ts.gaussian_pulse((0, 51.15), 0.05)
    scan = ts.simulate(wafer, ts.Drude(40, 0.2, background=11.7), pulse, noise=3e-4)
    text = "lattice + 1j * sigma / (55.6325 * f * (1 - 2j * pi * f * tau))"
    models = ts.Formula(text, lattice=11, sigma=20, tau=0.3), ts.Drude(20, 0.3, background=11)

    def fitting(model):
        stack = wafer.replace("wafer", index=model)
        return lambda: ts.fit_model(attrs.evolve(scan), stack, ["wafer.*"], BAND)

    yield at_most("fit_model with a Formula, beside Drude", *seconds(*map(fitting, models)), 2)


def thickness():
    if not WAFER.exists():
        print("thickness: skipped, since ../shared is absent")
        return
    job = ts.Job.load(WAFER)
    keywords = {name: x for name, x in job.keywords.items() if name != "fitter"}
    times = seconds(
        lambda: ts.find_thickness(attrs.evolve(job.scan), job.stack, **keywords),
        lambda: ts.extract(attrs.evolve(job.scan), job.stack, **job.keywords),
    )
    yield at_most("find_thickness on silicon-many-echoes, beside extract", *times, 3)


def many_observations():
    """Scans of one silicon slab, each with a drift of its own, and a shared thickness and index."""
    truth, guess = (ts.Stack([ts.Layer("slab", *x)]) for x in ((452, 3.42), (470, 3.3)))
    observations = [
        ts.Observation(ts.simulate(truth, noise=1e-4, seed=seed), guess) for seed in range(200)
    ]

    def fitting(count):
        free = ["slab.thickness", "slab.n"]
        return lambda: ts.fit_model(observations[:count], free=free, band=BAND, progress=False)

    works = [fitting(count) for count in (2, 20, 200)]
    works[0]()  # which imports lmfit and pygad
    times, memory = seconds(*works, rounds=1), [peak_bytes(work) for work in works]
    for few, name in enumerate(("20 observations, beside 2", "200 observations, beside 20")):
        yield at_most(f"fit_model on {name}: time", times[few + 1], times[few], 12)
        yield at_most(f"fit_model on {name}: memory", memory[few + 1], memory[few], 12, "MB")


def free_set_up():
    """A silicon slab at 20 degrees."""
    truth, guess = (ts.Stack([ts.Layer("slab", *x)]) for x in ((452, 3.42), (460, 3.4)))
    geometry = ts.Transmission(20)
    scan = ts.simulate(truth, geometry=geometry, noise=1e-4)

    def fitting(*more):
        free = ["slab.thickness", "slab.n", *more]
        return lambda: ts.fit_model(scan, guess, free, BAND, geometry=geometry, progress=False)

    times = seconds(fitting("angle", "convergence"), fitting(), rounds=3)
    yield at_most("fit_model with the angle and the beam free, beside without", *times, 4)


def measured_reflection():
    if not SHARED.exists():
        print("measured_reflection: skipped, since ../shared is absent")
        return

    def extracting(folder):
        job = ts.Job.load(SHARED / folder / "job.toml")
        return lambda: ts.extract(attrs.evolve(job.scan), job.stack, **job.keywords)

    names = "wafer-and-mirror", "painted-ceramic"
    works = [extracting(f"field/reflection/{name}") for name in names]
    plate, *times = seconds(extracting("cases/core/quartz-teralyzer"), *works, rounds=5)
    for name, reflection in zip(names, times, strict=True):
        yield at_most(f"extract on {name}, beside quartz-teralyzer", reflection, plate, 12)


def closed_formula():
    """A wafer whose echoes the scan holds. The ripple is the rms of n about the true value."""
    try:
        from thzpy.timedomain import common_window
        from thzpy.transferfunctions import uniform_slab
    except ImportError:
        print("closed_formula: skipped, since thzpy is absent")
        return
    index, pulse = 3.42, ts.gaussian_pulse((0, 51.15), 0.05)
    scan = ts.simulate(SLAB, index, pulse, noise=1e-4)

    def theirs(half_width):
        traces = [np.array([x.field, x.time]) for x in (scan.sample, scan.reference)]
        traces = traces if half_width is None else common_window(traces, half_width)
        band = {"min_frequency": BAND[0], "max_frequency": BAND[1]}
        return uniform_slab(THICKNESS, *traces, thickness_unit="um", **band)[0].real

    def ours():
        return ts.extract(attrs.evolve(scan), SLAB, BAND).n

    for name, half_width in (("the whole scan", None), ("a window before the echo", 8.0)):
        work = functools.partial(theirs, half_width)
        row = at_most(
            f"extract on a wafer, beside thzpy with {name}: time", *seconds(ours, work), np.inf
        )
        yield *row[:2], "", *row[3:]
        own, other = (np.sqrt(np.mean((n - index) ** 2)) for n in (ours(), work()))
        detail = f"{own:.1e} against {other:.1e}"
        yield f"  {name}: ripple in n", f"{own / other:.2g} times", "", True, detail
    if not WAFER.exists():
        return
    job, band = ts.Job.load(WAFER), (0.4, 1.5)

    def theirs_on_measured():
        traces = [np.array([x.field, x.time]) for x in (job.scan.sample, job.scan.reference)]
        keywords = {"thickness_unit": "um", "min_frequency": band[0], "max_frequency": band[1]}
        return uniform_slab(job.stack[0].thickness, *common_window(traces, 6.0), **keywords)

    times = seconds(lambda: ts.extract(attrs.evolve(job.scan), job.stack, band), theirs_on_measured)
    yield at_most("extract on silicon-many-echoes, beside thzpy with a window", *times, 20)


def scaling():
    usual, newton = slab_scan(), {"fitter": ts.NewtonFitter()}
    long = slab_scan(10240)
    for name, small, large in (
        ("frequencies", extraction(usual, SLAB, 200), extraction(usual, SLAB, 2000)),
        (
            "frequencies, NewtonFitter",
            *(extraction(usual, SLAB, n, **newton) for n in (1000, 10000)),
        ),
        ("points", extraction(usual, SLAB, 200), extraction(long, SLAB, 200)),
        ("points, in an image", imaging((30, 30))[1], imaging((30, 30), 10240)[1]),
        ("pixels", imaging((100, 100))[1], imaging((1000, 100))[1]),
    ):
        times = seconds(large, small, rounds=1 if name == "pixels" else 3)
        yield at_most(f"ten times the {name}: time", *times, 12)
        yield at_most(
            f"ten times the {name}: memory", peak_bytes(large), peak_bytes(small), 12, "MB"
        )


def sweeps():
    """A spectrum of as many points as are allowed, beside one of a tenth as many."""

    def transfer(count):
        frequency, ratio = np.linspace(0.3, 1.2, count), oracle.transmitted([(THICKNESS, INDEX)])
        noise = np.random.default_rng(0).normal(0, 1e-3, (count, 2)) @ [1, 1j]
        return frequency, np.interp(frequency, oracle.FREQUENCY, ratio) + noise

    guess, free = SLAB.replace("slab", index=2.1 + 0.01j), ["slab.n", "slab.k"]
    works = {
        "extract": lambda f, t: ts.extract(ts.Spectrum(f, t), SLAB),
        "fit_model": lambda f, t: ts.fit_model(ts.Spectrum(f, t), guess, free),
        "power": lambda f, t: ts.fit_model(ts.Spectrum.from_power(f, abs(t) ** 2), guess, free),
    }
    for name, work in works.items():
        large, small = (functools.partial(work, *transfer(count)) for count in (100_000, 10_000))
        row = f"sweep of 100,000 points, {name}, beside 10,000"
        yield at_most(f"{row}: time", *seconds(large, small, rounds=2), 12)
        yield at_most(f"{row}: memory", peak_bytes(large), peak_bytes(small), 12, "MB")


def joint():
    """Slabs of one material. The bare plate alone is the yardstick for the coated ones too."""
    slabs = {f"slab {d}": [("piece", d, "base")] for d in range(500, 1000, 50)}
    coated = {f"coat {d}": [("coat", d, "film"), samples.PLATE] for d in range(20, 110, 10)}
    one, ten = (samples.observed_set(x, noise=1e-4) for x in ({"bare": [samples.PLATE]}, slabs))

    def fitting(observations):
        def work():
            fresh = [attrs.evolve(x, scan=attrs.evolve(x.scan)) for x in observations]
            return ts.extract_joint(fresh, BAND, 0.02)

        return work

    both = [*one, *samples.observed_set(coated, seed=1, noise=1e-4)]
    times = seconds(*map(fitting, (one, ten, both)), rounds=5)
    yield at_most("ten observations, beside one", times[1], times[0], 12)
    yield at_most("  the same, with two unknowns in nine of them", times[2], times[0], 12)


def layers():
    works = []
    for count in (30, 3):
        random = np.random.default_rng(1)
        parts = [
            ts.Layer("coat", random.uniform(5, 40), random.uniform(1.4, 2.4))
            for _ in range(count - 1)
        ]
        parts.insert(count // 2, ts.Layer("film", 30, ts.Unknown()))
        scan = ts.simulate(ts.Stack(parts), INDEX, noise=1e-4)
        works.append(extraction(scan, ts.Stack(parts), 200))
    yield at_most("30 layers, beside 3", *seconds(*works, rounds=5), 10)


def graded():
    """A pumped wafer, beside the same as a uniform layer of the pump's depth on the bulk."""
    stacks = (
        ts.Stack([ts.Layer("wafer", 500, ts.Graded(ts.Unknown(), 3.59, 10))]),
        ts.Stack([ts.Layer("skin", 10, ts.Unknown(3.59)), ts.Layer("wafer", 490, 3.59)]),
    )
    surface = ts.Drude(2e3, 0.1, background=3.59**2)
    scans = [(ts.simulate(stack, surface, noise=1e-4), stack) for stack in stacks]
    for name, fitter in (
        ("a graded layer, beside a uniform one", None),
        ("  the graded layer, by Newton", "newton"),
    ):
        works = (extraction(*pair, 200, fitter=fitter) for pair in scans)
        yield at_most(name, *seconds(*works, rounds=5), 3)


def start_up():
    def command(*words):
        return lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)

    works = (
        command("-c", "import numpy"),
        command("-c", "import thzstack"),
        command("-m", "thzstack", "--help"),
    )
    usual, *ours = seconds(*works, rounds=15)
    for name, own in zip(("import thzstack", "thzstack --help"), ours, strict=True):
        yield at_most(f"{name}, beside import numpy", own, usual, 3)


def reading():
    time_axis = 0.001 * np.arange(1_000_000)
    table = np.column_stack([time_axis, np.sin(time_axis) * np.exp(-(((time_axis - 50) / 2) ** 2))])
    with tempfile.TemporaryDirectory() as folder:
        clean, awkward = Path(folder, "clean.txt"), Path(folder, "awkward.csv")
        np.savetxt(
            clean, table + np.random.default_rng(0).normal(0, [0, 1e-4], table.shape), "%.7e"
        )
        rows = clean.read_text().replace(".", ",").replace(" ", ";").replace("\n", "\r\n")
        awkward.write_bytes(f"A title\r\nTime (ps);Field (µA)\r\n{rows}End\r\n".encode("cp1252"))
        usual, *ours = seconds(
            lambda: np.loadtxt(clean),
            lambda: ts.read_trace(clean),
            lambda: ts.read_trace(awkward),
            rounds=3,
        )
    for name, own in zip(("clean", "decimal commas, header and footer"), ours, strict=True):
        yield at_most(f"a million rows ({name}), beside loadtxt", own, usual, 3)


def write_row(name, figure, detail):
    """In place of the page's row of that name, or else at the end of its first table."""
    page, row = PAGE.read_text(), f"| {name} | {figure} | {detail} |\n"
    old = re.search(rf"^\| {re.escape(name)} \|.*\n", page, re.MULTILINE)
    start, stop = old.span() if old else [re.search(r"(\|.*\n)+", page).end()] * 2
    PAGE.write_text(page[:start] + row + page[stop:])


def main(words):
    warnings.filterwarnings("ignore", module="thzpy")
    warnings.simplefilter("ignore", ts.ThzstackWarning)
    print(f"Python {platform.python_version()}, numpy {np.__version__}, {platform.machine()}")
    missed, writing, words = 0, "--write" in words, [x for x in words if x != "--write"]
    for group in (
        paper_setup,
        simplex,
        image,
        other_images,
        fast_images,
        model_fits,
        own_formula,
        thickness,
        many_observations,
        free_set_up,
        measured_reflection,
        closed_formula,
        gauging,
        streaming,
        scaling,
        sweeps,
        joint,
        layers,
        graded,
        start_up,
        reading,
    ):
        if not words or any(word in group.__name__ for word in words):
            for name, figure, target, met, detail in group():
                print(
                    f"{'ok  ' if met else 'MISS'} {name:62} {figure:>20} {target:>8}  {detail}",
                    flush=True,
                )
                missed += not met
                if writing:
                    write_row(name.strip(), figure, detail)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
