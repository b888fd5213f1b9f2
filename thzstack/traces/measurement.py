"""A pair of pulses, recorded without and with the sample."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, overload

import attrs

from thzstack.errors import InputError
from thzstack.traces.pair import TracePair
from thzstack.traces.repeats import unlike_repeats
from thzstack.traces.spectrum import Spectrum, sweep_of
from thzstack.traces.sweep import Pair, Sweep
from thzstack.traces.trace import Trace, scans_at, shared_times
from thzstack.traces.window import TimeWindow
from thzstack.warning import WarningText, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _is_trace(_: object, field: "attrs.Attribute[Trace]", value: object) -> None:
    """Refuse a reference or a sample that is not a :class:`Trace`."""
    if not isinstance(value, Trace):
        raise InputError(
            f"The {field.name} must be a Trace, not {type(value).__name__}. "
            "Use Trace(time, field) for arrays, or read_measurement for files."
        )


@attrs.frozen
class Measurement:
    """A reference trace and a sample trace on the same absolute time axis.

    The scans may start at different times and differ in length and step.

    Parameters
    ----------
    reference, sample
        The two traces.
    thickness
        The sample's thickness in um, where the file records one. A fit uses the stack's.
    differential
        Whether the sample was recorded as a change to the reference, as :meth:`from_change` sets.
        No drift between the two is then assumed.
    warnings
        What the reader had to say about the pair; results pass these on.

    Examples
    --------
    >>> import thzstack as ts
    >>> scan = ts.Measurement(ts.gaussian_pulse(centre=5), ts.gaussian_pulse(centre=7))
    >>> round(scan.delay, 2)
    2.0
    """

    reference: Trace = attrs.field(validator=_is_trace)
    sample: Trace = attrs.field(validator=_is_trace)
    thickness: float | None = attrs.field(default=None, kw_only=True)
    differential: bool = attrs.field(default=False, eq=False, kw_only=True)
    warnings: tuple[WarningText, ...] = attrs.field(
        default=(), converter=warning_texts, eq=False, kw_only=True
    )

    @classmethod
    def from_change(cls, reference: Trace, change: Trace) -> Self:
        """Return a pump-probe pair, from the reference and the change that the pump induces.

        Parameters
        ----------
        reference
            The trace without the pump.
        change
            The pumped trace minus the reference, in the same unit.

        Returns
        -------
        Measurement
            Its sample is the sum of the two, over the times that they share.
        """
        time = shared_times([reference, change], change.source or "The change")
        base = scans_at(reference, time).mean(axis=0)
        scans = base + scans_at(change, time)
        sample = Trace(
            time,
            scans.mean(axis=0),
            repeats=scans if len(scans) > 1 else None,
            source=change.source,
            warnings=change.warnings,
        )
        return cls(reference, sample, differential=True)

    @property
    def window(self) -> TimeWindow:
        """The span of time of the sample's trace, in ps."""
        return self.sample.window

    @property
    def delay(self) -> float:
        """How many ps later the sample's pulse arrives: the lag of greatest cross-correlation."""
        return float(self._pair.delay[0])

    @functools.cached_property
    def _pair(self) -> TracePair:
        return TracePair.of_traces(self.reference, self.sample, differential=self.differential)

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw both traces, and their spectra over the noise. A small change is drawn enlarged.

        Parameters
        ----------
        axes
            Two matplotlib axes; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.scan import plot_scan

        return plot_scan(self.reference, self.sample, self._pair, axes)

    def cropped(self, window: TimeWindow | Sequence[float]) -> Self:
        """Return the measurement with both traces cut to a window.

        Parameters
        ----------
        window
            The times to keep: a :class:`TimeWindow`, or (start, stop) in ps.

        Returns
        -------
        Measurement
            The shorter copy.
        """
        return attrs.evolve(
            self, reference=self.reference.cropped(window), sample=self.sample.cropped(window)
        )


#: What a study takes as its data.
Scan = Measurement | Spectrum


def expect_scan(scan: object, what: str = "The scan") -> None:
    """Refuse anything but a measurement or a spectrum. ``what`` names it in the message."""
    if not isinstance(scan, Scan):
        raise InputError(f"{what} must be a Measurement or a Spectrum, not {type(scan).__name__}.")


@overload
def pair_of(scan: Measurement) -> TracePair: ...
@overload
def pair_of(scan: Spectrum) -> Sweep: ...
def pair_of(scan: Scan) -> Pair:
    """Return the scan's spectra and noise, which are worked out once and kept."""
    return sweep_of(scan) if isinstance(scan, Spectrum) else scan._pair


def warnings_of(scan: Scan) -> tuple[WarningText, ...]:
    """Return the warnings from reading a measurement's files, and any that its repeats differ."""
    if isinstance(scan, Spectrum):
        return scan.warnings
    warnings = [*scan.reference.warnings, *scan.sample.warnings, *scan.warnings]
    for name in ("reference", "sample"):
        if getattr(scan, name).repeats is not None:
            warnings += unlike_repeats(getattr(pair_of(scan), name).scans, name)
    return tuple(warnings)
