"""Jobs go into the form and come out the same, and the page's numbers are the commands'."""

import asyncio
import io
import json
import shutil
import tomllib
import zipfile
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

import thzstack as ts
from tests.app.tools import SAMPLE, SLAB_JOB, TABLE, TRACES, free, layer_of, order_of, zipped
from tests.helpers import quietly
from tests.project.test_released_interface import JOBS, write_inputs
from thzstack.app import downloads
from thzstack.app.demo import demo_files
from thzstack.app.entries import LayerEntry, MediumEntry, ThicknessEntry
from thzstack.app.order import archive_of
from thzstack.app.studies import STUDIES, run_study
from thzstack.app.toml_text import job_text
from thzstack.app.view import charts
from thzstack.app.worker import StoppedError, Worker
from thzstack.cli import main
from thzstack.jobs.job import inputs_of, read_tables, task_of
from thzstack.jobs.modelled import modelled_job, parameters_task
from thzstack.sample.named import material_names

COMMANDS = {x: "fit" if x in ("parameters", "dispersion") else x for x in STUDIES}
#: Between them they have every key that was ever released for these commands.
STORED = [x for x in JOBS if x.stem.partition("-")[0] in COMMANDS.values()]


def contents(job):
    tasks = [task_of(job, table) for table in ("thickness", "dispersion")]
    if isinstance(job.scan, ts.Spectrum):
        return job.scan, job.stack, job.settings, tasks
    traces = [(x.time.tolist(), x.field.tolist()) for x in (job.scan.reference, job.scan.sample)]
    return traces, job.scan.differential, job.stack, job.settings, tasks


def unpack(order, folder):
    with zipfile.ZipFile(io.BytesIO(archive_of([order]))) as archive:
        archive.extractall(folder)
    return folder / "job.toml"


def check_round_trip(tab, path, folder):
    job = quietly(ts.Job.load, path)
    files = {x.resolve() for x in inputs_of(job)}
    tab.drop([("job.zip", zipped(("/".join(x.parts[1:]), x.read_bytes()) for x in files))])
    assert not tab.news.problems
    assert contents(order_of(tab).job()) == contents(job), path
    assert contents(quietly(ts.Job.load, unpack(order_of(tab), folder))) == contents(job), path


def check_modelled(tab, path, folder):
    job = quietly(modelled_job, path, (), {}, {})
    tab.drop([(x.name, x.read_bytes()) for x in dict.fromkeys(job.inputs)])
    assert not tab.news.problems
    saved = quietly(modelled_job, unpack(order_of(tab), folder), (), {}, {})
    assert saved[:3] == job[:3]
    assert parameters_task(saved.tables, {}) == parameters_task(job.tables, {})


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_job_opens_and_is_saved_whole(tab, tmp_path, path):
    write_inputs(tmp_path)
    check = check_modelled if "parameters" in read_tables(path)[0] else check_round_trip
    check(tab, tmp_path / shutil.copy(path, tmp_path), tmp_path / "saved")


def test_the_real_jobs_open_and_are_saved_whole(tab, tmp_path, shared):
    paths = [x for x in shared.glob("cases/*/*/job.toml") if "[series]" not in x.read_text("utf-8")]
    assert len(paths) > 10
    for number, path in enumerate(paths):
        check_round_trip(tab, path, tmp_path / str(number))


@pytest.mark.parametrize("study", STUDIES)
def test_the_saved_job_gives_the_command_the_same_table(tab, tmp_path, study):
    tab.drop([*TRACES, ("n.csv", TABLE)])
    tab.form.layers[0].thickness = ThicknessEntry("0,5", "mm")
    tab.form.layers.append(layer_of("n.csv", "3", MediumEntry("table", "n.csv"), "um"))
    tab.form.ranges["fit.band"], tab.form.texts["fit.step"] = ["0,5", "1500 GHz"], "0.1"
    tab.form.choices["dispersion.model"] = "debye"
    free(tab.form, "sample.thickness", min="0.4 mm")
    order = tab.order(tab.form, study)
    outcome = run_study(study, order, lambda *_: None)
    job, table = unpack(outcome.order, tmp_path), tmp_path / "table.csv"
    assert main([COMMANDS[study], str(job), "-o", str(table)]) == 0
    assert downloads.table_of({"": outcome.result}) == table.read_bytes()
    assert downloads.figure_of({"": outcome.result}, None, None, ".pdf").startswith(b"%PDF")


def test_a_result_keeps_the_file_that_it_was_found_from(tab, tmp_path):
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    order = order_of(tab)
    tab.drop([("sample.txt", TRACES[0][1])])
    assert order_of(tab).job().scan.delay == 0
    assert (unpack(order, tmp_path).parent / "sample.txt").read_bytes() == SAMPLE


@pytest.mark.parametrize("name", material_names())
def test_each_material_of_the_menu_makes_a_job(tab, name):
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    tab.form.layers.append(layer_of("base", "1", MediumEntry(name), "mm"))
    assert order_of(tab).job().stack["base"].index == ts.material(name)
    assert LayerEntry.from_table(order_of(tab).tables["layer"][1]).medium == MediumEntry(name)


def test_a_crystal_takes_its_axis(tab):
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    tab.form.layers.append(layer_of("base", "1", (medium := MediumEntry("quartz", "30")), "mm"))
    assert order_of(tab).job().stack["base"].index == ts.material("quartz", axis=30)
    assert LayerEntry.from_table(order_of(tab).tables["layer"][1]).medium == medium


def test_a_mistyped_key_is_kept_and_named(tab):
    tab.drop([("job.toml", f"{SLAB_JOB}[fit]\nbnad = [1, 2]".encode()), *TRACES])
    assert tab.form.other_keys == "[fit]\nbnad = [1, 2]\n"
    with pytest.raises(ts.InputError, match="Did you mean 'band'"):
        order_of(tab).job()


VALUES = st.recursive(
    st.text() | st.booleans() | st.integers() | st.floats(allow_nan=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@given(st.dictionaries(st.text(), VALUES, min_size=1, max_size=3))
def test_any_table_is_written_as_it_is(table):
    tables = {"fit": table, "layer": [table, table]}
    assert tomllib.loads(job_text(tables)) == tables


def test_the_chart_has_both_bands_and_is_grey_where_not_valid(tab):
    tab.drop(demo_files())
    tab.form.ranges["fit.band"][1], tab.form.texts["fit.step"] = "5", "0.1"
    result = run_study("extract", order_of(tab), lambda *_: None).result
    chart = json.loads(json.dumps(charts.result_charts(result, "index")[0], allow_nan=False))
    grey, total, noise, curve = chart["data"]
    assert grey["y"][0] == curve["y"][0] == result.n[0]
    assert [value is not None for value in curve["y"]] == result.valid.tolist()
    assert total["y"][0] == result.n[0] + result.n_total_std[0]
    assert noise["y"][0] == result.n[0] + result.n_std[0]
    shades = [(shape["x0"], shape["x1"]) for shape in chart["layout"]["shapes"]]
    assert shades
    assert [not any(a < f < b for a, b in shades) for f in result.frequency] == list(result.valid)


def test_a_long_trace_is_thinned_but_keeps_its_peak():
    time = [at / 100 for at in range(100_003)]
    trace = ts.Trace(time, [float(at == 77_777) for at in range(len(time))])
    (line,) = charts.candidate_chart({"<b>x</b>": trace})["data"]
    assert len(line["y"]) < 15_000
    assert line["x"][line["y"].index(1)] == time[77_777]
    assert line["name"] == "&lt;b&gt;x&lt;/b&gt;"


def test_the_worker_reports_can_be_stopped_and_goes_on(tab):
    tab.drop(demo_files())
    order, worker, shares = order_of(tab), Worker(), []
    tab.form.ranges["fit.band"][1] = "500"

    async def work():
        with pytest.raises(StoppedError):
            await worker.run("dispersion", order, lambda *_: worker.stop())
        with pytest.raises(ts.InputError, match="Nyquist"):
            await worker.run("extract", order_of(tab), lambda *_: None)
        return await worker.run("branches", order, lambda _, share: shares.append(share))

    try:
        outcome = asyncio.run(work())
    finally:
        worker.stop()
    assert (outcome.result.evidence.physical, list(outcome.result)) == (0, [-2, -1, 0, 1, 2])
    assert shares == [None, 0, 0.2, 0.4, 0.6, 0.8]


def test_a_series_is_as_fast_as_its_job_says(tab):
    job = SLAB_JOB + '[series]\nsample = ["sample.txt", "sample.txt"]\nfast = true\n'
    tab.drop([("job.toml", job.encode()), *TRACES])
    with mock.patch("thzstack.app.studies.extract_series") as extract_series:
        run_study("extract", order_of(tab), lambda *_: None)
    assert extract_series.call_args.kwargs["fast"] is True


def test_a_comma_that_may_mark_thousands_is_refused_in_a_thickness(tab):
    tab.drop(TRACES)
    tab.form.layers[0].thickness.number = "1,25"
    assert order_of(tab).job().stack.thickness == 1.25
    tab.form.layers[0].thickness.number = "1,250"
    with pytest.raises(ts.InputError, match="decimals or thousands"):
        order_of(tab).job()


def test_an_unnamed_sheet_is_called_as_the_library_calls_it(tab):
    tab.drop([("job.toml", f"{SLAB_JOB}[[layer]]\nconductance = 1e-3\n".encode()), *TRACES])
    names = [part.name for part in order_of(tab).job().stack]
    assert list(map(tab.form.name_of, tab.form.layers)) == names == ["layer 1", "sheet 2"]
