"""Magnetic media in a job file."""

import tomllib
from pathlib import Path

import pytest

import thzstack as ts
from thzstack.jobs.tables import stacks_from


def medium_of(keys):
    tables = tomllib.loads(f"[[layer]]\nthickness = 100\n{keys}")
    return stacks_from(tables, Path())[0][0].index


@pytest.mark.parametrize(
    ("permeability", "expected"),
    [
        ("4", 4),
        ('"-1.2 + 0.01i"', -1.2 + 0.01j),
        ('"unknown"', ts.Unknown()),
        ('{ model = "lorentz", centre = 0.5 }', ts.Lorentz(0.5, background=1)),
        ('[{ model = "lorentz" }, { model = "debye" }]', ts.Lorentz() + ts.Debye()),
    ],
)
def test_a_permeability_is_read_as_in_python(permeability, expected):
    index = f"index = {{ dielectric = 3, permeability = {permeability} }}"
    assert medium_of(index) == ts.Magnetic(3, expected)


def test_its_unknown_has_a_name_and_replaces_something():
    keys = 'index = { dielectric = "unknown", permeability = 2 }\nreplaces = 1.5\nunknown = "x"'
    assert medium_of(keys) == ts.Magnetic(ts.Unknown(1.5, name="x"), 2)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ("{ permeability = 2 }", "dielectric"),
        ("{ dielectric = 3, permeability = true }", "permeability: Cannot read"),
    ],
)
def test_a_mistake_names_its_key(index, message):
    with pytest.raises(ts.InputError, match=message):
        medium_of(f"index = {index}")
