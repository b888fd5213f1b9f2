"""All that was entered in the page, and the edits that touch several entries at once."""

import copy
import re
from collections.abc import Iterable
from typing import Any, Self

import attrs

from thzstack.app.entries import (
    AIR,
    FORMULA,
    SOUGHT,
    UNKNOWN,
    LayerChoice,
    LayerEntry,
    MediumEntry,
    PeriodEntry,
    TermEntry,
    ThicknessEntry,
    TraceEntry,
    new_identity,
    text_of,
)
from thzstack.app.file_names import role_in
from thzstack.app.parameters import (
    FreeParameters,
    NamedMedium,
    ParameterKey,
    ParameterNames,
    key_in,
)
from thzstack.app.samples import SampleEntry

#: A job's keys, as table.key, that have a field of text.
TEXTS = (
    "measurement.headings",
    "fit.step",
    "fit.smooth",
    "geometry.angle",
    "geometry.offset",
    "geometry.offset_std",
    "instrument.delay_std",
    "instrument.gain_std",
    "instrument.convergence",
    "instrument.convergence_std",
)
#: Those that have a field for each of two ends.
RANGES = ("fit.band", "measurement.window", "thickness.span")
#: Those whose menu chooses layers.
LAYER_CHOICES = ("thickness.layer", "dispersion.thicknesses")
#: All that have a menu or a tick.
CHOICES = (
    "measurement.time_unit",
    "measurement.reverse_time",
    "measurement.differential",
    "measurement.frequency_unit",
    "measurement.phase_sign",
    "series.gate_scanned",
    "geometry.kind",
    "geometry.polarization",
    "geometry.mirror",
    "geometry.sign",
    "instrument.file",
    "fit.model",
    "fit.fitter",
    "fit.match_echoes",
    "dispersion.model",
    *LAYER_CHOICES,
)


@attrs.define
class Form:
    """The page's entries. Text is kept as it was typed, right or wrong.

    Attributes
    ----------
    samples, current
        The samples, and the index of the one that is chosen.
    layers, reference_layers, sides
        The stack, the reference's if it has its own, and the media in "front" and at the "back".
    texts, ranges, choices
        The settings, by table.key. What is blank or None is left out of the job.
    other_keys
        TOML for the keys that have no field, so that any job opens whole.
    """

    samples: list[SampleEntry] = attrs.Factory(lambda: [SampleEntry()])
    current: int = 0
    layers: list[LayerEntry] = attrs.Factory(
        lambda: [LayerEntry("sample", medium=MediumEntry(UNKNOWN))]
    )
    reference_layers: list[LayerEntry] | None = None
    sides: dict[str, MediumEntry] = attrs.Factory(
        lambda: {side: MediumEntry(AIR) for side in ("front", "back")}
    )
    texts: dict[str, str] = attrs.Factory(lambda: dict.fromkeys(TEXTS, ""))
    ranges: dict[str, list[str]] = attrs.Factory(lambda: {key: ["", ""] for key in RANGES})
    choices: dict[str, Any] = attrs.Factory(lambda: dict.fromkeys(CHOICES))
    free: FreeParameters = attrs.Factory(FreeParameters)
    other_keys: str = ""

    # The samples

    @property
    def sample(self) -> SampleEntry:
        """The sample that is chosen."""
        return self.samples[self.current]

    @property
    def traces(self) -> dict[str, TraceEntry]:
        """The files and columns of the chosen sample, under "reference" and "sample"."""
        return self.sample.traces

    @property
    def has_several_samples(self) -> bool:
        return len(self.samples) > 1

    @property
    def labels(self) -> list[str]:
        """A label for each sample, and no two alike."""
        labels: list[str] = []
        for sample in self.samples:
            labels.append(unused_label(sample.label, labels))
        return labels

    def views(self) -> list[Self]:
        """Return a shallow copy of this form for each sample, in which that one is chosen.

        The copies share their samples, layers and settings with this form.
        """
        return [attrs.evolve(self, current=index) for index in range(len(self.samples))]

    def set_samples(self, samples: list[SampleEntry], current: int) -> None:
        """Replace the list of samples, and choose the one at the index ``current``.

        Once there are several samples, each holds its own thickness of the measured layer, which is
        blank for a new sample. If only one sample is left, its thicknesses move back to the layers.
        """
        if len(samples) > 1 and not self.has_several_samples and self.measured_layer:
            self.set_per_sample(self.measured_layer, True)
        self.samples, self.current = samples, current
        for layer in [layer for layer in self.layers if layer.is_per_sample]:
            for sample in samples:
                sample.thicknesses.setdefault(layer.identity, ThicknessEntry())
            if len(samples) == 1:
                self.set_per_sample(layer, False)

    def add_sample(self, files: Iterable[str]) -> None:
        """Add a sample that reads the first unused one of ``files``, and select it.

        Files that are named as references are skipped. The new sample shares the reference of the
        previously selected one. If that one read both its traces from the same file, the new sample
        reads both from its own file.
        """
        views = self.views()
        candidates = [name for name in files if role_in(name) != "reference"]
        unused = [name for name in candidates if not any(view.names_file(name) for view in views)]
        traces = copy.deepcopy(self.traces)
        if traces["reference"].files == traces["sample"].files:  # each such file holds its own
            traces["reference"].files = unused[:1]
        traces["sample"].files = unused[:1]
        self.set_samples([*self.samples, SampleEntry(traces=traces)], len(self.samples))

    def remove_sample(self, sample: SampleEntry) -> None:
        """Remove one of several samples. The chosen one stays chosen, unless it is that one."""
        others = [other for other in self.samples if other is not sample]
        self.set_samples(others, others.index(self.sample) if self.sample in others else 0)

    def split_sample(self) -> None:
        """Replace the selected sample by a separate sample for each of its files.

        Each new sample gets a copy of the original's layer thicknesses.
        """
        thicknesses = {layer.identity: self.thickness_of(layer) for layer in self.layers}
        singles = self.sample.split()
        before, after = self.samples[: self.current], self.samples[self.current + 1 :]
        self.set_samples([*before, *singles, *after], self.current)
        for single in singles:
            single.thicknesses = {key: copy.copy(thicknesses[key]) for key in single.thicknesses}

    def forget_last_scan(self) -> list[str]:
        """Reset the entries that belonged to the chosen sample's previous files.

        The 2 pi branch of the phase returns to 0, and a thickness that was fitted to those files
        returns to the one that the user gave. Returns a sentence for the user on each such change.
        If there is only one sample, its name is cleared too.
        """
        notes = []
        if self.sample.branch.strip():
            notes.append(f"The branch is 0 again: {self.sample.branch} was for the last sample.")
            self.sample.branch = ""
        for layer in self.all_layers:
            thickness = self.thickness_of(layer)
            is_this_samples = layer.is_per_sample or not self.has_several_samples
            if is_this_samples and thickness.stated is not None:
                notes.append(
                    f"The thickness of {self.name_of(layer)} is the stated one again: "
                    f"{thickness.number} µm was found for the last sample."
                )
                thickness.restore_stated()
        if not self.has_several_samples:
            self.sample.name = ""  # its field is hidden, so it would name the new files unseen
        return notes

    # The layers

    @property
    def all_layers(self) -> list[LayerEntry]:
        """The sample's layers, and then any of the reference's."""
        return [*self.layers, *(self.reference_layers or [])]

    @property
    def slabs(self) -> list[LayerEntry]:
        """The sample's layers that have a thickness."""
        return [layer for layer in self.layers if not layer.is_sheet]

    @property
    def measured_layer(self) -> LayerEntry | None:
        """The layer that the measurement is about, or None if no layer has a thickness.

        It is the first whose material is unknown, a model or graded. If there is no such layer, it
        is the first that has a thickness.
        """
        sought = [layer for layer in self.slabs if layer.medium.kind in SOUGHT]
        return next(iter(sought or self.slabs), None)

    @property
    def has_typed_layers(self) -> bool:
        """Whether a thickness or an index was typed for any layer."""
        return any(
            self.thickness_of(layer).number.strip() or layer.medium.text.strip()
            for layer in self.layers
        )

    def name_of(self, layer: LayerEntry) -> str:
        """Return a layer's name, or a default such as "layer 2" if it was left blank.

        The default is "layer" or "sheet" with the layer's position in its stack, counted from 1.
        """
        if layer.name.strip():
            return layer.name
        kind = "sheet" if layer.is_sheet else "layer"
        return f"{kind} {self._stack_of(layer).index(layer) + 1}"

    def _stack_of(self, layer: LayerEntry) -> list[LayerEntry]:
        """Return the list that holds this layer: the sample's or the reference's."""
        return self.layers if layer in self.layers else self.reference_layers or []

    def move_layer(self, layer: LayerEntry, steps: int) -> None:
        """Move a layer so many positions towards the back, or towards the front if negative."""
        stack = self._stack_of(layer)
        position = stack.index(layer)
        self.insert_layer(stack, max(position + steps, 0), stack.pop(position))

    @staticmethod
    def insert_layer(stack: list[LayerEntry], position: int, layer: LayerEntry) -> None:
        """Put a layer into a stack, in such a way that each repeated group stays in one piece.

        The layer joins a group that surrounds it, and leaves one that it no longer touches.
        """
        periods = [neighbour.period for neighbour in stack[max(position - 1, 0) : position + 1]]
        if len(periods) == 2 and periods[0] is not None and periods[0] == periods[1]:
            layer.period = periods[0]
        elif layer.period not in periods and any(other.period == layer.period for other in stack):
            layer.period = None
        stack.insert(position, layer)

    def repetition_of(self, layer: LayerEntry) -> str:
        """Return how a layer is repeated: "no", "first" of a period, or "joined" to that above."""
        stack = self._stack_of(layer)
        position = stack.index(layer)
        if layer.period is None:
            return "no"
        return "joined" if position and stack[position - 1].period == layer.period else "first"

    def set_repetition(self, layer: LayerEntry, repetition: str) -> None:
        """Set how a layer is repeated, in the words of :meth:`repetition_of`.

        The layers below it in its group stay together, and with it if it is still repeated.
        """
        stack = self._stack_of(layer)
        position = stack.index(layer)
        below = [other for other in stack[position + 1 :] if other.period == layer.period]
        followers = below if layer.period else []
        period = PeriodEntry(layer.period.repeat) if layer.period else PeriodEntry()
        if repetition == "joined" and position:
            period = stack[position - 1].period = stack[position - 1].period or period
        for follower in followers:
            follower.period = period
        layer.period = None if repetition == "no" else period

    def remove_layer(self, layer: LayerEntry) -> None:
        """Remove a layer, also from any menu in which it was chosen."""
        measured_before = self.measured_layer
        self._stack_of(layer).remove(layer)
        for key in LAYER_CHOICES:
            chosen = self.choices[key]
            if isinstance(chosen, list):
                kept = [each for each in chosen if each != LayerChoice(layer.identity)]
                self.choices[key] = kept or None
            elif chosen == LayerChoice(layer.identity):
                self.choices[key] = None
        self._follow_measured_layer(measured_before)

    def set_reference_layers(self, is_separate: bool) -> None:
        """Give the reference scan its own list of layers, or remove that list.

        If ``is_separate``, the list starts as copies of the sample's layers of known material.
        """
        copies = []
        periods = {
            layer.period.identity: PeriodEntry(layer.period.repeat)
            for layer in self.layers
            if layer.period
        }
        for layer in self.layers:
            if layer.medium.kind not in SOUGHT:
                twin = copy.deepcopy(attrs.evolve(layer, thickness=self.thickness_of(layer)))
                twin.identity, twin.medium.identity = new_identity(), new_identity()
                twin.is_per_sample = False
                twin.period = periods[layer.period.identity] if layer.period else None
                copies.append(twin)
        self.reference_layers = copies if is_separate else None

    # Their thicknesses

    def thickness_of(self, layer: LayerEntry) -> ThicknessEntry:
        """Return the entry that holds a layer's thickness for the chosen sample."""
        return self.sample.thicknesses[layer.identity] if layer.is_per_sample else layer.thickness

    def set_per_sample(self, layer: LayerEntry, is_per_sample: bool) -> None:
        """Set whether a layer has its own thickness in each sample, or one in all.

        Either way, every sample starts from the thickness that the chosen sample has.
        """
        if is_per_sample == layer.is_per_sample:
            return
        layer.thickness = self.thickness_of(layer)
        layer.is_per_sample = is_per_sample
        for sample in self.samples:
            if is_per_sample:
                sample.thicknesses[layer.identity] = copy.deepcopy(layer.thickness)
            else:
                del sample.thicknesses[layer.identity]

    def _follow_measured_layer(self, measured_before: LayerEntry | None) -> None:
        """Give each sample its own thickness of the layer under study, after an edit.

        ``measured_before`` is the layer that was under study before the edit, or None if there was
        none. It goes back to one shared thickness if all samples agree on it. No thickness changes
        its value. Nothing is done if there is only one sample, or if the same layer is still under
        study.
        """
        measured = self.measured_layer
        if not self.has_several_samples or measured is measured_before:
            return
        if measured_before is not None and measured_before in self.layers:
            thicknesses = [view.thickness_of(measured_before) for view in self.views()]
            if all(thickness == thicknesses[0] for thickness in thicknesses):
                self.set_per_sample(measured_before, False)
        if measured is not None:
            self.set_per_sample(measured, True)

    def thicknesses_named(self, name: str) -> list[ThicknessEntry]:
        """Return the chosen sample's thickness entries for the layers of this name.

        A layer whose thickness differs from that of the first such layer is left out.
        """
        layers = [layer for layer in self.all_layers if self.name_of(layer) == name]
        thicknesses = [self.thickness_of(layer) for layer in layers]
        return [each for each in thicknesses if each.length == thicknesses[0].length]

    def follow_recorded(self, recorded: float | None) -> bool:
        """Copy the thickness that the sample's file records into the layer under study.

        ``recorded`` is that thickness in um, or None if the file has none, which clears one that
        was copied earlier. A thickness that the user typed is kept. In a stack of several layers,
        only a value that was copied earlier is replaced. Returns whether the layer's thickness
        changed.
        """
        layer, text = self.measured_layer, f"{recorded:g}" if recorded else ""
        text_before = self.sample.recorded
        if layer is None or text == text_before:
            return False
        self.sample.recorded = text
        thickness = self.thickness_of(layer)
        was_typed = thickness.number != text_before
        # Among several layers, nothing says which one a file's thickness means.
        is_ambiguous = not text_before and len(self.layers) > 1
        if was_typed or is_ambiguous:
            return False
        thickness.number, thickness.unit = text, ""
        return True

    # Their media

    @property
    def named_media(self) -> list[NamedMedium]:
        """Each layer's medium with its name, followed by the front and back half-spaces."""
        layers = [
            NamedMedium(self.name_of(layer), layer.medium, layer) for layer in self.all_layers
        ]
        return [*layers, *(NamedMedium(side, medium) for side, medium in self.sides.items())]

    @property
    def media(self) -> list[MediumEntry]:
        return [named.medium for named in self.named_media]

    @property
    def parameter_names(self) -> ParameterNames:
        """The map between fit parameters' internal keys and the names that a user sees.

        It is built from the layers and half-spaces that the form now holds.
        """
        return ParameterNames(self.named_media)

    def set_material(self, medium: MediumEntry, kind: str) -> None:
        """Change a medium's kind, such as "unknown" or "model", and clear what was typed.

        It counts as a new medium, so none of its parameters is free in a fit.
        """
        measured_before = self.measured_layer
        medium.kind, medium.text, medium.terms = kind, "", []
        medium.identity = new_identity()
        self._follow_measured_layer(measured_before)

    def add_term(self, medium: MediumEntry, model: str) -> None:
        """Add a dispersion term, such as "lorentz", to a medium's model.

        The new parameters have no values yet, so they are made free in the fit.
        """
        keys_before = {key_in(medium, name) for name in medium.model_values()}
        medium.terms.append(TermEntry(model))
        for constant in ("n", "k"):  # of a graded medium's surface, which the terms now describe
            self.free.forget(ParameterKey(medium.identity, constant))
        keys = [key_in(medium, name) for name in medium.model_values()]
        self.free.add([key for key in keys if key not in keys_before])
        if "background" not in medium.model_values():  # a formula needs none
            self.free.forget(ParameterKey(medium.identity, "background"))

    def remove_term(self, medium: MediumEntry, term: TermEntry) -> None:
        """Remove a dispersion term from a medium's model.

        The model's background permittivity is kept as long as any built-in term remains.
        """
        medium.terms = [other for other in medium.terms if other is not term]
        heirs = [other for other in medium.terms if other.model != FORMULA]
        if not heirs:
            self.free.forget(ParameterKey(medium.identity, "background"))
        elif "background" in term.values and term.model != FORMULA:
            heir = next((other for other in heirs if "background" in other.values), heirs[0])
            heir.values.setdefault("background", term.values["background"])

    # The rest

    @property
    def geometry(self) -> str:
        """The kind of geometry: "transmission", "reflection" or "ellipsometry"."""
        return str(self.choices["geometry.kind"] or "transmission").strip().casefold()

    def names_file(self, name: str) -> bool:
        """True if the chosen sample's entries refer to a file of this name, in any folder.

        The traces, the media with their models, and the settings are searched.
        """
        texts = [file for entry in self.traces.values() for file in entry.files]
        texts += [text for medium in self.media for text in medium.texts()]
        texts += [self.other_keys, *map(text_of, self.choices.values())]
        as_path = re.compile(rf"""(^|["'/\\]){re.escape(name)}($|["'])""")
        return any(as_path.search(text) for text in texts)


def unused_label(label: str, taken: list[str]) -> str:
    """Return a label as it is, or with "(2)" and so on if it is taken, in whatever case."""
    taken_folded = {each.casefold() for each in taken}
    candidate, count = label, 1
    while candidate.casefold() in taken_folded:
        count += 1
        candidate = f"{label} ({count})"
    return candidate
