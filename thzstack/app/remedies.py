"""The buttons under a warning. Each follows from its code and details, and never from its text."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from thzstack.app.entries import (
    AIR,
    GRADED,
    SHEET,
    UNKNOWN,
    LayerEntry,
    MediumEntry,
    ThicknessEntry,
)
from thzstack.app.form import Form
from thzstack.app.preview import Traces
from thzstack.display import rounded_to_error
from thzstack.warning import Details, code_of, details_of

#: By a warning's code, the label, the setting and its value for each choice that settles it.
_CHOICES: dict[str, list[tuple[str, str, object]]] = {
    "looks-differential": [("Tick Differential", "measurement.differential", True)],
    "not-differential": [("Untick Differential", "measurement.differential", None)],
    "fast-transient": [
        ("The pump stood still: regrid", "series.gate_scanned", True),
        ("It moved with the gate", "series.gate_scanned", False),
    ],
    "sign-undetermined": [("Use +1", "geometry.sign", 1), ("Use −1", "geometry.sign", -1)],
}
#: By a warning's code, the study that helps.
_STUDIES = {
    "turns-undecided": "branches",
    "branch-in-doubt": "branches",
    "branch-jump": "branches",
    "no-thickness": "dispersion",
}


class Remedy(NamedTuple):
    """A button. ``change`` mends the form, and ``study`` is the tab to show then, if another.

    ``change`` is given the form, with the sample chosen that the button is for. A remedy that
    ``needs_result`` holds only while the entries are those of the result that it came from.
    """

    label: str
    change: Callable[[Form], object] = lambda _: None
    study: str = ""
    needs_result: bool = True


def remedies_of(warning: str, form: Form, traces: Traces) -> Iterator[Remedy]:
    """Yield the buttons that offer to mend the cause of a warning about the chosen sample.

    ``traces`` is what was read for that sample. A warning from an old file has no details, and then
    gets no button that needs them.
    """
    code, details = code_of(warning), details_of(warning)
    yield from _value_remedies(code, details, form)
    yield from _reading_remedies(code, form, traces)
    for label, setting, value in _CHOICES.get(code, ()):
        yield _choice(label, setting, value)
    study = "thickness" if details.get("thickness_suspected") else _STUDIES.get(code)
    if study and not form.sample.is_series:  # those tabs take one scan
        yield Remedy(f"Open the {study.title()} tab", study=study)


def mirror_remedies(form: Form) -> Iterator[Remedy]:
    """Yield the button "The reference is a mirror", if a reflection has no other reference.

    The library refuses such a job outright, so there is no warning to attach the button to.
    """
    if form.geometry != "reflection" or form.choices["geometry.mirror"] or form.reference_layers:
        return
    kinds = {medium.kind for medium in form.media}
    replaced = {medium.text.strip().casefold() for medium in form.media if medium.kind == UNKNOWN}
    has_no_unknown = kinds.isdisjoint((UNKNOWN, GRADED, SHEET))
    is_unknown_in_air = kinds <= {UNKNOWN, AIR} and replaced <= {"", AIR}
    if has_no_unknown or is_unknown_in_air:
        remedy = _choice("The reference is a mirror", "geometry.mirror", True)
        yield remedy._replace(needs_result=False)


def measured_thickness(layer: str, thickness: float, std: float | None) -> Remedy:
    """Return the button that gives the named layer a thickness found from the scan.

    The thickness and its standard deviation ``std`` are in um. They are rounded to the second
    significant digit of ``std``.
    """
    number, error = f"{thickness:.6g}", ""
    if std and math.isfinite(std):
        number, error = rounded_to_error(thickness, std)

    def use(form: Form) -> None:
        for entry in form.thicknesses_named(layer):
            entry.use_measured(number, error or entry.std)

    return Remedy(f"Use {number} ± {error} µm" if error else f"Use {number} µm", use)


def _value_remedies(code: str, details: Details, form: Form) -> Iterator[Remedy]:
    """Yield the buttons that enter a thickness, air gap or offset that a warning suggests.

    ``code`` is the kind of warning, and its ``details`` hold the numbers.
    """
    if code == "offset-contradicted" and "offset" in details:
        offset = f"{details['offset']:.1f}"
        label = f"Use an offset of {offset.replace('-', '−')} µm"
        yield Remedy(label, lambda form: form.texts.update({"geometry.offset": offset}))
    if code == "thickness-unit":
        for number, unit in details.get("alternatives", ()):
            yield _stated_thickness(details["layer"], number, unit)
    if code == "thickness-recorded" and details.keys() >= {"layer", "recorded"}:
        yield _stated_thickness(details["layer"], details["recorded"], "um")
    if code == "stated-thickness-off" and details.keys() >= {"layer", "thickness"}:
        std = details.get("thickness_std")
        yield measured_thickness(details["layer"], details["thickness"], std)
    if code == "layer-missing" and "thickness" in details:
        for before, after in itertools.pairwise(form.layers):
            if (form.name_of(before), form.name_of(after)) == (details["before"], details["after"]):
                yield _gap_before(after.identity, details["thickness"])


def _reading_remedies(code: str, form: Form, traces: Traces) -> Iterator[Remedy]:
    """Yield the buttons that answer a warning of this code by changing how traces are read.

    They swap the traces, reverse time, choose another reference, or regroup the files.
    """
    if code in ("files-swapped", "time-reversed"):
        is_reversed = form.choices["measurement.reverse_time"] is True
        label = "Untick Reverse time" if is_reversed else "Tick Reverse time"
        reverse = _choice(label, "measurement.reverse_time", None if is_reversed else True)
        swap = Remedy("Swap the two traces", lambda form: form.sample.swap(traces.pair_columns))
        # Either may be the cause, and the code names the likelier one.
        yield from (swap, reverse) if code == "files-swapped" else (reverse, swap)
    if code == "reference-not-empty":
        for number, label in traces.empty_beams.items():
            yield _reference_column(number, label, traces.pair_columns.get("sample"))
    if code == "repeats-differ" and len(form.traces["sample"].files) > 1:
        yield Remedy("Take them as a series", lambda form: setattr(form.sample, "is_series", True))
    if code == "references-averaged":
        yield Remedy("Tick One reference each", lambda form: form.sample.set_paired(True))


def _choice(label: str, setting: str, value: object) -> Remedy:
    """Return a button that gives a setting, such as "geometry.mirror", this value."""
    return Remedy(label, lambda form: form.choices.update({setting: value}))


def _reference_column(number: int, label: str, sample_column: object) -> Remedy:
    """Return a button that makes column ``number`` of its file the reference trace.

    ``label`` names that column on the button. If the same file holds the sample too, the job must
    then name both columns. So the button also sets the sample's column to ``sample_column``, unless
    one is already chosen.
    """

    def use(form: Form) -> None:
        """Set the reference's column, and the sample's if that is in the same file and unset."""
        reference, sample = form.traces["reference"], form.traces["sample"]
        if sample.files == reference.files and sample.column is None:
            sample.column = sample_column
        reference.column = number

    return Remedy(f"Use {label} as the reference", use)


def _gap_before(identity: int, thickness: float) -> Remedy:
    """Return the button that inserts an air gap, ``thickness`` um wide, in front of a layer.

    ``identity`` is the number by which the form knows that layer.
    """
    number = f"{float(f'{thickness:.3g}'):g}"

    def add(form: Form) -> None:
        """Insert an air gap into the form's layers, in front of the layer it is meant for.

        That layer is looked up anew, since the user may have reordered the layers.
        """
        position = [layer.identity for layer in form.layers].index(identity)
        gap = LayerEntry("gap", ThicknessEntry(number, "um"), MediumEntry(AIR))
        form.insert_layer(form.layers, position, gap)

    return Remedy(f"Add a gap of {number} µm", add)


def _stated_thickness(layer: str, number: float, unit: str) -> Remedy:
    """Return a button that sets the named layer's thickness to ``number`` in ``unit``."""

    def use(form: Form) -> None:
        """Enter the suggested thickness and its unit in the form, as if typed by the user.

        It replaces any thickness of that layer that was fitted from a scan.
        """
        for entry in form.thicknesses_named(layer):
            entry.restore_stated()
            entry.number, entry.unit = f"{number:g}", unit

    return Remedy(f"Use {number:g} {unit.replace('um', 'µm')}", use)
