"""The panels of a spectrum: its amplitude and its phase, or its power."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Floats, wrapped
from thzstack.plots.figures import BLUE, FREQUENCY, GREY, VERMILION, broken_at_gaps, panels
from thzstack.traces.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A phase that turns more often in the band is drawn less its delay, which would hide all else.
_MAX_TURNS = 1.0


def plot_spectrum(sweep: Sweep, axes: "Sequence[Axes] | None") -> "Figure":
    """Return a figure of a spectrum's amplitude and phase, or of its power in one panel."""
    if not sweep.has_phase:
        figure, grid = panels(axes, 1, 1)
        draw_size(grid[0], sweep)
        return figure
    figure, (left, right) = panels(axes, 1, 2)
    draw_size(left, sweep)
    draw_phase(right, sweep)
    return figure


def draw_size(axes: "Axes", sweep: Sweep, band: tuple[float, float] | None = None) -> None:
    """Draw a spectrum's amplitude or power and its noise, with a narrower ``band`` (THz) shaded.

    Stray points are marked at the panel's upper edge, so that they do not set its scale.
    """
    sound = sweep.take(~sweep.is_stray)
    frequency, size, noise = broken_at_gaps(sound.frequency, _size(sound), sound.noise)
    axes.plot(frequency, size, color=BLUE, linewidth=0.9, label="Measured")
    axes.plot(frequency, noise, color=GREY, linewidth=0.8, linestyle=":", label="Noise")
    if sweep.is_stray.any():
        stray, edge = sweep.frequency[sweep.is_stray], axes.get_xaxis_transform()
        axes.plot(stray, 0.98 + 0 * stray, "v", ms=3, c=VERMILION, transform=edge, label="Spike")
    if band and not sweep.within(band).all():
        axes.axvspan(*band, color=BLUE, alpha=0.07, linewidth=0, label="Band")
    axes.set(xlabel=FREQUENCY, ylabel=_size_label(sweep))
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.2 * (high - low))  # room for the legend
    axes.legend(frameon=False, fontsize="small", loc="upper right", ncols=4, columnspacing=1)


def draw_phase(axes: "Axes", sweep: Sweep) -> None:
    """Draw a spectrum's phase, less its group delay if that turns it round and round."""
    sound = sweep.take(~sweep.is_stray)
    axes.plot(sound.frequency, _phase(sound, sweep), ".", color=BLUE, markersize=2)
    _label_phase(axes, sweep)


def draw_modelled_spectrum(sweep: Sweep, model: Sweep, top: "Axes", bottom: "Axes") -> None:
    """Draw a model over a spectrum: the amplitude above the phase, or power above its residual."""
    data = sweep.take(sweep.nearest(model.frequency))
    frequency, measured, modelled = broken_at_gaps(data.frequency, _size(data), _size(model))
    top.plot(frequency, measured, color=GREY, linewidth=2.2, label="Measured")
    top.plot(frequency, modelled, color=BLUE, linewidth=0.9, label="Modelled")
    top.set_ylabel(_size_label(sweep))
    if sweep.has_phase:
        bottom.plot(data.frequency, _phase(data, sweep), ".", color=GREY, markersize=4)
        bottom.plot(data.frequency, _phase(model, sweep), ".", color=BLUE, markersize=1)
        _label_phase(bottom, sweep)
    else:
        bottom.plot(frequency, measured - modelled, color=VERMILION, linewidth=0.7)
        bottom.set(xlabel=FREQUENCY, ylabel="Residual")


def _size(sweep: Sweep) -> Floats:
    return np.abs(sweep.values) if sweep.has_phase else sweep.values.real


def _size_label(sweep: Sweep) -> str:
    return "Amplitude ratio" if sweep.has_phase else "Power ratio"


def _hidden_delay(sweep: Sweep) -> float:
    """Return the delay in ps that is taken out of a sweep's phase before it is drawn, or zero."""
    delay, phasors = float(sweep.delay[0]), np.exp(1j * np.angle(sweep.values)) * sweep.clear
    # The echoes of a reflection give it a mean slope too, which it does not follow.
    is_flatter = abs(phasors @ np.exp(-2j * np.pi * sweep.frequency * delay)) > abs(phasors.sum())
    return delay if is_flatter and abs(delay) * np.ptp(sweep.frequency) > _MAX_TURNS else 0.0


def _phase(part: Sweep, whole: Sweep) -> Floats:
    """Return the phase of some points less the ``whole`` sweep's delay, within π of its mean."""

    def less_delay(sweep: Sweep) -> Floats:
        return np.angle(sweep.values) - 2 * np.pi * sweep.frequency * _hidden_delay(whole)

    mean = np.angle(np.exp(1j * less_delay(whole))[whole.clear].sum())
    return np.asarray(mean + wrapped(less_delay(part) - mean))


def _label_phase(axes: "Axes", sweep: Sweep) -> None:
    axes.set(xlabel=FREQUENCY, ylabel="Phase (rad)")
    if delay := _hidden_delay(sweep):
        axes.set_title(f"Less a delay of {delay:.4g} ps", loc="right", fontsize="small")
