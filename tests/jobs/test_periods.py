"""A job's layers can be repeated, and come through the page unchanged."""

import tomllib
from pathlib import Path

import pytest

import thzstack as ts
from thzstack.app.form_to_job import stack_tables
from thzstack.app.job_to_form import form_of
from thzstack.app.toml_text import job_text
from thzstack.jobs.tables import stacks_from

HIGH, LOW = ts.Layer("high", 22, 3.42), ts.Layer("low", 75, 1.5)
FILM = ts.Layer("film", 10, ts.Unknown())
MIRROR = """
[[layer]]
name = "film"
thickness = 10
index = "unknown"

[[layer]]
repeat = 3
[[layer.layers]]
name = "high"
thickness = 22
index = 3.42
[[layer.layers]]
name = "low"
thickness = 75
index = 1.5

[[layer]]
name = "high"
thickness = 22
index = 3.42
repeat = 2
"""
NESTED = """
[[layer]]
repeat = 2
layers = [{ thickness = 1, index = 2, repeat = 2 }, { conductance = 0.001 }]
[[layer]]
thickness = 5
index = 3
[[reference_layer]]
repeat = 4
layers = [{ name = "low", thickness = 75, index = 1.5 }]
"""


def stacks(text):
    return stacks_from(tomllib.loads(text), Path())


def names(form):
    return " ".join(layer.name for layer in stacks(job_text(stack_tables(form)))[0])


def test_a_group_among_others_is_repeated_as_a_stack_is():
    assert stacks(MIRROR)[0] == FILM + ts.Stack([HIGH, LOW]) * 3 + ts.Stack([HIGH]) * 2
    assert stacks(MIRROR.replace("repeat = 3", "repeat = 0"))[0] == ts.Stack([FILM, HIGH, HIGH])


def test_groups_nest_and_default_names_follow_the_writing():
    sample, reference = stacks(NESTED)
    assert [part.name for part in sample] == ["layer 1", "layer 1", "sheet 2"] * 2 + ["layer 3"]
    assert reference == ts.Stack([LOW]) * 4


def test_one_name_frees_the_layer_in_every_period():
    stack = stacks(MIRROR)[0].replace("film", index=2)
    scan = ts.simulate(stack.replace("low", thickness=76), noise=1e-4)
    fit = ts.fit_model(scan, stack, ["low.thickness"], band=(0.3, 1.5))
    assert fit.values["low.thickness"] == pytest.approx(76, abs=0.2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("repeat = 3", "repeat = 2.5", r"\[\[layer\]\] 2: repeat must be a whole number"),
        ("repeat = 3", "repeat = -1", "at least 0"),
        ("repeat = 3", "repeat = 1_000_000_000_000", "at most 1000 layers"),
        ("repeat = 3", "repeat = 3\nthickness = 5", "a group has only repeat and its layers"),
        ("repeat = 2", "repeats = 2", "'repeat'"),
        ("layer.layers", "layer.layer", "'layers'"),
        ("thickness = 75", "", r"\[\[layer\]\] 2: layers 2: the key 'thickness' is missing"),
    ],
)
def test_a_mistake_names_its_place(old, new, message):
    with pytest.raises(ts.InputError, match=message):
        stacks(MIRROR.replace(old, new))


@pytest.mark.parametrize("text", [MIRROR, NESTED])
def test_the_page_keeps_the_repeats(text):
    saved = job_text(stack_tables(form_of(tomllib.loads(text))))
    assert stacks(saved) == stacks(text)
    assert "repeat = 2" in saved


def test_the_page_edits_a_group():
    form = form_of(tomllib.loads(MIRROR))
    film, high, low, last = form.layers
    assert [form.repetition_of(row) for row in form.layers] == ["no", "first", "joined", "first"]
    low.period.repeat = "2"
    form.set_repetition(last, "no")
    assert names(form) == "film high low high low high"
    form.move_layer(film, 1)
    assert names(form) == "high film low high film low high"
    form.set_repetition(low, "no")
    form.set_repetition(last, "joined")
    assert names(form) == "high film high film low high low high"
    form.set_reference_layers(True)
    high.period.repeat = "1"
    reference = stacks(job_text(stack_tables(form)))[1]
    assert [layer.name for layer in reference] == ["high", "high", "low", "high", "low", "high"]
