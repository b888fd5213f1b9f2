import contextlib
import io
import os
import subprocess
import sys
import types
import zipfile

import numpy as np

import thzstack as ts
from tests.helpers import SLAB
from thzstack.app.dropped import read_drop
from thzstack.app.entries import LayerEntry, ThicknessEntry
from thzstack.app.preview import Traces, preview_of
from thzstack.app.session import Session

PATIENCE = 120  # seconds, for a busy machine
SCAN = ts.simulate(SLAB, 2 + 0.01j, noise=1e-4)
SLAB_JOB = """
[measurement]
reference = "reference.txt"
sample = "sample.txt"

[[layer]]
thickness = 500
index = "unknown"
"""


def text_file(*columns, header=""):
    content = io.BytesIO()
    np.savetxt(content, np.column_stack(columns), header=header, delimiter=",")
    return content.getvalue()


REFERENCE, SAMPLE = (text_file(x.time, x.field) for x in (SCAN.reference, SCAN.sample))
TRACES = [("reference.txt", REFERENCE), ("sample.txt", SAMPLE)]
TABLE = b"frequency (THz), n, k\n0.01, 1.5, 0\n5, 1.5, 0\n30, 1.5, 0\n"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return content.getvalue()


class Tab(Session):
    """A session with no page, into which files are dropped by name and content."""

    def drop(self, files):
        self.take(read_drop(files, self.uploads))


def layer_of(name, thickness, medium, unit=""):
    return LayerEntry(name, ThicknessEntry(thickness, unit), medium)


def free(form, name, **limits):
    """Tick a parameter, and type its limits."""
    names = form.parameter_names
    key = names.keys_of(name)[0]
    form.free.set_free(key, True, names)
    for limit, text in limits.items():
        form.free.set_limit(key, limit, text, names)


def order_of(tab):
    return tab.order(tab.form)


def preview(tab):
    return preview_of(tab.form, tab.uploads.files, Traces())


@contextlib.contextmanager
def serving(folder, *options):
    """The real command on a free port of loopback, with its temporary files in ``folder``."""
    command = [sys.executable, "-m", "thzstack", "app", "--no-browser", *options]
    log = folder / "errors.log"
    with (
        log.open("w") as errors,
        subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            cwd=folder,
            env=os.environ | {"TMPDIR": str(folder)},
        ) as process,
    ):
        try:
            line = process.stdout.readline()
            assert line.startswith("The page is at "), log.read_text()
            address = line.split()[-1]
            port = int(address.rpartition(":")[2])
            yield types.SimpleNamespace(
                address=address, port=port, process=process, folder=folder, log=log
            )
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE)
            finally:
                process.kill()
