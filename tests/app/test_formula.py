"""A formula as a term of a layer's model."""

import pytest

import thzstack as ts
from tests.app.tools import SLAB_JOB, TRACES, free, order_of, preview
from thzstack.app.entries import FORMULA, MODEL, MediumEntry


def test_a_formula_is_typed_and_its_names_become_parameters(tab):
    tab.drop([("job.toml", SLAB_JOB.encode()), *TRACES])
    form = tab.form
    medium, name = form.layers[0].medium, form.name_of(form.layers[0])
    form.set_material(medium, MODEL)
    form.add_term(medium, "debye")
    form.add_term(medium, FORMULA)
    debye, formula = medium.terms
    for text, problem in [
        ("", "type its formula"),
        ("base + 1j * loss / (f", "character 20"),
        ("base + 1j * loss / sqrt(f)", "type a value for base, loss"),
    ]:
        formula.values[FORMULA] = text
        assert problem in preview(tab).stack_problems[0]
    formula.values |= {"base": "4", "loss": "0,1"}
    free(form, f"{name}.loss", min="0")
    listed = {parameter.name for parameter in preview(tab).parameters.values()}
    assert {f"{name}.{key}" for key in medium.model_values()} <= listed
    assert f"{name}.background" not in order_of(tab).tables["parameters"]["free"]

    debye.values["background"] = "2"
    form.remove_term(medium, debye)
    assert order_of(tab).tables["parameters"]["free"] == {f"{name}.loss": {"min": 0}}
    assert medium.job_keys()["index"] == [{FORMULA: text, "base": 4, "loss": 0.1}]
    formula.values[FORMULA] = "base"
    assert not form.free.by_name(form.parameter_names)


@pytest.mark.parametrize("background", [{}, {"background": 2}])
def test_a_jobs_formula_comes_out_as_it_went_in(background):
    index = [{FORMULA: "width / f", "width": 2.5}, {"model": "lorentz", "centre": 1} | background]
    medium = MediumEntry.taken_from({"index": index})
    assert medium.job_keys() == {"index": index}
    model = ts.Formula("width / f", width=2.5) + ts.Lorentz(1, **background)
    assert set(medium.model_values()) == set(model._parameters)
