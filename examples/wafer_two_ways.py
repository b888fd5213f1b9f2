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

results = {"transmission": ts.extract(through, wafer, **grid)}
for side in "sp":
    geometry = ts.Reflection(10, side, mirror=True)  # its offset is not known, and is found
    results[f"reflection, {side}"] = ts.extract(back, wafer, **grid, geometry=geometry)
print(results["reflection, s"].notes[0])

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for name, result in results.items():
    n, k = np.median(result.n[result.valid]), np.median(result.k[result.valid])
    apart = np.abs(result.index - results["transmission"].index)[result.valid]
    total = np.median(result.n_total_std[result.valid])
    print(
        f"{name:14} median n {n:.3f}, k {k:.4f}; total error of n {total:.3f}; "
        f"rms from transmission {np.sqrt(np.mean(apart**2)):.3f}"
    )
    for panel, values, label in zip(axes, (result.n, result.k), "nk", strict=True):
        panel.plot(result.frequency, np.where(result.valid, values, np.nan), label=name)
        panel.set(xlabel="Frequency (THz)", ylabel=f"${label}$")
axes[0].legend()
figure.savefig("wafer_two_ways.png")
