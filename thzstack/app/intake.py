"""Tells what each dropped file is, and gives it its place in the form."""

import contextlib
import copy
import fnmatch
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import attrs

from thzstack.app.archive import JOB_NAME, unpacked
from thzstack.app.entries import ROLES, TABLE, SampleEntry, TraceEntry, text_of
from thzstack.app.form import Form
from thzstack.app.uploads import Uploads, last_name, plain_path, unused_name
from thzstack.errors import InputError, located
from thzstack.files.formats.detection import read_document
from thzstack.files.formats.saved_json import is_saved_result
from thzstack.files.instrument_files import read_instrument
from thzstack.files.material_files import load_material
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.columns import ColumnChooser
from thzstack.files.tables.numbered_names import natural_key, numbered_axis
from thzstack.files.tables.table import Document, Table
from thzstack.instrument.instrument import Instrument
from thzstack.jobs.job import is_job_file, read_tables

# So many traces in one drop, or in one file, are taken as a series.
_MANY = 3


@attrs.define
class Intake:
    """One drop. A file that is refused changes nothing in ``form``; a job makes a new one."""

    form: Form
    uploads: Uploads
    problems: list[str] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)

    def take(self, dropped: Sequence[tuple[str, bytes]]) -> None:
        stored = self._stored(dropped)
        # An instrument's file may be another job.
        awaited = [x for x in stored if self._names_instrument(x) and not self._holds(x)]
        jobs = [name for name, path in stored.items() if _is_job(path) and name not in awaited]
        opened = False
        if jobs:
            chosen = min(jobs, key=lambda name: name != JOB_NAME)
            with self._noting_problems():
                self._open_job(stored[chosen])
                opened = True
                if jobs[1:] and not self._open_as_samples([stored[name] for name in jobs]):
                    self.notes.append(f"Of the {len(jobs)} jobs, {chosen} was opened.")
            if not opened:
                return  # its traces would land beside the layers of another job
        others = {name: path for name, path in stored.items() if name not in jobs}
        if opened:
            self.uploads.files |= others | {x: stored[x] for x in jobs if self._names_instrument(x)}
        self._match_patterns(list(others))
        if opened and self._has_traces():
            return
        traces: dict[str, Document] = {}
        for name, path in others.items():
            with self._noting_problems():
                traces |= self._sorted(name, path, may_replace=opened)
        self._place(traces)

    def _stored(self, dropped: Sequence[tuple[str, bytes]]) -> dict[str, Path]:
        stored: dict[str, Path] = {}
        for given, content in dropped:
            with self._noting_problems():
                name = last_name(given)
                members = unpacked(name, content) if _is_archive(content) else [(name, content)]
                for name, data in members:
                    name = unused_name(name, set(map(str.casefold, stored)))
                    stored[name] = self.uploads.store(name, data)
        return stored

    def _open_job(self, path: Path) -> None:
        tables, notes = read_tables(path)
        with located(path):
            form = Form.of(tables)
        if tables.keys().isdisjoint(("measurement", "series")):
            form.samples = [attrs.evolve(copy.deepcopy(self.form.sample), recorded="")]
            for new, old in ((form.choices, self.form.choices), (form.ranges, self.form.ranges)):
                new.update({key: x for key, x in old.items() if key.startswith("measurement.")})
        self.form = form
        self.notes += notes

    def _open_as_samples(self, paths: Sequence[Path]) -> bool:
        """Jobs that differ only in their traces and one thickness, as the page saves them."""
        form = copy.deepcopy(self.form)
        with contextlib.suppress(InputError):
            singles = [Form.of(read_tables(path)[0]) for path in paths]
            for single, path in zip(singles, paths, strict=True):
                single.set_samples([single.sample] * 2, 0)
                single.sample.name = path.stem
            form.samples = [single.sample for single in singles]
            if [x.tables() for x in form.each()] == [x.tables() for x in singles]:
                self.form = form
        return self.form is form

    def _match_patterns(self, names: Sequence[str]) -> None:
        """A job's "T_*.txt" is matched to the dropped names, and never to a folder."""
        for entry in self.form.traces.values():
            if len(entry.files) == 1 and re.search(r"[*?]", pattern := plain_path(entry.files[0])):
                found = fnmatch.filter(names, pattern) or fnmatch.filter(names, last_name(pattern))
                entry.files = in_order(found) or entry.files

    def _has_traces(self) -> bool:
        """Whether no role waits for a file. A source that the menus cannot show counts as there."""
        return all(
            all(map(self._holds, entry.files)) if entry.files else "[measurement]" in self.form.rest
            for entry in self.form.traces.values()
        )

    def _holds(self, typed: str) -> bool:
        return not self.uploads.files.keys().isdisjoint((plain_path(typed), last_name(typed)))

    def _names_instrument(self, name: str) -> bool:
        file = self.form.choices["instrument.file"]
        return isinstance(file, str) and last_name(file) == last_name(name)

    def _sorted(self, name: str, path: Path, *, may_replace: bool) -> dict[str, Document]:
        """Keep a file. It is given back if it holds traces that have no place yet."""
        if self._names_instrument(name):
            Instrument.load(path)
            self.uploads.files[name] = path
            return {}
        if _is_instrument(path):
            self._take_instrument(path)
            return {}
        document = None if is_saved_result(path) else read_document(path)
        files, is_named = self.uploads.files, self.form.names_file(last_name(name))
        if name in files and not may_replace and not self._has_traces():
            # Two folders often hold a scan.txt each.
            name, is_named = unused_name(name, set(map(str.casefold, files))), False
        files[name] = path
        if is_named or self._fills_table(name, path):
            return {}
        if document is None or _is_against_frequency(document):
            raise InputError(
                f"{name} is a spectrum or a result, not a trace. Drop the time-domain files. If it "
                "holds n and k, choose it under Table as a layer's material."
            )
        return {name: document}

    def _fills_table(self, name: str, path: Path) -> bool:
        """Give it to a layer that waits for a table. One with no headings looks like a trace."""
        waiting = [x for x in self.form.media if x.kind == TABLE and not x.text]
        if not waiting:
            return False
        try:
            load_material(path)
        except InputError:
            return False
        waiting[0].text = name
        return True

    def _take_instrument(self, path: Path) -> None:
        for key, value in attrs.asdict(Instrument.load(path)).items():
            is_blank = value is None or (key == "convergence_std" and not value)
            self.form.texts[f"instrument.{key}"] = "" if is_blank else text_of(value)
        self.form.choices["instrument.file"] = None
        self.notes.append(f"The instrument's values are those of {path}.")

    def _place(self, traces: Mapping[str, Document]) -> None:
        entries, names = self.form.traces, list(traces)
        free = [role for role, x in entries.items() if not any(map(self._holds, x.files))]
        sample = self.form.sample
        if len(names) == 1 and _holds_both(traces[names[0]], is_alone=len(free) == len(ROLES)):
            for role in ROLES:
                sample.choose(role, TraceEntry([names[0]]))
            sample.is_series = self._split_raster(traces[names[0]])
            return
        if self._place_many(traces):
            return
        chosen = {told: name for name in reversed(names) if (told := _role_in(name))}
        if wholes := [x for x in names if not _role_in(x) and _is_series(traces[x])]:
            chosen.setdefault("sample", wholes[0])
        # A further file whose name gives no role is the next sample.
        open_roles = ROLES if len(names) > 1 else free or ROLES[1:]
        spare = [name for name in names if name not in chosen.values()]
        spare = spare if len(names) == len(ROLES) else [x for x in spare if not _role_in(x)]
        chosen |= dict(
            zip((role for role in open_roles if role not in chosen), spare, strict=False)
        )
        for role, name in chosen.items():
            if lacking := [file for file in entries[role].files if not self._holds(file)]:
                self.notes.append(f"{name} is the {role}, in place of the job's {lacking[0]}.")
            # A file of the same shape most likely wants the same choices.
            sample.choose(role, self._entry(name, traces[name], entries[role]))
            if role == "sample":
                sample.is_series = entries[role].column is None and _is_series(traces[name])
        if len(names) > len(chosen):
            self.notes.append(
                f"{len(chosen)} of the {len(names)} files are in use. Choose others in the menus, "
                "or press Add sample."
            )

    def _split_raster(self, document: Document) -> bool:
        """An image that holds its reference too. A series takes each by its column."""
        with contextlib.suppress(InputError):
            reference, sample = ColumnChooser.of(document.table(None)).pair()
            if sample[0].values.ndim > 1:
                for role, columns in zip(ROLES, (reference, sample), strict=True):
                    self.form.traces[role].column = columns[0].number
                return True
        return False

    def _place_many(self, traces: Mapping[str, Document]) -> bool:
        """Many samples are a series, until the user says otherwise."""
        sample = self.form.sample
        groups = {
            role: in_order(x for x in traces if (_role_in(x) or "sample") == role) for role in ROLES
        }
        if max(map(len, groups.values())) < _MANY:
            return False
        first = traces[groups["sample"][0]] if groups["sample"] else None
        if first and any(map(holds_pair, first.tables.values())):
            sample.choose("reference", TraceEntry(groups["sample"][:1]))
            sample.choose("sample", TraceEntry(groups["sample"][:1]))
            sample.is_series = False
            more = [TraceEntry([name]) for name in groups["sample"][1:]]
            added = [SampleEntry(traces={role: copy.deepcopy(x) for role in ROLES}) for x in more]
            self.form.set_samples([*self.form.samples, *added], self.form.current)
            self.notes.append("Each file holds its own reference, and is a sample of its own.")
            return True
        for role, names in groups.items():
            if names:
                entry = self._entry(names[0], traces[names[0]], sample.traces[role])
                sample.choose(role, attrs.evolve(entry, files=names))
        sample.is_series = len(groups["sample"]) > 1 or (first is None and sample.is_series)
        return True

    def _entry(self, name: str, document: Document, before: TraceEntry) -> TraceEntry:
        with contextlib.suppress(InputError):
            chooser = ColumnChooser.of(document.table(before.name), before.time_column)
            if before.column is not None:
                chooser.named(before.column)
            return attrs.evolve(copy.deepcopy(before), files=[name])
        return TraceEntry([name])

    @contextlib.contextmanager
    def _noting_problems(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))


def _is_archive(content: bytes) -> bool:
    """A zip file, but not a workbook or numpy's arrays, which are zip files too."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    is_numpy = bool(names) and all(name.endswith(".npy") for name in names)
    return content.startswith(b"PK") and "xl/workbook.xml" not in names and not is_numpy


def _is_job(path: Path) -> bool:
    return is_job_file(path) and not is_saved_result(path) and not _is_instrument(path)


def _is_instrument(path: Path) -> bool:
    """A job may have that table too, but then has others."""
    if not is_job_file(path):
        return False
    try:
        read_instrument(path)
    except InputError:
        return False
    try:
        return list(read_tables(path)[0]) == ["instrument"]
    except InputError:
        return path.suffix.lower() == ".json"


def _is_against_frequency(document: Document) -> bool:
    axes = [axis for table in document.tables.values() for axis in time_axis.axis_columns(table)]
    ranks = [time_axis.time_rank(axis, None) for axis in axes]
    is_named = any(labels.is_frequency(axis.heading) for axis in axes)
    return is_named and max(ranks) <= time_axis.TimeRank.UNNAMED


def holds_pair(table: Table) -> bool:
    """Whether its labels tell a reference and a sample."""
    try:
        ColumnChooser.of(table).pair()
    except InputError:
        return False
    return True


def _holds_both(document: Document, *, is_alone: bool) -> bool:
    """Whether its labels say so, or it is the first file and holds several traces."""
    if any(map(holds_pair, document.tables.values())):
        return True
    try:
        ColumnChooser.of(document.table(None)).one_trace()
    except InputError:
        return is_alone
    return False


def _is_series(document: Document) -> bool:
    """A raster, or a matrix whose traces do not say that they are repeats."""
    fields = []
    try:
        table = document.table(None)
        if any(column.values.ndim > 1 for column in table.columns):
            return True
        fields = (chooser := ColumnChooser.of(table)).non_axes
        chooser.one_trace()
    except InputError:
        return len(fields) >= _MANY
    return False


def in_order(files: Iterable[str]) -> list[str]:
    """By the number that will be their axis, so that references and samples pair up."""
    names = sorted(files, key=natural_key)
    for numbers in numbered_axis(names, among_others=True).values():
        return [names[at] for at in numbers.argsort()]
    return names


def _role_in(name: str) -> str | None:
    if labels.has_word(last_name(name), labels.REFERENCE | labels.EMPTY_BEAM | {"bare"}):
        return "reference"
    return "sample" if labels.has_word(last_name(name), labels.SAMPLE) else None
