"""One silicon wafer in transmission and in reflection against gold.

DATA is a folder with the four files wafer-*.csv, from github.com/Podrimate/THz_sim_application.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import thzstack as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
data = parser.parse_args().data
through = ts.read_measurement(
    data / "wafer-transmission-reference.csv", data / "wafer-transmission-sample.csv"
)
back = ts.read_measurement(
    data / "wafer-reflection-mirror.csv", data / "wafer-reflection-sample.csv"
)
wafer, grid = ts.Stack([ts.Layer("wafer", 620, ts.Unknown())]), {"band": (0.3, 2.5), "step": 0.02}

# Up to the first echo from its back face, the wafer is a half-space, which gives the offset.
start = back.window.start
face = back.cropped((start, back.sample.time[np.abs(back.sample.field).argmax()] + 10))
estimating = ts.Reflection(10, mirror=True, offset="estimate")
front = ts.extract(face, ts.Stack(back=ts.Unknown()), **grid, geometry=estimating)
offset, doubt = front.correction.offset, front.correction.offset_std
print(f"Mirror offset {offset:.1f} ± {doubt:.1f} um")

results = {"transmission": ts.extract(through, wafer, **grid)}
for side in "sp":
    geometry = ts.Reflection(10, side, mirror=True, offset=offset, offset_std=doubt)
    results[f"reflection, {side}"] = ts.extract(back, wafer, **grid, geometry=geometry)
results["front face alone, s"] = front

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for name, result in results.items():
    n, k = np.median(result.n[result.valid]), np.median(result.k[result.valid])
    apart = np.abs(result.index - results["transmission"].index)[result.valid]
    print(
        f"{name:20} median n {n:.3f}, k {k:.4f}; rms from transmission "
        f"{np.sqrt(np.mean(apart**2)):.3f}"
    )
    if result is not front:
        for panel, values, label in zip(axes, (result.n, result.k), "nk", strict=True):
            panel.plot(result.frequency, np.where(result.valid, values, np.nan), label=name)
            panel.set(xlabel="Frequency (THz)", ylabel=f"${label}$")
axes[0].legend()
figure.savefig("wafer_two_ways.png")
