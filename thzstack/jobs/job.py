"""The job file: a measurement, a stack and the settings of a fit, as text."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import attrs

from thzstack.errors import InputError, PathLike, checked_table, located
from thzstack.experiment.settings import Settings
from thzstack.files.formats.matlab_tools import read_matlab_job
from thzstack.files.formats.saved_json import is_saved_result
from thzstack.files.formats.toml_tables import read_toml
from thzstack.files.sources import Source
from thzstack.files.text.decoding import read_text
from thzstack.jobs import tables as job_tables
from thzstack.jobs.paths import job_path
from thzstack.preparation.planning import check_solvable
from thzstack.results.result import Result
from thzstack.sample.layer import Layer
from thzstack.sample.materials import Unknown
from thzstack.sample.models import Model, check_complete
from thzstack.sample.multilayer import all_materials_of
from thzstack.sample.stack import Stack
from thzstack.studies.single import run_and_diagnose
from thzstack.traces.measurement import Scan
from thzstack.warning import announce, distinct

_TABLES = (
    "measurement",
    "layer",
    "reference_layer",
    "front",
    "back",
    "geometry",
    "instrument",
    "fit",
)
_TASKS = ("thickness", "dispersion", "series", "gauge", "parameters")
_JOINT = ("observation", "joint")
NEEDS_THICKNESS = "Give the slab's thickness, such as --thickness 450um, or a job file."


def is_job_file(path: Path) -> bool:
    """True if a file is a job, which describes an analysis, and not a measured trace.

    A job's name ends in .toml or .json, or its text has the line "[measurement]".
    """
    if path.suffix.lower() in (".toml", ".json"):
        return True
    try:
        return any(line.strip() == "[measurement]" for line in read_text(path).split("\n"))
    except InputError:
        return False


def read_tables(path: Path, *, joint: bool = False) -> tuple[dict[str, Any], list[str]]:
    """Return a job file's tables, and notes for the user on how it was read.

    The file is thzstack's TOML, or the JSON input of the MATLAB program Nelly or MTMM. A joint
    fit's job is refused unless ``joint`` is set.
    """
    if is_saved_result(path):
        raise InputError(f"{path} is a saved result, not a job. Open it with Result.load.")
    if read_text(path).lstrip().startswith(("{", "//", "/*")):
        return read_matlab_job(path)
    tables, notes = read_toml(path)
    with located(path):
        if not joint and tables.keys() & _JOINT:
            raise InputError("it describes a joint fit. Run `thzstack joint` on it.")
        return checked_table(tables, _TABLES + _TASKS + _JOINT), notes


def sample_from(
    tables: Mapping[str, Any],
    folder: Path,
    changes: Mapping[str, Any],
    recorded_thickness: float | None = None,
    default_fitter: str = "population",
) -> tuple[Stack, Settings]:
    """Return the stack of layers and the settings that a job file's tables describe.

    ``changes`` override keys of the ``[fit]`` table, and ``default_fitter`` names the solver to use
    if neither names one. Paths are relative to ``folder``. If a layer lacks its thickness, the
    error suggests ``recorded_thickness``, the one in um that the measurement's file records, if
    any.
    """
    stack, reference = job_tables.stacks_from(tables, folder, recorded_thickness)
    check_solvable(stack)
    stacks = [stack] if reference is None else [stack, reference]
    for material in itertools.chain.from_iterable(map(all_materials_of, stacks)):
        if isinstance(material, Model):
            check_complete(material)
    keywords = job_tables.keywords_from(tables, folder, changes, default_fitter)
    with located("[fit]"):
        return stack, Settings(reference=reference, **keywords)


def named_files(value: Any, folder: Path) -> Iterator[Path]:
    """Yield every existing file that a job's tables name, at any depth."""
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from named_files(item, folder)
    elif isinstance(value, str | Path) and str(value).strip() and str(value).isprintable():
        with contextlib.suppress(OSError):  # such as a layer's name that is too long for a path
            if (path := job_path(value, folder)).is_file():
                yield path


@attrs.frozen
class Job:
    """All that :func:`extract` needs. :meth:`load` reads one from a file.

    Parameters
    ----------
    scan, stack
        The measurement or the spectrum, and the sample.
    settings
        The keywords of :func:`extract`, as attributes.
    notes
        Remarks on the file, such as the settings of a MATLAB tool that have no counterpart here.
    inputs, tasks
        For :meth:`load` to set: the files that were read, and the arguments in the file's
        ``[thickness]`` and ``[dispersion]`` tables.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    >>> job = ts.Job(ts.simulate(stack, 2.0), stack, ts.Settings(band=(0.5, 1.5), step=0.5))
    >>> job.run().n.round(2).tolist()
    [2.0, 2.0, 2.0]
    """

    scan: Scan
    stack: Stack
    settings: Settings = attrs.field(factory=Settings)
    notes: tuple[str, ...] = attrs.field(default=(), converter=distinct, kw_only=True)
    _inputs: tuple[Path, ...] = attrs.field(default=(), eq=False, repr=False, kw_only=True)
    _tasks: dict[str, dict[str, Any]] = attrs.field(
        factory=dict, eq=False, repr=False, kw_only=True
    )

    @classmethod
    def load(
        cls,
        path: PathLike,
        reference: PathLike | None = None,
        sample: PathLike | None = None,
        **reading: Any,
    ) -> Self:
        """Read a job file, or the JSON input of Nelly or of the paper's code.

        Parameters
        ----------
        path
            The job's file.
        reference, sample
            Trace files, which the JSON needs and which take the place of a job file's own.
        **reading
            Further keys of ``[measurement]``, such as ``time_unit``.

        Returns
        -------
        Job
            With its traces and material tables read.
        """
        if reference is None and sample is not None:
            raise InputError("A sample's file needs the reference's too. Give both.")
        traces = [Path(trace) for trace in (reference, sample) if trace is not None]
        job = read_job(Path(path), traces, reading, {})
        return cls(
            job.scan, job.stack, job.settings, notes=job.notes, inputs=job._inputs, tasks=job._tasks
        )

    @property
    def keywords(self) -> dict[str, Any]:
        """The settings as a dict of keywords, to pass on to another study.

        An example is ``PhaseBranchExplorer(job.scan, job.stack, **job.keywords)``.
        """
        return attrs.asdict(self.settings, recurse=False)

    def run(self, **changes: Any) -> Result:
        """Extract the job's unknown.

        Parameters
        ----------
        **changes
            Any of :func:`extract`'s keywords, ``band`` and ``step`` included, for this run alone.

        Returns
        -------
        Result
            As from :func:`extract`, with the job's ``notes`` before its own. It is smoothed if the
            file's ``[fit]`` table sets ``smooth``.
        """
        with located(self._inputs[0] if self._inputs else "Job"):
            result = run_and_diagnose(self.scan, self.stack, attrs.evolve(self.settings, **changes))
            if width := task_of(self, "extract").get("smooth"):
                result = result.smoothed(width)
        announce(result.warnings)
        return attrs.evolve(result, notes=self.notes + result.notes)


def read_job(
    path: Path,
    traces: Sequence[Source],
    reading: Mapping[str, Any],
    fit: Mapping[str, Any],
) -> Job:
    """Read a job file for one measurement, and return its traces, stack and settings.

    ``traces``, if not empty, names trace files to use in place of those in the job file.
    ``reading`` overrides keys of the file's ``[measurement]`` table, and ``fit`` those of its
    ``[fit]`` table.
    """
    tables, notes = read_tables(path)
    with located(path):
        if not traces and "series" in tables:
            raise InputError(
                "it describes a series. Run `thzstack series`, or give one reference and one "
                "sample after it."
            )
        if not traces and "measurement" not in tables:
            raise InputError(
                "it names no traces. Give the reference's and the sample's files after it, "
                "or in a [measurement] table."
            )
        with located("[measurement]"):
            table = tables.get("measurement", {})
            scan = job_tables.measurement_from(table, path.parent, traces, reading)
        stack, settings = sample_from(tables, path.parent, fit, job_tables.recorded_thickness(scan))
        tasks = job_tables.tasks_from(tables, path.parent, fit)
    inputs = (path, *named_files(list(traces), Path()), *named_files(tables, path.parent))
    return Job(scan, stack, settings, notes=notes, inputs=inputs, tasks=tasks)


def slab_job(
    traces: Sequence[Source],
    thickness: str | None,
    reading: Mapping[str, Any],
    fit: Mapping[str, Any],
) -> Job:
    """Return the job for one unknown layer in air, from trace files and no job file.

    ``thickness`` is the layer's, as typed; with None, the one that the sample's file records is
    used. ``reading`` has the options for reading the traces, as in a job file's ``[measurement]``
    table, and ``fit`` has the settings, as in its ``[fit]`` table.
    """
    scan = job_tables.measurement_from({}, Path(), traces, reading)
    used = job_tables.recorded_thickness(scan) if thickness is None else thickness
    if used is None:
        raise InputError(NEEDS_THICKNESS)
    notes = [] if thickness else [f"The thickness of {used:g} um is the one that the file records."]
    settings = Settings(**job_tables.fit_keywords({}, fit))
    stack = Stack([Layer("slab", used, Unknown())])
    inputs, tasks = tuple(named_files(list(traces), Path())), job_tables.tasks_from({}, Path(), fit)
    return Job(scan, stack, settings, notes=notes, inputs=inputs, tasks=tasks)


def table_names() -> list[str]:
    """Return the names of the tables that the job of one measurement may have."""
    return [name for name in (*_TABLES, *_TASKS) if name != "series"]


def inputs_of(job: Job) -> tuple[Path, ...]:
    """Return the files that the job was read from."""
    return job._inputs


def task_of(job: Job, table: str) -> dict[str, Any]:
    """Return the keyword arguments in one of a job's tables, or {} if it is absent.

    ``table`` is the table's name, "thickness" or "dispersion"; or "extract", for the smoothing.
    """
    return dict(job._tasks.get(table, {}))
