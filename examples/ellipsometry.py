"""A geometry of your own: ellipsometry, which needs no mirror. The scan is simulated."""

import attrs

import thzstack as ts


@attrs.frozen
class Ellipsometry(ts.Geometry):
    """The sample trace is the p-polarised reflection, and the reference the s-polarised one."""

    angle: float = 60.0

    def responses(self, sample, reference):
        return sample.reflection(self.angle, "p"), sample.reflection(self.angle, "s")


if __name__ == "__main__":
    geometry = Ellipsometry(angle=60)
    coated = ts.Stack([ts.Layer("coating", "120 um", ts.Unknown())], back=3.42)
    coating = ts.Debye(strength=0.3, relaxation_time=0.1, background=2.6)
    scan = ts.simulate(coated, coating, geometry=geometry, noise=1e-4)

    result = ts.extract(scan, coated, band=(0.4, 2.0), step=0.02, geometry=geometry)
    print(result)
    print(f"Largest error: {abs(result.index - coating.index(result.frequency)).max():.1g}")
    result.plot().savefig("ellipsometry.png")

    explorer = ts.PhaseBranchExplorer(scan, coated, band=(0.4, 2.0), step=0.05, geometry=geometry)
    print(explorer.branches(orders=range(-1, 2)))
