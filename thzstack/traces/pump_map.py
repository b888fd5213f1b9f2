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
from thzstack.significance import SIGNIFICANT, STD_OVER_MEDIAN
from thzstack.units import TIME_UNITS
from thzstack.warning import WarningText

# Names such as "pump delay", "t pump" or "tau", with an optional unit of time.
_DELAY_NAME = re.compile(
    r"(?:(?:\w+ )*delays?(?: time)?|(?:t ?)?pump(?: time)?|tau)(?: ([fpnum]s))?"
)
# The pulse lasts while it exceeds this fraction of its peak. To lose the rest costs under 1 %.
_PULSE_END_LEVEL = 0.005
# It must also exceed the noise by this factor, which noise alone does not reach in one scan.
_ABOVE_NOISE = 6.0
# The change may vary by this fraction within the pulse; its spectrum is then out by up to 5 %.
_STEADY = 0.015
# A delay with under this fraction of the largest change is before the pump or after the decay.
_FAINT = 0.1
# Fewer delays than this cannot tell scatter from the transient.
_MANY_DELAYS = 10
# With so few, at most this fraction of the largest change counts as laser noise.
_LASER_NOISE = 0.02
# Where cubic and linear interpolation differ by this fraction of the largest change, both may err.
_ROUGH = 0.03
# In ps. The detector blurs the onset by about this much, so finer delays would gain nothing.
_DETECTOR_BLUR = 0.3
# A trace has lost its signal if the traces on both sides are over this many times as strong. No
# transient falls and recovers within one delay.
_DROPOUT = 5.0
# At most this many maps of a large series are searched for a fast transient, to bound the work.
_MAX_MAPS = 8
# And at most this many delays of each, since every pair of them is compared.
_MAX_COMPARED_DELAYS = 600


class DelayAxis(NamedTuple):
    """Which of a series' axes is the pump delay, and its values in ps."""

    number: int
    name: str
    delays: Floats


def delay_axis(coordinates: Mapping[str, Floats]) -> DelayAxis | None:
    """Return the axis whose name marks it as the pump delay, or None if there is none.

    Such names are ``pump_delay`` and ``Delay (fs)``. A unit in the name is converted to ps.
    """
    for number, (name, values) in enumerate(coordinates.items()):
        words = " ".join(re.findall(r"[^\W_]+", name.casefold().replace("μ", "u")))
        if match := _DELAY_NAME.fullmatch(words):
            return DelayAxis(number, name, values * TIME_UNITS[match[1] or "ps"])
    return None


def mean_pulse(references: Any) -> Floats:
    """Return the mean reference pulse, with its baseline removed.

    ``references`` is one trace, or many with time on the last axis. Of very many, an evenly spread
    selection is averaged. Traces that hold a NaN are left out.
    """
    rows = (
        np.atleast_2d(references)
        if references.ndim == 1
        else _spread_traces(references, _MAX_COMPARED_DELAYS)
    )
    rows = rows[np.isfinite(rows).all(axis=1)]
    pulse = rows.sum(axis=0) / max(len(rows), 1)
    return np.asarray(pulse - np.median(pulse))


def _spread_traces(fields: Any, count: int) -> Floats:
    """Return at most ``count`` traces as rows, spread evenly over all the leading axes."""
    shape = fields.shape[:-1]
    return np.asarray(fields[np.unravel_index(spread_rows(int(np.prod(shape)), count), shape)])


def _signal_and_noise(rows: Floats) -> tuple[Flags, float]:
    """Return flags for the times at which traces hold a signal, and the noise of one point.

    ``rows`` is (traces, times). The noise is a standard deviation, in the field's unit.
    """
    level = np.sqrt(np.mean((rows - np.median(rows, axis=1, keepdims=True)) ** 2, axis=0))
    # The lower quartile of a single row's noise is 0.32 standard deviations, and of many rows' 1.
    noise = float(np.quantile(level, 0.25)) / (1 - 0.68 / np.sqrt(len(rows)))
    return level >= min(
        max(_PULSE_END_LEVEL * level.max(), _ABOVE_NOISE * noise), level.max()
    ), noise


def regridded(
    lag: Floats, pulse: Floats, changes: Floats, axis: DelayAxis
) -> tuple[Floats, Flags, list[WarningText]]:
    """Regrid a pump-probe map so that each trace has one fixed delay from pump to detection.

    ``changes`` holds the pump-induced ΔE, recorded at fixed delays from the pump to the THz pulse,
    with time on its last axis. ``lag`` is that time in ps from the peak of the reference ``pulse``.

    Returns the new map, flags for the delays that it covers, and any warning. A delay is covered if
    the recorded map holds it for as long as the pulse and the change last. At earlier and later
    times, the nearest recorded delay stands in. A trace that is dead or not finite is left out, and
    interpolated from its neighbours.
    """
    delays = axis.delays
    if not np.isfinite(delays).all() or np.unique(delays).size < max(delays.size, 2):
        raise InputError(
            f"gate_scanned needs two or more values of {axis.name}, all finite and all different. "
            "Give the missing ones as coordinates, and average repeated delays."
        )
    order = np.argsort(delays)
    maps = np.moveaxis(changes, axis.number, -2)
    new_maps = np.full(maps.shape, np.nan)
    rough, dead, not_finite = np.zeros((3, delays.size), bool)
    lasts = _signal_and_noise(pulse[None])[0]
    for index in np.ndindex(maps.shape[:-2]):
        finite = order[np.isfinite(maps[index][order]).all(axis=1)]
        if finite.size < 2:
            continue
        not_finite[np.setdiff1d(order, finite)] = True
        is_dead = _dead_traces(maps[index][finite].astype(float))
        dead[finite[is_dead]] = True
        known = delays[finite[~is_dead]]
        rows = maps[index][finite[~is_dead]].astype(float)
        strong, noise = _signal_and_noise(rows)
        lasts_here = lasts | (strong if rows.any() else False)
        wanted = delays[:, None] - lag
        held = np.clip(wanted, known[0], known[-1])
        covered = np.isclose(held, wanted, rtol=0, atol=1e-9)[:, lasts_here].all(axis=1)
        cubic, line, step = _interpolated(known, rows, held)
        new_maps[index][covered] = cubic[covered]
        error = np.linalg.norm(((cubic - line) * (step > _DETECTOR_BLUR))[:, strong], axis=1)
        allowed = _ROUGH * np.linalg.norm(rows[:, strong], axis=1).max()
        rough |= covered & (error > allowed + noise * np.sqrt(strong.sum()))
    kept = np.isfinite(new_maps[..., 0]).reshape(-1, delays.size).any(axis=0)
    if not kept.any():
        raise InputError(
            f"The pump delays span {np.ptp(delays):.3g} ps, less than the pulse and its change "
            f"last (at least {np.ptp(lag[lasts]):.3g} ps), so no delay from pump to gate is "
            "covered. Record more delays, or cut echoes and ringing off with a window."
        )
    text = (
        f"At pump delays of {_range_text(delays[rough])} the change varies faster than the "
        "delays are spaced, so the regridded traces there are uncertain. Record finer steps of the "
        "delay."
    )
    left_out = {"flat-trace": dead, "trace-not-finite": not_finite}
    warnings = [
        _left_out_warning(code, np.sort(delays[marked]))
        for code, marked in left_out.items()
        if marked.any()
    ]
    if rough.any():
        details = {"delays": np.sort(delays[rough])}
        warnings.append(WarningText(text, "delays-too-coarse", details))
    return np.moveaxis(new_maps[..., kept, :], -2, axis.number), kept, warnings


def _dead_traces(rows: Floats) -> Flags:
    """Flag the traces of a pump-probe map in which the signal has dropped out.

    ``rows`` is the pump-induced change, as (rising pump delays, times). A run of weak traces is
    flagged if it lies between two far stronger ones of the same sign. Constant traces are flagged
    if they lie between varying ones, or abruptly end the map. Weak or constant traces at the start
    are not flagged, since no change is expected before the pump.
    """
    strong, noise = _signal_and_noise(rows)
    signals = (rows - np.median(rows, axis=1, keepdims=True))[:, strong]
    size = np.sqrt(np.mean(signals**2, axis=1))
    is_flat = np.ptp(rows, axis=1) == 0
    is_dead = np.zeros(len(rows), bool)
    # Noise alone is as large in one trace as in the next, so it never falls this steeply.
    falls = (size[:-1] > _DROPOUT * size[1:]) & (size[:-1] > noise)
    for before in np.flatnonzero(falls).tolist():
        after = before + 1
        while after < len(rows) and size[before] > _DROPOUT * size[after]:
            after += 1
        if after == len(rows):
            is_dead[before + 1 :] |= is_flat[before + 1 :].all() and before > 0
        elif size[after] > _DROPOUT * size[before + 1 : after].max():
            is_dead[before + 1 : after] |= signals[before] @ signals[after] > 0
    # A flat trace between live ones is dead however much those differ.
    live = np.flatnonzero(~is_flat)
    if live.size:
        is_dead[live[0] : live[-1]] |= is_flat[live[0] : live[-1]]
    return is_dead


def _left_out_warning(code: str, delays: Floats) -> WarningText:
    """Return the warning that the traces at these pump delays, in ps, were left out.

    ``code`` says why: "flat-trace" if they are dead, or "trace-not-finite".
    """
    held = "next to none of their neighbours' change" if code == "flat-trace" else "NaN or infinity"
    return WarningText(
        f"At pump delays of {_range_text(delays)}, {delays.size} of the traces hold {held}. They "
        "were left out of the regridding, and the map there rests on the other delays. Record them "
        "again.",
        code,
        {"delays": delays, "traces": delays.size},
    )


def regridding_note(axis: DelayAxis, kept: Flags) -> str:
    """Return the note that a pump-probe map was regridded along its delay ``axis``.

    The note says that the delay now runs from the pump to the detection. ``kept`` marks the delays
    that remain. If any were dropped, the note gives their number and the remaining range.
    """
    note = f"The map was regridded: {axis.name} is now the delay from pump to gate."
    if not kept.all():
        note += (
            f" It covers {_range_text(axis.delays[kept])}, so {(~kept).sum()} of its {kept.size} "
            "delays were dropped."
        )
    return note


def _interpolated(known: Floats, rows: Floats, wanted: Floats) -> tuple[Floats, Floats, Floats]:
    """Interpolate a pump-probe map along the pump delay, by a cubic and linearly.

    ``rows`` is the map as (delays, times), recorded at the delays ``known``. ``wanted`` has the
    delay at which to evaluate each point, with one column for each time. Returns the monotone cubic
    interpolation, the linear one, and the spacing of the known delays around each point.
    """
    # A monotone cubic does not ring at the onset, nor across the wide gaps between late delays.
    from scipy.interpolate import PchipInterpolator

    left = np.clip(known.searchsorted(wanted, side="right") - 1, 0, known.size - 2)
    column = np.arange(rows.shape[1])
    beyond = wanted - known[left]
    step = np.diff(known)[left]
    with np.errstate(over="ignore"):  # of slopes that all but vanish
        cubic = np.polyval(PchipInterpolator(known, rows).c[:, left, column], beyond)
    line = rows[left, column] + beyond / step * np.diff(rows, axis=0)[left, column]
    return cubic, line, step


def fast_transient(lag: Floats, changes: Any, axis: DelayAxis) -> list[WarningText]:
    """Return a warning if the pump-induced change varies with pump delay within one pulse length.

    That distorts the spectrum of a trace taken at a fixed delay from the pump to the THz pulse.
    ``changes`` has time on its last axis, and ``lag`` is that time from the pulse's peak, in ps.
    The list is empty if the change is slow.
    """
    order = np.argsort(axis.delays)[: np.isfinite(axis.delays).sum()]
    if order.size < 2:
        return []
    order = order[spread_rows(order.size, _MAX_COMPARED_DELAYS)]
    others = (*changes.shape[: axis.number], 1, *changes.shape[axis.number + 1 : -1])
    fast: list[float] = []
    for number in spread_rows(int(np.prod(others)), _MAX_MAPS):
        index = [np.full(order.size, at) for at in np.unravel_index(number, others)]
        index[axis.number] = order
        rows = np.asarray(changes[tuple(index)], float)
        finite = np.isfinite(rows).all(axis=1)
        if finite.sum() > 1 and np.ptp(rows[finite], axis=1).any():
            delays = axis.delays[order][finite]
            fast.extend(delays[_varies_within_pulse(lag, delays, rows[finite])])
    text = (
        f"At pump delays of {_range_text(np.array(fast))} the change varies while the pulse "
        "passes, which distorts its spectrum if the gate was scanned at a fixed delay from pump to "
        "pulse. If it was, set gate_scanned to true (--gate-scanned); if the pump moved with the "
        "gate, set it to false."
    )
    return [WarningText(text, "fast-transient", {"delays": np.unique(fast)})] if fast else []


def _varies_within_pulse(lag: Floats, delays: Floats, rows: Floats) -> Flags:
    """Flag the pump delays after which the pump-induced signal changes too fast.

    Too fast means that it changes appreciably, and by more than its scatter, over a pump delay as
    short as the THz pulse. ``rows`` is the pump-induced change of the field, as (``delays``,
    times), and ``lag`` is each time from the pulse's peak in ps. Delays with only a faint signal
    are not flagged.
    """
    strong, noise = _signal_and_noise(rows)
    rows = (rows - np.median(rows, axis=1, keepdims=True))[:, strong]
    # Two principal components hold the size and the shape, and little of the noise.
    shapes = np.linalg.svd(rows, full_matrices=False)[2][:2]
    parts = rows @ shapes.T
    width = float(shapes[0] ** 2 @ np.abs(lag[strong]))
    size = np.linalg.norm(parts, axis=1)
    # Filtered noise adds up over the pulse, to a few times that of one point.
    scatter = SIGNIFICANT * noise + _LASER_NOISE * size.max()
    if len(rows) > 2:
        # A second difference has six times the variance of the noise.
        bends = np.abs(np.diff(parts, 2, axis=0)) / np.sqrt(6)
        seen = STD_OVER_MEDIAN * np.median(bends, axis=0)
        scatter = np.minimum(scatter, seen) if len(rows) < _MANY_DELAYS else seen
    scatter = np.maximum(scatter, noise)
    gap = np.maximum(np.abs(parts - parts[:, None]) - np.sqrt(2) * _ABOVE_NOISE * scatter, 0)
    apart = delays - delays[:, None]
    allowed = _STEADY * np.maximum(size, size[:, None]) * np.maximum(apart, width)
    fast = (np.linalg.norm(gap, axis=-1) * width > allowed) & (apart > 0)
    return np.asarray(fast.any(axis=1) & (size > _FAINT * size.max()))


def _range_text(delays: Floats) -> str:
    """Return the range of the delays as text, such as "1 to 2.5 ps"."""
    ends = dict.fromkeys(
        f"{delay:.4g}" for delay in np.sort(delays)[[0, -1] if delays.size else []]
    )
    return f"{' to '.join(ends)} ps"
