"""BLAS has one thread while a series runs in a pool, and its own number again afterwards."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import thzstack as ts
from tests.conftest import ROOT
from tests.studies.model_fit.samples import BAND, series_of, slab


def blas_threads():
    return [x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"]


def overlapping_series():
    """The series that began first ends first, and in another worker than the last."""
    began, ended, during = [threading.Event(), threading.Event()], threading.Event(), []
    traces, stack = series_of([3.3, 3.4]), slab(400, ts.Unknown())

    class Waiting(ts.Material):
        def __init__(self, own, awaited):
            self.own, self.awaited = own, awaited

        def index(self, frequency):
            if threading.current_thread().name.startswith("worker"):
                self.own.set()
                assert self.awaited.wait(120)
                during.extend(blas_threads())
            return np.ones(np.shape(frequency), complex)

    def run(*events):
        gap = ts.Layer("gap", 10, Waiting(*events))
        ts.extract_series(*traces, stack + gap, BAND, executor=pool)

    ts.extract_series(*traces, stack, BAND)  # loads every library
    before = blas_threads()
    with ThreadPoolExecutor(2, "worker") as pool, ThreadPoolExecutor(2) as callers:
        first = callers.submit(run, *began)
        assert began[0].wait(120)
        second = callers.submit(run, began[1], ended)
        first.result()
        ended.set()
        second.result()
    print(json.dumps([sorted(set(x)) for x in (before, during, blas_threads())]))


def test_overlapping_series_restore_the_limit():
    """In a process of its own, since threadpoolctl remembers which thread first set a limit."""
    command = [sys.executable, "-c", f"import {__name__} as x; x.overlapping_series()"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    before, during, after = json.loads(printed)
    if before != [2]:
        pytest.skip("this BLAS does not start with two threads")
    assert (during, after) == ([1], [2])
