"""The drift and the noise of repeated scans.

Each scan is fitted as E_i(t) = g_i Ē(t − τ_i) + b_i. The delays τ and gains g are removed before
averaging, and the scatter that remains gives the noise.
"""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.traces.fourier import fast_size, grid_field, grid_spectrum
from thzstack.traces.noise import Noise
from thzstack.traces.scans import RepeatDrift, Scans, ramp
from thzstack.warning import WarningText

_STEPS = 4  # Gauss-Newton steps, from the nearest whole time step
# Delay and gain are removed if they explain this many times the variance that chance would.
_SIGNIFICANT = 10.0
_MOST_DRIFT = 0.05  # of the pulse, rms; ten times what real repeats show
_ON_PULSE = 0.1  # of the peak: shapes are compared where the field is stronger
_SMOOTHED_VALUES = 40  # independent values behind each smoothed variance
_WIDEST_SMOOTHING = 0.5  # THz, so that it follows noise that rises and falls with the pulse


def delays_and_gains(time: Floats, repeats: Floats) -> tuple[Floats, Floats, Floats]:
    """Each scan's delay and gain against the mean of all, and the scans without them."""
    from scipy.interpolate import make_interp_spline

    splines = [make_interp_spline(time, row, k=5) for row in repeats]
    step, size = float(np.median(np.diff(time))), fast_size(2 * time.size)
    spectra = grid_spectrum(repeats, size)
    best = grid_field(spectra * spectra[0].conj(), size).argmax(axis=1)
    delays, gains = step * ((best + size // 2) % size - size // 2), np.ones(len(repeats))

    def shifted(derivative: int) -> Floats:
        times = np.clip(time + (delays - delays.mean())[:, None], time[0], time[-1])
        return np.array([x(t, derivative) for x, t in zip(splines, times, strict=True)])

    for _ in range(_STEPS):
        rows = shifted(0)
        mean = rows.mean(axis=0)
        # A smoothed slope, since noise in the slope would bias the steps towards zero.
        slope = np.convolve(shifted(1).mean(axis=0), [0.25, 0.5, 0.25], "same")
        design = np.column_stack([mean, -slope, np.ones(time.size)])
        gains, late, _ = np.linalg.lstsq(design, rows.T)[0]
        delays = delays + late
    return delays - delays.mean(), gains, shifted(0)


def aligned(scans: Scans) -> Scans:
    """A single row as the mean of its repeats, once their delays and gains are taken out."""
    if scans.deviations is None or not scans.deviations.any() or scans.drift is not None:
        return scans
    delays, gains, rows = delays_and_gains(scans.time, scans.fields + scans.deviations)
    if not (gains > 0).all():
        return scans  # these are not scans of one pulse, and their scatter says so
    rows = rows / gains[:, None]
    before, after = (np.var(x, axis=0).sum() for x in (scans.deviations, rows))
    if before - after < _SIGNIFICANT * 2 * after / scans.time.size:
        return attrs.evolve(scans, drift=RepeatDrift(len(rows), 0.0, 0.0))
    mean = rows.mean(axis=0, keepdims=True)
    drift = RepeatDrift(len(rows), float(delays.std(ddof=1)), float(gains.std(ddof=1)))
    fields = mean - scans.deviations.mean(axis=0)
    return attrs.evolve(scans, fields=fields, deviations=rows - mean, drift=drift)


def unlike_repeats(scans: Scans, name: str) -> list[WarningText]:
    """A warning for aligned scans that differ in strength or shape by more than any drift."""
    if scans.deviations is None or scans.drift is None or len(scans.deviations) < 2:
        return []
    variance, power = scans.deviations.var(axis=0, ddof=1), scans.fields[0] ** 2
    on_pulse = power > _ON_PULSE**2 * power.max()
    excess = max(variance[on_pulse].mean() - _SIGNIFICANT * float(np.median(variance)), 0)
    shape = np.sqrt(excess / power[on_pulse].mean())
    if max(scans.drift.gain_std, shape) < _MOST_DRIFT:
        return []
    text = (
        f"The {name}'s {scans.drift.scans} repeats differ by {scans.drift.gain_std:.0%} in "
        f"strength and {shape:.0%} in shape, which is more than an instrument drifts. They look "
        "like a series, and were averaged. If the sample changed between them, fit them with "
        "extract_series; otherwise leave out the bad scans."
    )
    return [WarningText(text, "repeats-differ")]


def noise_of_repeats(scans: Scans, frequency: Floats, spectrum: Complexes, least: Floats) -> Noise:
    """The noise of their mean. ``least`` is the lowest density that may be given."""
    assert scans.deviations is not None
    count, size = len(scans.deviations), 2 * (frequency.size - 1)
    step = 0.5 / frequency[-1]
    faded = scans.deviations * ramp((scans.time - scans.time[0]) / scans.taper)
    along = grid_spectrum(scans.on_grid(faded, step), size) * step
    along *= np.exp(-1j * np.angle(spectrum))
    width = min(_SMOOTHED_VALUES / (count - 1) / scans.duration, _WIDEST_SMOOTHING) / frequency[1]
    kernel = np.hanning(min(2 * int(width) + 3, (frequency.size - 1) | 1))
    cover = np.convolve(np.ones(frequency.size), kernel, "same")
    variance = np.convolve(squared_magnitude(along).sum(axis=0), kernel, "same") / cover
    square = np.convolve((along**2).sum(axis=0), kernel, "same") / cover
    density = variance / (count * (count - 1) * (scans.duration - scans.taper))
    split = np.asarray(square / np.maximum(variance, 1e-300), complex)
    return Noise(frequency, np.maximum(density[None], least), pseudo_variance=split[None])
