"""Scans from the oracle, for fits of any parameter."""

import functools

import numpy as np

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL
from tests.studies.gauging.samples import transmitted

BAND = (0.3, 2.0)
SIGMAS = np.linspace(20, 80, 4)  # S/m
fitted = functools.partial(ts.fit_model, band=BAND, fitter="newton")
ideal = functools.partial(fitted, instrument=IDEAL)


def slab(thickness=400, index=3.42, **keywords):
    return ts.Stack([ts.Layer("slab", thickness, index, **keywords)])


def slab_scan(thickness=400, index=3.42, **recording):
    return transmitted([(thickness, index)], **{"noise": 1e-4} | recording)


def series_of(indices, thickness=400):
    """A reference and a series of slabs."""
    scans = [slab_scan(thickness, x, seed=i).cropped((16, 42)) for i, x in enumerate(indices)]
    axis = {"T (K)": 100.0 * np.arange(1, len(scans) + 1)}
    fields = [x.sample.field for x in scans]
    return scans[0].reference, ts.Series(scans[0].sample.time, fields, axis)


def doped_series():
    return series_of([oracle.drude(11.7, x, 0.2) for x in SIGMAS])


def assert_found(fit, truth, within):
    """Each value is within four errors of the truth, and those are under ``within`` of it."""
    for name, true in truth.items():
        error = fit.errors[name]
        assert np.all(np.abs(fit.values[name] - true) < 4 * error), (name, fit)
        assert np.all(error < within * np.abs(true)), (name, fit)
