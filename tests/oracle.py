"""Simulated scans from characteristic matrices on a long time axis, cropped afterwards.

Nothing here uses thzstack's optics, so it can judge them.
"""

import attrs
import numpy as np

import thzstack as ts

C = 299.792458
STEP = 0.025
POINTS = 1 << 15
TIME = STEP * np.arange(POINTS)
FREQUENCY = np.maximum(np.fft.rfftfreq(POINTS, STEP), 1e-5)
START, PEAK = 15.0, 20.0


def pulse(width=0.2, ringing=0.0):
    """A single cycle, and optionally the slow ringing of an instrument or of humid air."""
    x = (TIME - PEAK) / width
    rings = np.sin(2 * np.pi * 1.1 * (TIME - PEAK)) * np.exp(-np.abs(TIME - PEAK) / 3)
    return -x * np.exp((1 - x**2) / 2) + ringing * rings * (1 + np.tanh(x - 2)) / 2


def at(index, frequency=FREQUENCY):
    return index(frequency) if callable(index) else np.full(np.shape(frequency), index, complex)


def amplitudes(layers, front=1.0, back=1.0, angle=0.0, polarization="s"):
    """r and t of the tangential electric field, for layers given as (thickness, index)."""
    transverse = front * np.sin(np.radians(angle))

    def wave(index):
        index = at(index)
        normal = np.sqrt(index**2 - transverse**2 + 0j)
        normal = np.where(normal.imag < 0, -normal, normal)
        return normal, normal if polarization == "s" else index**2 / normal

    electric, magnetic, decay = np.ones(FREQUENCY.size, complex), wave(back)[1], 0
    for thickness, index in reversed(layers):
        normal, admittance = wave(index)
        phase = 2 * np.pi * FREQUENCY / C * thickness * normal
        cos, sin = (1 + np.exp(2j * phase)) / 2, (np.exp(2j * phase) - 1) / 2j
        electric, magnetic = (
            cos * electric - 1j * sin * magnetic / admittance,
            cos * magnetic - 1j * sin * electric * admittance,
        )
        decay = decay + 1j * phase
    outer = wave(front)[1]
    total = outer * electric + magnetic
    return (outer * electric - magnetic) / total, 2 * outer * np.exp(decay) / total


def record(responses, after, *, noise=1e-5, seed=0, incident=None, before=5.0):
    """The scan of (reference, sample) responses, ending ``after`` ps after the later pulse."""
    spectrum = np.fft.rfft(pulse() if incident is None else incident)
    fields = [np.fft.irfft(spectrum * np.conj(response), POINTS) for response in responses]
    peaks = [TIME[np.abs(field).argmax()] for field in fields]
    kept = (min(peaks) - before <= TIME) & (max(peaks) + after >= TIME)
    random, size = np.random.default_rng(seed), noise * np.abs(fields[0]).max()
    traces = [ts.Trace(TIME[kept], f[kept] + random.normal(0, size, kept.sum())) for f in fields]
    return ts.Measurement(*traces)


def lorentz(background, lines):
    """``lines`` are (centre, width, strength)."""
    return lambda f: np.sqrt(
        background + sum(s * f0**2 / (f0**2 - f**2 - 1j * g * f) for f0, g, s in lines) + 0j
    )


def drude(background, conductivity, scattering_time):
    """In S/m and ps."""
    return lambda f: np.sqrt(
        background + 1j * conductivity / (1 - 2j * np.pi * f * scattering_time) / (55.6325 * f)
    )


def debye(background, terms):
    """``terms`` are (strength, time in ps)."""
    return lambda f: np.sqrt(background + sum(s / (1 - 2j * np.pi * f * t) for s, t in terms))


water = debye(3.5, [(73.5, 8.2), (1.4, 0.18)])


@attrs.frozen
class Sample:
    """Layers as (thickness, index), of which the one at ``place`` is to be found."""

    layers: list
    place: int = 0
    replaces: float = 1.0

    @property
    def stack(self):
        return ts.Stack(
            ts.Layer(f"layer {i}", d, ts.Unknown(self.replaces) if i == self.place else index)
            for i, (d, index) in enumerate(self.layers)
        )

    def truth(self, frequency):
        return at(self.layers[self.place][1], frequency)

    def scan(self, after=25.0, angle=0.0, polarization="s", **recording):
        bare = [
            (d, self.replaces if i == self.place else n) for i, (d, n) in enumerate(self.layers)
        ]
        responses = [amplitudes(x, 1, 1, angle, polarization)[1] for x in (bare, self.layers)]
        return record(responses, after, **recording)


PLATE = Sample([(500, debye(3.6, [(0.2, 0.1)]))])
WAFER = Sample([(500, 3.42)])
CUVETTE = Sample([(1250, 2.0), (100, water), (1250, 2.0)], 1)


def against_mirror(layers, back, angle=30, polarization="s", mirror=None, offset=0.0, **recording):
    """A reflection scan whose mirror, perfect by default, lies ``offset`` um behind the face."""
    reflection = amplitudes(layers, 1, back, angle, polarization)[0]
    bare = -1 if mirror is None else amplitudes([], 1, mirror, angle, polarization)[0]
    late = np.exp(4j * np.pi * FREQUENCY * offset * np.cos(np.radians(angle)) / C)
    return record([bare * late, reflection], **{"after": 35} | recording)


def _lossy(random, low, high):
    n = random.uniform(low, high)
    return debye(n**2, [(random.uniform(0, 0.5), random.uniform(0.02, 0.2))])


def _substrate(random):
    return random.uniform(300, 1200), random.choice([1.95, 2.1, 3.1, 3.42])


def _pellet(random):
    lines = [
        (random.uniform(0.5, 1.9), random.uniform(0.05, 0.3), random.uniform(0.003, 0.03))
        for _ in range(random.integers(1, 4))
    ]
    return Sample([(random.uniform(300, 1200), lorentz(random.uniform(2, 3.5), lines))])


def _cuvette(random):
    wall = random.uniform(500, 1500), random.uniform(1.5, 2.1)
    liquid = water if random.random() < 0.5 else _lossy(random, 1.3, 1.7)
    return Sample([wall, (random.uniform(30, 200), liquid), wall], 1)


def _metal(random):
    metal = drude(1, 10 ** random.uniform(5.5, 7), random.uniform(0.005, 0.03))
    return Sample([(random.uniform(0.01, 0.05), metal), _substrate(random)])


def _photoexcited(random):
    n = random.uniform(2, 3.6)
    excited = drude(n**2, 10 ** random.uniform(1.5, 3.5), random.uniform(0.02, 0.3))
    layers = [(random.uniform(1, 10), excited), (random.uniform(2, 20), n), _substrate(random)]
    return Sample(layers, 0, n)


def _coating(random):
    layers = [(random.uniform(5, 40), random.uniform(1.4, 3.4)) for _ in range(7)]
    place = int(random.integers(7))
    layers[place] = layers[place][0], _lossy(random, 1.4, 3.4)
    return Sample([*layers, _substrate(random)], place)


KINDS = {
    "slab": lambda r: Sample([(r.uniform(100, 3000), _lossy(r, 1.3, 2.6))]),
    "wafer": lambda r: Sample([(r.uniform(100, 700), r.uniform(3.0, 3.6))]),
    "pellet": _pellet,
    "cuvette": _cuvette,
    "film": lambda r: Sample([(r.uniform(2, 50), _lossy(r, 1.4, 3.5)), _substrate(r)]),
    "metal": _metal,
    "photoexcited": _photoexcited,
    "coating": _coating,
}


def random_samples(count, seed):
    """Each kind in turn: its name, the sample, and a scan ending 5 to 35 ps after the pulse."""
    random = np.random.default_rng(seed)
    for number in range(count):
        kind = list(KINDS)[number % len(KINDS)]
        sample = KINDS[kind](random)
        incident = pulse(random.uniform(0.15, 0.25), random.choice([0, 0.03]))
        yield kind, sample, sample.scan(random.uniform(5, 35), seed=number, incident=incident)


def relative_error(result, sample):
    truth = sample.truth(result.frequency)
    return np.sqrt(np.mean(np.abs(result.index / truth - 1) ** 2))


def opaque_pellets(count, seed):
    """Pellets with a line that sinks into the noise: the sample, its scan, the line's frequency."""
    random = np.random.default_rng(seed)
    for number in range(count):
        thickness, background = random.uniform(500, 1500), random.uniform(2.2, 3.4)
        centre, width = random.uniform(0.7, 1.6), random.uniform(0.02, 0.15)
        noise = 10 ** random.uniform(-4, -2.7)
        nepers = random.uniform(1.1, 3) * np.log(0.2 / noise)
        strength = (
            nepers * 2 * np.sqrt(background) * width * C / (2 * np.pi * centre**2 * thickness)
        )
        weak = random.uniform(0.4, 2.2), random.uniform(0.03, 0.1), random.uniform(0, 0.005)
        sample = Sample([(thickness, lorentz(background, [(centre, width, strength), weak]))])
        yield sample, sample.scan(random.uniform(20, 60), noise=noise, seed=number), centre


def wrong_turns(result, sample):
    """Where a slab's n lies on another branch than the true one."""
    error = result.n - sample.truth(result.frequency).real
    return np.rint(error * result.frequency * sample.layers[0][0] / C) != 0


def scores(result, sample):
    """The errors of n and of k at the valid points, in standard deviations."""
    error = result.index - sample.truth(result.frequency)
    return np.abs([error.real / result.n_std, error.imag / result.k_std])[:, result.valid]


def converging_scan(layers, degrees, after=40.0, **recording):
    """Layers in air in a Gaussian beam: a sum over plane waves, with both polarisations alike.

    The detector's mode is the empty beam's, so each wave counts by its power. Its sin² is then
    spread exponentially, about a mean of sin²(``degrees``).
    """
    nodes, weights = np.polynomial.laguerre.laggauss(24)
    squares = nodes * np.sin(np.radians(degrees)) ** 2
    air, total = [(sum(d for d, _ in layers), 1.0)], 0
    for square, weight in zip(squares[squares < 0.9], weights, strict=False):
        angle = np.degrees(np.arcsin(np.sqrt(square)))
        for side in "sp":
            through, without = (amplitudes(x, 1, 1, angle, side)[1] for x in (layers, air))
            total = total + weight / 2 * through / without
    return record([np.ones(FREQUENCY.size), total], after, **recording)


def off_echoes(thickness, index, lag=0.0, size=1.0, back=1.0):
    """Airy's r and t of a slab whose every round trip is ``lag`` ps late and ``size`` times as big.

    t is against the air that the slab displaces.
    """
    n, behind, wavenumber = at(index), at(back), 2 * np.pi * FREQUENCY / C
    first, second = (1 - n) / (1 + n), (n - behind) / (n + behind)
    trip = size * np.exp(2j * wavenumber * n * thickness + 2j * np.pi * FREQUENCY * lag)
    single = (1 + first) * (1 + second) * np.exp(1j * wavenumber * (n - 1) * thickness)
    echoes = 1 + first * second * trip
    return (first + second * trip) / echoes, single / echoes


def drift(delay, gain=1.0):
    """The factor on the response of a scan that is ``delay`` ps late."""
    return gain * np.exp(2j * np.pi * FREQUENCY * delay)


def vapour(depth):
    """Humid air, with water's lines at up to ``depth`` nepers. Their strengths are rough."""
    lines = (0.557, 0.3), (0.752, 0.2), (1.097, 0.9), (1.163, 1.0), (1.411, 0.8), (1.669, 1.0)
    f, width = FREQUENCY, 0.007
    return np.exp(
        depth * sum(1j * a * width * f / (x**2 - f**2 - 1j * width * f) for x, a in lines)
    )


def noisy(trace, random, white=0.0, laser=0.0, jitter=0.0, wander=0.0, lockin=0.0):
    """With added noise, noise in proportion to the field and to its slope, and a pink baseline.

    A lock-in of the second order, with a time constant of ``lockin`` ps, then filters it all.
    """
    field, count = trace.field, trace.field.size
    sizes = white, laser * field, jitter * np.gradient(field, trace.time)
    field = field + sum(size * random.standard_normal(count) for size in sizes)
    pink = np.fft.irfft(np.fft.rfft(random.standard_normal(8192)) / np.sqrt(np.arange(1, 4098)))
    field = field + wander * (pink[:count] - pink[:count].mean()) / pink[:count].std()
    if lockin:
        x = np.arange(200) * STEP / lockin
        field = np.convolve(field, x * np.exp(-x) / np.sum(x * np.exp(-x)))[:count]
    return ts.Trace(trace.time, field)


def cone_scan(layers, degrees, after=40.0, **recording):
    """As ``converging_scan``, for a beam that fills a hard aperture evenly: sin² is spread flat."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    angles = np.degrees(np.arcsin(np.sqrt(nodes + 1) * np.sin(np.radians(degrees))))
    air, total = [(sum(d for d, _ in layers), 1.0)], 0
    for angle, weight in zip(angles, weights, strict=True):
        for side in "sp":
            through, without = (amplitudes(x, 1, 1, angle, side)[1] for x in (layers, air))
            total = total + weight / 4 * through / without
    return record([np.ones(FREQUENCY.size), total], after, **recording)


def transmitted(layers):
    """t over that of the same thickness of air."""
    air = np.exp(2j * np.pi * FREQUENCY / C * sum(thickness for thickness, _ in layers))
    return amplitudes(layers)[1] / air


def swept(ratio, band, noise=1e-3, seed=0):
    """The spectrum of a ratio within a band, with ``noise`` in either part."""
    kept = (band[0] <= FREQUENCY) & (band[1] >= FREQUENCY)
    scatter = np.random.default_rng(seed).normal(0, noise, (kept.sum(), 2)) @ [1, 1j]
    return ts.Spectrum(FREQUENCY[kept], ratio[kept] + scatter)
