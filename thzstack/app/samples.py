"""One sample in the form: its traces, what it has for itself, and the axes of a series."""

import re
from pathlib import PurePosixPath
from typing import Any

import attrs
import numpy as np

from thzstack.app.entries import ROLES, ThicknessEntry, TraceEntry, new_identity, value_of
from thzstack.app.file_names import axis_of, partners_by_value
from thzstack.errors import InputError
from thzstack.traces.pump_map import delay_axis

#: Stands among an axis' typed values for that of a file which came later.
_NO_VALUE = "?"


@attrs.define
class AxisEntry:
    """An axis of a series that the user has edited.

    ``read_name`` is the name that the files or the job gave it. ``values`` is the typed list of
    numbers, or None to keep those of the files.
    """

    name: str
    read_name: str
    values: str | None = None

    def numbers(self) -> list[Any]:
        """Return the values typed for this axis as a list. Any that is no number stays text."""
        return [value_of(text) for text in re.split(r"[\s,;]+", self.values or "") if text]

    def job_name(self, *, is_regridded: bool) -> str:
        """Return the name of this axis of a series for the job file, usually the typed one.

        The library recognises the pump's delay and its unit by the axis' name, and needs them to
        regrid a pump-probe map. So if the map ``is_regridded`` and the typed name does not tell
        them, the name that was read from the files is appended to it, or replaces it.
        """
        name = self.name.strip() or self.read_name
        if not is_regridded:
            return name
        candidates = (name, f"{name}: {self.read_name}", self.read_name)
        return next((each for each in candidates if delay_axis({each: np.zeros(1)})), name)


@attrs.define
class SampleEntry:
    """A sample's traces, and the entries that it does not share with the other samples.

    Attributes
    ----------
    thicknesses
        By the layer's identity, those of the layers that each sample has for itself.
    recorded
        The thickness in um that its file records, as text.
    branch
        The typed phase branch.
    is_series
        Whether its many traces are a series, and not repeats.
    wants_pairs
        Whether each trace of the series has its own reference; None to go by the files.
    keeps_order
        Whether references and samples pair by position, as a job lists them, and not by value.
    axes
        Empty until the user edits them.
    """

    name: str = ""
    traces: dict[str, TraceEntry] = attrs.Factory(lambda: {role: TraceEntry() for role in ROLES})
    thicknesses: dict[int, ThicknessEntry] = attrs.Factory(dict)
    recorded: str = ""
    branch: str = ""
    is_series: bool = False
    wants_pairs: bool | None = None
    keeps_order: bool = False
    axes: list[AxisEntry] = attrs.Factory(list)
    identity: int = attrs.Factory(new_identity)

    @property
    def label(self) -> str:
        """The name typed for the sample, or else its first file's stem, or else "sample"."""
        files = self.traces["sample"].files
        return self.name.strip() or (PurePosixPath(files[0]).stem if files else "sample")

    @property
    def partners(self) -> dict[str, str]:
        """For each sample file, the reference file with the same number in its name.

        It is empty if the files are paired by their order instead.
        """
        if self.keeps_order:
            return {}
        return partners_by_value(self.traces["reference"].files, self.traces["sample"].files)

    @property
    def is_paired(self) -> bool:
        """Whether each trace of the series has its own reference.

        Unless the user has decided, it is True if there are several reference files, and either
        they are as many as the sample files or most of those match one by the number in its name.
        """
        if self.wants_pairs is not None:
            return self.wants_pairs
        references, samples = (len(self.traces[role].files) for role in ROLES)
        return references > 1 and (references == samples or 2 * len(self.partners) > samples)

    def used_files(self, role: str) -> list[str]:
        """Return the "reference" or the "sample" files that go into the job.

        If a series is paired by the numbers in its files' names, unmatched files are left out.
        """
        partners = self.partners if self.is_series and self.is_paired else {}
        if not partners:
            return list(self.traces[role].files)
        return list(partners if role == "sample" else partners.values())

    @property
    def unpaired_files(self) -> list[str]:
        """The files left out of a paired series, since no partner has their name's number."""
        used = {file for role in ROLES for file in self.used_files(role)}
        return [file for role in ROLES for file in self.traces[role].files if file not in used]

    def choose(self, role: str, entry: TraceEntry) -> None:
        """Make an entry this sample's "reference" or "sample", as ``role`` says.

        If all its files are new, any earlier choice of how to pair the files is forgotten.
        """
        files_before = self.used_files("sample")
        if set(entry.files).isdisjoint(self.traces[role].files):
            self.wants_pairs, self.keeps_order = None, False
        self.traces[role] = entry
        self._keep_values_with_files(files_before)

    def set_paired(self, is_paired: bool) -> None:
        """Say whether each trace has its own reference, or all share the references' mean."""
        files_before = self.used_files("sample")
        self.wants_pairs = is_paired
        self._keep_values_with_files(files_before)

    def _keep_values_with_files(self, files_before: list[str]) -> None:
        """After a series' files have changed, rewrite the values typed for its axis to match.

        Each of ``files_before`` keeps the value that it had, and a new file gets "?". Values that
        only repeat the numbers in the files' names are read from the names again.
        """
        files = self.used_files("sample")
        if files == files_before:
            return
        if set(files).isdisjoint(files_before):
            self.axes = []
        if len(self.axes) != 1 or len(self.axes[0].numbers()) != len(files_before):
            return
        axis = self.axes[0]
        typed = dict(zip(files_before, axis.numbers(), strict=True))
        if typed == axis_of(files_before)[1]:
            axis.values = None  # they are those in the names, which the new files have too
        else:
            axis.values = ", ".join(str(typed.get(file, _NO_VALUE)) for file in files)

    def swap(self, columns: dict[str, Any]) -> None:
        """Exchange the reference and the sample.

        If one file holds both, ``columns`` gives their column numbers, under "reference" and
        "sample". These are then stated in the entries, since the columns' labels would otherwise
        undo the exchange.
        """
        reference, sample = (self.traces[role] for role in ROLES)
        if reference.files == sample.files:
            for role, entry in self.traces.items():
                entry.column = columns.get(role) if entry.column is None else entry.column
        self.traces.update(reference=sample, sample=reference)
        self.axes = []

    def split(self) -> list["SampleEntry"]:
        """Split this entry into separate samples, one for each of its sample files.

        If the files are paired, each gets its own reference file. Otherwise each gets all of them.
        """
        references, samples = (self.used_files(role) for role in ROLES)
        is_in_pairs = self.is_paired and len(references) == len(samples)
        singles = []
        for index, file in enumerate(samples):
            reference_files = [references[index]] if is_in_pairs else references
            traces = {
                "reference": self.traces["reference"].with_files(reference_files),
                "sample": self.traces["sample"].with_files([file]),
            }
            singles.append(SampleEntry(traces=traces))
        return singles

    def series_table(self, *, is_regridded: bool) -> dict[str, Any]:
        """Return the job file's ``[series]`` table: the sample files and the series' axes.

        The reference files are included if each trace has its own. ``is_regridded`` says that the
        series is a pump-probe map to be regridded, whose axis must be named as the pump's delay.
        Raises InputError if a value typed for an axis is not a number.
        """
        table: dict[str, Any] = {}
        for role in ROLES if self.is_paired else ["sample"]:
            if files := self.used_files(role):
                table[role] = self.traces[role].with_files(files).source()
        if not self.axes:
            return table
        names = [axis.job_name(is_regridded=is_regridded) for axis in self.axes]
        if all(axis.values is None for axis in self.axes):
            return table | {"coordinates": names}
        values = [axis.numbers() for axis in self.axes]
        if any(isinstance(value, str) for numbers in values for value in numbers):
            raise InputError("Under Its values, give a number for each trace, as in 10, 20, 40.")
        return table | {"coordinates": dict(zip(names, values, strict=True))}
