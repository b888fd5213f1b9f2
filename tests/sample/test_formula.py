"""A permittivity as text: its values, its sums, and its mistakes."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thzstack as ts
from tests.helpers import write_scan
from thzstack.cli import main
from thzstack.sample.material_parameters import index_with, parameters_of

FREQUENCY = np.linspace(0.2, 3, 30)
LINE = ts.Formula("size * f0**2 / (f0**2 - f**2 - 1j * gamma * f)", size=0.3, f0=1.2, gamma=0.1)
BUILT_IN_LINE = ts.Lorentz(1.2, 0.1, 0.3)


def permittivity(material):
    return material.index(FREQUENCY) ** 2


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (ts.Formula("4"), 4),
        (ts.Formula("\n  a\n  + 1j / f", a=2), 2 + 1j / FREQUENCY),
        (ts.Formula("3 + sqrt(1 - f)"), 3 + np.emath.sqrt(1 - FREQUENCY)),
        (ts.Formula("3 + (1 - f)**power", power=0.5), 3 + np.emath.sqrt(1 - FREQUENCY)),
        (ts.Formula("9 + log(-f) + real(2j) + imag(conj(1j))"), 8 + np.log(FREQUENCY) + np.pi * 1j),
        (ts.Formula("e + 1e-1 * tanh(f * j)", e=2, j=3), 2 + 0.1 * np.tanh(3 * FREQUENCY)),
    ],
)
def test_a_formula_is_the_permittivity(formula, expected):
    np.testing.assert_allclose(permittivity(formula), expected)


def test_a_formula_adds_to_terms_in_either_order():
    carriers = ts.Drude(50, 0.2, background=11.7)
    expected = permittivity(carriers + BUILT_IN_LINE)
    for total in (LINE + carriers, carriers + LINE, sum([LINE, carriers])):
        np.testing.assert_allclose(permittivity(total), expected)
        assert set(parameters_of(total)) == {*LINE.values, *parameters_of(carriers)}
    assert repr(LINE + carriers) == f"{LINE!r} + {carriers!r}"


def test_a_sum_with_a_formula_needs_no_background():
    expected = permittivity(ts.Constant(2) + BUILT_IN_LINE)
    for total in (ts.Formula("4") + BUILT_IN_LINE, ts.Constant(2) + LINE, LINE + ts.Formula("4")):
        np.testing.assert_allclose(permittivity(total), expected)
        assert "background" not in parameters_of(total)


def test_names_that_clash_are_numbered():
    assert list(parameters_of(2 * ts.Formula("a / f", a=1))) == ["a_1", "a_2"]
    total = ts.Formula("background", background=3) + ts.Debye(1, 2, background=4)
    assert list(parameters_of(total)) == [
        "background_1",
        "strength_2",
        "relaxation_time_2",
        "background",
    ]
    np.testing.assert_allclose(permittivity(total), permittivity(ts.Debye(1, 2, background=7)))


def test_many_trials_at_once_agree_with_each_alone():
    many = index_with(LINE, FREQUENCY[None], {"f0": np.array([[0.0], [0.3]])})
    np.testing.assert_allclose(many[1] ** 2, permittivity(ts.Lorentz(1.5, 0.1, 0.3, background=0)))


def test_a_formula_is_a_value():
    for other in (pickle.loads(pickle.dumps(LINE)), copy.deepcopy(LINE), eval(f"ts.{LINE!r}")):
        assert other == LINE
        assert hash(other) == hash(LINE)
        np.testing.assert_array_equal(permittivity(other), permittivity(LINE))
    assert (LINE.f0, LINE.values["gamma"]) == (1.2, 0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 - wieght / f", "character 5, .*Did you mean 'weight'"),
        ("weight / f^2", r"character 11, .*power as \*\*"),
        ("weight + i / f", "character 10, .*1j"),
        ("weight / (1 + f", "character 10, .*never closed"),
        ("weight / 1 + f)", "character 15, .*never opened"),
        ("weight + 2f", r"character 10, .*Write \*"),
        ("weight + 2if f", r"character 10, .*Write \*"),
        ("weight (1 + f)", r"character 8, .*Write \*"),
        ("weight * sqr(f)", "character 10, .*Did you mean 'sqrt'"),
        ("weight *", "its end"),
        ("weight \u2212 f", "character 8, .*minus sign"),
        ("eps(f) = weight / f", "character 8, .*right-hand side"),
        ("weight / omega", r"character 10, .*2 \* pi \* f"),
        ("weight // f", "character 1, "),
        ("weight + __import__('os')", "character 10, "),
        ("weight + (1).real", "character 10, "),
        ("weight + " + "9" * 400, "character 10, "),
        ("-" * 1900 + "weight", "too deeply"),
        ("(" * 900 + "weight" + ")" * 900, "too deeply"),
        ("weight" + " + f" * 900, "2000 characters"),
        ("1 + f", "does not use 'weight'"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_a_mistake_names_its_place(text, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Formula(text, weight=1)


@pytest.mark.parametrize("name", ["f", "pi", "exp", "lambda", "thickness", "_a", "a b"])
def test_a_name_that_means_something_else_is_refused(name):
    with pytest.raises(ts.InputError, match=repr(name)):
        ts.Formula(f"1 + {name}", **{name: 1})


def test_a_tower_of_powers_is_not_worked_out_in_whole_numbers():
    stack = ts.Stack([ts.Layer("slab", 100, ts.Formula("9**9**9**9**a", a=9))])
    with pytest.raises(ts.InputError, match="must be finite"):
        ts.simulate(stack)


PIECES = ["a", "f", "1j", "2", ".", "e", "_", "+", "-", "*", "**", "/", "(", ")", " ", "exp", "pi"]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES) | st.characters(), max_size=10))
def test_any_text_is_a_formula_or_an_input_error(pieces):
    try:
        formula = ts.Formula("a + " + "".join(pieces), a=0)
    except ts.InputError:
        return
    assert formula.index(FREQUENCY).shape == FREQUENCY.shape


@pytest.mark.parametrize("start", [0, 1e-3])
def test_a_start_near_zero_changes_neither_the_values_nor_their_errors(start):
    substrate = ts.Layer("quartz", 1000, 1.95)

    def coated(weight, normal):
        film = ts.Formula("1 - weight / f**2 + 1j * normal / f", weight=weight, normal=normal)
        return ts.Stack([ts.Layer("film", 0.1, film), substrate])

    bare = ts.Stack([substrate])
    scan = ts.simulate(coated(5e4, 2e4), reference=bare, noise=1e-4)
    near, far = (
        ts.fit_model(scan, coated(guess, guess), ["film.*"], (0.3, 2.0), reference=bare)
        for guess in (1e4, start)
    )
    assert far.values == pytest.approx(near.values, rel=1e-3)
    assert far.total_errors == pytest.approx(near.total_errors, rel=0.02)


def test_the_stored_file_opens():
    fit = ts.DispersionFit.load(Path(__file__).parents[1] / "stored/formula-fit-3.json")
    assert fit.material == ts.Formula("base + 1j * loss / f", **fit.values)
    assert fit.values == pytest.approx({"base": 4, "loss": 0.5}, rel=0.05)
    mixture = ts.MaxwellGarnett(1.5, ts.Unknown(), 0.3, fraction_std=0.001)
    assert fit.result.stack["pellet"].index == mixture


def test_a_job_fits_a_formula(tmp_path):
    stack = ts.Stack([ts.Layer("slab", 300, ts.Formula("4 + 0.1j / f") + BUILT_IN_LINE)])
    write_scan(tmp_path, ts.simulate(stack, noise=1e-4))
    (tmp_path / "job.toml").write_text(
        """
        measurement = { reference = "reference.txt", sample = "sample.txt" }
        parameters = { free = { "slab.*" = {}, "slab.loss" = { min = 0 } } }
        [[layer]]
        name = "slab"
        thickness = 300
        index = [{ formula = "base + 1j * loss / f", base = 3.5, loss = 1 }, { model = "lorentz" }]
        """
    )
    main(["fit", str(tmp_path / "job.toml"), "-o", str(tmp_path / "fit.json")])
    values = ts.ModelFit.load(tmp_path / "fit.json").values
    found = [values[f"slab.{name}"] for name in ("base", "loss", "centre")]
    assert found == pytest.approx([4, 0.1, 1.2], rel=0.02)


def test_the_number_of_parameters_is_limited():
    values = {f"a{number}": 1 for number in range(61)}
    with pytest.raises(ts.InputError, match="at most 60"):
        ts.Formula("+".join(values), **values)
