"""A measurement of a sample that holds no unknown, from a job file or from a slab's numbers."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from thzstack.errors import InputError, located
from thzstack.experiment.settings import Settings
from thzstack.files.sources import Source
from thzstack.geometry.base import Geometry
from thzstack.jobs import tables as job_tables
from thzstack.jobs.job import read_tables
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement


class KnownSample(NamedTuple):
    """A measurement of a sample whose layers are all known, as a calibration needs it."""

    scan: Measurement
    stack: Stack
    geometry: Geometry
    band: Sequence[float] | None


def known_sample(
    path: Path | None, traces: Sequence[Source], reading: Mapping[str, Any], slab: Mapping[str, Any]
) -> KnownSample:
    """Return a calibration sample's measurement, stack, geometry and frequency band.

    They come from the job file at ``path``. If that is None, the sample is one layer in air, and
    ``slab`` holds that layer's settings as a job file would give them. ``traces``, if not empty,
    replace the job's reference and sample files, and ``reading`` overrides keys of
    ``[measurement]``. A job with reference layers is refused.
    """
    if len(traces) > 2:
        raise InputError(
            f"{len(traces)} trace files were given. Give one reference and one sample."
        )
    tables = read_tables(path)[0] if path else {"layer": [{"name": "slab", **slab}]}
    folder = path.parent if path else Path()
    with located(path) if path else contextlib.nullcontext():
        scan = job_tables.measurement_from(tables.get("measurement", {}), folder, traces, reading)
        if not isinstance(scan, Measurement):
            raise InputError(
                f"{scan.source} is a spectrum, and a calibration needs a pulse and its echoes. "
                "Give traces, or state the drift and the beam in a job's [instrument]."
            )
        stack, reference = job_tables.stacks_from(tables, folder, scan.thickness)
        geometry = job_tables.geometry_from(tables.get("geometry", {}), folder)
        if reference is not None:
            raise InputError(
                "a calibration is made against the empty beam or a mirror. Remove "
                "[[reference_layer]]."
            )
        band = Settings(band=job_tables.fit_keywords(tables.get("fit", {}), {}).get("band")).band
    return KnownSample(scan, stack, geometry, band)
