"""The total error and its budget, against closed forms and simulated drift."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, NEWTON, quietly
from tests.instrument.scans import AIR, GRID, SILICON, codes, errors_over, fit, slab, slab_scan

COARSE = (0.4, 2.0), 0.1
DELAY_STD, GAIN_STD = 0.01, 0.01  # what is assumed
COLLIMATED = ts.Instrument(convergence=0)


def drifts(count, seed=0):
    """Normal draws, scaled so that a few of them have just the stated size."""
    draws = np.random.default_rng(seed).standard_normal((count, 2))
    draws = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    return [oracle.drift(DELAY_STD * late, 1 + GAIN_STD * strong) for late, strong in draws]


def through(layers):
    return oracle.amplitudes(layers)[1]


#: The responses of reference and sample, the stack, the truth, and the ps after the pulse.
DRIFTING = {
    "wafer": ([AIR, oracle.off_echoes(500, SILICON)[1]], slab(500), SILICON, 40),
    "plate": ([AIR, oracle.off_echoes(2000, 1.55 + 0j)[1]], slab(2000), 1.55, 15),
    "film": (
        [through([(30, n), (1000, 1.95)]) for n in (1, 1.63)],
        ts.Stack([ts.Layer("film", 30, ts.Unknown()), ts.Layer("quartz", 1000, 1.95)]),
        1.63,
        25,
    ),
}


def coverage(name, count, instrument):
    """The share of n and of k within one total error."""
    (bare, full), stack, truth, after = DRIFTING[name]
    scans = (
        oracle.record([bare, full * x], after, noise=1e-4, seed=i)
        for i, x in enumerate(drifts(count))
    )
    found = [
        errors_over(fit(x, stack, COARSE, instrument=instrument), truth, total=True) for x in scans
    ]
    return np.mean(np.hstack(found) < 1, axis=1)


@pytest.mark.parametrize("name", DRIFTING)
def test_the_total_covers_a_drift_of_the_stated_size(name):
    stated = ts.Instrument(delay_std=DELAY_STD, gain_std=GAIN_STD, convergence=0)
    assert 0.6 <= coverage(name, 60, stated).mean() <= 0.78


def test_each_part_of_the_budget_has_its_closed_form():
    result = fit(slab_scan(2000, 1.55, after=15), slab(2000, thickness_std=3))
    n, k = ({name: part[i] for name, part in result.budget.items()} for i in (0, 1))
    assert set(n) == {"noise", "thickness", "delay", "gain", "beam"}
    assert n["delay"] == pytest.approx(oracle.C * DELAY_STD / 2000, rel=0.02)
    assert k["gain"] == pytest.approx(
        oracle.C * GAIN_STD / (2 * np.pi * result.frequency * 2000), rel=0.02
    )
    assert n["thickness"] == pytest.approx(0.55 * 3 / 2000, rel=0.02)
    assert n["beam"] == pytest.approx(0.03 * (1 - 1 / 1.55) / 2, rel=0.02)
    assert result.n_std == pytest.approx(np.hypot(n["noise"], n["thickness"]))


@pytest.mark.parametrize(
    "instrument", [None, IDEAL, ts.Instrument(delay_std=0.002, convergence=8, convergence_std=1)]
)
def test_the_budgets_squares_sum_to_the_totals(instrument):
    result = fit(slab_scan(520, size=0.9), slab(500, thickness_std=1), instrument=instrument)
    assert "echo" in result.budget
    squares = np.sum(np.square(list(result.budget.values())), axis=0)
    np.testing.assert_allclose(squares, np.square([result.n_total_std, result.k_total_std]))


def test_a_stated_doubt_enters_n_std_and_an_assumed_one_does_not():
    scan, stated = slab_scan(), ts.Instrument(delay_std=DELAY_STD, gain_std=GAIN_STD, convergence=0)
    ideal, assumed, told = (fit(scan, slab(500), instrument=x) for x in (IDEAL, COLLIMATED, stated))
    np.testing.assert_allclose([ideal.n_total_std, assumed.n_std], [ideal.n_std] * 2)
    np.testing.assert_allclose([told.n_total_std, assumed.n_total_std], [told.n_std] * 2)
    assert (told.n_std > 10 * ideal.n_std).all()


def test_the_summary_names_the_largest_part_and_its_cure():
    scan = slab_scan()
    assert "mostly from thickness (measure" in str(fit(scan, slab(500, thickness_std=10)))
    assert "mostly from noise (average" in str(fit(scan, slab(500), instrument=IDEAL))
    result = fit(scan, slab(500))
    assert f"total error {np.median(result.n_total_std):.2g}" in str(result)


def test_the_table_has_the_totals_and_the_plot_has_both_bands(tmp_path):
    result = fit(slab_scan(), slab(500))
    result.save(tmp_path / "n.csv")
    table = np.genfromtxt(tmp_path / "n.csv", delimiter=",", names=True)
    assert table.dtype.names[18:21] == (
        "n_total_std",
        "k_total_std",
        "sheet_conductance_total_std_s",
    )
    np.testing.assert_allclose(table["n_total_std"], result.n_total_std, rtol=1e-5)
    (panel,) = (x for x in result.plot().axes if x.get_ylabel().strip("$").endswith("n"))
    tops = [x.get_paths()[0].vertices[:, 1].max() for x in panel.collections if x.get_paths()]
    for std in (result.n_std, result.n_total_std):
        assert np.isclose(tops, (result.n + std).max(), rtol=0, atol=1e-9).any()


def thin_film(extra=0.0, **keywords):
    """7 um on quartz, which is ``extra`` um thicker than the reference's piece."""
    sides = [through([(7 + extra, 1), (1000, 1.95)]), through([(7, 1.63), (1000 + extra, 1.95)])]
    layers = [ts.Layer("film", 7, ts.Unknown()), ts.Layer("quartz", 1000, 1.95, **keywords)]
    return oracle.record(sides, 10, noise=1e-4), ts.Stack(layers)


def test_an_assumed_doubt_warns_of_a_thin_film_and_leaves_it_valid():
    assumed, ideal = (fit(*thin_film(), instrument=x) for x in (None, IDEAL))
    assert (codes(assumed), codes(ideal)) == (["assumed-doubt"], [])
    assert assumed.valid.all()
    assert "Record repeats" in assumed.warnings[0]
    assert not codes(fit(slab_scan(), slab(500)))


def test_a_substrate_that_is_another_piece():
    unaware, aware = (
        fit(*thin_film(3, **x), instrument=IDEAL)
        for x in ({"thickness_std": 3}, {"mismatch_std": 3})
    )
    assert np.median(unaware.n) == pytest.approx(1.98, abs=0.05)
    assert np.median(errors_over(unaware, 1.63)[0]) > 10
    assert np.median(errors_over(aware, 1.63)[0]) == pytest.approx(1, abs=0.2)
    assert "mostly from substrate" in str(aware)


def test_a_pump_induced_change_has_no_drift():
    sides = [through([(5, n), (1000, 1.95)]) for n in (3, oracle.drude(9, 500, 0.1))]
    scan = oracle.record(sides, 10, noise=1e-6)
    change = ts.Trace(scan.sample.time, scan.sample.field - scan.reference.field)
    stack = ts.Stack([ts.Layer("film", 5, ts.Unknown(3)), ts.Layer("quartz", 1000, 1.95)])
    result = fit(ts.Measurement.from_change(scan.reference, change), stack)
    assert not {"delay", "gain"} & result.budget.keys()
    assert not codes(result)


def test_a_sheets_total_follows_tinkham():
    stack = ts.Stack([ts.Sheet("film", ts.Unknown()), ts.Layer("quartz", 2000, 1.95)])
    bare, load = through([(2000, 1.95)]), 376.730313 * 2e-3
    result = fit(oracle.record([bare, bare * 2.95 / (2.95 + load)], 15), stack)
    scale = (2.95 + load) / 376.730313
    assert result.budget["gain"][0] == pytest.approx(scale * GAIN_STD, rel=0.01)
    assert result.budget["delay"][1] == pytest.approx(
        scale * 2 * np.pi * result.frequency * DELAY_STD, rel=0.01
    )
    squares = np.sum(np.square(list(result.budget.values())), axis=(0, 1))
    assert result.sheet_conductance_total_std == pytest.approx(np.sqrt(squares / 2))


def test_a_thicknesss_total_is_what_the_drift_does_to_it():
    scan = slab_scan(drift=oracle.drift(DELAY_STD))
    found = quietly(
        ts.find_thickness, scan, slab(510), band=GRID[0], fitter=NEWTON, instrument=COLLIMATED
    )
    shift = oracle.C * DELAY_STD
    assert found.thickness == pytest.approx(500 - shift, abs=0.1)
    assert found.thickness_total_std == pytest.approx(shift, rel=0.1)
    assert found.thickness_std < 0.1
    assert np.median(errors_over(found.result, SILICON, total=True)[0]) == pytest.approx(
        1, abs=0.15
    )


def test_a_dispersion_fits_total_is_what_the_drift_does_to_it():
    index, truth = oracle.drude(11.7, 40, 0.2), {"conductivity": 40, "background": 11.7}
    shifts = []
    for drift in (oracle.drift(DELAY_STD), 1 + GAIN_STD):
        scan = slab_scan(500, index, drift=drift, after=8)
        found = quietly(
            ts.fit_dispersion, scan, slab(500), ts.Drude(), GRID[0], instrument=COLLIMATED
        )
        shifts.append([found.values[name] - true for name, true in truth.items()])
    totals = [found.total_errors[name] for name in truth]
    assert totals == pytest.approx(np.hypot(*shifts), rel=0.3)


def test_the_totals_and_the_instrument_are_saved(tmp_path):
    result = fit(slab_scan(520), slab(500), instrument=ts.Instrument(convergence=5))
    result.save(tmp_path / "n.json")
    loaded = ts.Result.load(tmp_path / "n.json")
    assert loaded == result
    np.testing.assert_equal(loaded.budget, result.budget)
    assert attrs.asdict(loaded.settings.instrument)["convergence"] == 5
