"""What a user knows of the spectrometer."""

import math
import os
from pathlib import Path
from typing import Any, Self

import attrs

from thzstack.errors import InputError, PathLike, checked_table, located
from thzstack.units import real_number

#: In degrees, as an rms angle from the axis. No spectrometer's beam is wider.
MAX_CONVERGENCE = 30.0
#: In ps, where none is stated. Independent pairs of real scans differ by 8 to 27 fs.
ASSUMED_DELAY_STD = 0.010
#: Where none is stated. Independent pairs of real scans differ by about 0.5 %.
ASSUMED_GAIN_STD = 0.01
#: Of the beam's mean sin², where none is stated. The echoes of real plates suggest 0.02 to 0.04.
ASSUMED_SPREAD_STD = 0.03
#: In degrees: how well a crystal is turned by eye, against a marked axis.
ASSUMED_AZIMUTH_STD = 2.0

# The largest value of each field, its unit, and the likely slip behind a larger one.
_LIMITS = {
    "delay_std": (0.5, "ps, such as 0.005 for 5 fs"),
    "gain_std": (0.3, "a share, such as 0.01 for 1 %"),
    "convergence": (MAX_CONVERGENCE, "degrees from the axis, as an rms angle"),
    "convergence_std": (MAX_CONVERGENCE, "degrees"),
}


@attrs.frozen(kw_only=True)
class Instrument:
    """How a spectrometer drifts and focuses. :func:`calibrate` finds the values.

    A value that is left out is assumed, and enters the total error alone. One that is stated enters
    ``n_std`` too, and 0 says that there is none.

    Parameters
    ----------
    delay_std
        The standard deviation in ps of the delay between a reference scan and a sample scan.
        By default that of the repeats, or else 0.01.
    gain_std
        The same for their strength, as a fraction. By default that of the repeats, or else 0.01.
    convergence
        The beam's rms angle to its axis in degrees, at the sample. The built-in geometries
        correct for it. By default nothing is corrected, and its sin² is uncertain by 0.03.
    convergence_std
        The standard deviation of a stated convergence, in degrees.

    Examples
    --------
    >>> import thzstack as ts
    >>> bench = ts.Instrument(delay_std=0.002, gain_std=0.005, convergence=11)
    >>> bench.save("bench.toml")
    >>> ts.Instrument.load("bench.toml") == bench
    True
    """

    delay_std: float | None = None
    gain_std: float | None = None
    convergence: float | None = None
    convergence_std: float = 0.0

    def __attrs_post_init__(self) -> None:
        """Convert the instrument's values to floats; raise InputError for an invalid one.

        A value must lie within its range, and ``convergence_std`` needs a ``convergence``.
        """
        for name, (most, unit) in _LIMITS.items():
            value = getattr(self, name)
            if value is None and name != "convergence_std":
                continue
            if not 0 <= real_number(value, name) <= most:
                raise InputError(f"{name} is {value:g}, not from 0 to {most:g}. Give it in {unit}.")
            object.__setattr__(self, name, float(value))
        if self.convergence is None and self.convergence_std:
            raise InputError("convergence_std needs a convergence. Give both, or neither.")

    def save(self, path: PathLike) -> None:
        """Write the values to a file that :meth:`load` and a job's ``[instrument]`` read.

        Parameters
        ----------
        path
            Ending in ``.toml`` or ``.json``.
        """
        from thzstack.files.instrument_files import write_instrument

        write_instrument(path, stated_values(self))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a saved instrument, or the values in a job file's ``[instrument]`` table.

        Parameters
        ----------
        path
            The file.

        Returns
        -------
        Instrument
            With the values that the file states.
        """
        values = _values_in(Path(path), frozenset())
        with located(path):
            return cls(**values)


def _values_in(path: Path, seen: frozenset[Path]) -> dict[str, Any]:
    """Return the instrument's settings that a file gives, by name.

    Its table may name another file under the key ``file``, whose settings are then read too and
    serve as defaults. ``seen`` holds the files that led here, so that files which name each other
    do not loop.
    """
    from thzstack.files.instrument_files import read_instrument

    table = read_instrument(path)
    with located(path):
        values = checked_table(table, ("file", *attrs.fields_dict(Instrument)))
        name = values.pop("file", "")
        if not isinstance(name, str) or not name.isprintable():
            raise InputError(f"file is the path of a saved instrument, not {name!r}.")
        if not name or path.resolve() in seen:
            return values
        other = path.parent / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111
        return _values_in(other, seen | {path.resolve()}) | values


#: No drift and plane waves, as in a simulated scan.
IDEAL = Instrument(delay_std=0, gain_std=0, convergence=0)


def largest_value(field: str) -> float:
    """Return the largest value allowed for an instrument's setting, like "delay_std"."""
    return _LIMITS[field][0]


def stated_values(instrument: Instrument) -> dict[str, float]:
    """Return the instrument's settings that differ from their defaults, by name."""
    return attrs.asdict(instrument, filter=lambda field, value: value != field.default)


def spread_of(degrees: float | None) -> float:
    """Return the mean sin² of a beam's angle to its axis, from its rms in degrees.

    None stands for a collimated beam, and gives zero.
    """
    return math.sin(math.radians(degrees or 0.0)) ** 2


def convergence_of(spread: float) -> float:
    """Return a beam's convergence angle in degrees, which is arcsin(sqrt(spread)).

    ``spread`` is the mean sin² of the rays' angles to the beam's axis. It is first clipped to the
    range from 0 to 1.
    """
    return math.degrees(math.asin(math.sqrt(min(max(spread, 0.0), 1.0))))


def spread_std(instrument: Instrument) -> float:
    """Return the standard deviation of the beam's mean sin² θ.

    θ is a ray's angle to the beam's axis. The value follows from the instrument's ``convergence``
    and ``convergence_std``.
    """
    angle = instrument.convergence or 0.0
    return spread_of(angle + instrument.convergence_std) - spread_of(angle)
