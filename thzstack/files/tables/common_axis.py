"""Traces from separate scans on one time axis, each at its own absolute time."""

from collections.abc import Sequence

import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.limits import MAX_POINTS
from thzstack.traces.series import END_SLACK
from thzstack.traces.trace import Trace, resampled
from thzstack.warning import WarningText

#: What is kept before and after every pulse, in ps, even if another scan does not reach so far.
_PULSE_MARGIN = 3.0
#: Scans whose ends lie within this many steps differ only by the stage's jitter.
_JITTER_STEPS = 10
#: Cropping more than this fraction of the common span off the longest scan is worth a warning.
_NOTABLE_CROP = 0.1
#: The baseline comes from the first twentieth of a scan, which lies before the pulse.
_BASELINE_DIVISOR = 20
#: It takes this many points at least, so that one outlier does not set it.
_MIN_BASELINE_POINTS = 4


def on_one_axis(traces: Sequence[Trace]) -> tuple[Floats, Floats, list[WarningText]]:
    """Return a common time axis, the fields (traces, points) on it, and warnings of changes.

    The axis, in ps, spans the times that all scans have, widened where it would cut a pulse. A
    warning tells if a scan was cropped or extended.
    """
    if all(np.array_equal(trace.time, traces[0].time) for trace in traces):
        return traces[0].time, np.array([trace.field for trace in traces]), []
    starts, stops = (np.array([trace.time[end] for trace in traces]) for end in (0, -1))
    peaks = np.array(
        [trace.time[np.argmax(np.abs(trace.field - np.median(trace.field)))] for trace in traces]
    )
    start = min(starts.max(), np.maximum(peaks - _PULSE_MARGIN, starts).min())
    stop = max(stops.min(), np.minimum(peaks + _PULSE_MARGIN, stops).max())
    # Scans that differ only by the stage's jitter need no filling in.
    slack = _JITTER_STEPS * max(trace.step for trace in traces)
    start = starts.max() if starts.max() - start < slack else start
    stop = stops.min() if stop - stops.min() < slack else stops.max()
    time = _common_grid(min(traces, key=lambda trace: float(f"{trace.step:.3g}")), start, stop)
    fields = np.array([_field_on_grid(trace, time) for trace in traces])
    warnings = []
    if start < starts.max() or stop > stops.min():
        text = (
            "The scans cover different times, so some were extended with their baseline to "
            f"span {start:g} to {stop:g} ps, and an echo after a scan's own end counts as "
            "absent. Fit such traces one at a time if that matters."
        )
        warnings.append(WarningText(text, "scans-extended", {"start": start, "stop": stop}))
    if stops.max() - stop > max(slack, _NOTABLE_CROP * (stop - start)):
        shortest = traces[int(stops.argmin())].source
        text = (
            f"The series stops at {stop:g} ps, since {shortest} ends "
            f"at {stops.min():g} ps while others run to {stops.max():g} ps. Leave out the "
            "short scan to keep the rest, or set window."
        )
        details = {
            "source": shortest,
            "stop": stop,
            "earliest_end": stops.min(),
            "latest_end": stops.max(),
        }
        warnings.append(WarningText(text, "series-cropped", details))
    return time, fields, warnings


def _common_grid(finest: Trace, start: float, stop: float) -> Floats:
    """Return the times of the ``finest`` scan, cut or continued to span start to stop, in ps."""
    step, recorded = finest.step, finest.time
    if (stop - start) / step > MAX_POINTS:
        raise InputError(
            f"The scans lie too far apart, from {start:g} to {stop:g} ps, to share a time axis. "
            "Check that the files belong together and have the same time_unit."
        )
    before = recorded[0] - step * np.arange(max(0, round((recorded[0] - start) / step)), 0, -1)
    after = recorded[-1] + step * np.arange(1, round((stop - recorded[-1]) / step) + 1)
    time = np.concatenate([before, recorded, after])
    return time[(time >= start - step * END_SLACK) & (time <= stop + step * END_SLACK)]


def _field_on_grid(trace: Trace, time: Floats) -> Floats:
    """Return a trace's field, interpolated to the given times in ps.

    At times outside the trace, the field is the median of the trace's first points.
    """
    slack = trace.step * END_SLACK
    inside = (time >= trace.time[0] - slack) & (time <= trace.time[-1] + slack)
    baseline = trace.field[: max(_MIN_BASELINE_POINTS, trace.field.size // _BASELINE_DIVISOR)]
    field = np.full(time.shape, np.median(baseline))
    field[inside] = resampled(trace.time, trace.field, time[inside])
    return field
