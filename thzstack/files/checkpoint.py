"""A folder of finished chunks, from which an interrupted series resumes."""

import contextlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Integers
from thzstack.errors import InputError
from thzstack.files.atomic import DRAFT_PREFIX, replacing
from thzstack.warning import WarningText

_CHUNK_FILES = "thzstack-chunk-*.npz"


@attrs.frozen
class Checkpoint:
    """A folder with a file for each finished chunk of a series.

    Each file carries the ``fingerprint`` of the inputs that made it, so that a run with other
    inputs cannot take it for its own.
    """

    folder: Path
    fingerprint: str

    def finished(self) -> Iterator[tuple[Integers, dict[str, Any], dict[int, list[WarningText]]]]:
        """Yield each chunk of a series' traces whose results an earlier run has saved.

        A chunk comes as its traces' indices, its arrays with a row for each trace, and the warnings
        by position in the chunk. The folder is made if it is missing, and a damaged chunk is
        skipped. One from a run with other inputs raises an ``InputError``.
        """
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {self.folder} for checkpoints: {error.strerror}. Give another folder."
            ) from error
        for path in sorted(self.folder.glob(_CHUNK_FILES)):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                    arrays = dict(stored)
                fingerprint, rows = str(arrays.pop("fingerprint")), arrays.pop("rows")
                flags = json.loads(str(arrays.pop("flags")))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue  # a damaged chunk is simply done again
            if fingerprint != self.fingerprint:
                raise InputError(
                    f"{self.folder} holds the chunks of a run with other traces or settings. "
                    "Remove it, or give another checkpoint folder."
                )
            yield (
                rows,
                arrays,
                {
                    int(row): [WarningText(*fields) for fields in saved]
                    for row, saved in flags.items()
                },
            )

    def keep(
        self, rows: Integers, arrays: Mapping[str, Any], flags: Mapping[int, list[WarningText]]
    ) -> None:
        """Save the results for one chunk of a series' traces, so that a run can resume.

        ``rows`` are the traces' indices, and each of the ``arrays`` has a row for each trace.
        ``flags`` has their warnings, by position in the chunk.
        """
        plain_flags = {
            row: [(text, text.code, dict(text.details)) for text in warnings]
            for row, warnings in flags.items()
        }
        with replacing(self.folder / _CHUNK_FILES.replace("*", f"{rows[0]:09d}")) as draft:
            np.savez(
                draft,
                fingerprint=self.fingerprint,
                rows=rows,
                flags=json.dumps(plain_flags),
                **arrays,
            )


def discard(folder: Path) -> None:
    """Delete a checkpoint's saved and half-written chunks, and its folder if then empty."""
    for path in (*folder.glob(_CHUNK_FILES), *folder.glob(f"{DRAFT_PREFIX}*")):
        path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
