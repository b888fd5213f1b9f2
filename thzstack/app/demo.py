"""The demo's simulated cuvette of water, and the files that a user would drop for it."""

import io

import numpy as np

from thzstack.sample.dispersion import Debye
from thzstack.sample.layer import Layer
from thzstack.sample.materials import Unknown
from thzstack.sample.stack import Stack
from thzstack.studies.simulation import gaussian_pulse, simulate
from thzstack.traces.measurement import Measurement

WATER = Debye(73.5, 8.2, background=3.5) + Debye(1.4, 0.18)
_GLASS = Layer("glass", "1.25 mm", 2.0)
CUVETTE = Stack([_GLASS, Layer("water", 100, Unknown()), _GLASS])
_JOB = b"""
measurement = { reference = "demo-reference.txt", sample = "demo-sample.txt" }
layer = [
    { name = "glass", thickness = "1.25 mm", index = 2.0 },
    { name = "water", thickness = "100 um", index = "unknown" },
    { name = "glass", thickness = "1.25 mm", index = 2.0 },
]
fit = { band = [0.2, 2.2], step = 0.02 }
dispersion = { model = "debye+debye" }
"""


def demo_scan() -> Measurement:
    """Return the demo's measurement: a simulated, noisy scan of water in a glass cuvette."""
    return simulate(CUVETTE, WATER, gaussian_pulse((0, 16), centre=4), noise=3e-4)


def demo_files() -> list[tuple[str, bytes]]:
    """Return the name and the content of the demo's job and of its two traces."""
    scan = demo_scan()
    files = [("job.toml", _JOB)]
    for role, trace in (("reference", scan.reference), ("sample", scan.sample)):
        text = io.BytesIO()
        np.savetxt(text, np.column_stack([trace.time, trace.field]), header="Time (ps), Field")
        files.append((f"demo-{role}.txt", text.getvalue()))
    return files
