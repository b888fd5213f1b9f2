"""Attenuated total reflection: water on a silicon prism, against the bare prism. Simulated."""

import thzstack as ts

prism = ts.Stack(front=3.42, back=ts.Unknown(replaces=1.0))
atr = ts.Reflection(angle=51.6, polarization="p")

water = ts.Debye(73.5, 8.2, background=3.5) + ts.Debye(1.4, 0.18)
scan = ts.simulate(prism, water, geometry=atr, noise=1e-4)

result = ts.extract(scan, prism, band=(0.3, 2.2), step=0.02, geometry=atr)
print(result)
print(f"Largest error: {abs(result.index - water.index(result.frequency)).max():.1g}")
result.plot().savefig("atr_liquid.png")
