"""From a user's `Constraints` to `Cones`, by CVXPY's canonicalisation.

The function runs afresh for each call, so that a change in what it closes over is never missed. The costly
compilation, that of the V-update, is kept for each pattern of `Cones`.

`network/system.py` defines the sizes in the shapes.
"""

import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpct._support import derivatives
from torchpct.errors import InputError
from torchpct.network.cones import Cones
from torchpct.network.constraints import Constraints

_NOT_LINEAR = (
    "The constraints have no derivative in tensors that break CVXPY's rules for parameters (DPP). Form any "
    "product, quotient or power of tensors in PyTorch and pass the result, or detach them."
)


class _Map(NamedTuple):
    """A's entries are `weights` times the tensors' real and imaginary parts, flattened and followed by 1."""

    cones: Cones
    weights: sparse.coo_array


def to_cones(constraints: Constraints, layout: np.ndarray, units: Tensor) -> tuple[Cones, Tensor] | None:
    """The cones and their entries [S, ·], or None if the constraints ask nothing.

    `layout` is shaped like one sample's beamformers, and holds the place of each among the flat beams.
    `units` [S, F, G, D, M] is each beam's unit in √W.
    """
    function, tensors = constraints.function, constraints._by_sample(len(units))
    try:
        cones, entries = _by_parameters(function, layout, tensors, len(units))
    except InputError:
        if not tensors:
            raise
        cones, entries = derivatives.constant("A constraint", _by_values, function, layout, tensors)
        entries = derivatives.undefined(entries, tensors, _NOT_LINEAR)
    return (cones, cones.rescaled(entries.to(units.device), units)) if cones.places else None


def _by_parameters(
    function: Callable[..., Any], layout: np.ndarray, tensors: dict[str, Tensor], samples: int
) -> tuple[Cones, Tensor]:
    """One canonicalisation for all samples, with entries that are linear in the tensors."""
    parameters, symbols, numbers = [], {}, []
    for name, values in tensors.items():
        parts = (values.real, values.imag) if values.is_complex() else (values,)
        # Flat, so that the order of their entries is PyTorch's.
        numbers += [part.reshape(samples, -1).cpu() for part in parts]
        positive = not values.is_complex() and bool((values >= 0).all())
        own = [cp.Parameter(values[0].numel(), nonneg=positive) for _ in parts]
        joined = own[0] + 1j * own[1] if values.is_complex() else own[0]
        symbols[name] = cp.reshape(joined, tuple(values.shape[1:]), order="C")
        parameters += own
    cones, weights = _canonicalise(function, layout, symbols, parameters)
    entry, source = (torch.tensor(index, device="cpu").long() for index in weights.coords)
    ones = torch.ones(samples, 1, dtype=torch.float64, device="cpu")
    terms = torch.cat([*numbers, ones], 1)[:, source] * ones.new_tensor(weights.data)
    return cones, terms.new_zeros(samples, weights.shape[0]).index_add(1, entry, terms)


def _by_values(
    function: Callable[..., Any], layout: np.ndarray, tensors: dict[str, Tensor]
) -> tuple[Cones, Tensor]:
    """One canonicalisation for each sample, with its tensors as constants that may enter in any way."""
    maps = []
    for sample in zip(*tensors.values(), strict=True):
        constants = (cp.Constant(values.numpy(force=True)) for values in sample)
        maps.append(_canonicalise(function, layout, dict(zip(tensors, constants, strict=True)), []))
    if len({cones._replace(places=b"") for cones, _ in maps}) > 1:
        raise InputError(
            "The constraints' cones differ among the samples, as those of cp.quad_form do with the rank: "
            "solve the samples one by one, or write cp.sum_squares with a factor of the matrix."
        )
    owners = np.repeat(np.arange(len(maps)), [len(cones.rows) for cones, _ in maps])
    every = np.hstack([[cones.rows, cones.columns] for cones, _ in maps])
    places, entry = np.unique(every, axis=1, return_inverse=True)
    entries = np.zeros((len(maps), places.shape[1]))
    entries[owners, entry.ravel()] = np.concatenate([weights.toarray()[:, 0] for _, weights in maps])
    return maps[0].cones._replace(places=places.tobytes()), torch.from_numpy(entries)


def _canonicalise(
    function: Callable[..., Any], layout: np.ndarray, symbols: dict[str, Any], parameters: list[cp.Parameter]
) -> _Map:
    """Call the user's function on a variable and the `symbols`, check it, and return its canonical form."""
    flat = cp.Variable(2 * layout.size, name="beamformers")
    real, imaginary = flat[layout.ravel()], flat[layout.ravel() + layout.size]
    beamformers = cp.reshape(real + 1j * imaginary, layout.shape, order="C")
    with warnings.catch_warnings():
        # Advice to CVXPY's direct users, on its back ends and on power cones.
        warnings.simplefilter("ignore", UserWarning)
        stated = _call(function, beamformers, symbols) or [cp.Constant(0) <= 0]  # CVXPY needs one
        _check(stated, parameters)
        try:
            problem = cp.Problem(cp.Minimize(cp.sum(flat)), list(map(_real_squares, stated)))
            data = problem.get_problem_data(cp.SCS)[0]
        except Exception as error:
            raise InputError(
                f"CVXPY cannot turn the constraints into cones ({error}): write them with other functions, "
                "on cp.real and cp.imag of the beamformers if need be."
            ) from error
    return _read(data[cp.settings.PARAM_PROB], data["dims"], flat, parameters)


def _call(function: Callable[..., Any], beamformers: Any, symbols: dict[str, Any]) -> list[Any]:
    """The function's constraints as a flat list. An `InputError` if it fails or returns anything else."""
    try:
        stated = list(_flattened(function(beamformers, **symbols)))
    except Exception as error:
        given = {"beamformers": beamformers, **symbols}
        shapes = ", ".join(f"{name} {list(symbol.shape)}" for name, symbol in given.items())
        raise InputError(
            f"The constraints' function failed on one sample's {shapes} ({error}). Write it with CVXPY's "
            "functions and NumPy's arrays, and pass each tensor by name: Constraints(function, g=tensor)."
        ) from error
    for constraint in stated:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(
                f"The constraints' function gave {type(constraint).__name__}, but must return a list of "
                "CVXPY constraints, such as [cp.norm(beamformers @ g) <= 0.3]."
            )
    return stated


def _flattened(stated: Any) -> Iterator[Any]:
    if isinstance(stated, list | tuple | Iterator):
        for part in stated:
            yield from _flattened(part)
    else:
        yield stated


def _real_squares(node: Any) -> Any:
    """The same, with each complex `sum_squares` made real. CVXPY is slow at that, and mixes up the axes."""
    parts = list(map(_real_squares, node.args))
    if isinstance(node, cp.quad_over_lin) and parts[0].is_complex():
        return node.copy([cp.real(parts[0]), parts[1]]) + node.copy([cp.imag(parts[0]), parts[1]])
    return node if all(map(operator.is_, parts, node.args)) else node.copy(parts)


def _check(stated: list[Any], parameters: list[cp.Parameter]) -> None:
    """Refuse integer variables, foreign parameters, and constraints that break the DCP or DPP rules."""
    known = {parameter.id for parameter in parameters}
    for index, constraint in enumerate(stated):
        subject = f"Constraint {index}"
        if any(v.attributes["boolean"] or v.attributes["integer"] for v in constraint.variables()):
            raise InputError(f"{subject} is not convex, since it has an integer variable: relax it.")
        if any(parameter.id not in known for parameter in constraint.parameters()):
            raise InputError(
                f"{subject} has a cp.Parameter of its own: pass its value by name instead, as "
                "Constraints(function, g=tensor)."
            )
        if not constraint.is_dcp():
            raise InputError(f"{subject} is not convex by CVXPY's rules: {_why_not_convex(constraint)}")
        if not constraint.is_dcp(dpp=True):
            raise InputError(_NOT_LINEAR)


def _why_not_convex(constraint: Any) -> str:
    """The cause and the remedy, for the error about a constraint that breaks CVXPY's rules."""
    if (inner := _first_unknown(constraint)) is not None:
        kinds = " and ".join(_curvature(argument) for argument in inner.args)
        return (
            f"they cannot tell the curvature of {type(inner).__name__} of {kinds}. Build it from functions "
            "such as cp.norm and cp.sum_squares."
        )
    sides = [_curvature(argument) for argument in constraint.args]
    if isinstance(constraint, cp.constraints.Inequality):
        return (
            f"it is {sides[0]} <= {sides[1]}, and only convex <= concave is. Bound a norm or a power from "
            "above, or cp.real of an affine expression from either side."
        )
    return f"it has {' and '.join(sides)} sides, where only affine ones are convex. Relax it with <=."


def _first_unknown(expression: Any) -> Any:
    """The innermost part whose curvature the rules cannot tell, if any."""
    for argument in expression.args:
        if not argument.is_dcp():
            return argument if (inner := _first_unknown(argument)) is None else inner
    return None


def _curvature(expression: Any) -> str:
    return str(expression.curvature).lower()


def _read(problem: Any, dims: Any, flat: cp.Variable, parameters: list[cp.Parameter]) -> _Map:
    """Read the `_Map` from CVXPY's linear map of [parameters, 1] to [A, b], stored column by column."""
    if dims.p3d or dims.pnd:
        raise InputError(
            "The constraints need a power cone, which cvxpylayers cannot differentiate: "
            "use CVXPY's functions such as cp.power and cp.geo_mean, without approx=False."
        )
    linear, width = sparse.coo_array(problem.A), problem.x.size + 1
    if not np.isfinite(linear.data).all():
        raise InputError("The constraints hold NaN or infinity: leave out a bound that does not apply.")
    linear.eliminate_zeros()
    column, row = np.divmod(linear.row.astype(np.int64), linear.shape[0] // width)
    first = problem.var_id_to_col[flat.id]
    column = np.where(column < first + flat.size, (column - first) % (first + flat.size), column)

    starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
    source = np.full(linear.shape[1], starts[-1])
    for parameter, start in zip(parameters, starts, strict=False):
        if (at := problem.param_id_to_col.get(parameter.id)) is not None:
            source[at : at + parameter.size] = start + np.arange(parameter.size)

    # CVXPY writes pq ≥ ‖y‖² with the rows p + q and p − q. Taken apart, p and q can each have a scale.
    heads = dims.zero + dims.nonneg + np.cumsum([0, *dims.soc])[:-1].astype(int)
    support = sparse.csr_array((np.ones(len(row)), (row, column)), (linear.shape[0] // width + 1, width)) > 0
    rotated = ((support[heads] != support[heads + 1]).sum(1) == 0) & (np.array(dims.soc) > 1)
    upper, lower = np.isin(row, heads[rotated]), np.isin(row, heads[rotated] + 1)
    pick = np.concatenate([np.arange(len(row)), np.flatnonzero(upper | lower)])
    row = np.concatenate([row, (row + upper - lower)[upper | lower]])
    data = np.concatenate([np.where(lower, -linear.data, linear.data), linear.data[upper | lower]])

    places, entry = np.unique(np.stack([row, column[pick]]), axis=1, return_inverse=True)
    weights = sparse.csr_array(
        (data, (entry.ravel(), source[linear.col[pick]])), (places.shape[1], starts[-1] + 1)
    )
    weights.eliminate_zeros()
    used = np.diff(weights.indptr) > 0
    sizes = (dims.zero, dims.nonneg, tuple(dims.soc), tuple(rotated.tolist()), tuple(dims.psd), dims.exp)
    return _Map(Cones(places[:, used].tobytes(), flat.size, width, *sizes), weights[used].tocoo())
