"""Kernels that compile at once. As a script, this prints what `double` gives, for tests of the cache."""

import sys

import numpy as np

from torchpct._kernels.runtime.entry import Entry
from torchpct._kernels.runtime.jit import kernel
from torchpct._kernels.runtime.simd import cload, cstore, get, load, prefetch, put, store


@kernel
def _twice(values):
    store(load(values, 0) * 2.0, values, 0)


def double(values):
    _twice(values)


@kernel
def _access(which, row, column, reals, complexes):
    if which == 0:
        reals[row, column] = 1
    elif which == 1:
        store(load(reals, 0, 0), reals, row, column)
    elif which == 2:
        store(load(reals, row, column), reals, 0, 0)
    elif which == 3:
        cstore(cload(reals, row, column), reals, 0, 0)
    elif which == 4:
        put(1j, complexes, row, column)
    elif which == 5:
        put(get(reals, row, column), reals, 0, 0)
    else:
        prefetch(reals, row, column)


def access(which, row, column, reals, complexes):
    _access(which, row, column, reals, complexes)


ACCESSES = ["index", "store", "load", "cload", "put", "get", "prefetch"]


def doubled():
    """Twice 0, 1, ..., 7, from a new entry, which knows only what is on disk."""
    values = np.arange(8.0)
    Entry(double).prepare(float, lambda: (values,))(values)
    return values.tolist()


def caught(cases):
    """Whether each (access, row, column) raises IndexError in arrays of the shape [2, 20]."""
    # They lie inside larger arrays, so that an access that is not caught does no harm.
    arrays = np.zeros((6, 20))[2:4], np.zeros((6, 20), complex)[2:4]
    compiled = Entry(access).prepare(int, lambda: (0, 0, 0, *arrays))
    for name, row, column in cases:
        try:
            compiled(ACCESSES.index(name), row, column, *arrays)
            yield False
        except IndexError:
            yield True


if __name__ == "__main__":
    cases = [(name, int(row), int(column)) for name, row, column in map(str.split, sys.argv[1:])]
    print(list(caught(cases)) if cases else doubled())
