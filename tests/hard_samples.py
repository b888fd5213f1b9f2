"""Random simulated samples on which a fit can land on a wrong branch or a false root."""

import attrs
import numpy as np

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly

# A valid point is wrong if it misses by this share of the index and by so many standard deviations.
WRONG_SHARE, WRONG_STDS = 0.01, 5
MIRROR = ts.Reflection(20, "s", mirror=True)


@attrs.frozen
class Case:
    scan: ts.Measurement
    stack: ts.Stack
    truth: object
    keywords: dict = attrs.field(factory=dict)

    def fit(self, band=None, **keywords):
        keywords = {"instrument": IDEAL} | self.keywords | keywords
        return quietly(ts.extract, self.scan, self.stack, band, **keywords)

    def wrong(self, result):
        truth = oracle.at(self.truth, result.frequency)
        miss, std = np.abs(result.index - truth), np.hypot(result.n_std, result.k_std)
        return result.valid & (miss > WRONG_SHARE * np.abs(truth)) & (miss > WRONG_STDS * std)

    def verdict(self, **keywords):
        try:
            result = self.fit(**keywords)
        except ts.InputError:
            return "mostly not valid"
        if self.wrong(result).sum() > 1:
            return "wrong, with a warning" if result.warnings else "silently wrong"
        if result.valid.mean() < 0.5:
            return "mostly not valid"
        return "right, with a warning" if result.warnings else "right"


def through(layers, place=0, after=30, **recording):
    sample = oracle.Sample(layers, place)
    return Case(sample.scan(after, **recording), sample.stack, layers[place][1])


def off(layers, place=0, back=1.0, geometry=MIRROR, **recording):
    """In reflection, against a mirror."""
    scan = oracle.against_mirror(layers, back, geometry.angle, geometry.polarization, **recording)
    stack = attrs.evolve(oracle.Sample(layers, place).stack, back=back)
    return Case(scan, stack, layers[place][1], {"geometry": geometry})


def reflecting_cell(window, depth, liquid, after=25, **recording):
    """Against the empty cell."""
    sample = oracle.Sample([(window, 2.1), (depth, liquid)], 1)
    empty, full = (
        oracle.amplitudes([(window, 2.1), (depth, x)], 1, 2.1, 10)[0] for x in (1, liquid)
    )
    scan = oracle.record([empty, full], after + 4.2 * window / oracle.C, **recording)
    stack = attrs.evolve(sample.stack, back=2.1)
    return Case(scan, stack, liquid, {"geometry": ts.Reflection(10, "s")})


def plasma(edge, scattering_time, background=13.0):
    """Free carriers whose permittivity passes zero near ``edge`` THz."""
    conductivity = 55.6325 * 2 * np.pi * background * edge**2 * scattering_time
    return oracle.drude(background, conductivity, scattering_time)


def _doped(u, **recording):
    return through([(u(250, 550), oracle.drude(11.7, u(100, 600), u(0.1, 0.25)))], **recording)


def _plasma(u, **recording):
    return through([(u(20, 150), plasma(u(0.5, 1.3), u(0.2, 0.6)))], **recording)


def _lines(u, **recording):
    lines = [(u(0.5, 0.7), 0.03, 0.05), (u(1.2, 1.5), 0.05, 0.03), (4, 2, 0.3)]
    return through([(u(500, 2500), oracle.lorentz(2.9, lines))], **recording)


def _water(u, **recording):
    return through([(1000, 1.95), (u(200, 700), oracle.water), (1000, 1.95)], 1, **recording)


def _lossy_slab(u, **recording):
    return off([(u(300, 2000), oracle.debye(u(2.3, 3), [(u(0.2, 0.8), 0.1)]))], **recording)


def _paint(u, **recording):
    coat = oracle.debye(u(2.3, 6), [(u(0.2, 0.8), 0.1)])
    return off([(u(15, 60), 1.6), (u(15, 60), coat), (u(15, 60), 2.2)], 1, 500 + 600j, **recording)


def _cell(u, **recording):
    return reflecting_cell(u(800, 2000), u(30, 200), oracle.water, u(15, 35), **recording)


def _reflected_line(u, **recording):
    line = oracle.lorentz(u(2.3, 3), [(u(0.8, 1.6), u(0.05, 0.12), u(0.01, 0.03)), (4, 2, 0.2)])
    return off([(u(500, 1400), line)], **recording)


def _clear_cell(u, **recording):
    alcohol = oracle.debye(u(2.4, 3.2), [(u(20, 35), 8), (u(1, 2), 0.2)])
    return reflecting_cell(u(800, 2000), u(40, 150), alcohol, u(15, 35), **recording)


KINDS = {
    "doped wafer": _doped,
    "plasma edge": _plasma,
    "strong lines": _lines,
    "thick water": _water,
    "lossy slab in reflection": _lossy_slab,
    "paint on metal": _paint,
    "cell in reflection": _cell,
    "line in reflection": _reflected_line,
    "clear cell in reflection": _clear_cell,
}


def random_cases(kind, count, seed):
    random = np.random.default_rng(seed)
    for number in range(count):
        yield KINDS[kind](random.uniform, noise=10 ** random.uniform(-4, -3), seed=number)
