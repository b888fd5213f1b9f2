"""Ellipsometry, which needs no mirror: p over s. The scan is simulated."""

import thzstack as ts

geometry = ts.Ellipsometry(angle=60)
coated = ts.Stack([ts.Layer("coating", "120 um", ts.Unknown())], back=3.42)
coating = ts.Debye(strength=0.3, relaxation_time=0.1, background=2.6)
scan = ts.simulate(coated, coating, geometry=geometry, noise=1e-4)

result = ts.extract(scan, coated, band=(0.4, 2.0), step=0.02, geometry=geometry)
print(result)
print(f"Largest error: {abs(result.index - coating.index(result.frequency)).max():.1g}")
result.plot(quantity="psi").savefig("ellipsometry.png")

explorer = ts.PhaseBranchExplorer(scan, coated, band=(0.4, 2.0), step=0.05, geometry=geometry)
print(explorer.branches(orders=range(-1, 2)))
