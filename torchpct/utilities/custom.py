"""Utilities that users write with CVXPY."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.errors import InputError
from torchpct.utilities.classic import Reduction
from torchpct.utilities.expression import RateBatch, Symbols
from torchpct.utilities.terms import RATES, Argument

# CVXPY evaluates an expression at the values stored in its variables, which the cache shares.
_LOCK = threading.Lock()


@dataclass(frozen=True, init=False)
class Custom(Reduction):
    """A utility written with CVXPY, such as `Custom(lambda rates: cp.sum(cp.minimum(rates, 2)))`.

    `function` maps a CVXPY vector to a scalar expression. CVXPY's rules must show that it is concave and
    non-decreasing, which is checked at first use, once the length is known. CVXPY also supplies its value
    and gradient. Its V-updates run through cvxpylayers.
    """

    function: Callable[[Any], Any]
    _name = "custom"
    _undefined_below_zero = True
    _degree_one = False
    _scale_free = False
    # Unknown, so taken on trust: a logarithm of a negative value is −∞, which is still concave.
    _lower_bound = 0.0

    def __init__(self, function: Callable[[Any], Any], of: Argument = RATES) -> None:
        if not callable(function):
            raise InputError("Custom takes a function of a CVXPY vector, such as lambda rates: cp.min(rates)")
        object.__setattr__(self, "function", function)
        super().__init__(of)

    def _evaluate(self, batch: RateBatch) -> Tensor:
        values, present = self.of._evaluate(batch)
        present = torch.ones_like(values, dtype=torch.bool) if present is None else present
        return derivatives.first_order("A Custom utility", self._apply, values, present)

    def _apply(self, values: Tensor, present: Tensor) -> Tensor:
        return _CvxpyValue.apply(values, present, self, torch.is_grad_enabled() and values.requires_grad)

    def _convex(self, symbols: Symbols) -> Any:
        entries = self.of._convex(symbols)
        _validated_expression(self, entries.size)
        return self.function(entries).sum()

    def __str__(self) -> str:
        return self._text(before=getattr(self.function, "__name__", "function"))


@lru_cache(maxsize=256)
def _validated_expression(utility: Custom, size: int) -> tuple[Any, Any]:
    """A CVXPY variable of this size and its utility, which is checked to be concave and non-decreasing."""
    import cvxpy as cp

    variable = cp.Variable(size)
    try:
        expression = utility.function(variable)
    except Exception as error:
        raise InputError(
            f"{utility} failed on a CVXPY vector of {size} entries ({error}): "
            "write it with CVXPY's functions, for that length"
        ) from error
    if not isinstance(expression, cp.Expression) or not expression.is_scalar() or expression.is_complex():
        raise InputError(f"{utility} must return one real CVXPY expression: reduce it, with cp.sum or cp.min")
    if [other.id for other in expression.variables()] != [variable.id] or expression.parameters():
        raise InputError(f"{utility} must depend on its argument, and on no other Variable or Parameter")
    if not expression.is_concave():
        raise InputError(
            f"{utility} is not concave by CVXPY's rules, which find it {expression.curvature.lower()}: "
            "build it from concave functions such as cp.log, cp.sqrt, cp.minimum and cp.sum_smallest"
        )
    # The rules call a function of a concave argument concave only if it is non-decreasing.
    if not utility.function(cp.log(variable)).is_concave():
        raise InputError(
            f"{utility} is not non-decreasing by CVXPY's rules, so it may fall as a rate rises: "
            "remove negative weights, and penalties such as squares and norms of the rates"
        )
    return variable, cp.sum(expression)


class _CvxpyValue(torch.autograd.Function):
    """Evaluates a `Custom` utility on each row of [..., entry]. The gradient is CVXPY's supergradient.

    A row with NaN, or outside the function's domain, gives −∞ and a gradient of 0.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, present: Tensor, utility: Custom, with_gradient: bool) -> Tensor:
        rows = values.detach().double().flatten(end_dim=-2) if values.ndim > 1 else values.detach()[None]
        masks = present.reshape(rows.shape).cpu().numpy()
        results, slopes = np.full(len(rows), -math.inf), np.zeros(rows.shape)
        with _LOCK, np.errstate(all="ignore"):
            for index, (row, mask) in enumerate(zip(rows.cpu().numpy(), masks, strict=True)):
                variable, expression = _validated_expression(utility, int(mask.sum()))
                if np.isnan(row[mask]).any():
                    continue
                variable.save_value(row[mask].astype(float))
                value = float(expression.value)
                if not math.isfinite(value):  # outside the function's domain
                    continue
                results[index] = value
                if with_gradient and (slope := expression.grad[variable]) is not None:
                    slopes[index, mask] = np.ravel(slope.toarray() if hasattr(slope, "toarray") else slope)
        ctx.slopes = values.new_tensor(slopes).reshape(values.shape)
        return values.new_tensor(results).reshape(values.shape[:-1])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        return upstream[..., None] * ctx.slopes, None, None, None
