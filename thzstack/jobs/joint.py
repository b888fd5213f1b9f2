"""The job file of a joint fit: an [[observation]] for each measurement, and what they share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from thzstack.errors import InputError, checked_table, located
from thzstack.experiment.observation import Observation
from thzstack.jobs import tables as job_tables
from thzstack.jobs.job import read_tables

# An observation takes the keys that it lacks from the job's own table of the same name.
_MERGED = ("measurement", "geometry", "instrument")
# And it takes these whole, if it has none.
_INHERITED = ("layer", "reference_layer", "front", "back")


@attrs.frozen
class JointJob:
    """All that a joint fit needs, as read from a job file."""

    observations: list[Observation]
    keywords: dict[str, Any]  # those that extract_joint and fit_dispersion share
    joint: dict[str, Any]  # the arguments in [joint]
    dispersion: dict[str, Any]  # and in [dispersion]
    tables: dict[str, Any]
    notes: list[str]


def is_joint_job(path: Path) -> bool:
    """True if a file is a job with ``[[observation]]`` tables."""
    return path.suffix.lower() == ".toml" and "observation" in read_tables(path, joint=True)[0]


def read_joint_job(path: Path, changes: Mapping[str, Any]) -> JointJob:
    """Read a job file that describes a joint fit of several measurements.

    ``changes`` overrides keys of the file's ``[fit]`` table. An "instrument" among them replaces
    that of every measurement.
    """
    tables, notes = read_tables(path, joint=True)
    folder = path.parent
    with located(path):
        listed = tables.get("observation")
        if not (listed and isinstance(listed, list)):
            raise InputError(
                "a joint fit takes an [[observation]] table, in double brackets, for each "
                "measurement. For a single one, run `thzstack extract`."
            )
        with located("[fit]"):
            keywords = job_tables.fit_keywords(tables.get("fit", {}), changes)
            if keywords.pop("branch", 0):
                raise InputError("a joint fit settles the branch itself. Remove branch.")
        with located("[joint]"):
            joint = checked_table(tables.get("joint", {}), ("thicknesses", "drift"))
        observations = []
        for number, table in enumerate(listed, start=1):
            with located(f"[[observation]] {number}"):
                observations.append(_observation_from(table, tables, folder))
        if instrument := keywords.pop("instrument", None):
            observations = [
                attrs.evolve(observation, instrument=instrument) for observation in observations
            ]
        tasks = job_tables.tasks_from(tables, folder)
    return JointJob(observations, keywords, joint, tasks["dispersion"], tables, notes)


def _observation_from(table: object, shared: Mapping[str, Any], folder: Path) -> Observation:
    """Return one measurement of a joint fit, with its stack, from a job file's table.

    ``table`` is an ``[[observation]]``. What it lacks is taken from ``shared``, the tables at the
    top of the job file. File names are relative to ``folder``.
    """
    tables = checked_table(table, ("name", *_MERGED, *_INHERITED))
    tables = {key: shared[key] for key in _INHERITED if key in shared} | tables
    for key in _MERGED:
        parts = shared.get(key, {}), tables.get(key, {})
        if not all(isinstance(part, Mapping) for part in parts):
            raise InputError(f"{key} is a table. Write it as {key} = {{ key = value, ... }}.")
        tables[key] = {**parts[0], **parts[1]}
    with located("measurement"):
        scan = job_tables.measurement_from(tables["measurement"], folder, [], {})
    stack, reference = job_tables.stacks_from(tables, folder, job_tables.recorded_thickness(scan))
    with located("geometry"):
        geometry = job_tables.geometry_from(tables["geometry"], folder)
    with located("instrument"):
        instrument = job_tables.instrument_from(tables["instrument"], folder)
    return Observation(
        scan,
        stack,
        geometry=geometry,
        reference=reference,
        instrument=instrument,
        name=tables.get("name", ""),
    )
