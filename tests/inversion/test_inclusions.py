"""An unknown as the inclusion of a mixture, by every route."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly, write_scan
from tests.studies.gauging.samples import codes, transmitted
from thzstack.sample.dilution import Mixing

BAND, HOST = (0.3, 1.8), 1.53
POWDER = oracle.lorentz(3.2, [(1.0, 0.2, 0.1)])
KEYWORDS = {"band": BAND, "step": 0.05, "instrument": IDEAL, "fitter": "newton"}


def maxwell_garnett(inclusion, fraction, host=HOST):
    polarizability = fraction * (inclusion**2 - host**2) / (inclusion**2 + 2 * host**2)
    return host * np.sqrt((1 + 2 * polarizability) / (1 - polarizability))


def bruggeman(inclusion, fraction, host=HOST):
    b = (3 * fraction - 1) * inclusion**2 + (2 - 3 * fraction) * host**2
    return np.sqrt((b + np.sqrt(b**2 + 8 * (inclusion * host) ** 2)) / 4)


def scan_of(fraction=0.1, rule=maxwell_garnett, thickness=1500, powder=POWDER, **recording):
    layers = [(thickness, lambda f: rule(powder(f), fraction))]
    return transmitted(layers, **{"noise": 1e-4} | recording)


def pellet(fraction=0.1, kind=ts.MaxwellGarnett, thickness=1500, host=HOST, **keywords):
    return ts.Stack([ts.Layer("pellet", thickness, kind(host, ts.Unknown(), fraction, **keywords))])


def assert_is_powder(result):
    """The result is valid, and misses the powder by as much as its error bars say."""
    assert result.valid.all()
    miss = result.index - POWDER(result.frequency)
    assert np.abs(miss).max() < 0.01
    for score in (miss.real / result.n_std, miss.imag / result.k_std):
        assert 0.4 < np.sqrt(np.mean(score**2)) < 1.8


SCAN = scan_of()


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.sampled_from([ts.MaxwellGarnett, ts.Bruggeman]),
    *(st.floats(*ends) for ends in [(0.02, 1), (0.1, 0.9), (0.5, 10), (0.001, 10)]),
)
def test_unmixing_undoes_mixing(kind, fraction, depolarization, n, k):
    frequency, inclusion = np.ones(1), complex(n, k)
    mixture = kind(HOST + 0.01j, ts.Unknown(), fraction, depolarization=depolarization)
    layer = attrs.evolve(mixture, inclusion=inclusion).index(frequency)
    assert Mixing.of(mixture, frequency).inclusion_index(layer) == pytest.approx(inclusion)


@pytest.mark.parametrize(
    ("kind", "rule"), [(ts.MaxwellGarnett, maxwell_garnett), (ts.Bruggeman, bruggeman)]
)
def test_the_result_is_the_inclusions(kind, rule, tmp_path):
    result = ts.extract(scan_of(0.2, rule), pellet(0.2, kind), **KEYWORDS)
    assert_is_powder(result)
    assert (result.absorption < result.absorption_limit).all()
    result.save(tmp_path / "result.json")
    assert ts.Result.load(tmp_path / "result.json") == result


@pytest.mark.parametrize("model", ["mtmm", "tmm", "spm"])
def test_each_echo_model_solves_for_the_mixture(model):
    keywords = KEYWORDS | {"model": model}
    whole = quietly(ts.extract, SCAN, ts.Stack([ts.Layer("pellet", 1500, "unknown")]), **keywords)
    result = quietly(ts.extract, SCAN, pellet(), **keywords)
    np.testing.assert_allclose(maxwell_garnett(result.index, 0.1), whole.index)


def test_the_budget_holds_the_fraction_and_the_host():
    result = ts.extract(SCAN, pellet(fraction_std=0.001), **KEYWORDS)
    moved = ts.extract(SCAN, pellet(0.101), **KEYWORDS)
    np.testing.assert_allclose(result.budget["fraction"][0], abs(moved.n - result.n), rtol=0.03)
    assert (result.n_std > result.budget["fraction"][0]).all()

    plastic = ts.material("HDPE")
    result = quietly(ts.extract, SCAN, pellet(host=plastic), **KEYWORDS)
    frequency = np.linspace(0.3, 1.8, 31)
    index = plastic.index(frequency) + 0.01 * plastic.std(frequency).real
    host = ts.Tabulated(frequency, index.real, index.imag)
    moved = quietly(ts.extract, SCAN, pellet(host=host), **KEYWORDS)
    expected = 100 * abs(moved.n - result.n)
    np.testing.assert_allclose(result.budget["material"][0], expected, rtol=0.05)


def test_a_pure_pellet_as_the_reference():
    scan = ts.Measurement(transmitted([(1500, HOST)], noise=1e-4, seed=5).sample, SCAN.sample)
    stack = pellet().replace("pellet", index=ts.MaxwellGarnett(HOST, ts.Unknown(HOST), 0.1))
    assert_is_powder(ts.extract(scan, stack, **KEYWORDS))


def test_what_the_unknown_replaces_is_mixed_too():
    stack = pellet().replace("pellet", index=ts.MaxwellGarnett(HOST, ts.Unknown(3.0), 0.1))
    dark = scan_of(powder=lambda f: 3.0 + 0 * f, seed=5).sample
    assert_is_powder(ts.extract(ts.Measurement(dark, SCAN.sample), stack, **KEYWORDS))


@pytest.mark.parametrize(("host", "code"), [(HOST + 0.03j, "gain"), (1.65, "index-below-one")])
def test_a_wrong_host_that_makes_the_inclusion_unphysical_is_warned_of(host, code):
    result = quietly(ts.extract, SCAN, pellet(host=host), **KEYWORDS)
    assert code in codes(result)
    assert result.valid.mean() < 0.5


def test_another_branch_is_that_of_the_mixture():
    keywords = KEYWORDS | {"branch": 1}
    whole = quietly(ts.extract, SCAN, ts.Stack([ts.Layer("pellet", 1500, "unknown")]), **keywords)
    result = quietly(ts.extract, SCAN, pellet(), **keywords)
    np.testing.assert_allclose(maxwell_garnett(result.index, 0.1), whole.index, rtol=1e-6)


def test_the_explorer_and_the_single_pass_give_the_inclusion():
    explorer = ts.PhaseBranchExplorer(SCAN, pellet(), **KEYWORDS)
    assert_is_powder(explorer.branches([0, 1], progress=False)[0])
    estimate = ts.single_pass(SCAN, pellet(), BAND, 0.05)
    assert np.median(np.abs(estimate.index - POWDER(estimate.frequency))) < 0.03  # it has ripple


def test_a_series_equals_its_single_fits(tmp_path):
    scans = [scan_of(seed=seed) for seed in range(24)]
    series = ts.Series(SCAN.sample.time, [scan.sample.field for scan in scans])
    stack = pellet(fraction_std=0.0001)
    single = ts.extract(ts.Measurement(SCAN.reference, scans[7].sample), stack, **KEYWORDS)
    for fast, within in ((False, 1e-5), (True, 0.2)):
        result = ts.extract_series(SCAN.reference, series, stack, fast=fast, **KEYWORDS)
        assert result.valid.all()
        assert (abs(result.index[7] - single.index) < 5 * within * single.n_std).all()
        np.testing.assert_allclose(result.k_std[7], single.k_std, rtol=within)
    result.save(tmp_path / "series.h5")
    assert ts.SeriesResult.load(tmp_path / "series.h5").stack == stack


def test_pellets_of_different_fractions_are_fitted_together():
    observations = [
        ts.Observation(scan_of(fraction, seed=seed), pellet(fraction), instrument=IDEAL)
        for seed, fraction in enumerate([0.1, 0.25])
    ]
    pure = ts.Stack([ts.Layer("crystal", 200, ts.Unknown())])
    scan = transmitted([(200, POWDER)], noise=1e-4, seed=3)
    for given_ones in (observations, [*observations, ts.Observation(scan, pure, instrument=IDEAL)]):
        joint = ts.extract_joint(given_ones, BAND, 0.05, fitter="newton")
        assert_is_powder(joint["unknown"])
        assert 0.4 < np.mean(joint.chi_square) < 2


def test_a_fraction_is_found_against_another_pellet():
    second = ts.Stack([attrs.evolve(pellet(0.22)["pellet"], name="second")])
    observations = [
        ts.Observation(SCAN, pellet(), instrument=IDEAL),
        ts.Observation(scan_of(0.25, seed=1), second, instrument=IDEAL),
    ]
    fit = ts.fit_model(observations, free="second.fraction", band=BAND, step=0.05, fitter="newton")
    assert fit.values["second.fraction"] == pytest.approx(0.25, abs=0.001)
    assert np.abs(fit["unknown"].index - POWDER(fit["unknown"].frequency)).max() < 0.01


def test_a_dispersion_model_is_the_inclusions():
    fit = ts.fit_dispersion(SCAN, pellet(fraction_std=0.002), ts.Lorentz(), **KEYWORDS)
    truth = {"centre": 1.0, "width": 0.2, "strength": 0.1, "background": 3.2}
    assert fit.values == pytest.approx(truth, rel=0.01)
    assert type(fit.material) is ts.Lorentz
    # The line's strength goes about inversely with the fraction.
    assert fit.budget["strength"]["fraction"] == pytest.approx(0.02 * 0.1, rel=0.3)


def test_a_published_host_is_fitted_within_its_uncertainty():
    """The true host has no loss, which is within the error of the published one."""
    fit = quietly(
        ts.fit_dispersion, SCAN, pellet(host=ts.material("HDPE")), ts.Lorentz(), **KEYWORDS
    )
    assert fit.values["width"] == pytest.approx(0.2, abs=5e-4)
    assert abs(fit.values["background"] - 3.2) < 2 * fit.total_errors["background"] < 1


def test_a_known_mixtures_fraction_is_uncertain_too():
    plate = ts.Layer("plate", 500, ts.Bruggeman(1.5, 2.0, 0.3, fraction_std=0.01))
    stack = ts.Stack([plate, ts.Layer("film", 300, ts.Unknown())])
    empty = ts.Stack([])
    scan = ts.simulate(stack, 2.5, reference=empty)
    result = ts.extract(scan, stack, reference=empty, **KEYWORDS)
    # The plate's n moves by about 0.5 × 0.01, and the film takes up that delay.
    assert np.median(result.budget["fraction"][0]) == pytest.approx(0.005 * 500 / 300, rel=0.15)


def test_a_job_names_the_unknown_inclusion(tmp_path):
    write_scan(tmp_path, SCAN)
    (tmp_path / "job.toml").write_text(
        """
        [measurement]
        reference = "reference.txt"
        sample = "sample.txt"
        [[layer]]
        name = "pellet"
        thickness = 1500
        index = { model = "bruggeman", host = 1.5, inclusion = "unknown", fraction = 0.1, fraction_std = 0.01 }
        replaces = 1.5
        unknown = "powder"
        """  # noqa: E501
    )
    expected = ts.Bruggeman(1.5, ts.Unknown(1.5, name="powder"), 0.1, fraction_std=0.01)
    assert quietly(ts.Job.load, tmp_path / "job.toml").stack["pellet"].index == expected


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.MaxwellGarnett(ts.Unknown(), 1, 0.1), "host must be known"),
        (lambda: ts.MaxwellGarnett(1.5, ts.Unknown()), "needs its fraction"),
        (lambda: ts.Bruggeman(1.5, pellet()["pellet"].index, 0.1), "cannot lie within"),
        (lambda: ts.Uniaxial(1.5, pellet()["pellet"].index), "cannot lie within|cannot hold"),
        (lambda: ts.extract(SCAN, ts.Stack([*pellet(), *pellet(0.2)])), "two different mixtures"),
    ],
)
def test_what_cannot_be_unmixed_is_refused(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()
