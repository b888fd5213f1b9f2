"""A job's tables with the dropped files that go with them, and the objects that they make."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from thzstack.app.archive import JOB_NAME, PackedJob, packed
from thzstack.app.uploads import Finder, safe_name, unused_name
from thzstack.errors import InputError, checked_table
from thzstack.experiment.settings import Settings
from thzstack.jobs.job import Job, sample_from, table_names
from thzstack.jobs.paths import only_from
from thzstack.jobs.series import series_from
from thzstack.jobs.tables import (
    keywords_from,
    measurement_from,
    recorded_thickness,
    stacks_from,
    tasks_from,
)
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Scan
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import collecting

#: Under ``only_from`` a job's folder plays no part.
NO_FOLDER = Path()
# In characters. With a number and its suffix, a job's name then still fits a stored file's.
_MAX_STEM_LENGTH = 48


@contextlib.contextmanager
def reading(files: Mapping[str, Path]) -> Iterator[Finder]:
    """Within the block, resolve a job's paths to these files alone, and issue no warnings.

    The traces and materials that are read still keep their own warnings. It yields the Finder,
    which records the files that were asked for.
    """
    finder = Finder(files)
    with only_from(finder), collecting():
        yield finder


@attrs.frozen
class Order:
    """The entries of one sample at one moment: its job's tables, and the files that they may name.

    ``label`` is what the page called the sample then, and ``sample_name`` any name that was typed.
    """

    tables: dict[str, Any]
    files: dict[str, Path]
    label: str = "sample"
    sample_name: str = ""

    def job(self) -> Job:
        """Read the files, and return the Job that finds an unknown's n and k from one scan."""
        if "series" in self.tables:
            raise InputError("This takes one scan, and not a series. Choose one sample's file.")
        with reading(self.files):
            scan = self._read_scan()
            stack, settings = sample_from(self.tables, NO_FOLDER, {}, recorded_thickness(scan))
            return Job(scan, stack, settings, tasks=tasks_from(self.tables, NO_FOLDER))

    def series(self) -> tuple[Trace | Series, Series, Stack, Settings]:
        """Read a series' files, and return its references, samples, stack and settings.

        They are the inputs for finding an unknown material's n and k from each trace.
        """
        with reading(self.files):
            references, series = self._read_series()
            stack, settings = sample_from(self.tables, NO_FOLDER, {}, None, "newton")
        return references, series, stack, settings

    def fit_arguments(self) -> tuple[Scan | Series, Stack, dict[str, Any]]:
        """Read the files, and return the scan, the stack and the keywords for ``fit_model``.

        The stack need not have an unknown material.
        """
        with reading(self.files):
            return self._read_fit_arguments()

    def named_files(self) -> dict[str, Path]:
        """Return the uploaded file that each path in the job's tables refers to.

        The files are read in order to find out which ones the job uses.
        """
        with reading(self.files) as finder:
            self._read_fit_arguments()
            tasks_from(self.tables, NO_FOLDER)
        return finder.asked

    def _read_fit_arguments(self) -> tuple[Scan | Series, Stack, dict[str, Any]]:
        """Return the scan, the stack and the keywords for ``fit_model``.

        It must be called within a block of :func:`reading`, which resolves the job's paths.
        """
        keywords: dict[str, Any] = {}
        scan: Scan | Series
        if "series" in self.tables:
            keywords["reference_trace"], scan = self._read_series()
        else:
            scan = self._read_scan()
        stack, keywords["reference"] = stacks_from(self.tables, NO_FOLDER)
        return scan, stack, keywords | keywords_from(self.tables, NO_FOLDER, {})

    def _read_scan(self) -> Scan:
        """Read the traces or the spectrum that the job's ``[measurement]`` names.

        Raises InputError if it names no file.
        """
        table = checked_table(self.tables, table_names())["measurement"]
        if table.keys().isdisjoint(("reference", "sample", "file")):
            raise InputError("Drop the reference's and the sample's files first.")
        return measurement_from(table, NO_FOLDER, (), {})

    def _read_series(self) -> tuple[Trace | Series, Series]:
        """Read the series that the job names, and return its reference(s) and samples."""
        tables = checked_table(self.tables, [*table_names(), "series"])
        references, series, _ = series_from(tables, NO_FOLDER, (), {})
        return references, series


def file_stem(label: str) -> str:
    """Return a sample's label, made safe and short enough to start a file's name."""
    return safe_name(label.replace("/", "_").replace("\\", "_"))[:_MAX_STEM_LENGTH]


def archive_of(orders: list[Order]) -> bytes:
    """Return the bytes of a .zip with each sample's job file and the files it names.

    Each of the ``orders`` holds one sample's job settings and the files that the user uploaded.
    """
    jobs: dict[str, PackedJob] = {}
    for order in orders:
        name = f"{file_stem(order.label)}.toml" if len(orders) > 1 else JOB_NAME
        job = PackedJob(order.tables, order.named_files(), order.sample_name)
        jobs[unused_name(name, jobs)] = job
    return packed(jobs)
