"""One recorded pulse."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import BY_VALUE, Complexes, Floats, frozen_floats
from thzstack.errors import InputError
from thzstack.limits import MAX_POINTS
from thzstack.traces.fourier import grid_frequencies, grid_spectrum
from thzstack.traces.window import TimeWindow, as_window
from thzstack.warning import WarningText, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A shorter trace cannot show a baseline, a pulse and a spectrum.
MIN_POINTS = 16


def check_time_axis(time: Floats, label: str) -> None:
    """Refuse times that are not a finite, rising 1-D array of sensible length.

    ``label`` names the trace in the error's message.
    """
    if time.ndim != 1 or not MIN_POINTS <= time.size <= MAX_POINTS:
        raise InputError(
            f"{label}: time has shape {time.shape}, but a trace is one row of {MIN_POINTS} to "
            f"{MAX_POINTS:,} points. Check the columns, or crop or thin a longer scan."
        )
    _check_finite(time, "time", label)
    stalls = np.flatnonzero(time[1:] <= time[:-1])
    if stalls.size:
        raise InputError(
            f"{label}: time repeats or turns back at point {stalls[0] + 2} "
            f"({time[stalls[0] + 1]:g} ps). Give one sweep, with each time once."
        )


def _check_finite(values: Floats, what: str, label: str) -> None:
    """Raise an InputError if ``values`` holds a NaN or an infinity.

    The message gives the point's number, the trace's name ``label``, and ``what`` the values are,
    such as "time".
    """
    if not np.isfinite(values).all():
        point = np.argwhere(~np.isfinite(values))[0, -1] + 1
        raise InputError(
            f"{label}: the {what} is NaN or infinite at point {point}. Mend or remove that point."
        )


@attrs.frozen(repr=False)
class Trace:
    """The field of a pulse against absolute time.

    Parameters
    ----------
    time
        In ps. Steps may be uneven; a falling axis is put in rising order, field and all.
    field
        In any unit, the same for reference and sample.
    repeats
        The single scans whose mean is ``field``, one a row. They give the noise.
    source
        Where the trace came from, for messages.
    warnings
        What its reader had to say; results pass these on.

    Examples
    --------
    >>> import thzstack as ts
    >>> import numpy as np
    >>> time = np.linspace(0, 20, 401)
    >>> trace = ts.Trace(time, (5 - time) * np.exp(-((time - 5) ** 2) / 0.1))
    >>> round(trace.step, 3), trace.window.duration
    (0.05, 20.0)
    """

    time: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    field: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    repeats: Floats | None = attrs.field(
        default=None,
        converter=attrs.converters.optional(frozen_floats),
        eq=BY_VALUE,
        hash=False,
        kw_only=True,
    )
    source: str = attrs.field(default="", eq=False, kw_only=True)
    warnings: tuple[WarningText, ...] = attrs.field(
        default=(), converter=warning_texts, eq=False, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        """Put a falling time axis in rising order, and refuse arrays that make no trace."""
        label = self.source or "Trace"
        if self.time.shape != self.field.shape:
            raise InputError(
                f"{label}: time has shape {self.time.shape} and the field {self.field.shape}. "
                "Give one field value for each time."
            )
        if self.repeats is not None:
            if self.repeats.shape[1:] != self.time.shape or len(self.repeats) < 2:
                raise InputError(f"{label}: repeats must be two or more rows as long as time.")
            _check_finite(self.repeats, "field of a repeat", label)
        if self.time.ndim == 1 and self.time.size and self.time[0] > self.time[-1]:
            for name in ("time", "field", "repeats"):
                if (values := getattr(self, name)) is not None:
                    object.__setattr__(self, name, frozen_floats(values[..., ::-1]))
        check_time_axis(self.time, label)
        _check_finite(self.field, "field", label)
        if self.field.min() == self.field.max():
            raise InputError(
                f"{label}: the field is {self.field[0]:g} throughout, so it holds no pulse. "
                "Check the file and the column."
            )

    def __repr__(self) -> str:
        """Return the number of points, the span of time and the number of repeats."""
        repeats = "" if self.repeats is None else f", {len(self.repeats)} repeats"
        return (
            f"<Trace: {self.time.size} points, {self.time[0]:g} to {self.time[-1]:g} ps{repeats}>"
        )

    @classmethod
    def mean(cls, traces: Iterable["Trace"]) -> Self:
        """Return the mean of repeated scans.

        Parameters
        ----------
        traces
            One or more scans of the same pulse.

        Returns
        -------
        Trace
            On those times of the first scan that all cover. It keeps the scans as ``repeats``.
        """
        traces = list(traces)
        if not traces:
            raise InputError("The list of repeats is empty. Give at least one trace.")
        source = ", ".join(distinct(trace.source for trace in traces if trace.source))
        time = shared_times(traces, source or "The repeats")
        scans = np.vstack([scans_at(trace, time) for trace in traces])
        return cls(
            time,
            scans.mean(axis=0),
            repeats=scans if len(scans) > 1 else None,
            source=source,
            warnings=[warning for trace in traces for warning in trace.warnings],
        )

    @property
    def window(self) -> TimeWindow:
        """The span of time from the trace's first point to its last, in ps."""
        return TimeWindow(self.time[0], self.time[-1])

    @property
    def step(self) -> float:
        """The median time step in ps."""
        return float(np.median(np.diff(self.time)))

    def spectrum(self) -> tuple[Floats, Complexes]:
        """Return the Fourier transform ∫ E(t) exp(iωt) dt of the trace as it is, with no taper.

        The time is absolute, so the ratio of two spectra holds the delay between their pulses.
        Uneven steps are first made even by a spline.

        Returns
        -------
        frequency
            numpy.ndarray: In THz, from zero to the Nyquist frequency.
        amplitude
            numpy.ndarray: Complex, in the field's unit times ps.

        Examples
        --------
        >>> import thzstack as ts
        >>> time = np.arange(400) * 0.05
        >>> frequency, amplitude = ts.Trace(time, np.cos(2 * np.pi * 1.5 * time)).spectrum()
        >>> print(frequency[np.abs(amplitude).argmax()].round(3))
        1.5
        """
        even, step = np.linspace(self.time[0], self.time[-1], self.time.size, retstep=True)
        frequency = grid_frequencies(even.size, float(step))
        spectrum = grid_spectrum(resampled(self.time, self.field, even), even.size)
        return frequency, step * spectrum * np.exp(2j * np.pi * frequency * even[0])

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the field against time, and its spectrum.

        Parameters
        ----------
        axes
            Two matplotlib axes; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.trace import plot_trace

        return plot_trace(self.time, self.field, self.spectrum(), axes)

    def reversed(self) -> Self:
        """Return the trace with time negated, for a delay stage that counts the other way.

        Returns
        -------
        Trace
            The copy, with its times in rising order.
        """
        return attrs.evolve(self, time=-self.time)

    def cropped(self, window: TimeWindow | Sequence[float]) -> Self:
        """Return the part of the trace inside a window.

        Parameters
        ----------
        window
            The times to keep: a :class:`TimeWindow`, or (start, stop) in ps.

        Returns
        -------
        Trace
            The shorter copy, with its repeats cut alike.
        """
        window = as_window(window)
        inside = (self.time >= window.start) & (self.time <= window.stop)
        if inside.sum() < MIN_POINTS:
            raise InputError(
                f"{self.source or 'Trace'}: the window from {window.start:g} to {window.stop:g} ps "
                f"holds {inside.sum()} points of a scan from {self.time[0]:g} to "
                f"{self.time[-1]:g} ps. Give the window in the scan's own times, in ps."
            )
        repeats = None if self.repeats is None else self.repeats[:, inside]
        return attrs.evolve(self, time=self.time[inside], field=self.field[inside], repeats=repeats)


def scans_at(trace: Trace, time: Floats) -> Floats:
    """Return a trace's repeated scans resampled at these times in ps, as (scans, times).

    A trace without repeats gives its own field as the one scan.
    """
    scans = trace.field[None] if trace.repeats is None else trace.repeats
    return resampled(trace.time, scans, time)


def resampled(time: Floats, fields: NDArray[Any], new_time: Floats) -> NDArray[Any]:
    """Return the fields at ``new_time``, by a spline. A trace with a NaN comes out as all NaN."""
    if np.array_equal(time, new_time):
        return fields
    # Straight lines between points would damp the high frequencies.
    from scipy.interpolate import make_interp_spline

    whole = np.isfinite(fields).all(axis=-1, keepdims=True)
    spline = make_interp_spline(time, np.where(whole, fields, 0.0), k=5, axis=-1)
    return np.where(whole, spline(new_time), np.nan)


def shared_times(traces: Sequence[Trace], label: str) -> Floats:
    """Return the first trace's times that all the others cover, and refuse too few of them.

    ``label`` names the traces in the message.
    """
    time = traces[0].time
    slack = traces[0].step / 4
    start = max(trace.time[0] for trace in traces) - slack
    stop = min(trace.time[-1] for trace in traces) + slack
    shared: Floats = time[(time >= start) & (time <= stop)]
    if shared.size < max(MIN_POINTS, time.size // 2):
        raise InputError(
            f"{label}: these scans share less than half of their times, so they cannot be "
            "combined. Check that the files belong together."
        )
    return shared
