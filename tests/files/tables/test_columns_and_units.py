"""Which column and which unit: by the file where it is plain, and else by an option."""

import numpy as np
import pytest

from tests.files.pulses import FIELD, LATER, PICOSECONDS_IN, TIME, assert_trace, pulse, rows, save
from tests.files.warning_codes import warns
from thzstack.errors import InputError
from thzstack.files.reading import read_measurement, read_trace

STAGE = TIME / PICOSECONDS_IN["mm"]
SCANS = [pulse(seed=seed) for seed in range(3)]
MEAN = np.mean(SCANS, axis=0)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        (["Time [psec]\tE"], "ps"),
        (["delay_fs\tfield"], "fs"),
        (["Time in nanoseconds\tE"], "ns"),
        (["Stage position (mm)\tTHz signal (mV)"], "mm"),
        (["POSITION/MICRONS\tE"], "um"),
        (["Position\tSignal", "mm\tV"], "mm"),
        (["Position\tSignal", "(mm)\t(V)", "\tdry air"], "mm"),
        (["Stage [mm]\tSignal\tComment"], "mm"),
        (["# Stage position (mm)  Lock-in X (V)"], "mm"),
        (["% Stage position (mm) Lock-in X (V)"], "mm"),
        (["Horizontal axis:\tPosition [mm]", "X\tY"], "mm"),
        (["X unit = mm"], "mm"),
        ([f"Step size (mm): {STAGE[1] - STAGE[0]:.6f}"], "mm"),
        (["Time (fs)\tE", "Operator: A. N. Other"], "fs"),
        (["Integration time [s]: 0.3", "Frequency (Hz)\t1000", "Thickness (mm)\t2"], "ps"),
        (["Time constant (ms)\t100"], "ps"),
        (["Step size (mm): 0.0075"], "ps"),
        (["THz pulse"], "ps"),
        (["delay mm signal V"], "mm"),
        (["PTFE_2mm reference"], "ps"),
        (["Si500um air"], "ps"),
        (["Wafer (0.5 mm), dry air"], "ps"),
        (["Thickness (mm)\tunknown"], "ps"),
        (["t1_fs\tE1"], "fs"),
        (["t_s\tE_s"], "ps"),
        ([], "s"),
    ],
)
def test_units_in_a_header(tmp_path, header, unit):
    assert_trace(read_trace(save(tmp_path, header, rows(TIME / PICOSECONDS_IN[unit], FIELD))))


def test_a_unit_after_each_number(tmp_path):
    lines = [f"{x} mm {e} V" for x, e in zip(STAGE, FIELD, strict=True)]
    assert_trace(read_trace(save(tmp_path, lines)))


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ([], "fs"),
        ([], "um"),
        ([], "ns"),
        (["Position\tE"], "mm"),
        (["Time (s)\tE"], "ps"),
        (["Time (10^-12 s)\tE"], "ps"),
    ],
)
def test_an_open_unit_asks_for_time_unit(tmp_path, header, unit):
    path = save(tmp_path, header, rows(TIME / PICOSECONDS_IN[unit], FIELD))
    with pytest.raises(InputError, match=f'time_unit to .*"{unit}"'):
        read_trace(path)
    assert_trace(read_trace(path, time_unit=unit.upper()))


def test_an_optical_path_is_not_taken_for_stage_travel(tmp_path):
    with pytest.raises(InputError, match="light's path"):
        read_trace(save(tmp_path, "Optical delay (mm)\tE", rows(STAGE, FIELD)))


def test_unnamed_millimetres_show_by_their_pulse(tmp_path):
    with warns("time-unit-doubt", 'time_unit = "mm"'):
        read_trace(save(tmp_path, rows(STAGE, FIELD)))


def test_time_unit_against_the_file_warns(tmp_path):
    path = save(tmp_path, "Time (ps)\tE", rows(TIME, FIELD))
    with warns("time-unit-conflict", "marked ps, but was read as mm"):
        assert read_trace(path, time_unit="mm").warnings
    with warns("time-unit-implausible", "does not fit"):
        read_trace(path, time_unit="s")


@pytest.mark.parametrize(
    "header", ["Frequency\tAmplitude", "f (GHz)\tE", "x [cm-1]\tE", "X axis: Frequency [THz]"]
)
def test_a_spectrum_is_refused(tmp_path, header):
    with pytest.raises(InputError, match="is a spectrum"):
        read_trace(save(tmp_path, header, rows(TIME - 100, FIELD)))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ([], (range(200), TIME, FIELD)),
        ([], (STAGE, TIME, FIELD)),
        ([], (TIME, FIELD, np.zeros(200))),
        (["\tt\tE"], (range(200), TIME, FIELD)),
        (["E\ttime"], (FIELD, TIME)),
        (["Time (s)\tPosition (mm)\tE"], (0.3 * np.arange(200), STAGE, FIELD)),
        (["pos\tE\tTime (ps)"], (STAGE, FIELD, TIME)),
        (["t\tE\tstd\tTemperature (K)"], (TIME, FIELD, abs(LATER), 290 + LATER)),
        (["t\tnormalized\traw"], (TIME, FIELD * 2, FIELD)),
    ],
)
def test_the_time_and_the_field_among_other_columns(tmp_path, header, columns):
    assert_trace(read_trace(save(tmp_path, header, rows(*columns))))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ([], SCANS),
        ([], [*SCANS, MEAN, MEAN / MEAN.max()]),
        (["t\tscan 1\tscan 2\tscan 3\tMean"], [*SCANS, MEAN]),
    ],
)
def test_repeats(tmp_path, header, columns):
    trace = read_trace(save(tmp_path, header, rows(TIME, *columns)))
    assert_trace(trace, field=MEAN)
    np.testing.assert_array_equal(trace.repeats, SCANS)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ([], SCANS[:2]),
        ([], [FIELD, LATER, SCANS[1]]),
        ([], [FIELD, 0.9 * SCANS[1], 0.8 * SCANS[2]]),
        (["t\t10K\t20K\t30K"], SCANS),
        (["t\tX\tY"], [FIELD, LATER]),
        (["t\tSignal\tRef"], [0 * FIELD, FIELD]),
    ],
)
def test_columns_that_may_be_different_things_are_not_averaged(tmp_path, header, columns):
    path = save(tmp_path, header, rows(TIME, *columns))
    with pytest.raises(InputError, match="Choose one with column"):
        read_trace(path)
    assert_trace(read_trace(path, column=3), field=columns[1])


def test_an_unreadable_column_is_not_passed_over(tmp_path):
    lines = [f"{t},{e}V,{y}" for t, e, y in zip(TIME, FIELD, LATER, strict=True)]
    with pytest.raises(InputError, match="Choose one with column"):
        read_trace(save(tmp_path, lines))


def test_two_times_need_time_column(tmp_path):
    path = save(tmp_path, "abs/ps\trel/ps\tE", rows(TIME, TIME - 100, FIELD))
    with pytest.raises(InputError, match="time_column"):
        read_trace(path)
    assert_trace(read_trace(path, time_column="ABS"))


def test_a_normalised_field_warns(tmp_path):
    with warns("normalised-field", "normalised"):
        read_trace(save(tmp_path, "t\tNorm", rows(TIME, FIELD)))


@pytest.mark.parametrize("short_first", [True, False])
def test_traces_of_different_lengths_side_by_side(tmp_path, short_first):
    long, short = rows(TIME, FIELD), rows(TIME[:150] + 1, LATER[:150]) + ["\t"] * 50
    halves = [["t\tSample", *short], ["t\tReference", *long]][:: 1 if short_first else -1]
    scan = read_measurement(save(tmp_path, ["\t".join(pair) for pair in zip(*halves, strict=True)]))
    assert_trace(scan.reference)
    assert_trace(scan.sample, TIME[:150] + 1, LATER[:150])


def test_each_field_finds_its_own_time_by_name(tmp_path):
    path = save(tmp_path, "E_ref\tt_ref\tE_sam\tt_sam", rows(FIELD, TIME, LATER, TIME + 2))
    scan = read_measurement(path)
    assert_trace(scan.reference)
    assert_trace(scan.sample, TIME + 2, LATER)


def test_fields_before_their_times_are_left_open(tmp_path):
    with pytest.raises(InputError, match="time_column"):
        read_trace(save(tmp_path, rows(FIELD, TIME, LATER, TIME + 2)), column=3)


def test_a_pair_needs_labels(tmp_path):
    with pytest.raises(InputError, match="which the sample"):
        read_measurement(save(tmp_path, rows(TIME, FIELD, LATER)))
    with pytest.raises(InputError, match="needs two"):
        read_measurement(save(tmp_path, rows(TIME, FIELD)))


def test_the_same_trace_twice_warns(tmp_path):
    path = save(tmp_path, rows(TIME, FIELD))
    with warns("same-trace", "same trace") as caught:
        assert read_measurement(path, path).warnings
    assert caught[0].filename == __file__


def test_lists_of_files_and_of_columns_are_repeats(tmp_path):
    both = save(tmp_path, "t\ta\tb", rows(TIME, *SCANS[:2]), name="both")
    third = save(tmp_path, rows(TIME, SCANS[2]))
    assert_trace(read_trace([{"file": both, "column": ["a", 3]}, third]), field=MEAN)


def test_window_applies_after_conversion_and_reversal(tmp_path):
    path = save(tmp_path, rows(-STAGE, FIELD))
    trace = read_trace(path, time_unit="mm", reverse_time=True, window=(100.99, 105.99))
    assert_trace(trace, TIME[20:120], FIELD[20:120])


def test_differential_and_thickness(tmp_path):
    reference = save(tmp_path, rows(TIME, FIELD), name="reference")
    change = save(tmp_path, "# Thickness: 1,25 mm", rows(TIME, LATER))
    scan = read_measurement(reference, change, differential=True)
    assert_trace(scan.sample, field=FIELD + LATER)
    assert scan.thickness == 1250


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": 0}, "no column 0"),
        ({"column": "signl"}, "2 'Signal'"),
        ({"column": 1}, "is an axis"),
        ({"column": [2, 2]}, "each repeat once"),
        ({"column": True}, "no column True"),
        ({"time_column": 9}, "Set time_column"),
        ({"name": "a"}, "Leave out name"),
        ({"time_unit": "pc"}, "time_unit"),
        ({"reverse_time": "false"}, "true or false"),
        ({"window": (0, 1)}, "own times"),
    ],
)
def test_wrong_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_trace(save(tmp_path, "t\tSignal", rows(TIME, FIELD)), **options)


@pytest.mark.parametrize(
    ("source", "message"), [([], "empty"), (3, "Give a path"), ({"fle": "a"}, "mean 'file'")]
)
def test_wrong_sources(source, message):
    with pytest.raises(InputError, match=message):
        read_trace(source)


def test_a_measurement_takes_one_column_for_both_files(tmp_path):
    air, slab = (
        save(tmp_path, "t\tlate\tX\tY", rows(TIME, TIME + 1, field, SCANS[1]), name=name)
        for name, field in (("air", FIELD), ("slab", LATER))
    )
    scan = read_measurement(air, slab, column="X", time_column="late")
    assert_trace(scan.reference, TIME + 1, FIELD)
    assert_trace(scan.sample, TIME + 1, LATER)
    scan = read_measurement({"file": air, "column": "Y"}, slab, column="X", time_column=1)
    assert_trace(scan.reference, field=SCANS[1])
    with pytest.raises(InputError, match="Give the sample too"):
        read_measurement(air, column="X")


@pytest.mark.parametrize("header", [[], ["Position\tE"]])
@pytest.mark.parametrize(("unit", "millimetres"), [("m", 1000), ("cm", 10)])
def test_a_stage_in_metres_or_centimetres(tmp_path, header, unit, millimetres):
    path = save(tmp_path, header, rows(STAGE / millimetres, FIELD))
    with pytest.raises(InputError, match=rf'"{unit}" \(a stage, with steps of 0\.05 ps') as caught:
        read_trace(path)
    assert unit == "cm" or '"ns"' not in str(caught.value)
    assert_trace(read_trace(path, time_unit=unit))


def test_metres_read_as_nanoseconds_show_by_their_pulse(tmp_path):
    with warns("time-unit-doubt", 'time_unit = "m"'):
        read_trace(save(tmp_path, rows(STAGE / 1000, FIELD)), time_unit="ns")


@pytest.mark.parametrize("points", [101, 200, 513])
@pytest.mark.parametrize("spectrum_first", [False, True])
def test_a_spectrum_beside_the_trace_is_passed_over(tmp_path, points, spectrum_first):
    spectrum = np.fft.fft(FIELD, 1024)[:points]
    parts = [
        ["Time,Amplitude", *rows(TIME, FIELD, separator=","), *[","] * (points - 200)],
        [
            "Frequency,Amplitude,Phase",
            *rows(np.arange(points) / 51.2, abs(spectrum), np.angle(spectrum), separator=","),
            *[",,"] * (200 - points),
        ],
    ]
    lines = map(",".join, zip(*parts[:: -1 if spectrum_first else 1], strict=True))
    assert_trace(read_trace(save(tmp_path, lines)))


@pytest.mark.parametrize(("name", "points"), [("amplitude", 101), ("spectrum", 200)])
def test_a_spectrum_among_variables_is_passed_over(tmp_path, name, points):
    spectrum = {"freq": np.arange(points) / 10, name: abs(np.fft.fft(FIELD))[:points]}
    np.savez(tmp_path / "a.npz", t=TIME, E=FIELD, **spectrum)
    assert_trace(read_trace(tmp_path / "a.npz"))


NOISE = pulse(height=0, seed=5)


@pytest.mark.parametrize("heading", ["", "Time\tX\tY", "Time\tSignal 1\tSignal 2"])
@pytest.mark.parametrize("unused", [NOISE, 0 * TIME, np.round(NOISE / 4, 3) + 5, np.nan * TIME])
def test_an_unused_second_channel_needs_no_column(tmp_path, heading, unused):
    assert_trace(read_trace(save(tmp_path, heading, rows(TIME, FIELD, unused))))


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("Time\tX\tY", FIELD, pulse(height=0.05, seed=5)),
        ("Time\tX\tY", FIELD, 100 * NOISE),
        ("Time\tX\tY", NOISE, FIELD),
        ("Time\tX\tSample", FIELD, NOISE),
        ("Time\tReference\tSignal", FIELD, NOISE),
    ],
)
def test_a_weak_or_failed_channel_is_not_passed_over(tmp_path, heading, first, second):
    with pytest.raises(InputError, match="holds several traces"):
        read_trace(save(tmp_path, heading, rows(TIME, first, second)))


def test_cross_talk_in_an_idle_channel_is_no_trace(tmp_path):
    heading = "Time\tSignal 1\tSignal 2"
    assert_trace(read_trace(save(tmp_path, heading, rows(TIME, FIELD, 1e-4 * FIELD))))
    swapped = save(tmp_path, "Time\tSignal 2\tSignal 1", rows(TIME, 1e-4 * FIELD, FIELD))
    assert_trace(read_trace(swapped))
    for others in (heading, rows(TIME, FIELD, 1e-2 * FIELD)), (rows(TIME, FIELD, 1e-4 * FIELD),):
        with pytest.raises(InputError, match="holds several traces"):
            read_trace(save(tmp_path, *others))


@pytest.mark.parametrize("end", [",", ",,"])
def test_a_reference_beside_idle_channels_and_empty_last_cells(tmp_path, end):
    """As a TeraFlash saves it."""
    heading = "Time_abs/ps, Signal 1/nA, Ref.signal 1/nA, Signal 2/nA, Ref.signal 2/nA"
    lines = [row + end for row in rows(TIME, LATER, FIELD, 1e-4 * LATER, separator=", ")]
    path = save(tmp_path, heading, lines)
    scan = read_measurement(path)
    assert_trace(scan.reference)
    assert_trace(scan.sample, field=LATER)
    assert_trace(read_trace(path, column="Signal 2"), field=1e-4 * LATER)
