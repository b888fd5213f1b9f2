"""The public readers. Each tells the format by the file's content and raises its warnings."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike, NDArray

from thzstack.errors import PathLike
from thzstack.files.material_files import load_material
from thzstack.files.series_files import load_series
from thzstack.files.sources import (
    Columns,
    OneSource,
    Source,
    TimeOptions,
    Window,
    checked_boolean,
    trace_locations,
)
from thzstack.files.spectrum_files import SpectrumOptions, load_spectrum, spectrum_location
from thzstack.files.tables.table import ColumnKey
from thzstack.files.trace_files import load_pair, load_trace, measurement_of
from thzstack.sample.materials import Tabulated
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.warning import announce, distinct


def read_trace(
    source: Source,
    *,
    column: Columns = None,
    time_column: ColumnKey | None = None,
    name: str | None = None,
    time_unit: str | None = None,
    reverse_time: bool = False,
    window: Window = None,
) -> Trace:
    """Read one trace from a text, dotTHz, TeraView, MATLAB, HDF5, Excel or numpy file.

    The format is told from the file's content, not from its extension.

    Parameters
    ----------
    source : path, mapping or list
        A path; a mapping with ``file`` and any of ``column``, ``time_column`` and ``name``; or a
        list of those, which are repeats and give their mean.
    column : str, int or list, optional
        The field's column, by name or by number from 1. A list of columns means repeats.
    time_column : str or int, optional
        The time's column, by name or by number from 1, if several could be the time.
    name : str, optional
        The measurement, sheet or matrix, in a file that holds several.
    time_unit : str, optional
        ``"fs"``, ``"ps"``, ``"ns"``, ``"s"``, or a delay stage's ``"um"``, ``"mm"``, ``"cm"`` or
        ``"m"`` (t = 2x/c). By default the unit that the file names, or else ps.
    reverse_time : bool, default False
        Negate the time, for a stage that counts the other way.
    window : TimeWindow or (float, float), optional
        The times to keep, in ps, after conversion and reversal. By default all.

    Returns
    -------
    Trace
        The time in ps, in rising order, and the field in the file's own unit.

    Raises
    ------
    InputError
        If a file is missing or damaged, or its column or unit of time is ambiguous.

    Warns
    -----
    ThzstackWarning
        If the reading is uncertain, as when the time has a gap. The trace keeps these in its
        ``warnings``.

    Examples
    --------
    >>> import thzstack as ts
    >>> import numpy as np
    >>> time = np.arange(200) * 0.05
    >>> field = np.exp(-(((time - 3) / 0.3) ** 2))
    >>> np.savetxt("air.txt", np.c_[time * 1000, field], header="Time (fs), Field")
    >>> ts.read_trace("air.txt")
    <Trace: 200 points, 0 to 9.95 ps>
    """
    repeats = trace_locations(source, column=column, time_column=time_column, name=name)
    trace = load_trace(repeats, TimeOptions(time_unit, reverse_time, window)).trace
    announce(trace.warnings)
    return trace


def read_measurement(
    reference: Source,
    sample: Source | None = None,
    *,
    column: Columns = None,
    time_column: ColumnKey | None = None,
    name: str | None = None,
    time_unit: str | None = None,
    reverse_time: bool = False,
    differential: bool = False,
    window: Window = None,
) -> Measurement:
    """Read a reference and a sample, from a file each or from one that holds both.

    Parameters
    ----------
    reference : path, mapping or list
        The reference, as a source for :func:`read_trace`. Without ``sample`` it holds both
        traces, and their labels tell them apart.
    sample : path, mapping or list, optional
        The sample, as a source for :func:`read_trace`.
    column : str, int or list, optional
        The field's column in both files, by name or by number from 1. A list of columns means
        repeats. A source's own ``column`` goes first.
    time_column : str or int, optional
        The time's column, by name or by number from 1, if several could be the time.
    name : str, optional
        The measurement, sheet or matrix, in a file that holds several.
    time_unit : str, optional
        ``"fs"``, ``"ps"``, ``"ns"``, ``"s"``, or a delay stage's ``"um"``, ``"mm"``, ``"cm"`` or
        ``"m"`` (t = 2x/c). By default the unit that the file names, or else ps.
    reverse_time : bool, default False
        Negate the time, for a stage that counts the other way.
    differential : bool, default False
        Whether the sample's file holds the sample minus the reference.
    window : TimeWindow or (float, float), optional
        The times to keep, in ps, after conversion and reversal. By default all.

    Returns
    -------
    Measurement
        Both traces with time in ps, and the sample's thickness in um if its file records one.

    Raises
    ------
    InputError
        If a file is missing or damaged, its column or unit of time is ambiguous, or it does not
        say which trace is the reference.

    Warns
    -----
    ThzstackWarning
        If either trace is suspect, the two are the same, or the reference has a thickness.

    Examples
    --------
    >>> import thzstack as ts
    >>> import numpy as np
    >>> time = np.arange(200) * 0.05
    >>> air, wafer = (np.exp(-(((time - peak) / 0.3) ** 2)) for peak in (3, 5))
    >>> np.savetxt("scan.txt", np.c_[time, air, 0.7 * wafer], header="Time (ps), Reference, Sample")
    >>> round(ts.read_measurement("scan.txt").delay, 1)
    2.0
    """
    options = TimeOptions(time_unit, reverse_time, window)
    differential = checked_boolean(differential, "differential")
    choices = {"column": column, "time_column": time_column, "name": name}
    if sample is None:
        first, second = load_pair(trace_locations(reference, **choices), options)
    else:
        first, second = (
            load_trace(trace_locations(source, **choices), options)
            for source in (reference, sample)
        )
    pair = measurement_of(first, second, differential=differential)
    announce(distinct([*pair.reference.warnings, *pair.sample.warnings, *pair.warnings]))
    return pair


def read_spectrum(
    reference: OneSource,
    sample: OneSource | None = None,
    *,
    column: ColumnKey | None = None,
    name: str | None = None,
    frequency_unit: str | None = None,
    headings: str | Sequence[str] | None = None,
    phase_sign: int | None = None,
) -> Spectrum:
    """Read a sample's ratio to its reference against frequency, or the sweeps of both.

    The values may be complex, real and imaginary parts, an amplitude and a phase, or a power, as
    the file's headings say. The spectrum's ``notes`` tell how they were read.

    Parameters
    ----------
    reference : path or mapping
        The reference's sweep. Without ``sample`` it holds the ratio, or both sweeps. It is a text,
        Touchstone, Excel, numpy, MATLAB or HDF5 file. A mapping has ``file``, and its own
        ``column`` or ``name``.
    sample : path or mapping, optional
        The sample's sweep, at any frequencies.
    column : str or int, optional
        The sweep, in a file that holds several: by its name, such as ``"S11"``, or by the name or
        number from 1 of one of its columns. A network analyser's default is S21.
    name : str, optional
        The sheet or matrix, in a file that holds several.
    frequency_unit : str, optional
        ``"THz"``, ``"GHz"``, ``"MHz"``, ``"kHz"``, ``"Hz"`` or ``"1/cm"``. By default the unit
        that the file names.
    headings : str or list of str, optional
        What each column holds, from the left, in place of the file's own headings. An example is
        ``"frequency (GHz), amplitude (dB), -, phase (deg)"``, where ``-`` leaves a column out.
    phase_sign : {1, -1}, optional
        1 if a delay makes the file's phase rise with frequency, and -1 if it makes it fall. By
        default the format tells, or else the sample's delay and echoes.

    Returns
    -------
    Spectrum
        The ratio against frequency in THz, for fields that go as exp(-iωt).

    Raises
    ------
    InputError
        If a file is missing, damaged or a trace, or if its columns, units or sign are ambiguous.

    Warns
    -----
    ThzstackWarning
        If the reading is uncertain, as when a line beside the table may be a damaged row.

    Examples
    --------
    >>> import thzstack as ts
    >>> import numpy as np
    >>> gigahertz = np.linspace(220, 330, 111)
    >>> table = np.c_[gigahertz, np.full(111, -3.0), -1.8 * gigahertz]
    >>> np.savetxt("plate.txt", table, header="Frequency (GHz), Amplitude (dB), Phase (deg)")
    >>> spectrum = ts.read_spectrum("plate.txt")
    >>> spectrum, round(spectrum.delay, 2)
    (<Spectrum: 111 points, 0.22 to 0.33 THz>, 5.0)
    """
    sources = [reference] if sample is None else [reference, sample]
    locations = [spectrum_location(each, column=column, name=name) for each in sources]
    spectrum = load_spectrum(locations, SpectrumOptions(frequency_unit, headings, phase_sign))
    announce(spectrum.warnings)
    return spectrum


def read_material(
    path: PathLike,
    *,
    columns: Sequence[ColumnKey] | None = None,
    name: str | None = None,
    frequency_unit: str | None = None,
) -> Tabulated:
    r"""Read a table of frequency, n and optionally k, or a result saved as CSV or JSON.

    Rows that a column ``valid`` marks with 0 are left out. A column of power absorption in 1/cm
    may stand in for k.

    Parameters
    ----------
    path : path
        A file in any format that :func:`read_trace` reads, or a saved result.
    columns : list of str or int, optional
        The columns of frequency, n and optionally k, by name or by number from 1. By default the
        headings tell, or else the order.
    name : str, optional
        The sheet or matrix, in a file that holds several.
    frequency_unit : str, optional
        ``"THz"``, ``"GHz"``, ``"MHz"``, ``"kHz"``, ``"Hz"`` or ``"1/cm"``. By default the unit
        that the file names, or else THz.

    Returns
    -------
    Tabulated
        The index n + ik against frequency in THz, with k > 0 for loss.

    Raises
    ------
    InputError
        If the file is missing or damaged, its columns or unit are ambiguous, or it has fewer than
        two valid rows.

    Warns
    -----
    ThzstackWarning
        If k is negative, rows inside the table are not valid, or a saved result had warnings.

    Examples
    --------
    >>> import thzstack as ts
    >>> with open("quartz.csv", "w") as file:
    ...     print("Frequency (GHz),n,k", "500,1.95,0.002", "2000,1.96,0.008", sep="\n", file=file)
    >>> quartz = ts.read_material("quartz.csv")
    >>> quartz.frequency.tolist(), quartz.n.tolist()
    ([0.5, 2.0], [1.95, 1.96])
    """
    material = load_material(path, columns=columns, name=name, frequency_unit=frequency_unit)
    announce(material.warnings)
    return material


def read_series(
    source: Source | Sequence[Source] | NDArray[Any],
    *,
    coordinates: Mapping[str, ArrayLike] | Sequence[str] | str | None = None,
    time: ArrayLike | None = None,
    name: str | None = None,
    column: Columns = None,
    time_column: ColumnKey | None = None,
    time_unit: str | None = None,
    reverse_time: bool = False,
    window: Window = None,
) -> Series:
    """Read many traces: a list of files, a matrix with a column for each, or a dotTHz scan.

    Names that differ by a number give the coordinate. If such files come in alphabetical order,
    as from a shell, they are sorted by that number, unless ``coordinates`` gives values.

    Parameters
    ----------
    source : path, mapping, list or array
        One file; a pattern such as ``"T_*.txt"``; a list with a source for each trace as for
        :func:`read_trace`; or a matrix in memory.
    coordinates : mapping, list of str or str, optional
        Each leading axis's name and values, in any unit. Names alone rename the axes that the
        file gives. With several axes, a list or a matrix is folded to their shape, the last
        running fastest.
    time : array, optional
        The time of each point, in the file's order, for a matrix that holds none. Its traces may
        be rows or columns. ``time_unit``, ``reverse_time`` and ``window`` apply to it.
    name : str, optional
        The measurement, sheet or matrix, in a file that holds several.
    column : str, int or list, optional
        The column of each file or measurement; in a matrix, the columns to keep. Give names, or
        numbers from 1.
    time_column : str or int, optional
        The time's column, by name or by number from 1, if several could be the time.
    time_unit : str, optional
        ``"fs"``, ``"ps"``, ``"ns"``, ``"s"``, or a delay stage's ``"um"``, ``"mm"``, ``"cm"`` or
        ``"m"`` (t = 2x/c). By default the unit that the file names, or else ps.
    reverse_time : bool, default False
        Negate the time, for a stage that counts the other way.
    window : TimeWindow or (float, float), optional
        The times to keep, in ps, after conversion and reversal. By default all.

    Returns
    -------
    Series
        The traces on one time axis in ps, with their ``names``. A damaged trace is a row of NaN.
        An HDF5 array of over 1 GiB stays on disk, and its traces are read as they are needed.

    Raises
    ------
    InputError
        If a file is missing, no trace can be read, or the coordinates do not fit the traces.

    Warns
    -----
    ThzstackWarning
        If a trace is damaged or suspect, files were put in another order, or scans were cropped
        or extended to share an axis.

    Examples
    --------
    >>> import thzstack as ts
    >>> import numpy as np
    >>> time = np.arange(200) * 0.05
    >>> cold, warm = (np.exp(-(((time - peak) / 0.3) ** 2)) for peak in (3, 3.2))
    >>> np.savetxt("cooling.txt", np.c_[time, cold, warm], header="Time (ps), 77 K, 300 K")
    >>> series = ts.read_series("cooling.txt")
    >>> series
    <Series: 2 traces along temperature, 200 points, 0 to 9.95 ps>
    >>> series.coordinates["temperature"].tolist()
    [77.0, 300.0]
    """
    options = TimeOptions(time_unit, reverse_time, window)
    series = load_series(
        source, coordinates, time, options, column=column, time_column=time_column, name=name
    )
    announce(series.warnings)
    return series
