"""After any sequence of edits, the job holds what the user set for each thing.

The machine keeps its own account of each layer, term and sample, as plain objects that hold their
own settings. The job is compared with that account after every step, also across saving and
reopening, and across a drop that is undone.
"""

import copy
import itertools
import tempfile
from pathlib import Path

import attrs
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import thzstack as ts
from tests.app.scans import trace_file
from tests.app.tools import Tab
from thzstack.app.entries import LayerChoice, LayerEntry
from thzstack.app.order import archive_of
from thzstack.app.uploads import Uploads

TRACE = trace_file(ts.gaussian_pulse((0, 6), centre=2))
#: Several begin with another, so typing one passes through the other.
LAYER_NAMES = ["paint", "paint back", "paint.top", "p", "<b> 1", "back wall", ""]
SAMPLE_NAMES = ["", "dry", "Dry", "<b>a/b</b>", "job", "...", 'é "1.5" mm', "x" * 70]
TERM_PARAMETERS = {
    "lorentz": ["centre", "strength", "width"],
    "debye": ["relaxation_time", "strength"],
}
#: Picks one of however many things there are.
ANY = st.integers(0, 30)


@attrs.define(eq=False)
class Number:
    """A parameter. ``limits`` is None while it is fixed."""

    limits: dict | None = None
    tied_to: "Number | None" = None
    is_shared: bool = False
    start: int | None = None


@attrs.define(eq=False)
class Term:
    model: str
    numbers: dict


@attrs.define(eq=False)
class Layer:
    name: str
    kind: str = "unknown"
    thickness: Number = attrs.Factory(Number)
    material: dict = attrs.Factory(dict)  # n and k, or the background
    terms: list = attrs.Factory(list)


@attrs.define(eq=False)
class Sample:
    files: object
    thicknesses: dict  # by layer
    name: str = ""
    branch: int | None = None


def pick(things, choice):
    return list(things)[choice % len(things)]


class Editing(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.tab = Tab(Uploads(Path(self.folder.name)))
        self.counter = itertools.count(2)  # no two typed numbers are alike
        self.layers, self.samples, self.gauged = [Layer("sample")], [], None

    def teardown(self):
        self.folder.cleanup()

    @property
    def form(self):
        return self.tab.form

    @property
    def sample(self):
        return self.samples[self.form.current]

    def entry_of(self, layer):
        return self.form.layers[self.layers.index(layer)]

    def name_of(self, layer):
        return layer.name or f"layer {self.layers.index(layer) + 1}"

    def numbers(self):
        """Each parameter, by the name that the library gives it."""
        numbers = {}
        for layer in self.layers:
            own = {"thickness": layer.thickness} | layer.material
            for count, term in enumerate(layer.terms, start=1):
                suffix = f"_{count}" if len(layer.terms) > 1 else ""
                own |= {name + suffix: number for name, number in term.numbers.items()}
            numbers |= {f"{self.name_of(layer)}.{name}": number for name, number in own.items()}
        return numbers

    def free_numbers(self):
        return {name: each for name, each in self.numbers().items() if each.limits is not None}

    def is_a_tie_broken(self):
        targets = [number.tied_to for number in self.free_numbers().values() if number.tied_to]
        return any(target not in self.numbers().values() for target in targets)

    def key_of(self, name):
        return self.form.parameter_names.keys_of(name)[0]

    def type_thickness(self, layer):
        entry, number = self.entry_of(layer), next(self.counter)
        self.form.thickness_of(entry).number = str(number)
        for sample in [self.sample] if entry.is_per_sample else self.samples:
            sample.thicknesses[layer] = number

    @initialize(is_series=st.booleans())
    def start(self, is_series):
        files = [f"T_{kelvin}K.txt" for kelvin in (5, 10, 20)] if is_series else ["first.txt"]
        self.tab.drop([(name, TRACE) for name in ("reference.txt", *files)])
        self.samples = [Sample(files if is_series else files[0], {})]
        self.type_thickness(self.layers[0])

    @precondition(lambda self: len(self.layers) < 4)
    @rule(kind=st.sampled_from(["number", "model"]))
    def add_layer(self, kind):
        self.layers.append(Layer(""))
        self.form.layers.append(LayerEntry())
        self.type_thickness(self.layers[-1])
        self.choose_material(len(self.layers) - 1, kind)

    @precondition(lambda self: len(self.layers) > 1)
    @rule(choice=ANY)
    def remove_layer(self, choice):
        layer = pick(self.layers, choice)
        self.form.remove_layer(self.entry_of(layer))
        self.layers.remove(layer)
        self.gauged = None if self.gauged is layer else self.gauged

    @rule(choice=ANY)
    def move_layer_up(self, choice):
        layer = pick(self.layers, choice)
        self.form.move_layer(self.entry_of(layer), -1)
        position = self.layers.index(layer)
        self.layers.insert(max(position - 1, 0), self.layers.pop(position))

    @rule(choice=ANY, name=st.sampled_from(LAYER_NAMES))
    def rename_layer(self, choice, name):
        layer = pick(self.layers, choice)
        if name and name in [other.name for other in self.layers]:
            return
        for typed in range(len(name) + 1):
            self.entry_of(layer).name = name[:typed]
            self.tab.is_up_to_date(self.form, "parameters")  # as the page does after each key
        layer.name = name

    @rule(choice=ANY, kind=st.sampled_from(["unknown", "number", "model"]))
    def choose_material(self, choice, kind):
        layer = pick(self.layers, choice)
        if kind == "unknown" and any(other.kind == kind for other in self.layers):
            return
        medium = self.entry_of(layer).medium
        self.form.set_material(medium, kind)
        layer.kind, layer.material, layer.terms = kind, {}, []
        if kind == "number":
            medium.text, layer.material = "2", {"n": Number(), "k": Number()}
        if kind == "model":
            layer.material = {"background": Number({})}
            self.add_term(choice, "lorentz")

    @rule(choice=ANY, model=st.sampled_from(list(TERM_PARAMETERS)))
    def add_term(self, choice, model):
        layer = pick(self.layers, choice)
        if layer.kind == "model":
            self.form.add_term(self.entry_of(layer).medium, model)
            layer.terms.append(Term(model, {name: Number({}) for name in TERM_PARAMETERS[model]}))

    @rule(choice=ANY, term=ANY)
    def remove_term(self, choice, term):
        layer = pick(self.layers, choice)
        if len(layer.terms) > 1:
            medium = self.entry_of(layer).medium
            self.form.remove_term(medium, pick(medium.terms, term))
            layer.terms.remove(pick(layer.terms, term))

    @rule(choice=ANY, value=ANY)
    def type_start(self, choice, value):
        layer = pick(self.layers, choice)
        if layer.terms:
            name, (term, key) = pick(self.entry_of(layer).medium.model_values().items(), value)
            number = self.numbers()[f"{self.name_of(layer)}.{name}"]
            number.start = next(self.counter)
            term.values[key] = str(number.start)

    @rule(choice=ANY)
    def retype_thickness(self, choice):
        self.type_thickness(pick(self.layers, choice))

    @rule(choice=ANY)
    def choose_layer_in_the_thickness_tab(self, choice):
        self.gauged = pick(self.layers, choice)
        self.form.choices["thickness.layer"] = LayerChoice(self.entry_of(self.gauged).identity)

    @rule(choice=ANY)
    def tick_or_untick(self, choice):
        name, number = pick(self.numbers().items(), choice)
        is_free = number.limits is None
        self.form.free.set_free(self.key_of(name), is_free, self.form.parameter_names)
        number.limits, number.tied_to, number.is_shared = {} if is_free else None, None, False

    @precondition(lambda self: self.free_numbers())
    @rule(choice=ANY, limit=st.sampled_from(["min", "max"]))
    def type_bound(self, choice, limit):
        name, number = pick(self.free_numbers().items(), choice)
        number.limits[limit] = next(self.counter)
        text = str(number.limits[limit])
        self.form.free.set_limit(self.key_of(name), limit, text, self.form.parameter_names)

    @precondition(lambda self: self.free_numbers())
    @rule(choice=ANY, other_choice=ANY)
    def type_tie(self, choice, other_choice):
        name, number = pick(self.free_numbers().items(), choice)
        other, number.tied_to = pick(self.numbers().items(), other_choice)
        names = self.form.parameter_names
        self.form.free.set_limit(self.key_of(name), "expr", f"2 * {other} + delay", names)

    @precondition(lambda self: self.free_numbers() and isinstance(self.sample.files, list))
    @rule(choice=ANY)
    def share_or_unshare(self, choice):
        name, number = pick(self.free_numbers().items(), choice)
        number.is_shared = not number.is_shared
        self.form.free.set_shared(self.key_of(name), number.is_shared, self.form.parameter_names)

    @precondition(lambda self: len(self.samples) < 4)
    @rule(presses_add=st.booleans())
    def drop_a_trace(self, presses_add):
        """It is one more sample, unless there is only one and Add sample was not pressed."""
        file, before = f"run{next(self.counter)}.txt", self.sample
        if presses_add:
            self.form.add_sample([])
        self.tab.drop([(file, TRACE)])
        if len(self.samples) == 1 and not presses_add:
            self.samples = [Sample(file, before.thicknesses)]
            return
        self.samples.append(Sample(file, dict(before.thicknesses)))
        for layer in self.layers:
            if self.entry_of(layer).is_per_sample:
                assert self.form.thickness_of(self.entry_of(layer)).number == ""
                self.type_thickness(layer)

    @rule(
        files=st.lists(
            st.sampled_from(["ref2.txt", "new.txt", "T_40K.txt", "job.toml"]), min_size=1
        )
    )
    def drop_and_undo(self, files):
        job = b'[[layer]]\nthickness = 1\nindex = "unknown"'
        before = copy.deepcopy(self.form), dict(self.tab.uploads.files)
        self.tab.drop([(name, job if name == "job.toml" else TRACE) for name in files])
        assert self.tab.news.notes
        self.tab.undo()
        assert (self.form, self.tab.uploads.files) == before

    @precondition(lambda self: len(self.samples) > 1)
    @rule(choice=ANY)
    def choose_sample(self, choice):
        self.form.current = choice % len(self.samples)

    @precondition(lambda self: len(self.samples) > 1)
    @rule(choice=ANY)
    def remove_sample(self, choice):
        self.form.remove_sample(pick(self.form.samples, choice))
        self.samples.remove(pick(self.samples, choice))

    @precondition(lambda self: len(self.samples) > 1)
    @rule(name=st.sampled_from(SAMPLE_NAMES))
    def rename_sample(self, name):
        self.form.sample.name = self.sample.name = name

    @rule()
    def choose_branch(self):
        self.sample.branch = next(self.counter)
        self.form.sample.branch = str(self.sample.branch)

    @precondition(lambda self: not self.is_a_tie_broken())
    @rule()
    def save_and_reopen(self):
        orders = [self.tab.order(view) for view in self.form.views()]
        labels = self.form.labels
        self.tab = Tab(Uploads(Path(self.folder.name)))
        self.tab.drop([("saved.zip", archive_of(orders))])
        assert (self.tab.news.problems, self.form.labels) == ((), labels)
        reopened = [self.tab.order(view) for view in self.form.views()]
        assert [each.tables for each in reopened] == [each.tables for each in orders]
        if not any(isinstance(sample.files, list) for sample in self.samples):
            for number in self.numbers().values():
                number.is_shared = False  # only a series' job says what is shared

    @invariant()
    def each_sample_has_its_files_and_layers(self):
        assert [each.name for each in self.form.samples] == [each.name for each in self.samples]
        for sample, view in zip(self.samples, self.form.views(), strict=True):
            tables = self.tab.order(view, "thickness").tables
            assert tables["measurement"]["reference"] == "reference.txt"
            assert tables.get("series", tables["measurement"])["sample"] == sample.files
            assert tables.get("fit", {}).get("branch") == sample.branch
            gauged = tables.get("thickness", {}).get("layer")
            assert gauged == (self.gauged and self.name_of(self.gauged))
            for layer, table in zip(self.layers, tables["layer"], strict=True):
                assert table.get("name", "") == layer.name
                assert table["thickness"] == sample.thicknesses[layer]
                check_material(layer, table["index"])

    @invariant()
    def each_parameter_has_its_limits(self):
        if self.is_a_tie_broken():
            with pytest.raises(ts.InputError, match="tied to a number that was removed"):
                self.tab.order(self.form, "parameters")
            return
        names = {number: name for name, number in self.numbers().items()}
        expected = {}
        for name, number in self.free_numbers().items():
            tie = {"expr": f"2 * {names[number.tied_to]} + delay"} if number.tied_to else {}
            expected[name] = number.limits | tie
        table = self.tab.order(self.form, "parameters").tables.get("parameters", {})
        assert table.get("free", {}) == expected
        if isinstance(self.sample.files, list):
            shared = {name for name, number in self.numbers().items() if number.is_shared}
            assert set(table.get("shared", ())) == shared


def check_material(layer, index):
    if layer.kind != "model":
        assert index == {"unknown": "unknown", "number": 2}[layer.kind]
        return
    backgrounds = [table.pop("background") for table in index if "background" in table]
    start = layer.material["background"].start
    assert backgrounds == ([] if start is None else [start])
    for term, table in zip(layer.terms, index, strict=True):
        starts = {name: each.start for name, each in term.numbers.items() if each.start}
        assert table == {"model": term.model} | starts


TestEditing = Editing.TestCase
TestEditing.settings = settings(max_examples=60, stateful_step_count=40, deadline=None)
