"""Maps of the pump-induced change ΔE(p, t), against the pump delay p and the gate's time t.

If p is held against the THz pulse while the gate scans, each point of a trace sees another moment
of the transient. ΔE is a convolution of the pulse only at a fixed delay from pump to gate,

    u = p + t − t_peak,

so the map is regridded as ΔE'(u, t) = ΔE(u − t + t_peak, t): the method of Kindt and Schmuttenmaer.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from thzstack.arrays import Flags, Floats, spread_rows
from thzstack.errors import InputError
from thzstack.units import TIME_UNITS
from thzstack.warning import WarningText

_DELAY_NAME = re.compile(
    r"(?:(?:\w+ )*delays?(?: time)?|(?:t ?)?pump(?: time)?|tau)(?: ([fpnum]s))?"
)
# The pulse lasts while it exceeds this share of its peak. To lose the rest costs under 1 %.
_TAIL = 0.005
# It must also exceed the noise by this factor, which noise alone does not reach in one scan.
_CLEAR = 6.0
# The change may vary by this share within the pulse; its spectrum is then out by up to 5 %.
_STEADY = 0.015
# A delay with under this share of the largest change is before the pump or after the decay.
_FAINT = 0.1
# Fewer delays cannot tell scatter from the transient, so at most this share counts as noise.
_MANY_DELAYS, _LASER_NOISE = 10, 0.02
# Where cubic and linear interpolation differ by this share of the largest change, neither is sure.
_ROUGH = 0.03
# In ps. The detector blurs the onset by about this much, so finer delays would gain nothing.
_DETECTOR_BLUR = 0.3
# These bound the work of looking for a fast transient in a large series.
_MOST_MAPS, _MOST_DELAYS = 8, 600


class DelayAxis(NamedTuple):
    """Which of a series' axes is the pump delay, and its values in ps."""

    number: int
    name: str
    delays: Floats


def delay_axis(coordinates: Mapping[str, Floats]) -> DelayAxis | None:
    """By its name, such as ``pump_delay`` or ``Delay (fs)``."""
    for number, (name, values) in enumerate(coordinates.items()):
        words = " ".join(re.findall(r"[^\W_]+", name.casefold().replace("μ", "u")))
        if match := _DELAY_NAME.fullmatch(words):
            return DelayAxis(number, name, values * TIME_UNITS[match[1] or "ps"])
    return None


def mean_pulse(references: Any) -> Floats:
    """The mean of some of the references, without its baseline."""
    rows = np.atleast_2d(references) if references.ndim == 1 else _some(references, _MOST_DELAYS)
    rows = rows[np.isfinite(rows).all(axis=1)]
    pulse = rows.sum(axis=0) / max(len(rows), 1)
    return np.asarray(pulse - np.median(pulse))


def _some(fields: Any, count: int) -> Floats:
    shape = fields.shape[:-1]
    return np.asarray(fields[np.unravel_index(spread_rows(int(np.prod(shape)), count), shape)])


def _strong(rows: Floats) -> tuple[Flags, float]:
    """The times at which the rows hold a signal, and the noise of one point."""
    level = np.sqrt(np.mean((rows - np.median(rows, axis=1, keepdims=True)) ** 2, axis=0))
    # The lower quartile of a single row's noise is 0.32 standard deviations, and of many rows' 1.
    noise = float(np.quantile(level, 0.25)) / (1 - 0.68 / np.sqrt(len(rows)))
    return level >= min(max(_TAIL * level.max(), _CLEAR * noise), level.max()), noise


def regridded(
    lag: Floats, pulse: Floats, changes: Floats, axis: DelayAxis
) -> tuple[Floats, Flags, list[WarningText]]:
    """The changes at fixed delays from pump to gate, the delays that are covered, and warnings.

    ``lag`` is t − t_peak. A delay is covered if the map holds it for as long as the pulse and the
    change last. Before and after that, the nearest recorded delay stands in.
    """
    delays = axis.delays
    if not np.isfinite(delays).all() or np.unique(delays).size < max(delays.size, 2):
        raise InputError(
            f"gate_scanned needs two or more values of {axis.name}, all finite and all different. "
            "Give the missing ones as coordinates, and average repeated delays."
        )
    order = np.argsort(delays)
    maps = np.moveaxis(changes, axis.number, -2)
    found, rough = np.full(maps.shape, np.nan), np.zeros(delays.size, bool)
    lasts = _strong(pulse[None])[0]
    for place in np.ndindex(maps.shape[:-2]):
        sound = order[np.isfinite(maps[place][order]).all(axis=1)]
        if sound.size < 2:
            continue
        known, rows = delays[sound], maps[place][sound].astype(float)
        strong, noise = _strong(rows)
        lasts_here = lasts | (strong if rows.any() else False)
        wanted = delays[:, None] - lag
        held = np.clip(wanted, known[0], known[-1])
        covered = np.isclose(held, wanted, rtol=0, atol=1e-9)[:, lasts_here].all(axis=1)
        cubic, line, step = _interpolated(known, rows, held)
        found[place][covered] = cubic[covered]
        error = np.linalg.norm(((cubic - line) * (step > _DETECTOR_BLUR))[:, strong], axis=1)
        allowed = _ROUGH * np.linalg.norm(rows[:, strong], axis=1).max()
        rough |= covered & (error > allowed + noise * np.sqrt(strong.sum()))
    kept = np.isfinite(found[..., 0]).reshape(-1, delays.size).any(axis=0)
    if not kept.any():
        raise InputError(
            f"The pump delays span {np.ptp(delays):.3g} ps, less than the pulse and its change "
            f"last (at least {np.ptp(lag[lasts]):.3g} ps), so no delay from pump to gate is "
            "covered. Record more delays, or cut echoes and ringing off with a window."
        )
    text = (
        f"At pump delays of {_in_ps(delays[rough])} the change varies faster than the delays are "
        "spaced, so the regridded traces there are uncertain. Record finer steps of the delay."
    )
    warnings = [WarningText(text, "delays-too-coarse")] if rough.any() else []
    return np.moveaxis(found[..., kept, :], -2, axis.number), kept, warnings


def regridding_note(axis: DelayAxis, kept: Flags) -> str:
    note = f"The map was regridded: {axis.name} is now the delay from pump to gate."
    return note + (not kept.all()) * (
        f" It covers {_in_ps(axis.delays[kept])}, so {(~kept).sum()} of its {kept.size} delays "
        "were dropped."
    )


def _interpolated(known: Floats, rows: Floats, wanted: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column at its own delays, cubically and linearly; and the step of the delays there."""
    # A monotone cubic does not ring at the onset, nor across the wide gaps between late delays.
    from scipy.interpolate import PchipInterpolator

    left = np.clip(known.searchsorted(wanted, side="right") - 1, 0, known.size - 2)
    column, beyond, step = np.arange(rows.shape[1]), wanted - known[left], np.diff(known)[left]
    with np.errstate(over="ignore"):  # of slopes that all but vanish
        cubic = np.polyval(PchipInterpolator(known, rows).c[:, left, column], beyond)
    line = rows[left, column] + beyond / step * np.diff(rows, axis=0)[left, column]
    return cubic, line, step


def fast_transient(lag: Floats, changes: Any, axis: DelayAxis) -> list[WarningText]:
    """A warning if the change varies with the pump delay within the length of the pulse."""
    order = np.argsort(axis.delays)[: np.isfinite(axis.delays).sum()]
    if order.size < 2:
        return []
    order = order[spread_rows(order.size, _MOST_DELAYS)]
    others = (*changes.shape[: axis.number], 1, *changes.shape[axis.number + 1 : -1])
    fast: list[float] = []
    for number in spread_rows(int(np.prod(others)), _MOST_MAPS):
        place = [np.full(order.size, at) for at in np.unravel_index(number, others)]
        place[axis.number] = order
        rows = np.asarray(changes[tuple(place)], float)
        sound = np.isfinite(rows).all(axis=1)
        if sound.sum() > 1 and np.ptp(rows[sound], axis=1).any():
            delays = axis.delays[order][sound]
            fast.extend(delays[_varies(lag, delays, rows[sound])])
    text = (
        f"At pump delays of {_in_ps(np.array(fast))} the change varies while the pulse passes, "
        "which distorts its spectrum if the gate was scanned at a fixed delay from pump to pulse. "
        "If it was, set gate_scanned to true (--gate-scanned); if the pump moved with the gate, "
        "set it to false."
    )
    return [WarningText(text, "fast-transient")] if fast else []


def _varies(lag: Floats, delays: Floats, rows: Floats) -> Flags:
    """The delays after which the change varies within the pulse's length, beyond its scatter."""
    strong, noise = _strong(rows)
    rows = (rows - np.median(rows, axis=1, keepdims=True))[:, strong]
    # Two principal components hold the size and the shape, and little of the noise.
    shapes = np.linalg.svd(rows, full_matrices=False)[2][:2]
    parts, width = rows @ shapes.T, float(shapes[0] ** 2 @ np.abs(lag[strong]))
    size = np.linalg.norm(parts, axis=1)
    # Filtered noise adds up over the pulse, to a few times that of one point.
    scatter = 3 * noise + _LASER_NOISE * size.max()
    if len(rows) > 2:  # 1.65 is the median of a second difference of unit noise
        seen = np.median(np.abs(np.diff(parts, 2, axis=0)), axis=0) / 1.65
        scatter = np.minimum(scatter, seen) if len(rows) < _MANY_DELAYS else seen
    scatter = np.maximum(scatter, noise)
    gap = np.maximum(np.abs(parts - parts[:, None]) - np.sqrt(2) * _CLEAR * scatter, 0)
    apart = delays - delays[:, None]
    allowed = _STEADY * np.maximum(size, size[:, None]) * np.maximum(apart, width)
    fast = (np.linalg.norm(gap, axis=-1) * width > allowed) & (apart > 0)
    return np.asarray(fast.any(axis=1) & (size > _FAINT * size.max()))


def _in_ps(delays: Floats) -> str:
    ends = dict.fromkeys(f"{x:.4g}" for x in np.sort(delays)[[0, -1] if delays.size else []])
    return f"{' to '.join(ends)} ps"
