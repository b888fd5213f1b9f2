"""A sample's response against frequency, as a swept source records it."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from thzstack.arrays import (
    BY_VALUE,
    Complexes,
    Floats,
    frozen_complexes,
    frozen_floats,
    squared_magnitude,
)
from thzstack.errors import InputError
from thzstack.frequencies import gigahertz_remedy
from thzstack.limits import MAX_FREQUENCIES
from thzstack.traces.sweep import Sweep
from thzstack.warning import WarningText, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Fewer frequencies show neither the slope of the phase nor the scatter between neighbours.
MIN_FREQUENCIES = 8


def _frozen_ratio(values: ArrayLike | None) -> Any:
    """Return a read-only copy of a ratio. Real numbers stay real, so that they can be refused."""
    if values is None:
        return None
    ratio = frozen_complexes(values)
    return ratio if np.iscomplexobj(values) else ratio.real


@attrs.frozen(repr=False)
class Spectrum:
    """The sample's field over the reference's against frequency, in place of two traces.

    It comes from a photomixer, a network analyser or a colleague, and goes wherever a
    :class:`Measurement` does. For power without a phase, use :meth:`from_power`.

    Parameters
    ----------
    frequency
        In THz, in any order and at any steps. The points are sorted, those at one frequency are
        averaged, and one at zero frequency is left out.
    transfer
        The complex ratio, for fields that go as exp(-iωt): a delay makes its phase rise with
        frequency. Network analysers and numpy's FFT give the complex conjugate of this.
    std
        The standard deviation of the real part, and equally of the imaginary part: one number, or
        one for each frequency. By default it is taken from the scatter between neighbours.
    power
        The ratio of powers, in place of ``transfer``, as :meth:`from_power` sets it.
    source
        Where the spectrum came from, for messages.
    warnings, notes
        What its reader had to say; results pass these on.

    Examples
    --------
    >>> import thzstack as ts
    >>> frequency = np.linspace(0.22, 0.33, 111)
    >>> spectrum = ts.Spectrum(frequency, 0.9 * np.exp(2j * np.pi * frequency * 5))
    >>> spectrum
    <Spectrum: 111 points, 0.22 to 0.33 THz>
    >>> round(spectrum.delay, 3), round(float(spectrum.power[0]), 3)
    (5.0, 0.81)
    """

    frequency: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    transfer: Complexes | None = attrs.field(converter=_frozen_ratio, eq=BY_VALUE, hash=False)
    std: Floats | None = attrs.field(
        default=None, converter=attrs.converters.optional(frozen_floats), eq=BY_VALUE, hash=False
    )
    _power: Floats | None = attrs.field(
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
    notes: tuple[str, ...] = attrs.field(default=(), converter=distinct, eq=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Refuse arrays that make no spectrum, and put the points in order of rising frequency."""
        label = self.source or "Spectrum"
        values = self._power if self.transfer is None else self.transfer
        if values is None or not (self.transfer is None or self._power is None):
            raise InputError(f"{label}: give either the complex transfer or the power.")
        _check_points(self.frequency, values, "power" if self.transfer is None else "ratio", label)
        std = None if self.std is None else _std_of_each(self.std, self.frequency, label)
        frequency, values, std = _in_order(self.frequency, values, std)
        _check_range(frequency, label)
        if self.transfer is not None and not np.iscomplexobj(values):
            raise InputError(
                f"{label}: the ratio is real, so it holds no phase. Give "
                "amplitude * np.exp(1j * phase), or use Spectrum.from_power for a ratio of powers."
            )
        for array in (frequency, values, std):
            if array is not None:
                array.flags.writeable = False
        object.__setattr__(self, "frequency", frequency)
        object.__setattr__(self, "_power" if self.transfer is None else "transfer", values)
        object.__setattr__(self, "std", std)

    def __repr__(self) -> str:
        """Return the number of points and the band, and say if there is no phase."""
        kind = "Spectrum of power" if self.transfer is None else "Spectrum"
        low, high = self.frequency[[0, -1]]
        return f"<{kind}: {self.frequency.size} points, {low:g} to {high:g} THz>"

    @classmethod
    def from_power(
        cls,
        frequency: ArrayLike,
        ratio: ArrayLike,
        std: ArrayLike | None = None,
        *,
        source: str = "",
        warnings: Iterable[str] = (),
        notes: Iterable[str] = (),
    ) -> Self:
        """Return a spectrum without a phase, which :func:`fit_model` can fit.

        Parameters
        ----------
        frequency
            In THz.
        ratio
            The sample's power over the reference's, as a plain ratio: not in dB or per cent. Noise
            may make it negative.
        std
            The standard deviation of that ratio: one number, or one for each frequency. By default
            it is taken from the scatter between neighbours.
        source, warnings, notes
            As for the class.

        Returns
        -------
        Spectrum
            Its ``transfer`` is None.
        """
        if np.iscomplexobj(ratio):
            raise InputError(
                f"{source or 'Spectrum'}: a ratio of powers is real, and this one is complex. "
                "Use Spectrum(frequency, transfer), which keeps the phase."
            )
        return cls(frequency, None, std, power=ratio, source=source, warnings=warnings, notes=notes)

    @property
    def power(self) -> Floats:
        """The sample's power over the reference's, at each frequency."""
        if self._power is not None:
            return self._power
        assert self.transfer is not None
        return squared_magnitude(self.transfer)

    @property
    def delay(self) -> float:
        """The group delay in ps: the phase's mean slope against ω. It is NaN for power alone."""
        return float("nan") if self.transfer is None else float(self._sweep.delay[0])

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the amplitude with its noise and any spikes, and the phase; or else the power.

        Parameters
        ----------
        axes
            Two matplotlib axes, or one for power; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.spectrum import plot_spectrum

        return plot_spectrum(self._sweep, axes)

    @functools.cached_property
    def _sweep(self) -> Sweep:
        values = self.power if self.transfer is None else self.transfer
        return Sweep.of(self.frequency, values, self.std, has_phase=self.transfer is not None)


def sweep_of(spectrum: Spectrum) -> Sweep:
    """Return the spectrum with its noise and stray points, which are worked out once and kept."""
    return spectrum._sweep


def _check_points(frequency: Floats, values: NDArray[Any], what: str, label: str) -> None:
    """Refuse frequencies and values that are not two finite rows of one length.

    In the error's message, ``what`` names the values and ``label`` the spectrum.
    """
    if frequency.ndim != 1 or frequency.shape != values.shape:
        raise InputError(
            f"{label}: the frequency has shape {frequency.shape} and the {what} {values.shape}. "
            "Give one row of frequencies, and one value for each."
        )
    for name, row in (("frequency", frequency), (what, values)):
        if not np.isfinite(row).all():
            point = np.flatnonzero(~np.isfinite(row))[0] + 1
            raise InputError(
                f"{label}: the {name} is NaN or infinite at point {point}. Mend or remove that "
                "point."
            )
    if (frequency < 0).any():
        raise InputError(
            f"{label}: the frequencies go down to {frequency.min():g} THz. Give the positive ones "
            "alone."
        )
    if values.size and not values.any():
        raise InputError(f"{label}: the {what} is zero throughout. Check the file and the column.")


def _std_of_each(std: Floats, frequency: Floats, label: str) -> Floats:
    """Return a standard deviation for each frequency, and refuse any that is not positive."""
    if std.shape not in ((), frequency.shape):
        raise InputError(
            f"{label}: std has shape {std.shape}, and there are {frequency.size} frequencies. "
            "Give one number, or one for each frequency."
        )
    if not (np.isfinite(std) & (std > 0)).all():
        raise InputError(
            f"{label}: std must be positive and finite at every frequency. Leave it out to take "
            "the noise from the scatter between neighbouring points."
        )
    return np.broadcast_to(std, frequency.shape)


def _in_order(
    frequency: Floats, values: NDArray[Any], std: Floats | None
) -> tuple[Floats, NDArray[Any], Floats | None]:
    """Return the distinct positive frequencies in rising order, with their values and errors.

    Values at one frequency are averaged, with weights of 1 / std² if ``std`` is given.
    """
    order = np.argsort(frequency, kind="stable")
    order = order[frequency[order] > 0]
    frequency, values = frequency[order], values[order]
    std = None if std is None else std[order]
    starts = np.flatnonzero(np.diff(frequency, prepend=0.0))
    if starts.size == frequency.size:
        return frequency, values, std
    weight = np.ones(frequency.size) if std is None else std**-2.0
    total = np.add.reduceat(weight, starts)
    mean = np.add.reduceat(weight * values, starts) / total
    return frequency[starts], mean, None if std is None else total**-0.5


def _check_range(frequency: Floats, label: str) -> None:
    """Refuse too few or too many rising frequencies, or ones that cannot be in THz."""
    if not MIN_FREQUENCIES <= frequency.size <= MAX_FREQUENCIES:
        raise InputError(
            f"{label}: there are {frequency.size:,} different frequencies above zero, but a "
            f"spectrum has {MIN_FREQUENCIES} to {MAX_FREQUENCIES:,}. Check the columns, or average "
            "neighbouring points of a longer sweep."
        )
    if gigahertz_remedy(frequency[0], frequency[-1]):
        raise InputError(
            f"{label}: the frequencies run from {frequency[0]:g} to {frequency[-1]:g}, which is "
            "too high for THz. Divide GHz by 1e3, Hz by 1e12 and 1/cm by 33.356."
        )
