"""HDF5: plain, MATLAB v7.3 and Octave's `-hdf5`. The last two store their axes in reverse."""

import contextlib
import errno
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from torchpct.errors import InputError
from torchpct.io.arrays import Array, Entries, in_memory, unreadable
from torchpct.io.limits import check_nesting
from torchpct.io.readers.datasets import dataset
from torchpct.io.readers.matlab import OBJECT, elements, sparse_array


def entries(path: Path) -> Entries:
    """Every dataset and numeric attribute of the file, with its key."""
    # The file closes with the last of its arrays.
    file = _open(path)
    for name in file.attrs:
        with contextlib.suppress(TypeError, OSError):  # a type that NumPy has no match for
            if name not in file and np.asarray(value := file.attrs[name]).dtype.kind in "iuf":
                yield name, in_memory(path, value)
    for name in file:
        if name not in ("#refs#", "#subsystem#"):  # MATLAB keeps the contents of cells and objects there
            yield from _child_entries(path, "", file, name, (file["/"],))


def _open(path: Path) -> h5py.File:
    """Open the file, with the true cause in the error if it is locked."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EWOULDBLOCK) or "already open" in str(error):
            raise InputError(
                f"{path} is held open by a program that writes it. Close it there, or wait for it to finish. "
                "If that program crashed, run `h5clear -s` on the file."
            ) from error
        if "unable to lock" in str(error):
            raise InputError(
                f"{path} is on a file system that cannot lock it. Set HDF5_USE_FILE_LOCKING=FALSE."
            ) from error
        raise


def _child_entries(
    path: Path, prefix: str, group: Any, child: str | bytes, parents: tuple[Any, ...]
) -> Entries:
    """The arrays under one member of a group, or a placeholder if it is a broken link."""
    name = prefix + (child if isinstance(child, str) else child.decode(errors="replace"))
    try:
        node = group[child]
    except (KeyError, RuntimeError):
        link = group.get(child, getlink=True)
        if not isinstance(link, h5py.SoftLink | h5py.ExternalLink):
            raise
        target = link.path + (f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else "")
        problem = f"is a link to {target}, which cannot be opened. Restore that, or close it"
        yield name, unreadable(path, problem)
    else:
        yield from _flatten(path, name, node, parents)


def _flatten(path: Path, name: str, node: Any, parents: tuple[Any, ...]) -> Entries:
    """The arrays under a node. `parents` are the nodes above it, so that a cycle of links ends."""
    check_nesting(path, len(parents))
    if node in parents:
        return
    parents = (*parents, node)
    if "MATLAB_class" in node.attrs:
        yield from _matlab_entries(path, name, node, parents)
    elif "OCTAVE_NEW_FORMAT" in node.attrs:
        yield from _octave_entries(path, name, node, parents)
    elif isinstance(node, h5py.Group):
        for child in node:
            yield from _child_entries(path, f"{name}/", node, child, parents)
    else:
        yield name, dataset(path, node)


def _matlab_entries(path: Path, name: str, node: Any, parents: tuple[Any, ...]) -> Entries:
    """The arrays in one MATLAB v7.3 variable: a matrix, a struct or a cell."""
    kind = np.bytes_(node.attrs["MATLAB_class"]).decode()
    if kind in ("function_handle", "char") or "MATLAB_object_decode" in node.attrs:
        yield name, unreadable(path, "" if kind == "char" else OBJECT)
    elif node.attrs.get("MATLAB_empty"):
        yield name, in_memory(path, np.zeros((0, 0)))
    elif "MATLAB_sparse" in node.attrs:
        yield name, _sparse(path, node)
    elif isinstance(node, h5py.Group):
        for field in node:
            if "MATLAB_class" in node[field].attrs:
                yield from _flatten(path, f"{name}.{field}", node[field], parents)
            else:  # a field of a struct array: one reference for each element
                yield from _referenced(path, f"{name}(", f").{field}", node[field], parents)
    elif kind == "cell":
        yield from _referenced(path, f"{name}{{", "}", node, parents)
    else:
        yield name, _column_major(path, node)


def _referenced(path: Path, before: str, after: str, node: Any, parents: tuple[Any, ...]) -> Entries:
    """The arrays that a cell or struct array refers to, with `before` and `after` around each subscript."""
    references = _column_major(path, node).read()

    def element(index: tuple[int, ...], subscript: str) -> Entries:
        return _flatten(path, before + subscript + after, node.file[references[index]], parents)

    return elements(references.shape, element)


def _sparse(path: Path, node: Any) -> Array:
    """A MATLAB sparse matrix, which is stored as compressed columns."""
    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    if "data" not in node:
        return sparse_array(path, shape, np.dtype(float), lambda: scipy.sparse.csc_array(shape))
    parts = [dataset(path, node[part]).with_complex_fields() for part in ("data", "ir", "jc")]
    return sparse_array(
        path, shape, parts[0].dtype, lambda: scipy.sparse.csc_array(tuple(p.read() for p in parts), shape)
    )


def _octave_entries(path: Path, name: str, node: Any, parents: tuple[Any, ...]) -> Entries:
    """The arrays in one variable of Octave's `-hdf5` format."""
    kind, value = node["type"][()].decode(), node["value"]
    if kind == "scalar struct":
        for field in value:
            yield from _flatten(path, f"{name}.{field}", value[field], parents)
    elif kind == "cell" and isinstance(value, h5py.Group):
        shape = tuple(dataset(path, value["dims"]).read()[::-1].tolist())
        members = sorted(member for member in value if member != "dims")  # numbered column by column

        def cell(index: tuple[int, ...], subscript: str) -> Entries:
            member = members[np.ravel_multi_index(index, shape, order="F")]
            return _flatten(path, f"{name}{{{subscript}}}", value[member], parents)

        yield from elements(shape, cell)
    elif kind.endswith(("matrix", "scalar")) and isinstance(value, h5py.Dataset):
        empty = any("OCTAVE_EMPTY_MATRIX" in part.attrs for part in (node, value))
        yield name, in_memory(path, np.zeros((0, 0))) if empty else _column_major(path, value)
    elif kind.endswith("string"):
        yield name, unreadable(path)
    else:
        yield name, unreadable(path, f"is an Octave {kind}, which is not read from HDF5. Use `save -v7`")


def _column_major(path: Path, node: Any) -> Array:
    """A dataset that MATLAB or Octave wrote, with its axes in the order that they show."""
    return replace(dataset(path, node).reversed(), matlab=True)
