"""Takes one drop into the form, and notes all that it added or replaced."""

import contextlib
import copy
import filecmp
import fnmatch
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from thzstack.app.archive import JOB_NAME, sample_name_in
from thzstack.app.drop_notes import sample_notes
from thzstack.app.dropped import Drop, DroppedFile, Kind
from thzstack.app.entries import TABLE, text_of
from thzstack.app.file_names import in_order, listed
from thzstack.app.form import Form
from thzstack.app.job_to_form import form_of, joined_as_samples
from thzstack.app.placing import Placement
from thzstack.app.placing_spectra import place_spectra
from thzstack.app.samples import SampleEntry
from thzstack.app.uploads import Uploads, last_name, plain_path, unused_name
from thzstack.errors import InputError, located
from thzstack.files.material_files import load_material
from thzstack.instrument.instrument import Instrument
from thzstack.jobs.job import read_tables


@attrs.define
class Intake:
    """Changes ``form`` and ``uploads`` for a drop. A job puts a new form in that one's place.

    ``notes`` say what was done, and ``problems`` why a file was refused, which changes no entry.
    """

    form: Form
    uploads: Uploads
    problems: list[str] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)

    def take(self, drop: Drop) -> None:
        """Enter the files that the user dropped on the page into its input form.

        Any job file is opened first. The other files are then stored, and those that the job does
        not name are assigned to samples if traces are still missing. Errors are added to the list
        of problems shown to the user.
        """
        self.problems += drop.problems
        # A job may take its instrument from another job, which is then only a file.
        awaited = [
            file.name
            for file in drop.files
            if self._is_instrument_file(file.name) and not self.uploads.holds(file.name)
        ]
        jobs = [file for file in drop.files if file.kind is Kind.JOB and file.name not in awaited]
        others = [file for file in drop.files if file not in jobs]
        if not jobs:
            self._take_files(others)
            return
        try:
            self._open_jobs(jobs)
        except InputError as error:
            self.problems.append(str(error))
            return  # its traces would land beside the layers of another job
        others += [job for job in jobs if self._is_instrument_file(job.name)]
        self.uploads.files |= {file.name: file.path for file in others}
        self._match_patterns([file.name for file in others])
        unnamed = [file for file in others if not self._is_named(file.name)]
        if self._has_all_traces():
            self._note_unused([file.name for file in unnamed])
        else:
            self._take_files(unnamed)

    def _open_jobs(self, jobs: Sequence[DroppedFile]) -> None:
        """Replace the form by one filled from the dropped job files.

        Several jobs become its samples if they differ only in traces, phase branch and thicknesses.
        Otherwise one job is opened: "job.toml" if it is there, and the first if not.
        """
        first = min(jobs, key=lambda job: job.name != JOB_NAME)
        form = self._read_job(first)
        opened = f"{first.name} was opened"
        if len(jobs) > 1:
            opened = f"Of the {len(jobs)} jobs, {opened}"
            with contextlib.suppress(InputError):
                if together := joined_as_samples([_form_of_sample(job) for job in jobs]):
                    form, opened = together, f"{len(jobs)} jobs were opened as samples"
        replaced = ", in place of your entries" if self.form.has_typed_layers else ""
        self.notes.insert(0, f"{opened}{replaced}.")
        self.form = form

    def _read_job(self, job: DroppedFile) -> Form:
        """Return the form filled from a job file.

        If the job names no traces, it gets those of the sample now chosen, read in the same way.
        """
        tables, notes = read_tables(job.path)
        with located(job.path):
            form = form_of(tables)
        self.notes += notes
        form.sample.name = sample_name_in(job.path) or ""
        if tables.keys().isdisjoint(("measurement", "series")):
            kept = copy.deepcopy(self.form.sample)
            kept.thicknesses, kept.recorded, kept.branch = {}, "", form.sample.branch
            form.samples = [kept]
            form.choices |= _reading_settings(self.form.choices)
            form.ranges |= _reading_settings(self.form.ranges)
            form.texts |= _reading_settings(self.form.texts)
        return form

    def _take_files(self, files: Sequence[DroppedFile]) -> None:
        """Store dropped files other than job files, and assign their traces to samples.

        Notes tell the user what became of each sample and file, and unusable files are listed as
        problems. A sample whose files were all replaced loses its earlier phase branch and fitted
        thicknesses.
        """
        self._match_patterns([file.name for file in files])
        form_before, paths_before = copy.deepcopy(self.form), dict(self.uploads.files)
        chosen_files = [name for entry in self.form.traces.values() for name in entry.files]
        new, again = {}, {}
        spectra: dict[str, Path] = {}
        remarks: dict[str, list[str]] = {}
        for file in files:
            with self._noting_problems():
                name, remark = self._keep(file)
                if remark:
                    remarks.setdefault(remark, []).append(name)
                if file.kind is Kind.SPECTRUM:
                    spectra |= {} if remark else {name: self.uploads.files[name]}
                elif file.document is not None and not remark:
                    new[name] = file.document
                elif file.document is not None and name in chosen_files:
                    again[name] = file.document
        Placement(self.form, new, again, self.uploads.holds).place()
        if spectra and not new:  # Beside traces, they are what the instrument saved with those.
            place_spectra(self.form, spectra, self.uploads.files)
        self.notes += sample_notes(form_before, self.form, self.uploads.holds)
        self.notes += [f"{remark}: {listed(names)}." for remark, names in remarks.items()]
        self._note_unused([name for name in (*new, *spectra) if not self._is_named(name)])
        self._forget_replaced_scans(form_before, paths_before)
        for sample in self.form.samples:
            for entry in sample.traces.values() if sample.is_series else ():
                with self._noting_problems():
                    self.uploads.put_side_by_side(entry.files)

    def _note_unused(self, names: Sequence[str]) -> None:
        """Add a note for the user that these files, if any, were stored but are not in use."""
        if names:
            self.notes.append(
                f"Not in use: {listed(names)}. Choose files in the menus, or press Add sample."
            )

    def _keep(self, file: DroppedFile) -> tuple[str, str]:
        """Store an uploaded file, and return the name it is stored under and a remark.

        The file is renamed if it would wrongly replace another that is in use. An instrument's
        calibration fills the form's Instrument fields, and a table of n and k goes to a medium that
        lacks its table.

        The remark tells the user what the file is used for. It is empty for traces that are yet to
        be assigned to a sample. A file that cannot be used raises an InputError.
        """
        if self._is_instrument_file(file.name):
            Instrument.load(file.path)
            self.uploads.files[file.name] = file.path
            return file.name, "The instrument's file"
        if file.kind is Kind.INSTRUMENT:
            self._fill_instrument_fields(file.path)
            return file.name, "The instrument's values are now those of"
        if file.kind is Kind.UNREADABLE:
            raise InputError(file.problem)
        earlier = self.uploads.files.get(file.name)
        is_unchanged = earlier is not None and filecmp.cmp(earlier, file.path, shallow=False)
        name = file.name
        if self._needs_another_name(file, is_unchanged=is_unchanged):
            name, is_unchanged = unused_name(name, self.uploads.files), False
        if not is_unchanged:
            self.uploads.files[name] = file.path
        if self._is_named(name):
            if earlier is None:
                return name, "Now here, as the entries name"
            return name, "Here already" if is_unchanged else "Replaced by a file of the same name"
        if file.kind is not Kind.SPECTRUM and self._fill_waiting_table(name, file.path):
            return name, "Taken as a layer's table"
        if file.kind is Kind.TABLE:
            raise InputError(
                f"{name} is a spectrum or a result, not a trace. Drop the time-domain files. If it "
                "holds n and k, choose it under Table as a layer's material. If it is a measured "
                "sweep, choose it under Sample, and say under Headings what its columns hold."
            )
        return name, ""

    def _needs_another_name(self, file: DroppedFile, *, is_unchanged: bool) -> bool:
        """True if a dropped file must be renamed, so as not to replace a namesake in use.

        Two folders often hold a scan.txt each: the reference and the sample, or two samples.
        ``is_unchanged`` says whether the two files have the same content.
        """
        if file.name not in self.uploads.files or not self._is_named(file.name):
            return False
        if self.form.has_several_samples:
            singles = [sample for sample in self.form.samples if not sample.is_series]
            is_a_sample = any(file.name in sample.traces["sample"].files for sample in singles)
            return is_a_sample and not is_unchanged
        lacks_a_role = not all(entry.files for entry in self.form.traces.values())
        has_one_file = sum(len(entry.files) for entry in self.form.traces.values()) == 1
        return lacks_a_role and has_one_file

    def _forget_replaced_scans(self, form_before: Form, paths_before: Mapping[str, Path]) -> None:
        """Reset the 2π branch and fitted thicknesses of samples whose files are all new.

        The arguments are the page's input form and the stored files' paths as they were before the
        user dropped new files. Notes tell the user what was reset.
        """

        def paths_of(sample: SampleEntry, paths: Mapping[str, Path]) -> set[Path]:
            names = [last_name(name) for name in sample.traces["sample"].files]
            return {path for name, path in paths.items() if last_name(name) in names}

        earlier = {each.identity: paths_of(each, paths_before) for each in form_before.samples}
        for view in self.form.views():
            old_paths = earlier.get(view.sample.identity)
            if old_paths and old_paths.isdisjoint(paths_of(view.sample, self.uploads.files)):
                self.notes += view.forget_last_scan()

    def _match_patterns(self, names: Sequence[str]) -> None:
        """Replace a job's pattern such as "T_*.txt" by the dropped names that match it."""
        for entry in self.form.traces.values():
            pattern = plain_path(entry.files[0]) if len(entry.files) == 1 else ""
            if re.search(r"[*?]", pattern):
                matches = fnmatch.filter(names, pattern)
                matches = matches or fnmatch.filter(names, last_name(pattern))
                entry.files = in_order(matches) or entry.files

    def _has_all_traces(self) -> bool:
        """True if all files of the chosen sample and of its reference have been uploaded.

        A trace for which no file is selected counts as present if the form's free-text field "Other
        keys" has a ``[measurement]`` table.
        """
        is_under_other_keys = "[measurement]" in self.form.other_keys
        return all(
            all(map(self.uploads.holds, entry.files)) if entry.files else is_under_other_keys
            for entry in self.form.traces.values()
        )

    def _is_named(self, name: str) -> bool:
        """True if the job of any sample names this file."""
        return any(view.names_file(last_name(name)) for view in self.form.views())

    def _is_instrument_file(self, name: str) -> bool:
        """True if the form takes the instrument's values from a file of this name."""
        file = self.form.choices["instrument.file"]
        return isinstance(file, str) and last_name(file) == last_name(name)

    def _fill_waiting_table(self, name: str, path: Path) -> bool:
        """Give a file of n and k to the first medium that is set to Table but has no file.

        The file lies at ``path``, and the medium records its ``name``. Returns False if no medium
        waits, or if the file is no such table. A table with no headings looks like a trace, so only
        a waiting medium tells them apart.
        """
        waiting = [medium for medium in self.form.media if medium.kind == TABLE and not medium.text]
        if not waiting:
            return False
        try:
            load_material(path)
        except InputError:
            return False
        waiting[0].text = name
        return True

    def _fill_instrument_fields(self, path: Path) -> None:
        """Put the values of a calibration's file into the Instrument fields."""
        for key, value in attrs.asdict(Instrument.load(path)).items():
            is_blank = value is None or (key == "convergence_std" and not value)
            self.form.texts[f"instrument.{key}"] = "" if is_blank else text_of(value)
        self.form.choices["instrument.file"] = None

    @contextlib.contextmanager
    def _noting_problems(self) -> Iterator[None]:
        """Catch an InputError in a ``with`` block, and list its message for the user."""
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))


def _form_of_sample(job: DroppedFile) -> Form:
    """Return the form filled from one of several job files, with a name for its sample.

    That is the name which the page saved in the job, or the file's own if there is none.
    """
    tables, _ = read_tables(job.path)
    form = form_of(tables)
    saved_name = sample_name_in(job.path)
    form.sample.name = job.path.stem if saved_name is None else saved_name
    return form


def _reading_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return copies of those settings that say how the traces are read."""
    keys = [key for key in settings if key.startswith(("measurement.", "series."))]
    return {key: copy.copy(settings[key]) for key in keys}
