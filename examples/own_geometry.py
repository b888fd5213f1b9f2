"""A geometry of your own: a tilted plate between diagonal polarisers. The scan is simulated."""

import attrs

import thzstack as ts


@attrs.frozen
class Diagonal(ts.Geometry):
    """The detector sees the mean of the s- and the p-polarised field."""

    angle: float = 50.0

    def responses(self, sample, reference):
        def mean(stack):
            return (stack.transmission(self.angle, "s") + stack.transmission(self.angle, "p")) / 2

        return mean(sample), mean(reference)


if __name__ == "__main__":
    plate = ts.Stack([ts.Layer("plate", "300 um", ts.Unknown())])
    plastic = ts.Debye(strength=0.3, relaxation_time=0.1, background=2.6)
    scan = ts.simulate(plate, plastic, geometry=Diagonal(), noise=1e-4)

    result = ts.extract(scan, plate, band=(0.4, 2.0), step=0.02, geometry=Diagonal())
    print(result)
    print(f"Largest error: {abs(result.index - plastic.index(result.frequency)).max():.1g}")
    result.plot().savefig("own_geometry.png")
