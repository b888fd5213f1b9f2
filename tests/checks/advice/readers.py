"""The advice of the readers of files."""

from pathlib import Path

import h5py
import numpy as np

import thzstack as ts
from tests.app.scans import dotthz_with_baseline
from tests.checks.advice import advice
from tests.files.pulses import FIELD, LATER, PICOSECONDS_IN, TIME, assert_trace, pulse, rows, save
from thzstack.cli import main

HERE = Path()
STAGE = TIME / PICOSECONDS_IN["mm"]


def read_right(follows, path, **remedy):
    """Read a trace. With the ``remedy``, it must be the one that was saved."""
    trace = ts.read_trace(path, **remedy if follows else {})
    if follows:
        assert_trace(trace)
    return trace


def hdf5_trace(axis_name, axis, unit):
    with h5py.File("scan.h5", "w") as file:
        file.update({axis_name: axis, "E": FIELD})
        file[axis_name].attrs["units"] = unit
    return "scan.h5"


@advice("time-unit-doubt", 'set time_unit = "mm"')
def name_the_unit_of_a_stage(follows):
    return read_right(follows, save(HERE, rows(STAGE, FIELD)), time_unit="mm")


@advice("time-unit-doubt", 'if ps is right, set time_unit = "ps"')
def confirm_picoseconds(follows):
    return ts.read_trace(save(HERE, rows(STAGE, FIELD)), time_unit="ps" if follows else None)


@advice("time-unit-doubt", "Set time_unit to say what it is")
def translate_an_unknown_unit(follows):
    return read_right(follows, hdf5_trace("t", TIME, "ticks"), time_unit="ps")


@advice("time-unit-conflict", "Leave out time_unit")
def trust_the_files_unit(follows):
    path = save(HERE, "Time (ps)\tE", rows(TIME, FIELD))
    return ts.read_trace(path, time_unit=None if follows else "mm")


@advice("time-unit-conflict", "Set time_unit to the right one")
def choose_the_unit_that_is_marked(follows):
    return read_right(follows, hdf5_trace("t_ps", STAGE, "mm"), time_unit="mm")


@advice("time-unit-conflict", "Set time_unit to the right one")
def choose_the_unit_in_the_name(follows):
    return read_right(follows, hdf5_trace("t_ps", TIME, "mm"), time_unit="ps")


@advice("time-unit-implausible", "Check time_unit")
def mend_the_unit(follows):
    return ts.read_trace(save(HERE, rows(TIME, FIELD)), time_unit="ps" if follows else "s")


@advice("time-gap", "window can leave that part out")
def leave_out_a_gap(follows):
    lines = rows(TIME, FIELD)
    path = save(HERE, lines[:150], lines[170:])
    return ts.read_trace(path, window=(100, 107) if follows else None)


@advice("normalised-field", "Use the raw field as column")
def read_the_raw_field(follows):
    path = save(HERE, "t\tNorm\tRaw", rows(TIME, FIELD / FIELD.max(), FIELD))
    return ts.read_trace(path, column="Raw" if follows else "Norm")


@advice("same-trace", "file and column")
def read_another_column(follows):
    path = save(HERE, "t\ta\tb", rows(TIME, FIELD, LATER))
    sample = {"file": path, "column": "b" if follows else "a"}
    return ts.read_measurement({"file": path, "column": "a"}, sample)


def plate_as_reference():
    stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    return dotthz_with_baseline(HERE, ts.simulate(stack, 2.0, noise=1e-4))[0], stack


@advice("reference-not-empty", "as the reference's column")
def read_the_baseline(follows):
    path, _ = plate_as_reference()
    reference = {"file": path, "column": "Baseline" if follows else "Reference"}
    return ts.read_measurement(reference, {"file": path, "column": "Sample"})


@advice("reference-not-empty", "reference_layer (reference= in Python)")
def describe_the_reference(follows):
    path, stack = plate_as_reference()
    reference = ts.Stack([ts.Layer("plate", 300, 1.5)]) if follows else None
    return ts.extract(
        ts.read_measurement(path), stack, (0.4, 2), reference=reference, fitter="newton"
    )


@advice("reference-reassigned", "give it as the reference's name")
def name_the_later_reference(follows):
    with h5py.File("a.tprj", "w") as file:
        root = file.create_group("TerapulseDocument/Measurements")
        fields = {"Ref Data/a": -FIELD, "Ref Data/b": FIELD, "Spectra Data/c": LATER}
        for path, field in fields.items():
            scan = root.create_group(f"{path}/sample")
            scan.attrs["SampleName"] = path[-1]
            scan.update(xdata=TIME[:, None], ydata=field[:, None])
        root["Spectra Data/c/reference"] = root["Ref Data/a"]
        root["Spectra Data/c/Current Reference"] = root["Ref Data/b"]
    if not follows:
        return ts.read_measurement("a.tprj", name="c")
    sample = {"file": "a.tprj", "name": "c", "column": "Sample"}
    scan = ts.read_measurement({"file": "a.tprj", "name": "b"}, sample)
    assert_trace(scan.reference)
    return scan


@advice("stacked-scans-doubt", "read_series")
def read_stacked_scans_as_a_series(follows):
    path = save(HERE, "# air", rows(TIME, FIELD), "# film", rows(TIME, pulse(seed=1)))
    return ts.read_series(path) if follows else ts.read_trace(path)


def at_temperatures(*kelvins):
    return [save(HERE, rows(TIME, kelvin * FIELD), name=f"T_{kelvin}.txt") for kelvin in kelvins]


@advice("series-reordered", "give coordinates with values")
def keep_the_order_of_the_files(follows):
    coordinates = {"T": [10, 100, 5]} if follows else None
    return ts.read_series(at_temperatures(10, 100, 5), coordinates=coordinates)


@advice("coordinates-against-names", "coordinates='T'")
def take_the_values_from_the_names(follows):
    coordinates = "T" if follows else {"T": [5, 10, 100]}
    series = ts.read_series(at_temperatures(100, 5, 10), coordinates=coordinates)
    assert np.allclose(series.fields, np.outer(series.coordinates["T"], FIELD)) == follows
    return series


@advice("axis-order-doubt", "coordinates=['x', 'y']")
def confirm_the_order_of_the_axes(follows):
    np.savez("image.npz", time=TIME, x=[0, 1, 2], y=[5, 6, 7], image=np.ones((3, 3, 1)) * FIELD)
    return ts.read_series("image.npz", coordinates=["x", "y"] if follows else None)


@advice("missing-heading", "Give coordinates")
def give_the_missing_heading(follows):
    path = save(HERE, "t\t1\t2\t\t4", rows(TIME, *np.outer([1, 2, 3, 4], FIELD)))
    return ts.read_series(path, coordinates={"delay": [1, 2, 3, 4]} if follows else None)


@advice("matrix-orientation-doubt", "head that column 'time'")
def head_the_time(follows):
    headings = "\t".join(["time" * follows, *map(str, range(30))])
    return ts.read_series(save(HERE, headings, rows(TIME[:20] * 8, *[FIELD[50:70]] * 30)))


@advice("series-cropped", "set window")
def crop_all_scans_alike(follows):
    short = save(HERE, rows(TIME[:150], FIELD[:150]), name="T_30.txt")
    return ts.read_series([*at_temperatures(10, 20), short], window=(100, 107) if follows else None)


@advice("thickness-varies", "chosen with name")
def read_each_thickness_on_its_own(follows):
    with h5py.File("run.thz", "w") as file:
        for name, millimetres in {"thin": 0.5, "thick": 0.7}.items():
            file[f"{name}/ds1"] = np.column_stack([TIME, FIELD])
            file[name].attrs.update(
                dsDescription="Sample", mdDescription="Thickness (mm)", md1=millimetres
            )
    return ts.read_trace("run.thz", name="thin") if follows else ts.read_series("run.thz")


@advice("references-averaged", "--many-references")
def give_each_sample_its_reference(follows):
    stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    scans = [ts.simulate(stack, 2.0, noise=1e-4, seed=seed) for seed in range(3)]
    for name, word in ("reference", "scan"), ("sample", "spot"):
        headings = "\t".join(["Time (ps)", *(f"{word} {number}" for number in (1, 2, 3))])
        fields = [getattr(scan, name).field for scan in scans]
        save(HERE, headings, rows(getattr(scans[0], name).time, *fields), name=f"{name}.txt")
    command = "series reference.txt sample.txt -d 500 --band 0.4 2 -o out.h5"
    assert main([*command.split(), *["--many-references"] * follows]) == 0
    return ts.SeriesResult.load("out.h5")


@advice("material-rows-interpolated", "Keep the band clear of them")
def keep_clear_of_interpolated_rows(follows):
    lines = [f"{frequency},2,0,{int(frequency != 2.5)}" for frequency in np.arange(0, 5, 0.25)]
    table = ts.read_material(save(HERE, "frequency_thz,n,k,valid", lines, name="glass.csv"))
    known = ts.Stack([ts.Layer("glass", 500, 2.0), ts.Layer("slab", 300, ts.Unknown())])
    scan, stack = ts.simulate(known, 1.5, noise=1e-4), known.replace("glass", index=table)
    return ts.extract(scan, stack, (0.4, 2 if follows else 2.6), fitter="newton")
