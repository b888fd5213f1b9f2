"""The library's messages in the page's terms, and the remedies in them that a click can apply."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from thzstack.app.entries import AIR, LayerEntry, MediumEntry
from thzstack.app.form import Form
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.stack import Stack
from thzstack.warning import WarningText, code_of

#: A function's name, the study that stands for it, and the words for that.
_FUNCTIONS = {
    "find_thickness": ("thickness", "the Thickness tab"),
    "PhaseBranchExplorer": ("branches", "the Branches tab"),
    "fit_dispersion": ("dispersion", "the Dispersion tab"),
    "fit_model": ("parameters", "the Fit tab"),
    "fit_thicknesses": ("parameters", "the Fit tab"),
    "extract_joint": ("", "`thzstack joint`"),
    "extract_series": ("", "the choice A series"),
    "read_series": ("", "the choice A series"),
}
_PHRASES = {
    r", or `thzstack (fit|gauge)[^`]*`": "",
    r", or use Measurement in place of from_change": "",
    r" \((reference= in Python|--[a-z-]+)\)": "",
    r"add --many-references, or give reference in a job's \[series\]": "tick One reference each",
}
#: By a warning's code, the entries of the menus that settle it.
_CHOICES: dict[str, list[tuple[str, str, object]]] = {
    "not-differential": [("Untick Differential", "measurement.differential", None)],
    "fast-transient": [
        ("The pump stood still: regrid", "series.gate_scanned", True),
        ("It moved with the gate", "series.gate_scanned", False),
    ],
    "sign-undetermined": [("Use +1", "geometry.sign", 1), ("Use −1", "geometry.sign", -1)],
}
_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# A recorded and a stated thickness that differ by less may be a reading and its refinement.
_SAME_THICKNESS = 0.05


class Remedy(NamedTuple):
    """``change`` mends the form, and ``study`` is the one to show then, if it is another."""

    """``change`` corrects the form, and ``study`` is the tab to show then, if it is another."""
    label: str
    change: Callable[[Form], object] = lambda _: None
    study: str = ""


def worded(text: str) -> str:
    for name, (_, words) in _FUNCTIONS.items():
        text = re.sub(rf"(?<![\w/'.-]){name}\b(?!\.\w)(\([^)]*\))?", words, text)
    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)
    return text


def remedies_of(text: str, form: Form) -> Iterator[Remedy]:
    """A warning has a code and no numbers, so these are read from its words."""
    code = code_of(text)
    layer = next((x for x in map(form.name_of, form.layer) if f"Layer {x!r}" in text), "")
    if code == "offset-contradicted" and (found := re.search(rf"offset of ({_NUMBER})", text)):
        offset = f"{float(found[1]):g}"
        label = f"Use an offset of {offset.replace('-', '−')} µm"
        yield Remedy(label, lambda x: x.texts.update({"geometry.offset": offset}))
    if code in ("thickness-unit", "thickness-recorded") and layer:
        for number, unit in re.findall(rf"'({_NUMBER}) (nm|um|mm|cm)'", text):
            yield _thickness(layer, number, unit)
    found = re.search(rf"is ({_NUMBER}) ±", text)
    if code == "stated-thickness-off" and layer and found:
        yield _thickness(layer, f"{float(found[1]):g}", "um")
    if code == "layer-missing" and (found := re.search(rf"about ({_NUMBER}) um", text)):
        for before, after in itertools.pairwise(form.layer):
            if f"between {form.name_of(before)!r} and {form.name_of(after)!r}" in text:
                yield _gap(after, found[1])
    if code == "repeats-differ" and form.traces["sample"].files[1:]:
        yield Remedy("Take them as a series", lambda x: setattr(x.sample, "is_series", True))
    for label, key, value in _CHOICES.get(code, ()):
        yield _choice(label, key, value)
    for name, (study, words) in _FUNCTIONS.items():
        if study and isinstance(text, WarningText) and name in text:
            yield Remedy(f"Open {words}", study=study)


def _choice(label: str, key: str, value: object) -> Remedy:
    return Remedy(label, lambda form: form.choices.update({key: value}))


def _gap(after: LayerEntry, width: str) -> Remedy:
    def add(form: Form) -> None:
        if after in form.layer:
            gap = LayerEntry("gap", width, "um", MediumEntry(AIR))
            form.layer.insert(form.layer.index(after), gap)

    return Remedy(f"Add a gap of {width} µm", add)


def _thickness(layer: str, number: str, unit: str) -> Remedy:
    label = f"Use {number} {unit.replace('um', 'µm')}"
    return Remedy(label, lambda form: form.set_thickness(layer, number, unit))


def against_recorded(stack: Stack, recorded: float | None) -> list[str]:
    """For a lone layer whose thickness was typed, perhaps for an earlier file."""
    slabs = slabs_of(stack)
    if not recorded or len(slabs) != 1 or abs(slabs[0].thickness / recorded - 1) <= _SAME_THICKNESS:
        return []
    name, stated = slabs[0].name, slabs[0].thickness
    text = f"Layer {name!r} is stated as {stated:g} um, but the file records '{recorded:g} um'."
    return [WarningText(f"{text} Check which belongs to this sample.", "thickness-recorded")]
