"""Traces and measurements from files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thzstack.errors import InputError, MissingFileError, choice
from thzstack.files.atomic import PathLike
from thzstack.traces.measurement import Measurement
from thzstack.traces.trace import Trace
from thzstack.traces.window import TimeWindow
from thzstack.units import PICOSECONDS_IN, plain_unit

Window = TimeWindow | Sequence[float] | None


def read_trace(
    source: PathLike,
    *,
    time_unit: str | None = None,
    reverse_time: bool = False,
    window: Window = None,
) -> Trace:
    """Read a text file of two columns, time and field, below any header lines."""
    if not Path(source).is_file():
        raise MissingFileError(f"There is no file {source}. Check the path.")
    lines = Path(source).read_text(encoding="latin-1").replace(",", " ").splitlines()
    for start, line in enumerate(lines):
        try:
            _, _ = map(float, line.split())
        except ValueError:
            continue
        break
    else:
        raise InputError(f"{source} holds no rows of time and field. Check the file.")
    time, field = np.loadtxt(lines[start:], unpack=True)
    scale = PICOSECONDS_IN[choice(plain_unit(time_unit or "ps"), PICOSECONDS_IN, "time_unit")]
    trace = Trace(time * (-scale if reverse_time else scale), field, source=str(source))
    return trace if window is None else trace.cropped(window)


def read_measurement(
    reference: PathLike,
    sample: PathLike,
    *,
    time_unit: str | None = None,
    reverse_time: bool = False,
    differential: bool = False,
    window: Window = None,
) -> Measurement:
    """Read a reference and a sample."""
    first, second = (
        read_trace(source, time_unit=time_unit, reverse_time=reverse_time, window=window)
        for source in (reference, sample)
    )
    return Measurement.from_change(first, second) if differential else Measurement(first, second)
