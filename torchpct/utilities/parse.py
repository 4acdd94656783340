"""Utilities from text, for the command line and YAML. The text is parsed to a tree, and never run."""

import ast
import inspect
import operator
import re
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from typing import Any

from torchpct.errors import InputError
from torchpct.utilities import classic
from torchpct.utilities.base import Utility
from torchpct.utilities.efficiency import Efficiency
from torchpct.utilities.expression import MAX_DEPTH, Expression
from torchpct.utilities.groups import PerCell, PerGroup
from torchpct.utilities.objectives import LeastPower
from torchpct.utilities.percentile import SGqP, SLqP
from torchpct.utilities.terms import Log, Rates, check_utility

MAX_LENGTH = 50_000

_NAMES: dict[str, type[Expression]] = {
    "slqp": SLqP,
    **{kind._name: kind for kind in classic.NAMED},
    "rates": Rates,
    "log": Log,
    "per_cell": PerCell,
    "per_group": PerGroup,
    "least_power": LeastPower,
    "efficiency": Efficiency,
}
# Case and underscores do not count, so the Python spelling of a utility is also its text.
_SPELLINGS = {
    spelling.replace("_", "").lower(): kind
    for name, kind in _NAMES.items()
    for spelling in (name, kind.__name__)
}
_REFUSALS = {
    "sgqp": SGqP._refusal,
    "max": "max is convex, and a utility must be concave and non-decreasing. For max-min fairness, write min",
    "exp": "exp is convex, and a utility must be concave and non-decreasing: remove it",
    "custom": "a Custom utility holds code, so text cannot describe it: build it in Python",
}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.BitXor: operator.pow,
}
_PERCENT = re.compile(r"(?<![\w.])((?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?) ?%")
_EXAMPLE = "write it like 'sum + 10*slqp(25%)' or 'geomean(per_cell(slqp(10%)))'"


def parse_utility(text: str | Utility) -> Utility:
    """Read a utility such as "sum + 10*slqp(25%)". A utility passes through, and anything else is refused."""
    if not isinstance(text, str):
        return check_utility(text)
    # Lists may become tensors, which callers must not share.
    return _parse(text) if "[" in text else _parse_cached(text)


def _parse(text: str) -> Utility:
    """Check the text's length, depth and characters, and build the utility from its syntax tree."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the utility is longer than {MAX_LENGTH} characters: build it in Python")
    too_deep = InputError(f"the utility is nested more than {MAX_DEPTH} deep: simplify it")
    if max(accumulate((letter in "([") - (letter in ")]") for letter in text), default=0) > 2 * MAX_DEPTH:
        raise too_deep
    # Quotes and comments have no meaning here, and Python's parser would accept them.
    if stray := re.search(r"[^\w\s.,=%()\[\]+\-*/^]", text):
        raise InputError(f"cannot read {stray[0]!r} in the utility {text!r:.80}: {_EXAMPLE}")
    try:
        tree = ast.parse(_PERCENT.sub(r"{\1}", " ".join(text.split())), mode="eval")
        value = _evaluate_node(tree.body)
    except SyntaxError:
        raise InputError(f"cannot read the utility {text!r:.80}: {_EXAMPLE}") from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    if not isinstance(value, Expression):
        raise InputError(f"the utility {text!r:.80} does not depend on the rates: {_EXAMPLE}")
    return check_utility(value)


_parse_cached = lru_cache(maxsize=64)(_parse)


def _evaluate_node(node: ast.expr) -> Any:
    """The number, list or expression for a node of the tree. Any other syntax raises SyntaxError."""
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number) if abs(number) < 1e308 else float("inf")
        case ast.List(elts=items):
            return [_evaluate_node(item) for item in items]
        case ast.Name(id=name):
            return _construct(name, [], [])
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
            return _construct(name, arguments, keywords)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            if not isinstance(value := _evaluate_node(operand), list):
                return -value
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
            return _apply_operator(_OPERATORS[type(operation)], _evaluate_node(left), _evaluate_node(right))
    raise SyntaxError


def _apply_operator(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Apply an arithmetic operator to numbers or expressions. A list may meet only an expression."""
    if operation is operator.pow and isinstance(right, Expression):
        raise InputError(_REFUSALS["exp"].replace("exp", f"a number to the power of {right}", 1))
    if isinstance(left, Expression) or isinstance(right, Expression):
        return operation(left, right)
    if isinstance(left, list) or isinstance(right, list):
        raise SyntaxError
    try:
        return float(operation(left, right))
    except (ArithmeticError, TypeError):
        raise InputError(f"the arithmetic on {left:g} and {right:g} has no real value: correct it") from None


def _construct(name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Expression:
    """Build the expression for the text `name(arguments, keywords)`."""
    spelling = name.replace("_", "").lower()
    if spelling not in _SPELLINGS:
        raise InputError(
            _REFUSALS.get(spelling) or f"unknown name {name!r:.40} in the utility: use {', '.join(_NAMES)}"
        )
    kind = _SPELLINGS[spelling]
    # "5%" has become the set {5}.
    named = [("percentile", _evaluate_node(node.elts[0])) for node in arguments if isinstance(node, ast.Set)]
    named += [(keyword.arg or "", _evaluate_node(keyword.value)) for keyword in keywords]
    values = [_evaluate_node(node) for node in arguments if not isinstance(node, ast.Set)]
    if kind is SLqP and (numbers := [value for value in values if isinstance(value, float)]):
        raise InputError(f"say what {numbers[0]:g} is: write {numbers[0]:g}% or count={numbers[0]:g} in slqp")
    if kind is Log and len(values) == 1 and isinstance(values[0], Utility):
        kind = classic.ProportionalFair
    signature = inspect.signature(kind)
    if "of" in signature.parameters and kind is not Efficiency:
        # min(a, b) is min([a, b]).
        first = list(signature.parameters).index("of")
        values = [*values[:first], values[first:]] if len(values) > first + 1 else values
    try:
        if len(dict(named)) < len(named):
            raise TypeError("an argument is given twice")
        signature.bind(*values, **dict(named))
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "none"
        raise InputError(f"wrong arguments for {name} ({error}): it takes {takes}") from None
    return kind(*values, **dict(named))
