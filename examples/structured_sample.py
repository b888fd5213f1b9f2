"""Find the index of a cavity between two Bragg mirrors, from a simulated scan."""

import thzstack as ts

silicon, polymer = ts.Layer("silicon", "22 um", 3.42), ts.Layer("polymer", "50 um", 1.5)
cavity = ts.Layer("cavity", "80 um", ts.Unknown(), thickness_std="0.1 um")
substrate = ts.Layer("substrate", "3 mm", 1.95)
sample = 2 * ts.Stack([silicon, polymer]) + cavity + 2 * ts.Stack([polymer, silicon]) + substrate

filling = ts.Debye(strength=0.4, relaxation_time=0.1, background=2.4)
scan = ts.simulate(sample, filling, ts.gaussian_pulse((0, 35)), noise=1e-4)
print(sample.explain(scan))

result = ts.extract(scan, sample, band=(0.3, 2.0), step=0.02)
print(result)
print(f"Largest error: {abs(result.index - filling.index(result.frequency)).max():.1g}")
result.plot().savefig("structured_sample.png")
