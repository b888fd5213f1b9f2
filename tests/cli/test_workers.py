"""Workers and clusters that are too many, lose their parent, or go away."""

import argparse
import concurrent.futures
import os
import subprocess
import sys
import time
import types
from pathlib import Path

import pytest

import thzstack as ts
from tests.cli.test_commands import run  # noqa: F401
from tests.cli.test_habits import write_matrix
from tests.conftest import ROOT
from tests.helpers import local_cluster
from thzstack.batch.parallel import run_tasks
from thzstack.cli import workers

# ruff: noqa: F811

ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}
ONE_TRACE_A_CHUNK = (
    "import sys; from thzstack.cli import main; from thzstack.studies import series;"
    "series.CHUNK_VALUES = 1; sys.exit(main())"
)


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch, capsys):
    """No process starts before the first task."""
    windows = types.SimpleNamespace(platform="win32", version_info=sys.version_info)
    monkeypatch.setattr(workers, "sys", windows)
    with workers.executor(argparse.Namespace(scheduler=None, workers=64)) as pool:
        assert pool._max_workers == 61
    assert "Windows allows 61 workers" in capsys.readouterr().out


def test_workers_end_when_their_parent_is_killed():
    program = """
import argparse, os, time
from thzstack.cli.workers import executor
with executor(argparse.Namespace(scheduler=None, workers=2)) as pool:
    pool.submit(time.sleep, 100)
    print(pool.submit(os.getpid).result(), flush=True)
    time.sleep(100)
"""
    words = [sys.executable, "-c", program]
    with subprocess.Popen(
        words, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        # The workers share this pipe, so it closes only once they have all gone.
        parent.communicate(timeout=60)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_that_goes_away_gives_a_message_and_keeps_the_chunks(run, tmp_path):
    write_matrix("samples.txt", "sample.txt", 200)
    command = "series reference.txt samples.txt -d 500 --fitter population -o out.h5 --scheduler"
    with local_cluster(tmp_path, workers=1) as cluster:
        words = [sys.executable, "-c", ONE_TRACE_A_CHUNK, *command.split()]
        process = subprocess.Popen(
            [*words, cluster.scheduler_address],
            env=ENVIRONMENT,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        while process.poll() is None and not list(Path().glob("out.h5.chunks/thzstack-*")):
            time.sleep(0.02)
    try:
        _, errors = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == 2, errors
    assert errors.splitlines()[-1].startswith("error: The cluster or its workers went away")
    assert "Traceback" not in errors
    assert 0 < len(list(Path().glob("out.h5.chunks/*"))) < 200
    assert not Path("out.h5").exists()


def test_a_task_that_a_lost_cluster_never_reports_is_not_waited_for():
    class Lost(concurrent.futures.Executor):
        _client = types.SimpleNamespace(status="closed")

        def submit(self, *_):
            return concurrent.futures.Future()

    with pytest.raises(ts.InputError, match="went away"):
        list(run_tasks(abs, [(0, (1,))], Lost()))
