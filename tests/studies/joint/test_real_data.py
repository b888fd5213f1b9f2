"""Real plates, pressed stacks and a platinum film, of which docs/fit-accuracy.md gives figures."""

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import NEWTON, quietly
from tests.studies.joint.samples import codes

KEYWORDS = {"band": (0.2, 1.0), "fitter": NEWTON}


def plate(name, thickness, material=None, std=10):
    return ts.Layer(name, thickness, ts.Unknown(name=material or name), thickness_std=std)


def gap(number, thickness=10):
    return ts.Layer(f"gap {number}", thickness, 1.0)


GLASS, WAFERS = plate("glass", 1080), {d: plate(f"wafer {d}", d) for d in (410, 460, 490)}


def observe(shared, name, *layers):
    folder = shared / "field/data/sandwiches"
    scan = ts.read_measurement(folder / "air.csv", folder / f"{name}.csv")
    return ts.Observation(scan, ts.Stack(layers), name=name)


def median(result):
    return np.median(result.n[result.valid])


def test_plates_and_stacks_together(shared):
    second = plate("second glass", 1090, "glass", std=0)
    observations = [
        observe(shared, "glass-1080", GLASS),
        observe(shared, "quartz-1040", plate("quartz", 1040)),
        *(observe(shared, f"wafer-{d}", layer) for d, layer in WAFERS.items()),
        observe(shared, "glass-wafer490-glass", GLASS, gap(1), WAFERS[490], gap(2), second),
        observe(
            shared, "wafer410-glass-wafer460", WAFERS[410], gap(3, 50), GLASS, gap(4), WAFERS[460]
        ),
    ]
    free = {layer.name for x in observations for layer in x.stack} - {"quartz"}
    fit = quietly(ts.extract_joint, observations, **KEYWORDS, thicknesses=sorted(free))
    print(fit, *fit.warnings, sep="\n")
    assert set(codes(fit)) <= {"parameter-undetermined"}
    assert fit.misfit < 1.5
    # A fit of the whole trace with constant indices, which shares no code with this, gives 1158.
    assert fit.values["second glass"] == pytest.approx(1158, abs=15)
    for layer in (GLASS, *WAFERS.values()):
        assert fit.values[layer.name] == pytest.approx(layer.thickness, abs=10)
    # Gallium arsenide has 3.59, which 10 um of thickness move by 0.06. Fused silica has 1.955.
    assert [median(fit[f"wafer {d}"]) for d in (410, 490)] == pytest.approx([3.59] * 2, abs=0.03)
    assert median(fit["glass"]) == pytest.approx(1.955, abs=0.015)


@pytest.mark.parametrize(("second", "difference"), [(1090, 0.13), (1155, 0.0)])
def test_the_wafer_alone_and_in_its_stack(shared, second, difference):
    inside, last = plate("wafer 490", 490, "inside"), plate("second glass", second, "glass")
    observations = [
        observe(shared, "glass-1080", GLASS),
        observe(shared, "wafer-490", WAFERS[490]),
        observe(shared, "glass-wafer490-glass", GLASS, gap(1, 2), inside, gap(2, 10), last),
    ]
    fit = quietly(ts.extract_joint, observations, **KEYWORDS)
    print(fit, *fit.warnings, sep="\n")
    assert median(fit["inside"]) - median(fit["wafer 490"]) == pytest.approx(difference, abs=0.015)
    assert ("echo-mismatch" in codes(fit)) == bool(difference)


def test_platinum_and_its_quartz(shared):
    air, bare, coated = (
        shared / f"field/data/platinum/{x}.txt" for x in ("air", "quartz", "quartz-with-film")
    )
    quartz = ts.Stack([plate("quartz", 1000, std=0)])
    film = ts.Sheet("film", ts.Unknown(name="platinum")) + quartz
    observations = [
        ts.Observation(ts.read_measurement(air, x), stack)
        for x, stack in ((bare, quartz), (coated, film))
    ]
    fit = quietly(ts.extract_joint, observations, **KEYWORDS)
    print(fit, *fit.warnings, *fit.notes, sep="\n")
    # The ordinary ray of quartz has 2.11.
    assert median(fit["quartz"]) == pytest.approx(2.11, abs=0.005)
    conductance = np.median(fit["platinum"].sheet_conductance.real)
    assert conductance == pytest.approx(0.0102, abs=3e-4)
