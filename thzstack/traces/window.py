"""A stretch of the time axis."""

from collections.abc import Sequence

import attrs

from thzstack.errors import InputError
from thzstack.units import LIGHT_SPEED, real_number


def _time(value: float) -> float:
    return real_number(value, "An end of a time window")


@attrs.frozen
class TimeWindow:
    """A stretch of the time axis.

    Parameters
    ----------
    start, stop
        The earlier and the later end, in ps.
    """

    start: float = attrs.field(converter=_time)
    stop: float = attrs.field(converter=_time)

    def __attrs_post_init__(self) -> None:
        """Refuse a window that does not end after it starts."""
        if self.stop <= self.start:
            raise InputError(
                f"The window from {self.start:g} to {self.stop:g} ps is empty. "
                "Give the earlier time first."
            )

    @property
    def duration(self) -> float:
        """The time window's length Δτ in ps, from its start to its stop."""
        return self.stop - self.start

    def threshold_thickness(self, index: complex) -> float:
        """Return the thickness of a layer whose round trip takes the whole window (the paper's Eq.
        1).

        Parameters
        ----------
        index
            The layer's index. Only n counts, and it must be above zero.

        Returns
        -------
        float
            c Δτ / 2n, in um.
        """
        if not index.real > 0:
            raise InputError(f"A threshold needs an index above zero, not {index}.")
        return LIGHT_SPEED * self.duration / (2 * index.real)


def as_window(window: TimeWindow | Sequence[float]) -> TimeWindow:
    """Return a :class:`TimeWindow` as it is, or make one from (start, stop) in ps."""
    if isinstance(window, TimeWindow):
        return window
    if isinstance(window, Sequence) and len(window) == 2:
        return TimeWindow(*window)
    raise InputError(f"A window is two times in ps, [start, stop], not {window!r}.")
