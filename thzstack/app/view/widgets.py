"""Fields, menus and messages in the page's one style."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from nicegui import ui

from thzstack.app.entries import TERMS, Slab, split_length, text_of
from thzstack.app.limits import MAX_FILES, MAX_UPLOAD_BYTES
from thzstack.app.remedies import worded
from thzstack.app.session import Session
from thzstack.warning import UNKNOWN_CODE, code_of

_UNITS = {"nm": "nm", "um": "µm", "mm": "mm", "cm": "cm"}
_FIELD = "dense outlined stack-label hide-bottom-space"


def box(classes: str) -> ui.element:
    return ui.element("div").classes(classes)


def field(
    label: str, value: str, change: Callable[[str], object], placeholder: str = ""
) -> ui.input:
    made = ui.input(label, value=value, placeholder=placeholder)
    return made.props(f"{_FIELD} spellcheck=false").on_value_change(lambda x: change(x.value or ""))


def menu(
    label: str, entries: Sequence[tuple[Any, str]], value: Any, change: Callable[[Any], object]
) -> ui.select:
    """``entries`` are values with their labels. A job's value that is none of them joins in."""

    def spelled(each: Any) -> str:
        return each.strip().casefold() if isinstance(each, str) else repr(each)

    values, labels = [x for x, _ in entries], [label for _, label in entries]
    exact = [place for place, x in enumerate(values) if repr(x) == repr(value)]
    places = exact or [place for place, x in enumerate(values) if spelled(x) == spelled(value)]
    if not places:
        places = [len(values)]
        values, labels = [*values, value], [*labels, text_of(value)]
    made = ui.select(dict(enumerate(labels)), label=label, value=places[0])
    return made.props(f"{_FIELD} options-dense").on_value_change(lambda x: change(values[x.value]))


def several(
    label: str, names: Iterable[str], chosen: list[str], change: Callable[[list[str]], object]
) -> ui.select:
    options = list(dict.fromkeys([*names, *chosen]))
    made = ui.select(options, label=label, value=list(chosen), multiple=True)

    def count() -> None:
        made.props["display-value"] = f"{len(made.value)} files: {', '.join(made.value)}"

    count()
    made.on_value_change(count)
    return made.props(f"{_FIELD} options-dense").on_value_change(lambda x: change(list(x.value)))


def tick(label: str, value: bool, change: Callable[[bool], object]) -> ui.checkbox:
    made = ui.checkbox(label, value=value).props("dense size=sm")
    return made.on_value_change(lambda x: change(bool(x.value)))


def button(label: str, click: Callable[[], object] | None, icon: str | None = None) -> ui.button:
    return ui.button(label, on_click=click, icon=icon).props("flat dense no-caps")


def icon_button(label: str, icon: str, click: Callable[[], object]) -> ui.button:
    made = ui.button(icon=icon, on_click=click, color="grey-7").props("flat dense round size=sm")
    made.props.update({"aria-label": label, "title": label})
    return made


def uploader(take: Callable[[Any], object], refuse: Callable[[], object]) -> ui.upload:
    """A hidden uploader. A drop, or a click on the element given to :func:`opens`, feeds it."""
    made = ui.upload(
        multiple=True,
        auto_upload=True,
        max_total_size=MAX_UPLOAD_BYTES,
        max_files=MAX_FILES,
        on_multi_upload=take,
        on_rejected=refuse,
    )
    # Without a reset it would skip the same files next time. An earlier one would abort the upload.
    made.on("finish", js_handler=f"() => getElement({made.id}).$refs.qRef.reset()")
    return made.on("failed", refuse, args=[]).style("display: none")


def opens(element: ui.element, upload: ui.upload) -> None:
    """A browser opens its file dialog only within a click, so this cannot wait for the server."""
    element.on("click", js_handler=f"() => getElement({upload.id}).$refs.qRef.pickFiles()")


def tell(session: Session, texts: Iterable[str], kind: str) -> list[ui.element]:
    """The library's messages, each under its code."""
    places = []
    for text in texts:
        code = "" if code_of(text) == UNKNOWN_CODE else code_of(text)
        places.append(message(worded(session.uploads.without_folders(text)), kind, code))
    return places


def terms(
    names: Sequence[str], add: Callable[[str], object], drop: Callable[[int], object]
) -> None:
    """The terms of a model, with a way to remove each and to add more."""
    for at, name in enumerate(names):
        with box("line term"):
            ui.label(f"{at + 1}. " * (len(names) > 1) + name.title())
            icon_button(f"Remove term {at + 1}", "close", functools.partial(drop, at))
    with button("Add term", None, "add"), ui.menu():
        for name in TERMS:
            ui.menu_item(name.title(), functools.partial(add, name)).props("dense")


def thickness(session: Session, entry: Slab) -> None:
    def retyped() -> None:
        if entry.unit == "um":  # it was stated for another number, and looks like the default
            entry.unit = ""

    typed = field("Thickness", entry.thickness, session.setter(entry, "thickness", retyped))
    unit = menu("Unit", list(_UNITS.items()), entry.unit or "um", session.setter(entry, "unit"))

    def move_unit_to_menu() -> None:
        number, name = split_length(entry.thickness)
        if name in _UNITS:
            typed.value, unit.value, entry.unit = number, list(_UNITS).index(name), name

    typed.on("blur", move_unit_to_menu, args=[])


def message(text: str, kind: str, heading: str = "") -> ui.element:
    """``kind`` is problem, warning, note or hint. Returns the element, for controls to be added."""
    icons = {"problem": "error", "warning": "warning", "note": "info", "hint": "edit"}
    with box(f"message {kind}").props("role=alert" if kind == "problem" else ""):
        ui.icon(icons[kind])
        with box("words") as words:
            if heading:
                ui.label(heading).classes("code")
            ui.label(text)
    return words


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with ui.element("table").classes("facts"):
        for cell, row in [("th", headings), *(("td", row) for row in rows)]:
            with ui.element("tr"):
                for text in row:
                    with ui.element(cell):
                        ui.label(text)
