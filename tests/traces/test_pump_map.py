"""Pump-probe maps, against a simulation in time."""

import runpy

import numpy as np
import pytest

import thzstack as ts
from thzstack.cli import main

TIME = np.arange(-60, 61) * 0.05
UNEVEN = np.r_[np.arange(-1.5, 2, 0.13), 2.2, 2.5, 3, 3.5, 4, 6, 10, 100]
SHEET = ts.Stack([ts.Sheet("sheet", ts.Unknown())], back=1.95)


def pulse(time):
    return (1 - (time / 0.2) ** 2) * np.exp(-((time / 0.2) ** 2) / 2)


REFERENCE = ts.Trace(TIME, pulse(TIME) + np.random.default_rng(0).normal(0, 1e-6, TIME.size))


def fields(delays, life=0.7):
    """What Drude carriers radiate that are born at once, and driven by the pulse from then on."""
    ago, since = np.arange(0.001, 0.8, 0.002), np.asarray(delays)[:, None] + TIME
    memory = (ago < since[..., None]) * np.exp(-ago / 0.06) / 0.06 * 0.002
    current = np.exp(-abs(since) / life) * (memory * pulse(TIME[:, None] - ago)).sum(axis=-1)
    return -376.73 * 4e-5 / 2.95 * current


def pumped(delays, changes=None, name="pump_delay", reference=REFERENCE, **keywords):
    changes = fields(delays) if changes is None else changes
    return ts.Series.from_change(reference, ts.Series(TIME, changes, {name: delays}), **keywords)


def codes(found):
    return [warning.code for warning in found.warnings]


@pytest.mark.parametrize("name", ["graded_layer", "fast_transient"])
@pytest.mark.filterwarnings("ignore::thzstack.ThzstackWarning")
def test_the_shared_tasks_hold(shared, name):
    _, task = runpy.run_path(str(shared / "check-tasks"))["TASKS"][name]
    figure, holds = task(np.random.default_rng(0))
    assert holds, figure


@pytest.mark.parametrize("many", [False, True])
def test_regridding_gives_the_conductance_at_uneven_delays(many):
    reference = ts.Series(TIME, [REFERENCE.field] * UNEVEN.size) if many else REFERENCE
    series = pumped(UNEVEN, reference=reference, gate_scanned=True)
    delays = series.coordinates["pump_delay"]
    assert (delays.min(), delays.max()) == pytest.approx((-0.59, 10))
    assert "8 of its 35 delays were dropped" in series.notes[0]
    result = ts.extract_series(reference, series, SHEET, (0.4, 2), 0.2)
    truth = 4e-5 * np.exp(-delays[:, None] / 0.7) / (1 - 0.12j * np.pi * result.frequency)
    late = (delays > 0.5) & (delays < 2)
    assert result.sheet_conductance[late] == pytest.approx(truth[late], rel=0.02)


def test_the_order_the_unit_and_other_axes_do_not_matter():
    plain, changes = pumped(UNEVEN, gate_scanned=True), fields(UNEVEN[::-1])
    axes = {"Delay (fs)": 1e3 * UNEVEN[::-1], "fluence": [1, 2]}
    both = ts.Series(TIME, np.stack([changes, 2 * changes], axis=1), axes)
    series = ts.Series.from_change(REFERENCE, both, gate_scanned=True)
    assert series.fields[::-1, 0] == pytest.approx(plain.fields)
    assert codes(ts.Series.from_change(REFERENCE, both)) == ["fast-transient"]


@pytest.mark.parametrize("rows", [[20], [19, 20]])
@pytest.mark.parametrize("left", ["nothing", "a baseline", "noise"])
def test_a_dead_trace_is_named_and_does_not_spread(rows, left):
    noise = np.random.default_rng(1).normal(0, 2e-6, (UNEVEN.size, TIME.size))
    changes = fields(UNEVEN) + noise
    whole = pumped(UNEVEN, changes, gate_scanned=True)
    changes[rows] = {"nothing": 0.0, "a baseline": 1e-3, "noise": noise[rows]}[left]
    holed = pumped(UNEVEN, changes, gate_scanned=True)
    assert holed.fields == pytest.approx(whole.fields, abs=2e-5)
    assert (codes(whole), codes(holed)) == ([], ["flat-trace"])
    assert holed.warnings[0].details["delays"] == pytest.approx(UNEVEN[rows])


def test_a_change_that_passes_through_zero_is_not_dead():
    changes = fields(UNEVEN, life=50) * (UNEVEN - UNEVEN[20] + 1e-3).clip(-1, 1)[:, None]
    assert "flat-trace" not in codes(pumped(UNEVEN, changes, gate_scanned=True))


def test_a_lost_trace_does_not_spread():
    changes = fields(UNEVEN)
    changes[20, 5] = np.nan
    whole, holed = (pumped(UNEVEN, x, gate_scanned=True) for x in (None, changes))
    assert holed.fields == pytest.approx(whole.fields, abs=1e-4)
    assert codes(holed) == ["trace-not-finite"]


def test_coarse_delays_are_named():
    assert codes(pumped(np.arange(-3.3, 6), gate_scanned=True)) == ["delays-too-coarse"]


@pytest.mark.parametrize("delays", [UNEVEN, np.arange(1, 5, 0.02), [1, 2, 3], [0.5, 5, 50]])
def test_a_fast_transient_is_warned_of_until_the_user_says(delays):
    changes = fields(delays) + np.random.default_rng(1).normal(0, 1e-5, (len(delays), TIME.size))
    assert codes(pumped(delays, changes)) == ["fast-transient"]
    assert not codes(pumped(delays, changes, gate_scanned=False))
    assert not codes(pumped(delays, changes, name="pump_fluence"))


@pytest.mark.parametrize(("noise", "laser"), [(0, 0), (5e-4, 0), (1e-5, 0.05), (1.0, 0)])
@pytest.mark.parametrize("delays", [np.arange(2, 12, 0.1), [-5, 5, 10, 20, 50, 100, 500]])
def test_a_slow_transient_is_no_alarm(delays, noise, laser):
    clean, random = fields(delays, life=100), np.random.default_rng(2)
    for _ in range(10):
        changes = clean * random.normal(1, laser, (len(clean), 1))
        assert not codes(pumped(delays, changes + random.normal(0, noise, clean.shape)))


@pytest.mark.parametrize(
    ("delays", "keywords", "words"),
    [
        ([0, 1, 2], {"name": "kelvin"}, "no axis of pump delay"),
        ([0, 1, 1], {}, "all different"),
        ([0, 1, np.nan], {}, "all finite"),
        ([0, 0.1, 0.2], {}, "Record more delays"),
        ([0, 1, 2], {"gate_scanned": "yes"}, "true or false"),
    ],
)
def test_what_cannot_be_regridded_is_refused(delays, keywords, words):
    with pytest.raises(ts.InputError, match=words):
        pumped(delays, fields([0, 1, 2]), **{"gate_scanned": True} | keywords)


def test_the_figures_show_the_change_against_delay():
    series = pumped(UNEVEN, gate_scanned=False)
    at_peak = series.plot().axes[1]
    assert at_peak.lines[-1].get_ydata() == pytest.approx(100 * fields(UNEVEN)[:, 60], rel=1e-4)
    assert at_peak.get_xscale() == "symlog"
    series = pumped(UNEVEN, gate_scanned=True)
    figure = ts.extract_series(REFERENCE, series, SHEET, (0.4, 2), 0.2).plot()
    assert figure.axes[0].get_ylabel() == "Pump delay (ps)"


def test_the_command_regrids(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("reference.txt", np.c_[TIME, REFERENCE.field])
    np.savetxt("changes.txt", np.c_[TIME, fields(UNEVEN).T])
    (tmp_path / "job.toml").write_text(
        'measurement = {reference = "reference.txt"}\nback = {index = 1.95}\n'
        f'series = {{sample = "changes.txt", coordinates = {{pump_delay = {UNEVEN.tolist()}}}}}\n'
        'layer = [{thickness = "0.1 um", unknown = "film", '
        'index = {surface = "unknown", bulk = 2, depth = 0.05}}]'
    )
    command = ["series", "job.toml", "--band", "0.4", "2", "--gate-scanned"]
    assert main(command) != 0
    assert "--differential" in capsys.readouterr().err
    assert main([*command, "--differential"]) == 0
    assert "delays were dropped" in "".join(capsys.readouterr())
