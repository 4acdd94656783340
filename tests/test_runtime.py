"""What kernels are built on: structs, SIMD vectors and the pool of threads."""

import gc
import multiprocessing
import os
import signal
import threading
from typing import NamedTuple

import numpy as np
import pytest
from numba.core.errors import TypingError
from small_networks import beamforming

from torchpct import solve
from torchpct._kernels.runtime import simd32
from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.simd import (
    WIDTH,
    abs2,
    cload,
    conj,
    cstore,
    fill,
    fill32,
    fma,
    get,
    if_less,
    largest,
    load,
    put,
    sqrt,
    store,
    total,
)
from torchpct._kernels.runtime.structs import fields
from torchpct._kernels.runtime.threads import parallel_map
from torchpct._support import progress

PATIENCE = 60  # seconds, after which a test that would hang fails


def call(function, *arguments):
    Entry(function).prepare(object, lambda: arguments)(*arguments)


class Inner(NamedTuple):
    flag: bool
    values: np.ndarray


class Outer(NamedTuple):
    count: int
    inner: Inner
    factor: float


def scale(outer, out):
    count, inner, factor = fields(outer)
    for at in range(count if outer.inner.flag else 0):
        out[at] = factor * inner.values[at, 1]


@pytest.mark.parametrize("flag", [False, True])
def test_a_kernel_reads_nested_tuples(flag):
    values, out = np.arange(6.0).reshape(3, 2), np.zeros(3)
    call(scale, Outer(2, Inner(flag, values), 0.5), out)
    assert out.tolist() == [0.5 * flag, 1.5 * flag, 0]
    assert gc.isenabled()


def arithmetic(given, out):
    a, b, x = cload(given, 0), cload(given, 1), load(given, 2)
    cstore(fma(a, conj(b), 2j) / sqrt(abs2(b)) - x * 0.1, out, 0)
    store(if_less(x, 0, largest(x), x), out, 1)
    put(total(x), out, 1, WIDTH)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_vectors_compute_in_the_precision_of_their_arrays(dtype, tolerance):
    given, out = np.random.default_rng(0).normal(size=(3, 16)).astype(dtype), np.zeros((2, 16), dtype)
    call(arithmetic, given, out)
    (a, b), x = given[:2, :8] + 1j * given[:2, 8:], given[2, :8]
    z = (a * b.conj() + 2j) / abs(b) - 0.1 * x
    np.testing.assert_allclose(out[0], [*z.real, *z.imag], atol=tolerance, rtol=0)
    np.testing.assert_allclose(out[1, :9], [*np.where(x < 0, x.max(), x), x.sum()], atol=tolerance, rtol=0)


def square_planar(given, planar, out):
    for at in range(len(given)):
        put(given[at], planar, at)
    store(load(planar, WIDTH) * load(planar, WIDTH), planar, WIDTH)
    for at in range(len(given)):
        out[at] = get(planar, at)


def test_complex_arrays_are_planar():
    given, planar, out = np.arange(16) * (1 + 2j), np.zeros(16, complex), np.zeros(16, complex)
    call(square_planar, given, planar, out)
    assert planar.view(float)[:16].tolist() == [*given.real[:8], *given.imag[:8]]
    assert out.tolist() == [*given[:8], *given[8:] ** 2]


def single_functions(m):
    simd32.transpose(m, 0, WIDTH, 64, WIDTH)
    store(simd32.exp(load(m, 0)), m, 128)
    store(simd32.log(load(m, 0)), m, 136)
    store(simd32.lane_numbers() + fill32(0.5), m, 144)


def test_the_single_precision_functions_are_those_of_numpy():
    m = np.zeros(152, np.float32)
    m[:64] = [1e-20, 1e-3, 0.7, 0.71, 1.5, 3, 20, 80, *range(56)]
    call(single_functions, m)
    np.testing.assert_array_equal(m[64:128].reshape(8, 8), m[:64].reshape(8, 8).T)
    x = m[:8].astype(float)
    np.testing.assert_allclose(m[128:], [*np.exp(x), *np.log(x), *np.arange(8) + 0.5], rtol=1e-6)


def mixed(values):
    store(load(values, 0) + fill(1.0), values, 0)


def test_vectors_of_two_precisions_do_not_combine():
    with pytest.raises(TypingError, match="fill32"):
        call(mixed, np.zeros(8, np.float32))


def test_nested_calls_run_side_by_side_and_keep_their_order():
    together = threading.Barrier(6, timeout=PATIENCE)

    def inner(number):
        together.wait()
        return number

    found = parallel_map(lambda row: parallel_map(inner, range(3 * row, 3 * row + 3), 3), range(2), 2)
    assert found == [[0, 1, 2], [3, 4, 5]]
    assert parallel_map(inner, [], 2) == []


def test_later_calls_get_the_same_threads():
    together = threading.Barrier(2, timeout=PATIENCE)

    def thread(_):
        together.wait()
        return threading.current_thread()

    first, second = (set(parallel_map(thread, range(2), 2)) for _ in range(2))
    assert first == second
    assert threading.current_thread() not in first


def test_an_error_stops_the_other_tasks_and_waits_for_them():
    stop, running, ended = threading.Event(), threading.Event(), []

    def task(item):
        if item == 0:
            running.wait(PATIENCE)
            raise ValueError("first")
        running.set()
        ended.append((item, stop.wait(PATIENCE)))
        raise RuntimeError("only a consequence")

    with pytest.raises(ValueError, match="first"):
        parallel_map(task, range(9), 2, stop.set)
    assert ended == [(1, True)]


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a thread")
def test_ctrl_c_reaches_the_caller_and_starts_no_more_tasks():
    stop, ended = threading.Event(), []

    def task(item):
        started.wait(PATIENCE)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        ended.append((item, stop.wait(PATIENCE)))

    started = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        parallel_map(task, range(9), 1, stop.set, lambda: started.set() or 0)
    assert ended == [(0, True)]


def test_progress_is_reported_while_tasks_run():
    taken, reports, seen = [], [], threading.Event()

    def task(steps):
        taken.append(steps)
        return seen.wait(PATIENCE)

    with progress.watched(lambda steps: (reports.append(steps), seen.set())):
        assert all(parallel_map(task, [3, 4], 1, steps=lambda: sum(taken)))
    assert sum(reports) == 7


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_threads_of_its_own():
    parallel_map(abs, range(4), 2)
    child = multiprocessing.get_context("fork").Process(target=parallel_map, args=(abs, range(4), 2))
    child.start()
    child.join(PATIENCE)
    child.kill()
    assert child.exitcode == 0


def test_an_interrupt_stops_every_share_of_a_batch():
    reports = []

    def interrupt(steps):
        reports.append(steps)
        if sum(reports) > 1:  # the first step is a trial on this thread, which would have compiled
            raise KeyboardInterrupt

    with progress.watched(interrupt), pytest.raises(KeyboardInterrupt):
        solve(beamforming(samples=16), "min", "wmse", iterations=10**7, tolerance=0, threads=2)
    assert reports[0] == 1
