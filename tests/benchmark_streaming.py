"""An image four times as large as the memory, fitted by ``thzstack series`` under a real cap.

The cap is Linux's RLIMIT_DATA, which counts all private writable memory: the heap, numpy's arrays,
the threads' stacks. It does not count files that are mapped read-only, whose pages the system may
drop at any time; the peak resident size, which is reported too, does count them.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import thzstack as ts

# 1.31 GB. Under a quarter of much less, Python with numpy, scipy and matplotlib does not start.
SHAPE, POINTS, STEP = (200, 200), 4096, 0.0125
BAND, FREQUENCY_STEP = (
    (0.2, 2.2),
    0.02,
)  # 101 frequencies, so that the result is as large as the cap
SLAB = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
CHECKED_PIXELS = 200
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
try:
    {}
finally:
    with open("/proc/self/status") as status:
        print(next(line.split()[1] for line in status if line.startswith("VmHWM")))
"""
COMMAND = "from thzstack.cli import main; sys.exit(main(sys.argv[2:]))"
LOAD_WHOLE = "import h5py; h5py.File(sys.argv[2])['image/ds2'][()]"


def write_image(path):
    """A dotTHz raster whose index rises along x, with noise of its own in each pixel."""
    pulse, noise = ts.gaussian_pulse((0, (POINTS - 1) * STEP), STEP), np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        group = file.create_group("image")
        group.attrs["dsDescription"] = "Time,Sample,Reference"
        group["ds1"], group["ds3"] = (
            pulse.time,
            ts.simulate(SLAB, 2, pulse, noise=1e-4).reference.field,
        )
        raster = group.create_dataset("ds2", (*SHAPE, POINTS), float)
        for x, index in enumerate(np.linspace(1.9, 2.0, SHAPE[0]) + 0.005j):
            field = ts.simulate(SLAB, index, pulse).sample.field
            raster[x] = field + noise.normal(0, 1e-4, (SHAPE[1], POINTS))


def capped(cap, code, *arguments):
    """The finished process, and its peak resident size in bytes."""
    words = [sys.executable, "-c", CAPPED.format(code), *map(str, (cap, *arguments))]
    # Each thread of BLAS sets tens of megabytes aside, so the need would grow with the cores.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.run(words, capture_output=True, text=True, env=environment, check=False)
    last = (process.stdout.split() or [""])[-1]
    return process, 1024 * int(last) if last.isdecimal() else np.nan


def difference_from_memory(image, output):
    """The largest difference in n + ik from the same pixels, fitted from a plain array."""
    rows = np.random.default_rng(1).choice(np.prod(SHAPE), CHECKED_PIXELS, replace=False)
    places = np.unravel_index(rows, SHAPE)
    with h5py.File(image) as file:
        group = file["image"]
        reference = ts.Trace(group["ds1"][()], group["ds3"][()])
        fields = [group["ds2"][place] for place in zip(*places, strict=True)]
    usual = ts.extract_series(
        reference, ts.Series(reference.time, fields), SLAB, BAND, FREQUENCY_STEP, progress=False
    )
    return np.abs(ts.SeriesResult.load(output).index[places] - usual.index).max()


def streaming():
    if sys.platform != "linux":
        print("streaming: skipped, since only Linux enforces RLIMIT_DATA")
        return
    with tempfile.TemporaryDirectory() as folder:
        image, output, figure = (Path(folder, x) for x in ("image.thz", "result.h5", "result.png"))
        write_image(image)
        size = image.stat().st_size
        cap = size // 4
        control, _ = capped(cap, LOAD_WHOLE, image)
        failed = "MemoryError" in control.stderr
        yield (
            "the image loaded whole, with memory for a quarter",
            "fails" if failed else "does not fail",
            "fails",
            failed,
            f"{size / 1e6:.0f} MB under a cap of {cap / 1e6:.0f} MB",
        )
        words = ["series", image, "--column", "Reference", "--column", "Sample", "-d", 500]
        words += ["--band", *BAND, "--step", FREQUENCY_STEP, "-o", output, "--plot", figure]
        for how, flags in (("", []), (" with fast", ["--fast"])):
            began = time.perf_counter()
            process, peak = capped(cap, COMMAND, *words, *flags)
            finished = process.returncode == 0
            detail = process.stderr.strip()[-300:]
            if finished:
                detail = (
                    f"peak RSS {peak / 1e6:.0f} MB, result {output.stat().st_size / 1e6:.0f} MB, "
                    f"{np.prod(SHAPE):,} traces in {time.perf_counter() - began:.0f} s"
                )
            name = f"the image streamed{how}, saved and drawn, with memory for a quarter"
            yield name, "finishes" if finished else "fails", "finishes", finished, detail
            if finished and not flags:
                miss = difference_from_memory(image, output)
                name = "streamed n + ik, beside the fit in memory"
                yield (
                    name,
                    f"{miss:.1e}",
                    "<= 1e-8",
                    miss <= 1e-8,
                    f"{CHECKED_PIXELS} random pixels",
                )
