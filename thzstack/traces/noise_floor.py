"""The noise that shows in a single trace's spectrum, above the pulse's band."""

import numpy as np

from thzstack.arrays import Flags, Floats

_FLOOR_BANDS = 8
# The squared mean of the magnitude over its mean square: π/4 for noise, 1 for a smooth spectrum.
_RAGGED = 0.9
# Each band is this much wider than the last. A pulse's tail falls severalfold from one to the next.
_BAND_RATIO = 1.15
_LEAST_BINS = 6
# A band is on a shelf if it is under this many times the mean of the next few.
_LEVEL, _NEXT_BANDS = 1.5, 3
# Jitter that is smooth in time gives no level shelf, but a knee: a fall by the first factor from
# one band to the next, then by under the second over two. It lies under this share of the peak.
_KNEE, _HIGHEST_KNEE = (8.0, 4.0), 0.01
_SHELF_BANDS = 5  # an octave, over which the shelf's height is taken
# Shares of the peak amplitude. Noise that rides on the pulse stays under the first. The ghosts that
# a stage's errors make of a pulse commonly reach the second, so a hump under it is no signal.
_HIGHEST_SHELF, _GHOST = 0.03, 3e-3
# A sample's shelf, over its own peak, is at most this many times as high as the reference's.
_SAMPLE_OVER_REFERENCE = 3.0


def white_floor(density: Floats) -> tuple[Floats, Flags]:
    """The mean of the quietest bands, and whether it is level and ragged, as noise is."""
    width = density.shape[1] // _FLOOR_BANDS
    bands = density[:, -width * _FLOOR_BANDS :].reshape(len(density), _FLOOR_BANDS, width)
    means = bands.mean(axis=2)
    # Chance moves the mean of a narrow band further.
    quiet = means <= (2 + 8 / np.sqrt(width)) * means.min(axis=1, keepdims=True)
    count = quiet.sum(axis=1, keepdims=True)
    floor = (means * quiet).sum(axis=1, keepdims=True) / count
    steady = (np.sqrt(bands).mean(axis=2) ** 2 * quiet).sum(axis=1, keepdims=True) / count
    return floor, (count > 1) & (steady < _RAGGED * floor)


def band_means(power: Floats) -> Floats:
    """The mean power in bands that widen with frequency."""
    edges = [0]
    while (edge := max(round(_BAND_RATIO * edges[-1]), edges[-1] + _LEAST_BINS)) < power.shape[1]:
        edges.append(edge)
    return np.asarray(np.add.reduceat(power, edges, axis=1) / np.diff([*edges, power.shape[1]]))


def reference_shelf(bands: Floats) -> Floats:
    """The power at which the spectrum stops falling, as a column; zero if it never does.

    Jitter and laser noise ride on the pulse, so their spectrum is smooth and the stretch before the
    pulse does not show them. They show where the pulse's own spectrum has sunk beneath them.
    """
    return _shelf(bands, _beyond_pulse(bands), _knees(bands))


def sample_shelf(bands: Floats, reference: Floats) -> Floats:
    """The same for a sample, whose spectrum may sink long before that of the ``reference``."""
    peak, beyond = bands.max(axis=1, keepdims=True), _beyond_pulse(reference)
    signal = (bands > _GHOST**2 * peak) & ~beyond
    after_signal = np.cumsum(signal[:, ::-1], axis=1)[:, ::-1] == 0
    share = reference_shelf(reference) / reference.max(axis=1, keepdims=True)
    # Jitter belongs to the stage, so a knee far above the reference's is the sample's own.
    highest = _SAMPLE_OVER_REFERENCE**2 * share * peak
    shelf = _shelf(bands, after_signal, _knees(bands) & (bands < highest))
    return np.asarray(np.minimum(shelf, np.maximum(highest, _GHOST**2 * peak)))


def _beyond_pulse(bands: Floats) -> Flags:
    past_peak = np.arange(bands.shape[1]) > bands.argmax(axis=1)[:, None]
    weak = bands < _HIGHEST_SHELF**2 * bands.max(axis=1, keepdims=True)
    return np.asarray(np.cumsum(past_peak & weak, axis=1) > 0)


def _knees(bands: Floats) -> Flags:
    falls = np.pad(bands[:, :-1] / (bands[:, 1:] + 1e-300), ((0, 0), (1, 1)), constant_values=1)
    strong = bands > _HIGHEST_KNEE**2 * bands.max(axis=1, keepdims=True)
    stays_weak = np.cumsum(strong[:, ::-1], axis=1)[:, ::-1] == 0
    later = falls[:, 1:] * np.pad(falls[:, 2:], ((0, 0), (0, 1)), constant_values=1)
    knees = stays_weak & (falls[:, :-1] > _KNEE[0]) & (np.maximum(falls[:, 1:], later) < _KNEE[1])
    knees[:, -_SHELF_BANDS - 1 :] = False
    return np.asarray(knees)


def _shelf(bands: Floats, allowed: Flags, knees: Flags) -> Floats:
    count = bands.shape[1]
    # Summed from the weak end, so that rounding does not lose the weak bands.
    rest = np.pad(np.cumsum(bands[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, _SHELF_BANDS + 1)))

    def mean(skipped: int, width: int) -> Floats:
        present = np.clip(count - np.arange(count) - skipped, 1, width)
        return np.asarray(
            (rest[:, skipped:][:, :count] - rest[:, skipped + width :][:, :count]) / present
        )

    level = allowed & (bands < _LEVEL * mean(1, _NEXT_BANDS))
    # Sampling flattens any tail in the last octave, but only noise rises again.
    rises = bands[:, :-1] < bands[:, 1:]
    level[:, -_SHELF_BANDS - 1 :] &= rises[:, -_SHELF_BANDS:].any(axis=1, keepdims=True)
    level |= knees
    height = np.take_along_axis(mean(0, _SHELF_BANDS), level.argmax(axis=1)[:, None], axis=1)
    # One that lies so high on the whole is a second lobe of the pulse's spectrum.
    plausible = height < (_HIGHEST_SHELF / 2) ** 2 * bands.max(axis=1, keepdims=True)
    return np.asarray(height * (level.any(axis=1, keepdims=True) & plausible))
