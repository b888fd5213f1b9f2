"""The library's messages in the page's terms, and the remedies in them that a click can apply."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from thzstack.app.entries import AIR, LayerEntry, MediumEntry
from thzstack.app.form import Form
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.stack import Stack
from thzstack.warning import WarningText, code_of, details_of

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
#: By a warning's code, the function whose tab helps.
_ADVISED = {
    "turns-undecided": "PhaseBranchExplorer",
    "branch-in-doubt": "PhaseBranchExplorer",
    "branch-jump": "PhaseBranchExplorer",
    "no-thickness": "fit_dispersion",
}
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
    """Yield the buttons for a warning, which follow from its code and details alone."""
    code, details = code_of(text), details_of(text)
    if code == "offset-contradicted" and "offset" in details:
        offset = f"{details['offset']:.1f}"
        label = f"Use an offset of {offset.replace('-', '−')} µm"
        yield Remedy(label, lambda x: x.texts.update({"geometry.offset": offset}))
    if code == "thickness-unit":
        for number, unit in details.get("alternatives", ()):
            yield _thickness(details["layer"], f"{number:g}", unit)
    if code == "thickness-recorded" and details.keys() >= {"layer", "recorded"}:
        yield _thickness(details["layer"], f"{details['recorded']:g}", "um")
    if code == "stated-thickness-off" and details.keys() >= {"layer", "thickness"}:
        yield _thickness(details["layer"], f"{round(details['thickness'], 1):g}", "um")
    for before, after in itertools.pairwise(form.layer) if code == "layer-missing" else ():
        names = form.name_of(before), form.name_of(after)
        if names == (details.get("before"), details.get("after")):
            yield _gap(after, f"{details['thickness']:.3g}")
    if code == "repeats-differ" and form.traces["sample"].files[1:]:
        yield Remedy("Take them as a series", lambda x: setattr(x.sample, "is_series", True))
    for label, key, value in _CHOICES.get(code, ()):
        yield _choice(label, key, value)
    function = "find_thickness" if details.get("thickness_suspected") else _ADVISED.get(code)
    if function:
        study, words = _FUNCTIONS[function]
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
    details = {"layer": name, "thickness": stated, "recorded": recorded}
    text += " Check which belongs to this sample."
    return [WarningText(text, "thickness-recorded", details)]
