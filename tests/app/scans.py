"""Simulated measurements, as the files that a user would drop."""

import h5py
import numpy as np

import thzstack as ts
from tests.app.tools import SLAB_JOB, TRACES, text_file

PUMP_DELAYS = np.arange(-3, 6.1, 0.5)
PUMP_JOB = """
measurement = { reference = "reference.txt", differential = true }
series = { sample = "changes.csv" }
layer = [{ name = "film", thickness = 5, index = "unknown", replaces = 3.4 }]
fit = { band = [0.5, 1.5], step = 0.25 }
"""


def plate(index, thickness=500):
    stack = ts.Stack([ts.Layer("plate", thickness, ts.Unknown())])
    return ts.simulate(stack, index, noise=1e-4)


def trace_file(trace):
    return text_file(trace.time, trace.field)


def sample_file(scan):
    return trace_file(scan.sample)


def files_of(scan):
    return ("reference.txt", trace_file(scan.reference)), ("sample.txt", sample_file(scan))


def both_in_one_file(reference, sample):
    header = "Time (ps),Reference,Sample"
    return "both.csv", text_file(reference.time, reference.field, sample.field, header=header)


def pairs_at(*temperatures):
    """A bare and a film file for each temperature in K."""
    names = [(f"bare_{kelvin}K.txt", f"film_{kelvin}K.txt") for kelvin in temperatures]
    return [(name, trace[1]) for pair in names for name, trace in zip(pair, TRACES, strict=True)]


def image_files():
    """An image of 3 × 2 pixels, whose n rises from 1.5 by 0.1 from one to the next."""
    scans = [plate(1.5 + 0.1 * count) for count in range(6)]
    matrix = text_file(scans[0].sample.time, *(scan.sample.field for scan in scans))
    job = SLAB_JOB + "[series]\ncoordinates = { x = [0, 1, 2], y = [5, 6] }\n"
    job += "[fit]\nband = [0.4, 1.6]\nstep = 0.1"
    return ("job.toml", job.encode()), TRACES[0], ("sample.txt", matrix)


def pump_map_files():
    """A job and its changes, which rise while the pulse passes and then decay."""
    pulse = ts.gaussian_pulse((0, 12), centre=4)
    changes = []
    for delay in PUMP_DELAYS:
        since_pump = delay + pulse.time - 4
        excitation = (1 + np.tanh(since_pump / 0.8)) / 2 * np.exp(-np.maximum(since_pump, 0) / 8)
        changes.append(-0.03 * excitation * pulse.field)
    header = ",".join(["Time (ps)", *(f"{delay:g} ps" for delay in PUMP_DELAYS)])
    return (
        ("job.toml", PUMP_JOB.encode()),
        ("reference.txt", trace_file(pulse)),
        ("changes.csv", text_file(pulse.time, *changes, header=header)),
    )


def dotthz_with_baseline(folder, scan):
    """A file whose Reference is a plate of 300 um, and whose Baseline is the empty beam."""
    traces = scan.sample, plate(1.5, 300).sample, scan.reference
    with h5py.File(folder / "run.thz", "w") as file:
        for number, trace in enumerate(traces, start=1):
            file[f"a/ds{number}"] = np.column_stack([trace.time, trace.field])
        file["a"].attrs.update(
            dsDescription="Sample,Reference,Baseline",
            mdDescription="Sample Thickness (mm),Reference Thickness (mm)",
            md1=0.5,
            md2=0.3,
        )
    return "run.thz", (folder / "run.thz").read_bytes()
