"""Gives newly dropped traces their places: as a reference, a sample, a series or more samples."""

import contextlib
from collections.abc import Callable, Iterable, Mapping

import attrs

from thzstack.app.dropped import (
    MIN_SERIES,
    holds_one_trace,
    holds_pair,
    holds_raster,
    holds_series,
    pair_columns,
)
from thzstack.app.entries import ROLES, TraceEntry
from thzstack.app.file_names import belongs_with, in_order, joined, role_in
from thzstack.app.form import Form
from thzstack.app.samples import SampleEntry
from thzstack.errors import InputError
from thzstack.files.tables.columns import ColumnChooser
from thzstack.files.tables.table import Document
from thzstack.plots.series_axes import MAX_CURVES


@attrs.frozen
class Placement:
    """The traces of one drop, by file name, on their way into a form.

    ``new`` have no place yet, and ``again`` are the chosen sample's, dropped once more.
    ``is_held`` tells whether a file that the form names has been dropped.
    """

    form: Form
    new: Mapping[str, Document]
    again: Mapping[str, Document]
    is_held: Callable[[str], bool]

    def place(self) -> None:
        """Enter the dropped traces in the form, by the first of these rules that applies.

        Files named like those of the chosen series join it. If the form has several samples, the
        files are added as samples. If three or more are samples, or are references, all are used:
        as a series, or as separate samples if each holds its own reference. One file with both
        traces serves as both. Otherwise up to two files become the reference and the sample. Some
        files may stay unused.
        """
        if not self.new or self._join_series():
            return
        whole_drop = _by_role([*self.again, *self.new])
        if self.form.has_several_samples:
            self._add_to_samples()
        elif max(map(len, whole_drop.values())) >= MIN_SERIES:
            self._place_many(whole_drop)
        elif self._is_one_file_with_both():
            self._use_for_both(self.form.sample, next(iter(self.new)))
        else:
            self._place_few()

    def _join_series(self) -> bool:
        """Add newly uploaded files to the selected series, if named like its files.

        Returns True if they were added. Nothing is added if the selected sample is not a series.
        """
        sample = self.form.sample
        members = {role: entry.files for role, entry in sample.traces.items()}
        dropped: dict[str, list[str]] = {role: [] for role in ROLES}
        joining_roles = set()
        for name in (*self.again, *self.new):
            roles = [role for role in ROLES if belongs_with(name, members[role])]
            joining_roles.update(roles)
            if name in self.new:
                dropped[roles[0] if len(roles) == 1 else role_in(name) or "sample"].append(name)
        has_other_samples = dropped["sample"] and "sample" not in joining_roles
        if not sample.is_series or not joining_roles or has_other_samples:
            return False
        for role in (role for role in ROLES if dropped[role]):
            files = joined(members[role] if role in joining_roles else [], dropped[role])
            files = files if sample.keeps_order else in_order(files)
            sample.choose(role, sample.traces[role].with_files(files))
        return True

    def _add_to_samples(self) -> None:
        """Add a sample for each new trace, to a form that has several samples already.

        If only references were dropped, they replace the chosen sample's reference in every sample
        that shares it.
        """
        form = self.form
        with_both = [name for name in in_order(self.new) if holds_pair(self.new[name])]
        names = _by_role(name for name in self.new if name not in with_both)
        added = [self._use_for_both(SampleEntry(), name) for name in with_both]
        if names["sample"]:
            added += self._new_samples(names)
        elif names["reference"]:
            shared = form.traces["reference"]
            for sample in [each for each in form.samples if each.traces["reference"] == shared]:
                sample.choose("reference", self._entry(names["reference"], shared))
        if not added:
            return
        if not any(map(self.is_held, form.traces["sample"].files)):  # Add sample left it waiting
            first = added.pop(0)
            form.sample.traces, form.sample.is_series = first.traces, first.is_series
        current = len(form.samples) if added else form.current
        form.set_samples([*form.samples, *added], current)

    def _new_samples(self, names: Mapping[str, list[str]]) -> list[SampleEntry]:
        """Return new samples for the files listed under "reference" and "sample" in ``names``.

        If no reference is listed, they take the chosen sample's. Many files become one series.
        """
        whole = SampleEntry(is_series=True)
        for role, chosen in self.form.traces.items():
            files = names[role]
            whole.choose(role, self._entry(files, chosen) if files else attrs.evolve(chosen))
        count = len(names["sample"])
        if count > MAX_CURVES or (count >= MIN_SERIES and self.form.sample.is_series):
            return [whole]
        singles = whole.split()
        for single in singles:
            entry = single.traces["sample"]
            single.is_series = entry.column is None and holds_series(self.new[entry.files[0]])
        return singles

    def _place_many(self, names: Mapping[str, list[str]]) -> None:
        """Enter many uploaded files in the form, as a series or as separate samples.

        ``names`` lists the files under "reference" and "sample". If the first sample file holds its
        own reference, each sample file becomes a separate sample. Otherwise the files become the
        selected sample's reference and sample, and several sample files make a series.
        """
        sample, sample_files = self.form.sample, names["sample"]
        if sample_files and holds_pair(self._document(sample_files[0])):
            first, *others = sample_files
            added = [self._use_for_both(SampleEntry(), name) for name in others]
            self.form.set_samples([self._use_for_both(sample, first), *added], 0)
            return
        if sample_files:
            sample.is_series = len(sample_files) > 1
        for role, files in names.items():
            if files:
                sample.choose(role, self._entry(files, sample.traces[role]))

    def _is_one_file_with_both(self) -> bool:
        """True if just one file was dropped, and it should serve as reference and as sample.

        It should if its column labels identify both traces, or if it holds several traces and the
        chosen sample has no files yet.
        """
        if len(self.new) != 1:
            return False
        (document,) = self.new.values()
        is_first = len(self._vacant_roles()) == len(ROLES)
        return holds_pair(document) or (is_first and not holds_one_trace(document))

    def _use_for_both(self, sample: SampleEntry, name: str) -> SampleEntry:
        """Make the file ``name`` the source of both the reference and the sample trace.

        The form's entry ``sample`` is changed in place and returned. It becomes a series if the
        file holds a raster image together with its reference.
        """
        document = self._document(name)
        # A series takes each role by its column, so an image with its reference needs them named.
        is_image = len(document.tables) == 1 and holds_raster(document)
        columns = pair_columns(document.table(None)) if is_image else {}
        for role in ROLES:
            sample.choose(role, TraceEntry([name], column=columns.get(role)))
        sample.is_series = bool(columns)
        return sample

    def _place_few(self) -> None:
        """Make up to two of the dropped files the chosen sample's reference and sample.

        Their names decide which is which. If the names do not tell, the order of the drop does.
        """
        sample, names = self.form.sample, list(self.new)
        chosen: dict[str, str] = {}
        for name in names:
            if role := role_in(name):
                chosen.setdefault(role, name)
        without_role = [name for name in names if not role_in(name)]
        for name in without_role:
            if holds_series(self.new[name]):
                chosen.setdefault("sample", name)
        # A single further file whose name gives no role is the next sample.
        open_roles = ROLES if len(names) > 1 else self._vacant_roles() or ["sample"]
        candidates = names if len(names) == len(ROLES) else without_role
        unplaced = [name for name in candidates if name not in chosen.values()]
        chosen |= zip([role for role in open_roles if role not in chosen], unplaced, strict=False)
        for role, name in chosen.items():
            sample.choose(role, self._entry([name], sample.traces[role]))
        if "sample" in chosen:
            takes_all_columns = sample.traces["sample"].column is None
            sample.is_series = takes_all_columns and holds_series(self.new[chosen["sample"]])

    def _vacant_roles(self) -> list[str]:
        """Return which of "reference" and "sample" the selected sample has no file for.

        A file that is only named in a job, and has not been uploaded, does not count.
        """
        entries = self.form.traces.items()
        return [role for role, entry in entries if not any(map(self.is_held, entry.files))]

    def _entry(self, files: list[str], before: TraceEntry) -> TraceEntry:
        """Return the form's entry for a trace that is to be read from these files.

        ``before`` is the entry that it replaces. The measurement and the columns chosen there are
        kept if the first file has them.
        """
        with contextlib.suppress(InputError):
            table = self._document(files[0]).table(before.name)
            chooser = ColumnChooser.of(table, before.time_column)
            if before.column is not None:
                chooser.named(before.column)
            return before.with_files(files)
        return TraceEntry(list(files))

    def _document(self, name: str) -> Document:
        return self.new[name] if name in self.new else self.again[name]


def _by_role(names: Iterable[str]) -> dict[str, list[str]]:
    """Sort files by their names into a "reference" list and a "sample" list, each in order.

    A file whose name says neither counts as a sample.
    """
    roles = {name: role_in(name) or "sample" for name in names}
    return {role: in_order(name for name in roles if roles[name] == role) for role in ROLES}
