"""A saved fit with a field that was lost or changed is refused, or works in full."""

import copy
import json

import pytest

import thzstack as ts
from tests.conftest import ROOT
from tests.helpers import BAND, quietly

LOST = object()
#: These have tests of their own, and many fields.
PARTS = ("stack", "settings", "observations", "results", "modelled")


@pytest.fixture(scope="module", params=["model-fit-2.json", "model-fit-series-2.json", "new"])
def document(request, tmp_path_factory):
    path = ROOT / "tests/stored" / request.param
    if request.param == "new":
        stack = ts.Stack([ts.Layer("slab", 500, 2)])
        scan = ts.simulate(stack, noise=1e-3)
        path = tmp_path_factory.mktemp("fit") / "new.json"
        quietly(ts.fit_model, scan, stack, ["slab.n"], BAND).save(path)
    return json.loads(path.read_text(encoding="utf-8"))


def routes_into(value, depth):
    """The keys that lead to each field, and to the first item of each list."""
    keys = list(value) if isinstance(value, dict) else [0] if value and type(value) is list else []
    for key in keys if depth else ():
        yield (key,)
        if key not in PARTS:
            yield from ((key, *route) for route in routes_into(value[key], depth - 1))


def damaged(value, route, replacement):
    value, (key, *rest) = copy.copy(value), route
    if rest:
        value[key] = damaged(value[key], rest, replacement)
    elif replacement is LOST:
        del value[key]
    else:
        value[key] = replacement
    return value


@pytest.mark.parametrize(
    "replacement", [LOST, None, "x", [], 10**400], ids=lambda x: type(x).__name__
)
def test_a_damaged_fit_is_refused_on_loading(document, replacement, tmp_path):
    path, refusals = tmp_path / "fit.json", []
    for route in routes_into(document["content"], 3):
        path.write_text(json.dumps(damaged(document, ("content", *route), replacement)))
        try:
            fit = ts.ModelFit.load(path)
        except ts.InputError as error:
            refusals.append(str(error))
            continue
        assert str(fit), route
        assert fit._repr_html_(), route
        fit.save(tmp_path / "fit.csv")
    assert refusals
    assert all("fit.json" in message for message in refusals)
