"""Later drops: what they add or replace, what they say of it, and how they are undone."""

import copy

import pytest

import thzstack as ts
from tests.app.scans import PUMP_DELAYS, pairs_at, plate, pump_map_files, sample_file
from tests.app.tools import REFERENCE, SAMPLE, SLAB_JOB, TRACES, free, layer_of, order_of, preview
from thzstack.app.entries import MediumEntry
from thzstack.app.samples import AxisEntry


def temperatures(tab):
    """Those of the references and those of the samples, as the library reads them."""
    references, series, _, _ = order_of(tab).series()
    return [next(iter(each.coordinates.values())).tolist() for each in (references, series)]


def files_by_sample(tab):
    return [[entry.files for entry in sample.traces.values()] for sample in tab.form.samples]


@pytest.fixture
def series(tab):
    tab.form.layers[0].thickness.number = "500"
    tab.drop(pairs_at(10, 20, 40, 80))
    return tab


@pytest.fixture
def two_samples(tab):
    tab.drop(TRACES)
    tab.form.add_sample([])
    tab.drop([("wet.txt", SAMPLE)])
    return tab


def test_a_partner_that_comes_later_is_used(series):
    bare, film = pairs_at(30)
    series.drop([film])
    assert series.form.sample.unpaired_files == ["film_30K.txt"]
    assert temperatures(series) == [[10, 20, 40, 80]] * 2
    series.drop([bare])
    assert series.news.notes == ("bare_30K.txt joined the references of the series.",)
    assert temperatures(series) == [[10, 20, 30, 40, 80]] * 2


def test_a_file_of_the_same_name_replaces_its_own_and_the_axis_stays(series):
    series.drop([("film_20K.txt", sample_file(plate(1.5)))])
    assert series.news.notes == ("Replaced by a file of the same name: film_20K.txt.",)
    assert temperatures(series) == [[10, 20, 40, 80]] * 2


def test_a_temperature_that_was_measured_again_replaces_the_first(tab, shared):
    paths = sorted((shared / "field/data/pbte").iterdir())
    tab.drop([(path.name, path.read_bytes()) for path in paths])
    again = "20231208-090000__7RH__80K__film.dat"
    tab.drop([(again, paths[-1].read_bytes())])
    assert "in place of 20231207-140853__8RH__80K__film.dat" in tab.news.notes[0]
    assert "80K__bare" in tab.form.sample.partners[again]
    assert len(tab.form.sample.partners) == 16


def test_a_first_pair_is_part_of_its_folder(tab):
    tab.form.layers[0].thickness.number = "500"
    tab.drop(pairs_at(20))
    tab.drop(pairs_at(10, 20, 40))
    assert temperatures(tab) == [[10, 20, 40]] * 2


def test_typed_values_stay_with_their_files(series):
    series.form.sample.axes = [AxisEntry("T", "temperature", "11, 21, 41, 81")]
    series.drop(pairs_at(30))
    assert series.form.sample.axes[0].values == "11, 21, ?, 41, 81"
    with pytest.raises(ts.InputError, match="a number for each trace"):
        order_of(series)


def test_a_typed_name_stays_with_the_axis(series):
    series.form.sample.axes = [AxisEntry("T (K)", "temperature")]
    series.drop(pairs_at(30))
    assert order_of(series).series()[1].coordinates["T (K)"].tolist() == [10, 20, 30, 40, 80]


def test_another_series_replaces_the_first_and_says_so(series):
    series.drop([(f"glass_{kelvin}K.txt", SAMPLE) for kelvin in (10, 20, 40)])
    assert "are the samples of a series, in place of film_10K.txt" in series.news.notes[0]
    assert temperatures(series) == [[10, 20, 40]] * 2


def test_a_few_repeats_of_the_reference_take_no_sample_away(tab):
    tab.drop([(f"ref_{number}.txt", REFERENCE) for number in range(3)])
    tab.drop([(f"spot_{number}.txt", SAMPLE) for number in range(8)])
    assert preview(tab).traces.series.shape == (8,)


def test_a_job_keeps_the_pairs_that_it_lists(tab):
    references, samples = ["bare_20K.txt", "bare_10K.txt"], ["film_10K.txt", "film_20K.txt"]
    job = f"series = {{ reference = {references}, sample = {samples} }}"
    tab.drop([("job.toml", job.encode()), *pairs_at(10, 20)])
    assert order_of(tab).tables["series"] == {"reference": references, "sample": samples}


@pytest.mark.parametrize("name", ["delay after the pump", "wait", "", "Pump delay (ps)"])
def test_a_regridded_map_takes_any_name_for_its_axis(tab, name):
    tab.drop(pump_map_files())
    tab.form.choices["series.gate_scanned"] = True
    before = preview(tab).traces
    assert before.recorded_axes["pump_delay"].tolist() == PUMP_DELAYS.tolist()
    tab.form.sample.axes = [AxisEntry(name, "pump_delay")]
    ((axis, delays),) = preview(tab).traces.series.coordinates.items()
    assert axis.startswith(name)
    assert delays.tolist() == before.series.coordinates["pump_delay"].tolist()


def test_a_sample_that_comes_with_its_reference_changes_no_other(two_samples):
    two_samples.drop([("ref2.txt", REFERENCE), ("oily.txt", SAMPLE)])
    assert files_by_sample(two_samples) == [
        [["reference.txt"], ["sample.txt"]],
        [["reference.txt"], ["wet.txt"]],
        [["ref2.txt"], ["oily.txt"]],
    ]


def test_another_folders_sample_of_the_same_name_is_added(two_samples):
    two_samples.drop([TRACES[0], ("sample.txt", sample_file(plate(1.5)))])
    assert two_samples.form.labels == ["sample", "wet", "sample (2)"]
    assert two_samples.uploads.files["sample.txt"].read_bytes() == SAMPLE


def test_a_new_file_under_the_old_name_resets_the_branch_and_a_found_thickness(tab):
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    tab.form.sample.branch = "1"
    tab.form.layers[0].thickness.use_measured("532.2", "8.4")
    tab.drop(TRACES)
    assert order_of(tab).tables["fit"] == {"branch": 1}
    tab.drop([("sample.txt", sample_file(plate(1.5)))])
    assert "fit" not in order_of(tab).tables
    assert order_of(tab).tables["layer"] == [{"thickness": 500, "index": "unknown"}]


def test_drops_are_undone_one_by_one_and_nothing_typed_is_lost(tab):
    states = []
    for files in (TRACES, [("next.txt", SAMPLE)], [("job.toml", SLAB_JOB.encode())]):
        states.append(copy.deepcopy(tab.form))
        tab.drop(files)
    tab.form.texts["fit.step"] = "0.1"
    for state in reversed(states):
        tab.undo()
        assert tab.form == state
    assert tab.uploads.files == {}
    for _ in states:
        tab.redo()
    assert order_of(tab).tables["fit"] == {"step": 0.1}


def test_layers_of_one_name_are_freed_together_and_never_with_different_bounds(tab):
    tab.drop(TRACES)
    tab.form.layers = [layer_of(name, "9", MediumEntry(text="2")) for name in ("glass", "glass")]
    free(tab.form, "glass.thickness", min="5")
    tab.form.layers[1].name = "lid"
    both = {"glass.thickness": {"min": 5}, "lid.thickness": {"min": 5}}
    assert order_of(tab).tables["parameters"]["free"] == both
    free(tab.form, "lid.thickness", min="7")
    tab.form.layers[1].name = "glass"
    with pytest.raises(ts.InputError, match=r"different bounds or ties for glass\.thickness"):
        order_of(tab)


def test_a_lines_values_may_have_a_unit(tab):
    tab.drop([("job.toml", SLAB_JOB.replace('"unknown"', '{ model = "lorentz" }').encode())])
    tab.form.layers[0].medium.terms[0].values["centre"] = "0.5 THz"
    free(tab.form, "layer 1.centre", max="900 GHz")
    tables = order_of(tab).tables
    assert tables["layer"][0]["index"] == [{"model": "lorentz", "centre": 0.5}]
    assert tables["parameters"]["free"] == {"layer 1.centre": {"max": 0.9}}
