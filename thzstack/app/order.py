"""A job's tables with the dropped files that go with them, and the Job that they make."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from thzstack.app.archive import JOB_NAME, packed
from thzstack.app.uploads import Finder, safe_name, unused_name
from thzstack.errors import InputError, checked_table
from thzstack.experiment.settings import Settings
from thzstack.jobs.job import Job, sample_from, table_names
from thzstack.jobs.paths import only_from
from thzstack.jobs.series import series_from
from thzstack.jobs.tables import keywords_from, measurement_from, stacks_from, tasks_from
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import collecting

#: Under ``only_from`` a job's folder plays no part.
NO_FOLDER = Path()
#: The page's words for the places in a job file that an error names.
_PLACES = {
    r"\[\[layer\]\] (\d+): ": r"Layer \1: ",
    r"\[\[reference_layer\]\] (\d+): ": r"Reference layer \1: ",
    r"\[(front|back)\]: ": r"The \1 medium: ",
    r"(Job|\[\w+\]): ": "",
}


@contextlib.contextmanager
def reading(files: Mapping[str, Path]) -> Iterator[Finder]:
    """Within it, a job's paths lead to these files alone. The objects keep their own warnings."""
    with only_from(finder := Finder(files)), collecting():
        yield finder


def reworded(error: Exception) -> str:
    text = str(error)
    for place, words in _PLACES.items():
        text = re.sub(f"^{place}", words, text)
    return text


@attrs.frozen
class Order:
    """What the page sends to its worker: a job's tables, and the files that they may name."""

    tables: dict[str, Any]
    files: dict[str, Path]

    def job(self) -> Job:
        """Of one scan with an unknown."""
        if "series" in self.tables:
            raise InputError("This takes one scan, and not a series. Choose one sample's file.")
        with reading(self.files):
            scan = self._scan()
            stack, settings = sample_from(self.tables, NO_FOLDER, {}, scan.thickness)
            return Job(scan, stack, settings, tasks=tasks_from(self.tables, NO_FOLDER))

    def series(self) -> tuple[Trace | Series, Series, Stack, Settings]:
        """The references and the samples of a series with an unknown."""
        with reading(self.files):
            reference, series = self._series()
            return reference, series, *sample_from(self.tables, NO_FOLDER, {}, None, "newton")

    def modelled(self) -> tuple[Measurement | Series, Stack, dict[str, Any]]:
        """With the keywords of ``fit_model``. The stack needs no unknown."""
        with reading(self.files):
            return self._modelled()

    def named(self) -> dict[str, Path]:
        """The file for each path in the tables."""
        with reading(self.files) as finder:
            self._modelled()
            tasks_from(self.tables, NO_FOLDER)
        return finder.found

    def _modelled(self) -> tuple[Measurement | Series, Stack, dict[str, Any]]:
        keywords: dict[str, Any] = {}
        scan: Measurement | Series
        if "series" in self.tables:
            keywords["reference_trace"], scan = self._series()
        else:
            scan = self._scan()
        stack, keywords["reference"] = stacks_from(self.tables, NO_FOLDER)
        return scan, stack, keywords | keywords_from(self.tables, NO_FOLDER, {})

    def _scan(self) -> Measurement:
        table = checked_table(self.tables, table_names())["measurement"]
        if table.keys().isdisjoint(("reference", "sample", "file")):
            raise InputError("Drop the reference's and the sample's files first.")
        return measurement_from(table, NO_FOLDER, (), {})

    def _series(self) -> tuple[Trace | Series, Series]:
        tables = checked_table(self.tables, [*table_names(), "series"])
        return series_from(tables, NO_FOLDER, (), {})[:2]


def archive_of(orders: Mapping[str, Order]) -> bytes:
    """A job file for each sample, by its name, beside every file that they name."""
    jobs: dict[str, Any] = {}
    for label, order in orders.items():
        name = safe_name(f"{label.replace('/', '_')}.toml") if len(orders) > 1 else JOB_NAME
        jobs[unused_name(name, set(map(str.casefold, jobs)))] = order.tables, order.named()
    return packed(jobs)
