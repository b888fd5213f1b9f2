"""What 0.4.0 saved of a simulated slab, 300 um thick with n = 2, opens with its errors."""

import numpy as np
import pytest

import thzstack as ts
from tests.conftest import ROOT


def stored(kind):
    (path,) = (ROOT / "tests/stored/results-0.4.0").glob(f"{kind.__name__}.*")
    return kind.load(path)


@pytest.mark.parametrize("kind", [ts.Result, ts.SeriesResult, ts.JointResult])
def test_an_index_opens_with_the_error_of_a_derived_quantity(kind):
    result = stored(kind)
    result = result[result.names[0]] if kind is ts.JointResult else result
    np.testing.assert_allclose(result.n, 2, atol=0.01)
    of_real_part, _ = result.uncertainty("permittivity")
    np.testing.assert_allclose(of_real_part, 2 * result.n * result.n_total_std, rtol=0.02)


@pytest.mark.parametrize(
    ("kind", "name", "truth"),
    [
        (ts.ModelFit, "slab.thickness", 300),
        (ts.ThicknessFit, "slab.thickness", 300),
        (ts.ThicknessMap, "slab.thickness", 300),
        (ts.ThicknessScan, "slab.thickness", 300),
        (ts.DispersionFit, "eps", 4),
    ],
)
def test_a_fit_opens_with_its_budget(kind, name, truth):
    fit = stored(kind)
    value, error = fit.derive(name)
    assert (np.abs(value - truth) < 3 * error).all()
    assert np.all(error < 0.05 * truth)
    np.testing.assert_allclose(np.linalg.norm(list(fit.budget[name].values()), axis=0), error, 0.02)
