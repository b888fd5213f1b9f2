"""The polynomial that turns the model round, against a half-space's and a slab's closed forms."""

import numpy as np
import pytest

from thzstack.inversion.local_inverse import LocalInverse


class Slab:
    """A slab whose ωd/c is 10, with all its echoes."""

    def parts(self, index):
        echo = ((index - 1) / (index + 1)) ** 2 * np.exp(20j * index)
        return 10j * (index - 1), 4 * index / (index + 1) ** 2 / (1 - echo)


class HalfSpace:
    def parts(self, index):
        return 0 * index, (1 - index) / (1 + index)


def transfer(model, index):
    exponent, factor = model.parts(index)
    return np.exp(exponent) * factor


def log_slope(model, index):
    return np.log(transfer(model, index + 1e-6) / transfer(model, index - 1e-6)) / 2e-6


@pytest.mark.parametrize(("model", "change"), [(Slab(), 0.01), (HalfSpace(), 0.1j)])
def test_a_nearby_index_and_its_slope_are_found(model, change):
    root = np.array([[1.5 + 0.01j, 2.0], [2.5 + 0.2j, 2.2 + 0.01j]])
    is_logarithmic, rows = isinstance(model, Slab), np.array([1, 0, 1])
    inverse = LocalInverse.about(model, root, log_slope(model, root), is_logarithmic=is_logarithmic)
    truth = root[rows] + change
    index, slope = inverse.at(transfer(model, truth) / transfer(model, root[rows]), rows)
    np.testing.assert_allclose(index, truth, atol=1e-3 * abs(change))
    np.testing.assert_allclose(slope * log_slope(model, truth), 1, atol=3e-3)


def test_far_away_only_the_first_term_is_used():
    model, root = HalfSpace(), np.array([[2.0 + 0j]])
    inverse = LocalInverse.about(model, root, log_slope(model, root), is_logarithmic=False)
    index, _ = inverse.at(np.array([[11.0 + 0j]]), np.array([0]))
    assert index == pytest.approx(root + 10 / log_slope(model, root))
