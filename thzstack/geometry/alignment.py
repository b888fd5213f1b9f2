"""The drift between two scans, from the echo of a window's front face, which both hold.

The delay τ and the gain g minimise Σ [E_sample(t) − g E_reference(t − τ)]² over that echo.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.geometry.base import Correction
from thzstack.optics.stack_optics import Optics
from thzstack.optics.terms import travel_time
from thzstack.warning import WarningText

# In ps: the front face's echo must be over before the sample's begins.
_LEAST_SEPARATION = 3.0
# The share of the echo that a delay and a gain may leave unexplained.
_MOST_MISFIT = 0.1
# Fewer points of the echo cannot fix a delay and a gain.
_LEAST_POINTS = 8
# The stretch that is compared stops short of halfway to the sample's echo.
_SEPARATION_OVER_HALF_WIDTH = 2.5
# In ps either side of the echo's peak; a longer stretch adds mostly noise.
_MOST_HALF_WIDTH = 4.0
# In ps: keeps the shifted stretch clear of the start of the reference's scan.
_START_MARGIN = 0.2
# How many ps either side of the peaks' lag are tried before the fit.
_DELAY_SEARCH = 0.5
# The first echo begins where the field passes this share of the trace's peak.
_ARRIVAL_LEVEL = 0.15
# That echo's own peak is sought within this many ps of its beginning.
_RISE_TIME = 1.0
_STEPS = 3  # Gauss-Newton steps, each of which doubles the digits
_ECHOES_DIFFER = Correction(
    warning=WarningText(
        "The front face's echo differs in shape between the two scans, so no drift was taken "
        "out. Check that both scans hold that echo, or leave out align.",
        "front-echo-differs",
    )
)


def front_echo_drifts(
    sample: Optics, angle: float, reference: tuple[Floats, Floats], traces: tuple[Floats, Floats]
) -> list[Correction]:
    """The delay and gain that match the reference's first echo to that of each row of ``traces``.

    Both are given as their times and their fields.
    """
    from scipy.interpolate import make_interp_spline

    separation = _window_round_trip(sample, angle)
    if separation < _LEAST_SEPARATION:
        raise InputError(
            f"align needs a window whose two echoes lie {_LEAST_SEPARATION:g} ps or more apart, "
            f"but the known layers before the unknown give {separation:.2g} ps. Leave out align."
        )
    (time, field), (other_time, fields) = reference, traces
    first, arrivals = _first_arrivals(time, field[None])[0], _first_arrivals(other_time, fields)
    half = min(separation / _SEPARATION_OVER_HALF_WIDTH, _MOST_HALF_WIDTH)
    step = float(np.median(np.diff(other_time)))
    reach = int(half / step)
    points = other_time.searchsorted(arrivals)[:, None] + np.arange(-reach, reach + 1)
    inside = (points >= 0) & (points < other_time.size)
    points = np.clip(points, 0, other_time.size - 1)
    times, delay = other_time[points], (arrivals - first)[:, None]
    inside &= times - delay > time[0] + _START_MARGIN
    size = np.abs(field[np.abs(time - first) < half]).max() + 1e-300
    echo = np.take_along_axis(fields, points, axis=1) * inside / size
    spline = make_interp_spline(time, field / size, k=5)

    def shifted(delay: Floats, derivative: int = 0) -> Floats:
        at = np.clip(times - delay, time[0], time[-1])
        return np.asarray(spline(at, derivative) * inside)

    def dot(one: Floats, other: Floats) -> Floats:
        return np.asarray((one * other).sum(axis=1, keepdims=True))

    # The two peaks may be different lobes of the echo, so lags of whole points are tried first.
    most = max(min(round(_DELAY_SEARCH / step), reach - 1), 0)
    core = shifted(delay)[:, most : echo.shape[1] - most]
    overlaps = np.einsum("rlp,rp->rl", sliding_window_view(echo, core.shape[1], axis=1), core)
    delay = delay + step * (overlaps.argmax(axis=1)[:, None] - most)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            model, slope = shifted(delay), -shifted(delay, 1)
            power = dot(model, model)
            gain = dot(echo, model) / power
            slope = gain * (slope - model * dot(slope, model) / power)
            residual = echo - gain * model
            change = dot(residual, slope) / dot(slope, slope)
            delay = delay + np.nan_to_num(np.clip(change, -step, step))
        count = inside.sum(axis=1, keepdims=True)
        squares = dot(residual, residual)
        delay_std = np.sqrt(squares / count / dot(slope, slope))
        alike = (np.sqrt(squares / power) < _MOST_MISFIT * gain) & (count >= _LEAST_POINTS)
    found = np.hstack([delay, delay_std, gain]).tolist()
    return [
        _described(*x) if ok else _ECHOES_DIFFER for x, ok in zip(found, alike[:, 0], strict=True)
    ]


def _described(delay: float, delay_std: float, gain: float) -> Correction:
    note = f"The front face's echo shows a drift of {1e3 * delay:+.1f} fs and {gain - 1:+.2%}."
    return Correction(delay=delay, delay_std=delay_std, gain=gain, note=note)


def _window_round_trip(sample: Optics, angle: float) -> float:
    transverse, total = float(sample.transverse(angle).mean()), 0.0
    for medium in sample.media[1:]:
        if medium.index is None or medium.thickness is None:
            break
        total += float(travel_time(2 * medium.thickness, medium.index.real.mean(), transverse))
    return total


def _first_arrivals(time: Floats, fields: Floats) -> Floats:
    """The time of each row's first echo's peak, even if a later echo is stronger."""
    size = np.abs(fields)
    begins = time[np.argmax(size > _ARRIVAL_LEVEL * size.max(axis=1, keepdims=True), axis=1)]
    return np.asarray(time[np.argmax(size * (time < begins[:, None] + _RISE_TIME), axis=1)])
