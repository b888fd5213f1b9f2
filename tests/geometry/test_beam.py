"""A converging beam in reflection and at an angle, against a plain sum over plane waves."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, IDEAL, quietly, write_scan
from thzstack.cli import main

LOW = oracle.FREQUENCY < 6
WAVENUMBER = 2 * np.pi * oracle.FREQUENCY[LOW] / oracle.C
WAFER = ts.Stack([ts.Layer("wafer", 500, ts.Unknown())])


def airy(cosine, side, thickness=500, index=3.42):
    """r and t of the tangential field, the latter against the air that the slab displaces."""
    normal = np.sqrt(index**2 - 1 + cosine**2)
    outer, inner = (cosine, normal) if side == "s" else (1 / cosine, index**2 / normal)
    r, once = (outer - inner) / (outer + inner), np.exp(1j * WAVENUMBER * normal * thickness)
    echoes, air = 1 - (r * once) ** 2, np.exp(1j * WAVENUMBER * cosine * thickness)
    return r * (1 - once**2) / echoes, (1 - r**2) * once / echoes / air


def beam_scan(degrees, angle, polarization, offset=None):
    """A Gaussian beam on a grid of directions; in transmission if there is no ``offset``."""
    nodes, weights = np.polynomial.hermite.hermgauss(20)
    nodes, tilt, total = nodes * np.sin(np.radians(degrees)), np.radians(angle), 0
    axis, along = np.array([[np.sin(tilt), 0, np.cos(tilt)], [np.cos(tilt), 0, -np.sin(tilt)]])
    across = np.array([0, 1.0, 0])
    field = across if polarization == "s" else along
    for (i, j), weight in np.ndenumerate(np.outer(weights, weights) / np.pi):
        if (rest := 1 - nodes[i] ** 2 - nodes[j] ** 2) < 0.3:
            continue
        wave = nodes[i] * along + nodes[j] * across + np.sqrt(rest) * axis
        own = field - (field @ wave) / (1 + axis @ wave) * (axis + wave)  # as a lens turns it
        s_share = (own @ [-wave[1], wave[0], 0]) ** 2 / (1 - wave[2] ** 2)
        for side, share in ("s", s_share), ("p", 1 - s_share):
            r, t = airy(wave[2], side)
            response = t if offset is None else -r * np.exp(-2j * WAVENUMBER * wave[2] * offset)
            total = total + weight * share * response
    responses = np.zeros((2, LOW.size), complex)
    responses[0, LOW], responses[1, LOW] = 1, total
    return oracle.record(responses, 30)


def error(scan, geometry, instrument):
    result = quietly(
        ts.extract,
        scan,
        WAFER,
        BAND,
        0.04,
        geometry=geometry,
        instrument=instrument,
        fitter="newton",
    )
    return np.abs(result.index - 3.42).max()


@pytest.mark.parametrize(
    ("offset", "geometry"),
    [
        (0, ts.Reflection(0, mirror=True)),
        (0, ts.Reflection(30, "p", mirror=True)),
        (300, ts.Reflection(30, "s", mirror=True, offset=300)),
        (-300, ts.Reflection(10, "p", mirror=True)),
        (None, ts.Transmission(35, "s")),
        (None, ts.Transmission(35, "p")),
    ],
)
def test_a_stated_beam_is_corrected(offset, geometry):
    scan = beam_scan(10, geometry.angle, geometry.polarization, offset)
    focused = ts.Instrument(delay_std=0, gain_std=0, convergence=10)
    assert error(scan, geometry, focused) < 1.5e-3
    assert error(scan, geometry, IDEAL) > 4e-3


def test_calibration_in_reflection(tmp_path):
    scan, known = beam_scan(10, 15, "s", 120), ts.Layer("wafer", 500, 3.42, thickness_std=0.2)
    found = ts.calibrate(scan, ts.Stack([known]), BAND, geometry=ts.Reflection(15, mirror=True))
    assert abs(found.convergence - 10) < 2 * found.convergence_std < 4
    write_scan(tmp_path, scan)
    (tmp_path / "job.toml").write_text(
        'measurement = {reference = "reference.txt", sample = "sample.txt"}\n'
        'layer = [{name = "wafer", thickness = 500, thickness_std = 0.2, index = 3.42}]\n'
        'geometry = {kind = "reflection", angle = 15, mirror = true}\nfit = {band = [0.4, 2.0]}\n'
    )
    assert not main(["calibrate", str(tmp_path / "job.toml"), "-o", str(tmp_path / "bench.toml")])
    saved = ts.Instrument.load(tmp_path / "bench.toml")
    assert saved.convergence == pytest.approx(found.convergence, abs=0.01)
