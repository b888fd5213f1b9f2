import numpy as np
import pytest

import thzstack as ts
from tests.helpers import BAND, SLAB, changed, quietly
from thzstack.studies import series as extraction

SCAN = ts.simulate(SLAB, 2 + 0.01j, noise=1e-4)


def test_a_fitter_by_name_and_frequencies_with_units():
    spelt = ts.extract(SCAN, SLAB, ("400 GHz", "2THz"), "2e11 hz", fitter="Newton")
    assert spelt == ts.extract(SCAN, SLAB, BAND, 0.2, fitter=ts.NewtonFitter())
    assert ts.Settings(band=["10 1/cm", "50 cm-1"]).band == pytest.approx((0.29979, 1.49896), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "keywords", "cure"),
    [
        ((SCAN, SLAB, (300, 2000)), {}, "For GHz, write 0.3 and 2"),
        ((SCAN, SLAB, (300, 2000), 0.001), {}, "For GHz, write 0.3 and 2"),
        ((SCAN, SLAB, (1, 99)), {}, "Lower the band"),
        ((SCAN, SLAB, ("300 GHx", 2)), {}, "Did you mean 'GHz'"),
        ((SCAN, SLAB, ("low", 2)), {}, "such as '300 GHz'"),
        ((SCAN, SLAB), {"fitter": "newtn"}, "Did you mean 'newton'"),
        ((changed(SCAN, time=lambda t: t * 1e-12), SLAB), {}, "seconds, multiply them by 1e12"),
        ((changed(SCAN, time=lambda t: t * 1e-3), SLAB, BAND), {}, "ns, multiply them by 1e3"),
        ((SCAN.reference, SCAN.sample, SLAB), {}, r"Measurement\(reference, sample\)"),
        (("reference.txt", "sample.txt", SLAB), {}, "read_measurement"),
        ((SLAB, SCAN), {}, "The scan comes first"),
    ],
)
def test_a_mistake_gets_its_own_cure(arguments, keywords, cure):
    with pytest.raises(ts.InputError, match=cure):
        ts.extract(*arguments, **keywords)


def test_a_series_may_be_a_list_of_traces():
    other = ts.simulate(SLAB, 2.2, ts.gaussian_pulse((0, 25)), noise=1e-4)
    for reference in (SCAN.reference, [SCAN.reference, other.reference]):
        result = quietly(ts.extract_series, reference, [SCAN.sample, other.sample], SLAB, BAND, 0.2)
        np.testing.assert_allclose(result.at(1).n, [2, 2.2], atol=2e-3)
    with pytest.raises(ts.InputError, match="list of Trace objects"):
        ts.extract_series(SCAN.reference, [SCAN], SLAB)


def test_vary_takes_numpys_booleans():
    limits = {"background": {"value": 4.0, "vary": np.False_}, "centre": np.float32(1)}
    scan = ts.simulate(SLAB, ts.Lorentz(0.05, 1.0, 0.2, background=4), noise=1e-4)
    fit = quietly(ts.fit_dispersion, scan, SLAB, ts.Lorentz(), band=BAND, parameters=limits)
    assert (fit.values["background"], fit.errors["background"]) == (4, 0)


def test_running_out_of_memory_gives_a_cure(monkeypatch):
    def greedy(*_):
        raise MemoryError

    monkeypatch.setattr(extraction, "solve_chunk", greedy)
    with pytest.raises(MemoryError, match="smaller chunk"):
        ts.extract_series(SCAN.reference, [SCAN.sample], SLAB, BAND)
    monkeypatch.setattr("thzstack.studies.single.prepare_scan", greedy)
    with pytest.raises(ts.InputError, match="larger step"):
        ts.extract(SCAN, SLAB)
