"""Every study names swapped, reversed and inverted files."""

import contextlib

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import changed
from tests.studies.model_fit.samples import slab, slab_scan

SCAN = slab_scan()
SLIPS = {
    "files-swapped": ts.Measurement(SCAN.sample, SCAN.reference),
    "time-reversed": ts.Measurement(SCAN.reference.reversed(), SCAN.sample.reversed()),
    "upside-down": changed(SCAN, field=np.negative, sides=["sample"]),
}
STUDIES = {
    "fit_model": lambda scan: ts.fit_model(scan, slab(), "slab.n", fitter="newton"),
    "fit_thicknesses": lambda scan: ts.fit_thicknesses(scan, slab(), "slab"),
    "calibrate": lambda scan: ts.calibrate(scan, slab()),
}


@pytest.mark.parametrize("code", SLIPS)
@pytest.mark.parametrize("study", STUDIES)
def test_the_slip_is_the_first_warning(study, code):
    """A calibration that is out of range then raises an error too."""
    with pytest.warns(ts.ThzstackWarning) as caught, contextlib.suppress(ts.InputError):
        STUDIES[study](SLIPS[code])
    assert caught[0].message.code == code
