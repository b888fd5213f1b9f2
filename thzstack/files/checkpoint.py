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

_CHUNKS = "thzstack-chunk-*.npz"


@attrs.frozen
class Checkpoint:
    """Each chunk's file carries the ``fingerprint`` of the inputs that made it."""

    folder: Path
    fingerprint: str

    def finished(self) -> Iterator[tuple[Integers, dict[str, Any], dict[int, list[WarningText]]]]:
        """The rows, arrays and flags of each chunk that is there."""
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {self.folder} for checkpoints: {error.strerror}. Give another folder."
            ) from error
        for path in sorted(self.folder.glob(_CHUNKS)):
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
                {int(row): [WarningText(*x) for x in own] for row, own in flags.items()},
            )

    def keep(
        self, rows: Integers, arrays: Mapping[str, Any], flags: Mapping[int, list[WarningText]]
    ) -> None:
        coded = {
            row: [(text, text.code, dict(text.details)) for text in own]
            for row, own in flags.items()
        }
        with replacing(self.folder / _CHUNKS.replace("*", f"{rows[0]:09d}")) as draft:
            np.savez(
                draft, fingerprint=self.fingerprint, rows=rows, flags=json.dumps(coded), **arrays
            )


def discard(folder: Path) -> None:
    """Remove the chunks and a killed run's drafts, and the folder if nothing else is in it."""
    for path in (*folder.glob(_CHUNKS), *folder.glob(f"{DRAFT_PREFIX}*")):
        path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
