import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thzstack as ts

EPSILON_0 = 8.8541878188e-12
FREQUENCY = np.linspace(0.1, 3, 30)
MIXTURES = [ts.MaxwellGarnett, ts.Bruggeman]

indices = st.builds(complex, st.floats(0.05, 30), st.floats(0, 30))
fractions = st.floats(0, 1)


def permittivity(material, frequency=FREQUENCY):
    return material.index(np.asarray(frequency, float)) ** 2


def conductivity(material, frequency):
    return -2e12j * np.pi * frequency * EPSILON_0 * (permittivity(material, frequency) - 4)


def knee(time):
    """Where ωτ = 1."""
    return 1 / (2 * np.pi * time)


def test_drude_limits():
    drude = ts.Drude(1e4, 0.2, background=4)
    assert conductivity(drude, 1e-7) == pytest.approx(1e4, rel=1e-6)
    assert conductivity(drude, knee(0.2)) == pytest.approx(5e3 + 5e3j)
    plasma_squared = 1e4 / (EPSILON_0 * 0.2e-12) / (2e12 * np.pi) ** 2
    assert 4 - permittivity(drude, 1e3).real == pytest.approx(plasma_squared / 1e6, rel=1e-5)


def test_drude_smith_limits():
    def smith(c):
        return ts.DrudeSmith(1e4, 0.2, c, background=4)

    assert permittivity(smith(0)) == pytest.approx(permittivity(ts.Drude(1e4, 0.2, background=4)))
    assert conductivity(smith(-0.7), 1e-7) == pytest.approx(3e3, rel=1e-5)
    # Wholly confined carriers act as a critically damped line: real, and half of σ0, at ωτ = 1.
    assert conductivity(smith(-1), knee(0.2)) == pytest.approx(5e3)
    assert conductivity(smith(-1), 0.1).imag < 0


def test_lorentz_limits():
    line = ts.Lorentz(1.5, 0.003, 0.4, background=3)
    assert permittivity(line, [1e-6, 1.5, 1e6]) == pytest.approx([3.4, 3 + 200j, 3])
    assert permittivity(line, [1.4985, 1.5015]).imag == pytest.approx([100, 100], rel=2e-3)
    # Lyddane, Sachs and Teller: the permittivity crosses zero at the longitudinal frequency.
    longitudinal = 1.5 * np.sqrt(3.4 / 3)
    assert abs(permittivity(ts.Lorentz(1.5, 0, 0.4, background=3), longitudinal)) < 1e-12


def test_debye_limits():
    debye = ts.Debye(70, 8, background=5)
    assert permittivity(debye, [1e-10, knee(8), 1e8]) == pytest.approx([75, 40 + 35j, 5])
    assert np.abs(permittivity(debye) - 40) == pytest.approx(np.full(30, 35))  # a semicircle


def test_cole_cole_limits():
    plain = permittivity(ts.Debye(70, 8, background=5))
    assert permittivity(ts.ColeCole(70, 8, 0, background=5)) == pytest.approx(plain)
    broad, peak = ts.ColeCole(70, 8, 0.3, background=5), 35 * np.tan(0.7 * np.pi / 4)
    assert permittivity(broad, [1e-14, knee(8), 1e12]) == pytest.approx([75, 40 + 1j * peak, 5])


def test_terms_add_up_with_one_background():
    slow, fast = ts.Debye(70, 8, background=5), ts.Debye(2, 0.2, background=5)
    both = permittivity(slow) + permittivity(fast) - 5
    for total in (slow + fast, ts.Debye(70, 8) + fast, sum([slow, ts.Debye(2, 0.2)])):
        assert permittivity(total) == pytest.approx(both)
    assert permittivity(2 * slow) == pytest.approx(2 * permittivity(slow) - 5)
    on_host = ts.Constant(2 + 0.1j) + ts.Debye(70, 8)
    assert permittivity(on_host) == pytest.approx(permittivity(slow) - 5 + (2 + 0.1j) ** 2)
    assert eval(repr(slow + fast), {"Debye": ts.Debye}) == slow + fast


@pytest.mark.parametrize("mixture", MIXTURES)
def test_mixtures_at_their_ends_and_when_dilute(mixture):
    host, inclusion = 2.0, (3 + 1j) ** 2
    assert permittivity(mixture(2**0.5, 3 + 1j, 0), 1) == pytest.approx(host)
    assert permittivity(mixture(2**0.5, 3 + 1j, 1), 1) == pytest.approx(inclusion)
    slope = (permittivity(mixture(2**0.5, 3 + 1j, 1e-6), 1) - host) / 1e-6
    assert slope == pytest.approx(3 * host * (inclusion - host) / (inclusion + 2 * host), rel=1e-4)
    # Wiener's bounds: layers along the field, and across it.
    along, across = (mixture(2, 3, 0.25, depolarization=x) for x in (1e-7, 1 - 1e-7))
    assert permittivity(along, 1) == pytest.approx(0.75 * 4 + 0.25 * 9, rel=1e-5)
    assert permittivity(across, 1) == pytest.approx(1 / (0.75 / 4 + 0.25 / 9), rel=1e-5)


def test_only_bruggeman_percolates():
    metal = ts.Drude(1e7, 0, background=1)

    def share(mixture, fraction):
        return permittivity(mixture(1.5, metal, fraction), 1).imag / permittivity(metal, 1).imag

    assert share(ts.Bruggeman, 0.6) == pytest.approx((3 * 0.6 - 1) / 2, rel=1e-3)
    assert share(ts.Bruggeman, 0.25) < 1e-5
    assert share(ts.MaxwellGarnett, 0.6) < 1e-5


@given(indices, indices, fractions)
def test_bruggeman_is_passive_symmetric_and_solves_its_equation(host, inclusion, fraction):
    mixed = permittivity(ts.Bruggeman(host, inclusion, fraction), 1)
    size = abs(host) ** 2 + abs(inclusion) ** 2
    assert mixed.imag > -1e-9 * size
    swapped = permittivity(ts.Bruggeman(inclusion, host, 1 - fraction), 1)
    assert swapped == pytest.approx(mixed, abs=1e-7 * size)
    first = fraction * (inclusion**2 - mixed) * (host**2 + 2 * mixed)
    second = (1 - fraction) * (host**2 - mixed) * (inclusion**2 + 2 * mixed)
    assert abs(first + second) < 1e-9 * size**2


@given(st.floats(0, 1e7), st.floats(0, 10), fractions, st.floats(0.01, 5), fractions)
def test_no_model_has_gain(size, time, share, width, fraction):
    terms = (
        ts.DrudeSmith(size, time, -share, background=2)
        + ts.Lorentz(time, width, size)
        + ts.ColeCole(size, time, share)
    )
    for material in (terms, ts.MaxwellGarnett(1.5, terms, fraction)):
        index = material.index(FREQUENCY)
        assert (np.minimum(index.real, index.imag) >= -1e-9 * np.abs(index)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Drude(-1, 0.1), "at least 0 S/m"),
        (lambda: ts.Drude("high"), "must be a number"),
        (lambda: ts.DrudeSmith(1, 0.1, 0.5), "between -1 and 0"),
        (lambda: ts.Lorentz(np.nan), "finite"),
        (lambda: ts.Debye(background=2 + 1j), "Constant"),
        (lambda: ts.Debye(background=2) + ts.Debye(background=3), "two backgrounds"),
        (lambda: ts.Debye() + 2.5, "background="),
        (lambda: 0 * ts.Lorentz(), "at least 1"),
        (lambda: 10**9 * ts.Lorentz(), "at most 50"),
        (lambda: ts.Bruggeman(1, 2, 30), "between 0 and 1"),
        (lambda: ts.Bruggeman(1, 2, 0.3, depolarization=0), "spheres"),
        (lambda: permittivity(ts.Drude(1, 0.1)), "leaves out background"),
        (lambda: permittivity(ts.Bruggeman(1, ts.Drude(1, background=1), 0.3)), "inclusion_scat"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()


def test_a_drude_model_gives_its_carriers():
    """Silicon with 1e16 electrons a cm³ and 1,200 cm²/(V s): σ = N e μ, and τ = μ m* / e."""
    carriers = ts.Drude(1e22 * 1.602e-19 * 0.12, 1e12 * 0.12 * 0.26 * 9.109e-31 / 1.602e-19)
    assert carriers.density(0.26) == pytest.approx(1e16, rel=1e-3)
    assert carriers.mobility(0.26) == pytest.approx(1200, rel=1e-3)
    for model, mass, cause in [
        (carriers, 2.4e-31, "free-electron masses"),
        (carriers, "0.26", "must be a number"),
        (ts.Drude(100), 0.26, "no scattering_time"),
        (ts.Drude(scattering_time=0.2), 0.26, "leaves out conductivity"),
    ]:
        with pytest.raises(ts.InputError, match=cause):
            model.density(mass)
