"""Simulated images of the kinds that take paths of their own through a series."""

import attrs
import numpy as np

import thzstack as ts
from tests.helpers import quietly

PULSE = ts.gaussian_pulse((0, 51.15), 0.05)


@attrs.frozen
class Image:
    stack: ts.Stack
    material: object  # of a number from -1 to 1
    geometry: ts.Geometry | None = None
    drifts: bool = False

    def image(self, shape, kinds=16):
        """The reference, and pixels that differ in their material and their noise."""
        random = np.random.default_rng(0)
        return self._pixels(np.linspace(-1, 1, kinds), random, shape=shape)

    def regions(self, shape):
        """The same for two materials, one above the other, each with a gradient across."""
        rows, columns = np.indices(shape)
        values = np.add.outer([-0.8, 0.6], np.linspace(0, 0.2, shape[1])).ravel()
        return self._pixels(
            values, np.random.default_rng(0), 2 * rows // shape[0] * shape[1] + columns
        )

    def _pixels(self, values, random, places=None, shape=None):
        materials, kinds = [self.material(x) for x in values], len(values)
        scans = [ts.simulate(self.stack, x, PULSE, geometry=self.geometry) for x in materials]
        fields = np.array([scan.sample.field for scan in scans])
        if self.drifts:
            frequency = np.fft.rfftfreq(PULSE.time.size, PULSE.step)
            late = np.exp(-2j * np.pi * frequency * random.normal(0, 0.01, (kinds, 1)))
            fields = np.fft.irfft(np.fft.rfft(fields) * late) * random.normal(1, 0.01, (kinds, 1))
        if places is None:
            places = random.permutation(np.arange(np.prod(shape)) % kinds).reshape(shape)
        fields = fields[places]
        fields += random.normal(0, 1e-3, fields.shape)
        scan = ts.simulate(self.stack, materials[0], PULSE, geometry=self.geometry, noise=1e-4)
        return scan.reference, ts.Series(PULSE.time, fields)

    def fit(self, reference, series, band, step, **keywords):
        keywords |= {"geometry": self.geometry, "progress": False}
        return quietly(ts.extract_series, reference, series, self.stack, band, step, **keywords)


SLAB = Image(ts.Stack([ts.Layer("slab", 500, ts.Unknown())]), lambda x: 1.95 + 0.005j + 0.1 * x)
IMAGES = {
    "a coating in reflection": Image(
        ts.Stack([ts.Layer("coat", 80, ts.Unknown())], back=3.42),
        lambda x: 1.7 + 0.02j + 0.2 * x,
        ts.Reflection(15, "s", mirror=True),
    ),
    "a window with align": Image(
        ts.Stack([ts.Layer("window", 1000, 2.1)], back=ts.Unknown()),
        lambda x: ts.Debye(strength=60 + 10 * x, relaxation_time=8, background=4.5),
        ts.Reflection(15, "s", align=True),
        drifts=True,
    ),
    "a pellet with an opaque line": Image(
        ts.Stack([ts.Layer("pellet", 1000, ts.Unknown())]),
        lambda x: ts.Lorentz(
            centre=1.2, width=0.06, strength=0.12 + x / 50, background=2.9 + x / 5
        ),
    ),
}
