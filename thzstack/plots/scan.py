"""The figure of a measurement: both traces, and their spectra over the noise."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Floats
from thzstack.plots.figures import BLUE, FREQUENCY, TIME, VERMILION, panels
from thzstack.traces.band import band_above_noise
from thzstack.traces.pair import TracePair
from thzstack.traces.trace import Trace, resampled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_REFERENCE_COLOUR = "0.25"
# Traces that differ by under this fraction of the pulse are hard to tell apart in a figure.
_SMALL_CHANGE = 0.25


def plot_scan(
    reference: Trace, sample: Trace, pair: TracePair, axes: "Sequence[Axes] | None"
) -> "Figure":
    """Return a figure of both traces on the left, and their spectra on the right.

    ``pair`` is the prepared form of the two traces, which supplies the spectra and the noise that
    is drawn with them. ``axes`` are the two panels to draw in, or None for a new figure.
    """
    figure, (left, right) = panels(axes, 1, 2)
    draw_traces(left, reference, sample, pair)
    draw_spectra(right, pair)
    return figure


def change_of(reference: Trace, sample: Trace, pair: TracePair) -> tuple[Floats, Floats] | None:
    """Return (time, sample minus reference) if that is worth drawing, or else None.

    It is worth drawing if it is small against the pulse, or if ``pair``, the prepared form of the
    two traces, says that the scan was recorded as a difference. Only the times that both traces
    cover are used, and the result is None if the sample's peak lies outside them.
    """
    shared = (sample.time >= reference.time[0]) & (sample.time <= reference.time[-1])
    if not shared[np.abs(sample.field).argmax()]:
        return None
    time = sample.time[shared]
    change = sample.field[shared] - resampled(reference.time, reference.field, time)
    small = np.ptp(change) < _SMALL_CHANGE * np.ptp(reference.field)
    return (time, change) if small or pair.differential[0] else None


def draw_enlarged(axes: "Axes", curve: tuple[Floats, Floats], peak: float, name: str) -> "Line2D":
    """Draw a small (time, field) curve in units of ``peak``, enlarged by a power of ten.

    The power is the largest that keeps the curve below 1, and is shown after ``name`` in the
    legend. The line is returned.
    """
    time, field = curve
    zoom = 10 ** int(np.clip(np.log10(peak / (np.abs(field).max() or peak)), 0, 9))
    label = f"{name} × {zoom}" if zoom > 1 else name
    return axes.plot(time, zoom * field / peak, color=VERMILION, linewidth=0.8, label=label)[0]


def draw_traces(axes: "Axes", reference: Trace, sample: Trace, pair: TracePair) -> None:
    """Draw the reference and sample traces, divided by the reference's peak field.

    If their difference is small, it is drawn too, enlarged. If ``pair``, the prepared form of the
    two traces, says that the scan was recorded as a difference, the difference is drawn instead of
    the sample.
    """
    peak = np.abs(reference.field).max()
    axes.plot(
        reference.time, reference.field / peak, color=_REFERENCE_COLOUR, lw=0.9, label="Reference"
    )
    change = change_of(reference, sample, pair)
    if not pair.differential[0] or change is None:
        axes.plot(sample.time, sample.field / peak, color=BLUE, lw=0.9, label="Sample")
    if change is not None:
        draw_enlarged(axes, change, peak, "Change")
    finish_traces(axes)


def finish_traces(axes: "Axes") -> None:
    """Give a panel of traces its labels, ticks and legend."""
    axes.set(xlabel=TIME, ylabel="Field (relative)")
    axes.locator_params(axis="x", nbins=4)
    axes.legend(frameon=False, fontsize="small")


def draw_spectra(axes: "Axes", pair: TracePair, band: tuple[float, float] | None = None) -> None:
    """Draw both amplitude spectra and their noise on a log scale, with ``band`` (THz) shaded.

    They run to a little past that band, or past where both spectra are above the noise.
    """
    from matplotlib.colors import to_rgba

    high = band[1] if band else 1.5 * (band_above_noise(pair) or (0, pair.nyquist))[1]
    count = int(pair.frequency.searchsorted(max(1.3 * high, high + 4 * pair.resolution))) + 1
    frequency = pair.frequency[:count]
    peak = pair.reference.power.max()
    floors = []
    sides = zip(
        (pair.reference, pair.sample), pair.variances(count), (_REFERENCE_COLOUR, BLUE), strict=True
    )
    for side, variance, colour in sides:
        level, noise = (np.sqrt(power[0, :count] / peak) for power in (side.power, variance))
        axes.semilogy(frequency[1:], level[1:], color=colour, linewidth=0.9)
        label = "Noise" if side is pair.reference else None
        axes.semilogy(frequency, noise, color=colour, linewidth=0.8, linestyle=":", label=label)
        floors.append(max(noise.min(), level[1:].min() / 30))
    if pair.differential[0]:
        delayed = pair.sample.spectrum[0, :count] * np.exp(2j * np.pi * frequency * pair.start_lag)
        level = np.abs(delayed - pair.reference.spectrum[0, :count]) / np.sqrt(peak)
        axes.semilogy(frequency[1:], level[1:], color=VERMILION, linewidth=0.9)
        floors.append(max(level.max() / 30, np.finfo(float).eps))
    if band:
        edge, face = to_rgba(BLUE, 0.35), to_rgba(BLUE, 0.07)
        axes.axvspan(*band, facecolor=face, edgecolor=edge, linewidth=0.5, label="Band")
    axes.set(xlabel=FREQUENCY, ylabel="Amplitude (relative)", xlim=(0, frequency[-1]))
    bottom = min(floors) / 5
    axes.set_ylim(bottom, bottom**-0.18)  # room for the legend
    axes.legend(frameon=False, fontsize="small", loc="upper right", ncols=2)
