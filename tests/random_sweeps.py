"""How often the branch of a simulated sweep is right; ``tests.accuracy`` runs it."""

import collections

import numpy as np

import thzstack as ts
from tests.oracle import C, debye, drude, lorentz

BRANCH_CODES = {
    "branch-in-doubt",
    "branch-jump",
    "turns-undecided",
    "time-reversed",
    "files-swapped",
}


def pellet(uniform):
    lines = [(uniform(0.5, 2), uniform(0.04, 0.15), uniform(0.005, 0.03)) for _ in range(2)]
    return lorentz(uniform(2.2, 3.2), [*lines, (5, 3, 0.2)]), uniform(800, 3000)


def liquid(uniform):
    terms = [(uniform(20, 74), uniform(6, 9)), (uniform(1, 2), uniform(0.15, 0.3))]
    return debye(uniform(2.5, 3.5), terms), uniform(50, 300)


# Each draws an index against frequency, and a thickness in um.
KINDS = [
    lambda u: (debye(u(2.1, 2.9), [(u(0.05, 0.4), u(0.05, 0.2))]), u(500, 8000)),  # a polymer
    lambda u: (lorentz(u(2.6, 3), [(9, u(1, 4), 1)]), u(500, 5000)),  # a glass
    lambda u: (lorentz(u(9, 11), [(8, 0.08, 2)]), u(300, 5000)),  # a wafer
    lambda u: (drude(11.7, u(5, 100), u(0.1, 0.25)), u(300, 1000)),  # a doped one
    lambda u: (lorentz(u(5, 8), [(u(3.5, 5.5), u(0.02, 0.2), u(2, 15))]), u(400, 2000)),  # a phonon
    liquid,
    pellet,
]


def random_sweep(seed, is_imperfect):
    """A plate's sweep, its stated thickness and its index; None if it is mostly noise."""
    random = np.random.default_rng(seed)

    def log_uniform(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    material, stated = KINDS[seed % len(KINDS)](random.uniform)
    centre, width = log_uniform(0.09, 2), log_uniform(0.05, 0.8)
    frequency = centre * np.linspace(1 - width / 2, 1 + width / 2, int(log_uniform(150, 1500)))
    thickness_error, gain, delay = is_imperfect * random.normal(0, 0.01, 3)
    echo_loss, standing_wave = is_imperfect * random.uniform(0, [0.15, 0.02])
    index, depth = material(frequency), 2 * np.pi * frequency / C * stated * (1 + thickness_error)
    reflectance = ((index - 1) / (index + 1)) ** 2
    echo = reflectance * np.exp(2j * depth * index) * (1 - echo_loss)
    ratio = (1 - reflectance) * np.exp(1j * depth * (index - 1)) / (1 - echo)
    ratio *= (1 + gain) * np.exp(2j * np.pi * frequency * delay)
    ratio *= 1 + standing_wave * np.exp(2j * np.pi * frequency * random.uniform(100, 900))
    noise = log_uniform(2e-4, 2e-2)
    if np.median(np.abs(ratio)) < 10 * noise:
        return None
    ratio += random.normal(0, noise, (frequency.size, 2)) @ [1, 1j]
    return ts.Spectrum(frequency, ratio), stated, index


def outcome(spectrum, thickness, index, is_imperfect):
    """Whether a tenth of the points are on a wrong branch, and whether a warning doubts it."""
    stack = ts.Stack([ts.Layer("plate", thickness, ts.Unknown())])
    result = ts.extract(spectrum, stack, fitter="newton")
    # In a thick plate, the error of its thickness alone can exceed half a branch.
    allowed = np.maximum(
        C / spectrum.frequency / thickness / 2, 0.025 * (index.real - 1) * is_imperfect
    )
    is_off = np.abs(result.n - index.real) > allowed
    is_wrong = np.mean(is_off[result.valid] if result.valid.any() else is_off) > 0.1
    is_doubted = any(warning.code in BRANCH_CODES for warning in result.warnings)
    return ("wrong" if is_wrong else "right") + (", in doubt" if is_doubted else "")


def sweep_branches():
    for is_imperfect in False, True:
        sweeps = filter(None, (random_sweep(seed, is_imperfect) for seed in range(5000, 5150)))
        counts = collections.Counter(outcome(*sweep, is_imperfect) for sweep in sweeps)
        print("imperfect" if is_imperfect else "noise alone", counts.total(), dict(counts))
