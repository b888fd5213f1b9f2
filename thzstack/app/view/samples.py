"""The list of several samples, each with its name and the thicknesses that it has for itself."""

import functools
from collections.abc import Callable

from nicegui import ui

from thzstack.app.entries import LayerEntry
from thzstack.app.form import Form
from thzstack.app.samples import SampleEntry
from thzstack.app.session import Session
from thzstack.app.view import widgets


class SampleList:
    """A row for each sample, if there are several. ``rebuild`` draws all the page's fields anew."""

    def __init__(self, session: Session, rebuild: Callable[[], None]) -> None:
        """Set up the page's list of samples, which shows only once :meth:`draw` is called.

        ``session`` holds the user's form, and ``rebuild`` is a callback that redraws the form.
        """
        self._session, self._rebuild = session, rebuild
        self._name_fields: list[ui.input] = []
        self._layer_labels: list[tuple[ui.label, LayerEntry]] = []

    def draw(self) -> None:
        """Draw a row for each sample into the present container, if there are several."""
        form = self._session.form
        self._name_fields, self._layer_labels = [], []
        if form.has_several_samples:
            for view in form.views():
                self._draw_row(view)
            self.show()

    def _draw_row(self, view: Form) -> None:
        """Draw one line of the list of samples, with a name, thicknesses and buttons.

        ``view`` is the user's form, with the sample to be drawn as its current one.
        """
        session, sample = self._session, view.sample
        is_chosen = view.current == session.form.current
        with widgets.box("sample-row"):
            icon = "radio_button_checked" if is_chosen else "radio_button_unchecked"
            choose = functools.partial(self._choose, view.current)
            widgets.icon_button("Show its files", icon, choose).props("color=primary")
            rename = session.setter(sample, "name")
            self._name_fields.append(widgets.field("Sample's name", sample.name, rename))
            with widgets.box("column-of"):
                for layer in view.slabs:
                    if layer.is_per_sample:
                        self._draw_thickness(view, layer)
            widgets.icon_button("Remove sample", "close", functools.partial(self._remove, sample))

    def _draw_thickness(self, view: Form, layer: LayerEntry) -> None:
        """Draw a layer's name, and the fields for its thickness and its uncertainty.

        ``view`` is a copy of the form in which one sample is selected, and the thickness is that
        sample's.
        """
        thickness = view.thickness_of(layer)
        with widgets.box("sample-thickness"):
            self._layer_labels.append((ui.label().classes("aside"), layer))
            widgets.thickness_fields(self._session, thickness)
            widgets.field("± (µm)", thickness.std, self._session.setter(thickness, "std"), "0")

    def show(self) -> None:
        """Refresh the layers' names and the samples' default names from the form's values."""
        form = self._session.form
        for field, label in zip(self._name_fields, form.labels, strict=False):
            field.props["placeholder"] = label
        for text, layer in self._layer_labels:
            if layer in form.layers:
                text.text = form.name_of(layer)

    def add(self) -> None:
        """Add a sample, and show its files."""
        self._session.form.add_sample(self._session.uploads.files)
        self._choose(self._session.form.current)

    def _choose(self, index: int) -> None:
        """Show the files of the sample at this index."""
        self._session.form.current = index
        self._session.opened_trace = None
        self._rebuild()

    def _remove(self, sample: SampleEntry) -> None:
        self._session.form.remove_sample(sample)
        self._choose(self._session.form.current)
