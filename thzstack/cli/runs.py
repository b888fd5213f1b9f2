"""From the files on a command line to its runs: one for each job, wherever that comes from."""

import argparse
import contextlib
import copy
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from thzstack.cli.wording import SCRATCH_PREFIX
from thzstack.errors import InputError
from thzstack.files.atomic import refusing_failure
from thzstack.files.inputs import record_input, separate_record
from thzstack.files.patterns import is_pattern, matching_files
from thzstack.jobs.archive import is_job_archive, unpack_archive
from thzstack.jobs.job import is_job_file, named_files, read_tables

#: The options that name a file to be written.
OUTPUT_OPTIONS = ("output", "plot", "result", "corner")


def expanded(paths: Sequence[Path]) -> list[Path]:
    """Return the paths with each wildcard pattern replaced by the files that match it.

    This is needed because shells on Windows do not expand wildcards.
    """
    return [
        file for path in paths for file in (matching_files(path) if is_pattern(path) else [path])
    ]


@contextlib.contextmanager
def runs_of(options: argparse.Namespace) -> Iterator[list[argparse.Namespace]]:
    """Yield a list with the options of each run that one command line asks for.

    Archives among its files stay unpacked until the block ends. ``options.runs_for`` says how the
    files are split. With "each job", every job at the start of the list gets a run, with the traces
    that follow the jobs. With "each file", every file gets one, and with "all files" there is a
    single run.
    """
    if hasattr(options, "first_file"):
        options.files = [options.first_file, *options.more_files]
    subjects: list[Path] = []
    traces: list[Path] = []
    if options.runs_for == "each file":
        subjects = expanded(options.files)
    elif options.runs_for == "each job":
        subjects, traces = _leading_jobs(getattr(options, "files", []))
    with contextlib.ExitStack() as folders:
        subjects = [job for path in subjects for job in _jobs_in(path, folders)]
        _protect_inputs(subjects)
        runs = [copy.copy(options) for _ in subjects]
        for run, subject in zip(runs, subjects, strict=True):
            run.files = [subject, *traces]
        if len(runs) > 1:
            _name_outputs_after_subjects(runs)
        yield runs or [options]


def _leading_jobs(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Return the jobs and archives with which the paths begin, and the paths that follow them."""
    jobs: list[Path] = []
    for position, path in enumerate(paths):
        files = expanded([path])
        if not all(is_job_archive(file) or _is_job(file) for file in files):
            return jobs, list(paths[position:])
        jobs += files
    return jobs, []


def _is_job(path: Path) -> bool:
    """True if a file is a job. The check does not record it as an input to be protected."""
    with separate_record():
        return is_job_file(path)


def _jobs_in(path: Path, folders: contextlib.ExitStack) -> list[Path]:
    """Return the job files in an archive, or just the path itself if it is no archive.

    The archive is unpacked into a temporary folder, which lasts until ``folders`` closes.
    """
    if not is_job_archive(path):
        return [path]
    with refusing_failure(f"a temporary copy of {path}"):
        scratch = tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, ignore_cleanup_errors=True)
    files = unpack_archive(path, Path(folders.enter_context(scratch), path.name))
    return [file for file in files if not _holds_only_an_instrument(file)] or files


def _holds_only_an_instrument(path: Path) -> bool:
    """True if a TOML file has an ``[instrument]`` table and nothing else.

    Such a file is a saved instrument, which a job may refer to. A file that cannot be read gives
    False.
    """
    with contextlib.suppress(InputError):
        tables, _ = read_tables(path, joint=True)
        return tables.keys() == {"instrument"}
    return False


def _protect_inputs(paths: Sequence[Path]) -> None:
    """Record these files, and any that jobs among them name, so that no run overwrites one."""
    for path in paths:
        record_input(path)
        with contextlib.suppress(InputError):  # The job's own run reports it.
            if is_job_file(path):
                tables, _ = read_tables(path, joint=True)
                for file in named_files(tables, path.parent):
                    record_input(file)


def _name_outputs_after_subjects(runs: Sequence[argparse.Namespace]) -> None:
    """Give each run outputs of its own: out.csv becomes out-dry.csv for the job dry.toml."""
    names = _distinct_names([run.files[0] for run in runs])
    for run, name in zip(runs, names, strict=True):
        for option in OUTPUT_OPTIONS:
            path = getattr(run, option, None)
            if path == Path("-"):
                raise InputError(
                    "Several jobs cannot all write to standard output. Give -o a file's name, to "
                    "which each job adds its own."
                )
            if path is not None:
                setattr(run, option, path.parent / f"{path.stem}-{name}{path.suffix}")


def _distinct_names(paths: Sequence[Path]) -> list[str]:
    """Return a different short name for each file, to tell their outputs apart.

    These are the files' stems if those differ, or their folders' names if those do. Otherwise each
    stem gets a running number in front.
    """
    for names in ([path.stem for path in paths], [path.resolve().parent.stem for path in paths]):
        # Windows tells no names apart by their case.
        if len({name.casefold() for name in names}) == len(paths):
            return names
    return [f"{number}-{path.stem}" for number, path in enumerate(paths, start=1)]
