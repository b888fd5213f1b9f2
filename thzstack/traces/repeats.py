"""The drift and the noise of repeated scans.

Each scan is fitted as E_i(t) = g_i Ē(t − τ_i) + b_i. The delays τ and gains g are removed before
averaging, and the scatter that remains gives the noise.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.geometry.alignment import NEGLIGIBLE_DELAY
from thzstack.solvers.newton import LeastSquares, damped_newton
from thzstack.traces.fourier import fast_size, grid_field, grid_spectrum
from thzstack.traces.noise import Noise
from thzstack.traces.scans import RepeatDrift, Scans, ramp
from thzstack.warning import WarningText

# Newton steps from the nearest whole time step. More gain nothing against noise.
_MAX_DELAY_STEPS = 4
# A variance is beyond chance once it is this many times what chance would give.
_SIGNIFICANT_RATIO = 10.0
# Of the pulse, rms: ten times the drift that real repeats show.
_MAX_DRIFT = 0.05
# Of the peak: shapes are compared where the field is stronger.
_ON_PULSE = 0.1
# Independent values behind each smoothed variance.
_SMOOTHED_VALUES = 40
# In THz, so that the smoothed variance follows noise that rises and falls with the pulse.
_WIDEST_SMOOTHING = 0.5


def delays_and_gains(time: Floats, repeats: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the delays and gains of repeated scans, and the scans aligned in time.

    ``repeats`` has the fields, as (scans, times). The delays are in ps, and both they and the gains
    are relative to the mean of the scans. The aligned scans are not corrected for their gains.
    """
    from scipy.interpolate import make_interp_spline

    step = float(np.median(np.diff(time)))
    size = fast_size(2 * time.size)
    spectra = grid_spectrum(repeats, size)
    correlation_peak = grid_field(spectra * spectra[0].conj(), size).argmax(axis=1)
    start = step * ((correlation_peak + size // 2) % size - size // 2)
    alignment = _Alignment(time, [make_interp_spline(time, row, k=5) for row in repeats])
    delays = damped_newton(alignment, start[None], _MAX_DELAY_STEPS)[0]
    scans, gains, _ = alignment.compared(delays)
    return delays - delays.mean(), gains, scans


@attrs.frozen(eq=False)
class _Alignment(LeastSquares):
    """The equations that no scan is late against the mean, once all are moved by their delays.

    The mean couples the scans, so they form one point whose unknowns are (1, scans).
    """

    time: Floats
    splines: Sequence[Any]  # one for each scan

    def compared(self, delays: Floats) -> tuple[Floats, Floats, Floats]:
        """Shift repeated scans in time, and compare each with the mean of them all.

        ``delays`` are the scans' estimated delays in ps, which are taken out relative to their
        mean. The results are the shifted scans, each one's gain against their mean, and each one's
        remaining delay in ps.
        """
        shifts = delays - delays.mean()
        times = np.clip(self.time + shifts[:, None], self.time[0], self.time[-1])
        pairs = list(zip(self.splines, times, strict=True))
        scans = np.array([spline(at) for spline, at in pairs])
        slope = np.mean([spline(at, 1) for spline, at in pairs], axis=0)
        # A smoothed slope, since noise in the slope would bias the steps towards zero.
        slope = np.convolve(slope, [0.25, 0.5, 0.25], "same")
        design = np.column_stack([scans.mean(axis=0), -slope, np.ones(self.time.size)])
        gains, lateness, _ = np.linalg.lstsq(design, scans.T)[0]
        return scans, gains, lateness

    def residual(self, unknowns: Floats) -> Floats:
        return self.compared(unknowns[0])[2][None]

    def slope(self, unknowns: Floats, residual: Floats | None = None) -> Floats:
        # Each ps that is added to a scan's delay makes it about one ps less late.
        return -np.eye(len(self.splines))[None]

    def select(self, where: Any) -> "_Alignment":
        return self

    def longest_step(self, unknowns: Floats) -> float:
        return np.inf

    def tolerance(self, unknowns: Floats) -> float:
        return NEGLIGIBLE_DELAY


def aligned(scans: Scans) -> Scans:
    """Return the mean of a trace's repeated scans, with the drift between them taken out.

    The scatter of their delays and gains is recorded in the result's ``drift``. Scans without
    repeats, or that are aligned already, are returned as they are. Delays and gains that explain no
    more than chance are left in, and recorded as zero.
    """
    if scans.deviations is None or not scans.deviations.any() or scans.drift is not None:
        return scans
    delays, gains, rows = delays_and_gains(scans.time, scans.fields + scans.deviations)
    if not (gains > 0).all():
        return scans  # these are not scans of one pulse, and their scatter says so
    rows = rows / gains[:, None]
    before = np.var(scans.deviations, axis=0).sum()
    after = np.var(rows, axis=0).sum()
    # By chance, a delay and a gain take out the variance of two points.
    if before - after < _SIGNIFICANT_RATIO * 2 * after / scans.time.size:
        return attrs.evolve(scans, drift=RepeatDrift(len(rows), 0.0, 0.0))
    mean = rows.mean(axis=0, keepdims=True)
    drift = RepeatDrift(len(rows), float(delays.std(ddof=1)), float(gains.std(ddof=1)))
    fields = mean - scans.deviations.mean(axis=0)
    return attrs.evolve(scans, fields=fields, deviations=rows - mean, drift=drift)


def unlike_repeats(scans: Scans, name: str) -> list[WarningText]:
    """Return a warning if repeated scans differ more than instrument drift explains.

    They are compared in amplitude and in pulse shape, and must already be aligned in time. ``name``
    is the trace's name in the warning, such as "sample". The list is empty if they agree.
    """
    if scans.deviations is None or scans.drift is None or len(scans.deviations) < 2:
        return []
    variance = scans.deviations.var(axis=0, ddof=1)
    power = scans.fields[0] ** 2
    on_pulse = power > _ON_PULSE**2 * power.max()
    excess = max(variance[on_pulse].mean() - _SIGNIFICANT_RATIO * float(np.median(variance)), 0)
    shape = np.sqrt(excess / power[on_pulse].mean())
    if max(scans.drift.gain_std, shape) < _MAX_DRIFT:
        return []
    text = (
        f"The {name}'s {scans.drift.scans} repeats differ by {scans.drift.gain_std:.0%} in "
        f"strength and {shape:.0%} in shape, which is more than an instrument drifts. They look "
        "like a series, and were averaged. If the sample changed between them, fit them with "
        "extract_series; otherwise leave out the bad scans."
    )
    details = {
        "trace": name,
        "repeats": scans.drift.scans,
        "gain_std": scans.drift.gain_std,
        "shape_std": shape,
    }
    return [WarningText(text, "repeats-differ", details)]


def noise_of_repeats(scans: Scans, frequency: Floats, spectrum: Complexes, least: Floats) -> Noise:
    """Return the noise spectrum of the mean of repeated scans, from their scatter.

    ``frequency`` runs evenly from zero to the Nyquist frequency in THz. ``spectrum`` is that of the
    mean, and its phase serves to split the noise into amplitude noise and phase noise. The noise's
    spectral density is smoothed over frequency, and ``least`` is a lower limit on it.
    """
    assert scans.deviations is not None
    count = len(scans.deviations)
    size = 2 * (frequency.size - 1)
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
