"""Fields, menus and messages in the page's one style."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from nicegui import ui

from thzstack.app.entries import TERMS, ThicknessEntry, split_length, text_of
from thzstack.app.limits import MAX_FILES, MAX_UPLOAD_BYTES
from thzstack.app.session import Session
from thzstack.app.wording import in_page_words
from thzstack.warning import UNKNOWN_CODE, code_of

_UNITS = {"nm": "nm", "um": "µm", "mm": "mm", "cm": "cm"}
_FIELD_STYLE = "dense outlined stack-label hide-bottom-space"
_MESSAGE_ICONS = {"problem": "error", "warning": "warning", "note": "info", "hint": "edit"}


def box(classes: str) -> ui.element:
    """Draw and return an HTML ``div`` with these space-separated CSS classes."""
    return ui.element("div").classes(classes)


def field(
    label: str, value: str, on_change: Callable[[str], object], placeholder: str = ""
) -> ui.input:
    """Draw a field of text, which shows the placeholder in grey while it is blank."""
    element = ui.input(label, value=value, placeholder=placeholder)
    element.props(f"{_FIELD_STYLE} spellcheck=false")
    return element.on_value_change(lambda event: on_change(event.value or ""))


def menu(
    label: str, entries: Sequence[tuple[Any, str]], value: Any, on_change: Callable[[Any], object]
) -> ui.select:
    """Draw and return a drop-down menu of ``entries``, each a value and its label.

    ``value`` is selected. If it is not among them, as may happen with an opened job, it is added.
    """
    values = [each for each, _ in entries]
    labels = [text for _, text in entries]
    position = _position_of(value, values)
    if position is None:
        position = len(values)
        values.append(value)
        labels.append(text_of(value))
    element = ui.select(dict(enumerate(labels)), label=label, value=position)
    element.props(f"{_FIELD_STYLE} options-dense")
    return element.on_value_change(lambda event: on_change(values[event.value]))


def _position_of(value: Any, values: Sequence[Any]) -> int | None:
    """Return the index of a value in a list, or None if it is not there.

    If no item matches exactly, text may match in another case. Values are compared by their repr,
    since True and 1 are different choices.
    """

    def folded(each: Any) -> str:
        return each.strip().casefold() if isinstance(each, str) else repr(each)

    for spelling in (repr, folded):
        spelled = [spelling(each) for each in values]
        if spelling(value) in spelled:
            return spelled.index(spelling(value))
    return None


def files_menu(
    label: str, names: Iterable[str], chosen: list[str], on_change: Callable[[list[str]], object]
) -> ui.select:
    """Draw a menu in which any number of files can be chosen, and which shows their count."""
    options = list(dict.fromkeys([*names, *chosen]))
    element = ui.select(options, label=label, value=list(chosen), multiple=True)

    def show_count() -> None:
        element.props["display-value"] = f"{len(element.value)} files: {', '.join(element.value)}"

    show_count()
    element.props(f"{_FIELD_STYLE} options-dense").on_value_change(show_count)
    return element.on_value_change(lambda event: on_change(list(event.value)))


def tick(label: str, value: bool, on_change: Callable[[bool], object]) -> ui.checkbox:
    """Draw a box to tick."""
    element = ui.checkbox(label, value=value).props("dense size=sm")
    return element.on_value_change(lambda event: on_change(bool(event.value)))


def button(label: str, on_click: Callable[[], object] | None, icon: str | None = None) -> ui.button:
    """Draw a flat button, with one of the Material icons before its label."""
    return ui.button(label, on_click=on_click, icon=icon).props("flat dense no-caps")


def icon_button(label: str, icon: str, on_click: Callable[[], object]) -> ui.button:
    """Draw a button that shows only an icon. The label is its tooltip and its spoken name."""
    element = ui.button(icon=icon, on_click=on_click, color="grey-7")
    element.props("flat dense round size=sm").props.update({"aria-label": label, "title": label})
    return element


def fold(title: str, *, is_open: bool) -> ui.expansion:
    """Draw a heading that folds its content away."""
    return ui.expansion(title, value=is_open).props("dense switch-toggle-side").classes("fold")


def uploader(on_files: Callable[[Any], object], on_refusal: Callable[[], object]) -> ui.upload:
    """Make the hidden element that receives files dropped on the page or chosen there.

    ``on_files`` is called with the upload event. ``on_refusal`` is called if the files are too many
    or too large, or if the upload fails.
    """
    element = ui.upload(
        multiple=True,
        auto_upload=True,
        max_total_size=MAX_UPLOAD_BYTES,
        max_files=MAX_FILES,
        on_multi_upload=on_files,
        on_rejected=on_refusal,
    )
    # Without a reset it would skip the same files next time. An earlier one would abort the upload.
    element.on("finish", js_handler=f"() => getElement({element.id}).$refs.qRef.reset()")
    return element.on("failed", on_refusal, args=[]).style("display: none")


def open_file_dialog_on_click(element: ui.element, upload: ui.upload) -> None:
    """Let a click on an element open the browser's file dialog for this uploader.

    A browser opens it only within the click, so this cannot wait for the server.
    """
    element.on("click", js_handler=f"() => getElement({upload.id}).$refs.qRef.pickFiles()")


def term_chips(
    models: Sequence[str],
    on_add: Callable[[str], object],
    on_remove: Callable[[int], object],
    offered: Sequence[str] = TERMS,
) -> None:
    """Draw a label for each term of a dispersion model, and a menu that adds a term.

    ``on_add`` gets the new term's name, such as "lorentz". Each label has a button that calls
    ``on_remove`` with its index. The menu lists the terms that are ``offered``.
    """
    for index, model in enumerate(models):
        with box("line term"):
            ui.label(f"{index + 1}. {model.title()}" if len(models) > 1 else model.title())
            icon_button(f"Remove term {index + 1}", "close", functools.partial(on_remove, index))
    with button("Add term", None, "add"), ui.menu():
        for model in offered:
            ui.menu_item(model.title(), functools.partial(on_add, model)).props("dense")


def thickness_fields(session: Session, entry: ThicknessEntry) -> None:
    """Draw the field for a thickness and the menu for its unit."""

    def on_retyped() -> None:
        """Treat an edited thickness as the user's own value, and no longer a fitted one.

        The earlier entry that a fit had replaced is forgotten. A unit of "um" is cleared, so that
        the new number is checked again for a mistaken unit.
        """
        entry.stated = None
        if entry.unit == "um":  # it was stated for another number, and looks like the default
            entry.unit = ""

    number_field = field("Thickness", entry.number, session.setter(entry, "number", on_retyped))
    set_unit = session.setter(entry, "unit")
    unit_menu = menu("Unit", list(_UNITS.items()), entry.unit or "um", set_unit)

    def move_unit_to_menu() -> None:
        """Move a unit that was typed after a thickness from its field to the unit menu."""
        number, unit = split_length(entry.number)
        if unit in _UNITS:
            number_field.value = number
            unit_menu.value = list(_UNITS).index(unit)
            entry.unit = unit

    number_field.on("blur", move_unit_to_menu, args=[])


def library_messages(session: Session, texts: Iterable[str], kind: str) -> list[ui.element]:
    """Draw errors, warnings or notes from the library, reworded to name the page's controls.

    A warning's code is its heading. ``kind`` is "problem", "warning", "note" or "hint". Returns
    each message's element, into which buttons can be drawn.
    """
    elements = []
    for text in texts:
        code = "" if code_of(text) == UNKNOWN_CODE else code_of(text)
        elements.append(message(in_page_words(session.uploads.without_folders(text)), kind, code))
    return elements


def message(text: str, kind: str, heading: str = "") -> ui.element:
    """Draw a message with its icon, and return the element that can hold its buttons.

    ``kind`` is "problem", "warning", "note" or "hint". A ``heading``, if given, comes before the
    ``text``.
    """
    with box(f"message {kind}").props("role=alert" if kind == "problem" else ""):
        ui.icon(_MESSAGE_ICONS[kind])
        with box("words") as words:
            if heading:
                ui.label(heading).classes("code")
            ui.label(text)
    return words


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Draw a table of texts."""
    with ui.element("table").classes("facts"):
        for tag, row in [("th", headings), *(("td", row) for row in rows)]:
            with ui.element("tr"):
                for text in row:
                    with ui.element(tag):
                        ui.label(text)


def set_class(element: ui.element, name: str, is_set: bool) -> None:
    """Add the CSS class ``name`` to an element if ``is_set``, or else remove it."""
    if is_set:
        element.classes(add=name)
    else:
        element.classes(remove=name)
