"""The algebra of utilities: its three readings against NumPy, its text, and what it refuses."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import gmean, hmean

from torchpct.errors import InputError
from torchpct.utilities import (
    AlphaFair,
    Custom,
    GeometricMean,
    HarmonicMean,
    Log,
    Mean,
    Minimum,
    PerCell,
    PerGroup,
    ProportionalFair,
    Rates,
    SGqP,
    SLqP,
    Sum,
    parse_utility,
)
from torchpct.utilities.graph import Graph, NotNativeError, Operation

WEIGHTS = np.array([1, 2, 0.5, 3, 1, 4])
GROUPS = np.array([7, 7, 2, 2, 2, 9])
# Uneven cells, with an empty one in the middle, at the end, and all but one.
CELLS = torch.tensor([[0, 0, 2, 2, 2, 0], [1, 0, 1, 1, 1, 1], [2, 2, 2, 2, 2, 2]])
RATES = 0.1 + 3 * torch.rand(3, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def least(x, percentile):
    return np.sort(x)[: math.ceil(percentile * len(x) / 100)].sum()


def each(function, x, labels):
    return np.array([function(x[labels == label]) for label in np.unique(labels)])


def edge(x):
    return least(x, 50)


CASES = {
    "slqp(25%)": lambda r, c: least(r, 25),
    "slqp(count=3)": lambda r, c: least(r, 50),
    "sum": lambda r, c: r.sum(),
    "min": lambda r, c: r.min(),
    "mean": lambda r, c: r.mean(),
    "pf": lambda r, c: np.log(r).sum(),
    "geomean": lambda r, c: gmean(r),
    "harmonic_mean": lambda r, c: hmean(r),
    "alpha_fair(0)": lambda r, c: r.sum(),
    "alpha_fair(0.5)": lambda r, c: 2 * np.sqrt(r).sum(),
    "alpha_fair(1)": lambda r, c: np.log(r).sum(),
    "alpha_fair(3)": lambda r, c: -(r**-2).sum() / 2,
    "sum + 10*slqp(25%)": lambda r, c: r.sum() + 10 * least(r, 25),
    "mean(per_cell(slqp(50%)))": lambda r, c: each(edge, r, c).mean(),
    "geomean(per_cell(slqp(50%)))": lambda r, c: gmean(each(edge, r, c)),
    "min(per_cell(slqp(50%)))": lambda r, c: each(edge, r, c).min(),
    "slqp(per_cell(mean), 50%)": lambda r, c: edge(each(np.mean, r, c)),
    "slqp(log(rates), 50%)": lambda r, c: edge(np.log(r)),
    "min([1, 2, 0.5, 3, 1, 4]*rates)": lambda r, c: (WEIGHTS * r).min(),
    "sum([1, 2, 0.5, 3, 1, 4]*log(rates + 1))": lambda r, c: WEIGHTS @ np.log1p(r),
    "min(rates + [1, 2, 0.5, 3, 1, 4])": lambda r, c: (r + WEIGHTS).min(),
    "sum(per_cell(min([1, 2, 0.5, 3, 1, 4]*rates)))": lambda r, c: each(np.min, WEIGHTS * r, c).sum(),
    "sum([1, 2, 0.5]*per_cell(min))": lambda r, c: WEIGHTS[np.unique(c)] @ each(np.min, r, c),
    "pf(per_group(min, [1, 1, 0, 0, 0, 2]))": lambda r, c: np.log(each(np.min, r, GROUPS)).sum(),
    "sum(per_group(min(per_cell(sum)), [1, 1, 0, 0, 0, 2]))": lambda r, c: each(
        lambda users: each(np.sum, r[users], c[users]).min(), np.arange(6), GROUPS
    ).sum(),
    "min(mean, 3*min + 0.1)": lambda r, c: min(r.mean(), 3 * r.min() + 0.1),
    "sum([1, 0, 2]*log(per_cell(sum([0, 1, 1, 1, 1, 1]*rates) + 1)))": lambda r, c: sum(
        weight * np.log(r[1:][c[1:] == cell].sum() + 1) for cell, weight in enumerate([1, 0, 2])
    ),
    "2*geomean + 1": lambda r, c: 2 * gmean(r) + 1,
}
CONIC_ONLY = {
    "geomean + min": lambda r, c: gmean(r) + r.min(),
    "min(per_cell(harmonic_mean))": lambda r, c: each(hmean, r, c).min(),
    "sum(per_cell(geomean))": lambda r, c: each(gmean, r, c).sum(),
}
ALL = CASES | CONIC_ONLY


def graph_value(utility, rates, cells):
    graph = Graph()
    root = utility._objective(graph, [graph.input() for _ in rates], cells)
    values = list(rates)
    for operation, children, weights, parameter in graph.nodes[len(rates) :]:
        x = np.array([values[child] for child in children])
        if operation == Operation.SUM:
            values.append(parameter + x @ np.array(weights))
        elif operation == Operation.SMALLEST:
            values.append(np.sort(x)[: int(parameter)].sum())
        else:
            values.append(np.log(x[0]) if operation == Operation.LOG else x[0] ** parameter / parameter)
    return values[root]


@pytest.mark.parametrize("text", ALL)
def test_value_gradient_and_text(text):
    utility = parse_utility(text)
    expected = [ALL[text](r, c) for r, c in zip(RATES.numpy(), CELLS.numpy(), strict=True)]
    np.testing.assert_allclose(utility(RATES, CELLS), expected, rtol=1e-12)
    np.testing.assert_allclose(
        [utility(*one) for one in zip(RATES, CELLS, strict=True)], expected, rtol=1e-12
    )
    assert torch.autograd.gradcheck(lambda rates: utility(rates, CELLS), RATES.clone().requires_grad_())
    assert str(utility) == text
    assert {utility: 1}[parse_utility(text)]
    assert utility._uses_cells == ("per_cell" in text)


@pytest.mark.parametrize("text", ALL)
def test_back_ends_read_an_increasing_function_of_the_utility(text):
    utility, cells = parse_utility(text), CELLS[0].tolist()
    draws = np.random.default_rng(0).uniform(0.1, 3, (12, 6))
    variable = cp.Variable(6)
    expression = utility._expression(variable, cells)
    assert expression.is_concave()
    convex = []
    for draw in draws:
        variable.value = draw
        convex.append(float(expression.value))
    assert np.argsort(convex).tolist() == np.argsort([ALL[text](r, np.array(cells)) for r in draws]).tolist()
    if text in CASES:
        np.testing.assert_allclose([graph_value(utility, r, cells) for r in draws], convex, rtol=1e-12)
    else:
        with pytest.raises(NotNativeError):
            graph_value(utility, draws[0], cells)


def test_python_and_text_agree():
    pairs = {
        "Sum() + 10 * SLqP(percentile=25)": Sum() + 10 * SLqP(percentile=25),
        "GeometricMean(PerCell(SLqP(count=2)))": GeometricMean(PerCell(SLqP(count=2))),
        "slqp(10 %, log)": SLqP(Log(), percentile=10),
        "min([1,2,.5,3,1,4]*rates)": Minimum(WEIGHTS * Rates()),
        "min(rates/[1,2] - 1)": Minimum(torch.tensor([1, 0.5]) * Rates() - 1),
        "(sum + min)/2": sum([0.5 * Sum(), Minimum() * 0.5]),
        "sum + 0*slqp(25%)": Sum(),
        "log(min) + 1/4*mean": ProportionalFair(Minimum()) + Mean() / 4,
        "alpha_fair(alpha=2)": AlphaFair(2),
        "alpha_fair(2, sum,\n min)": AlphaFair(2, [Sum(), Minimum()]),
        "harmonic_mean(per_group(sum, [5, 5, -1]))": HarmonicMean(PerGroup(Sum(), [1, 1, 0])),
    }
    assert {text: parse_utility(text) for text in pairs} == pairs
    assert len({Sum(), Mean(), Minimum(), SLqP(count=1), SLqP(percentile=1), AlphaFair(1), AlphaFair(2)}) == 7


def _grow(utilities):
    weight = st.floats(0.01, 100)
    vectors = st.one_of(
        st.lists(utilities, min_size=1, max_size=3),
        st.builds(lambda w, u: w * PerCell(u) + 1, weight, utilities.filter(lambda u: not u._uses_cells)),
        st.builds(lambda w: Log(w * Rates() + 1), st.lists(weight, min_size=6, max_size=6)),
    )
    reductions = [Sum, Mean, Minimum, GeometricMean, HarmonicMean]
    reductions += [lambda of: SLqP(of, percentile=40), lambda of: AlphaFair(0.3, of)]
    return st.one_of(
        st.builds(lambda reduce, of: reduce(of), st.sampled_from(reductions), vectors),
        st.builds(lambda w, a, b: w * a + b, weight, utilities, utilities),
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.recursive(
        st.sampled_from([Sum(), Minimum(), SLqP(percentile=50), HarmonicMean()]), _grow, max_leaves=4
    )
)
def test_compositions_are_concave_and_non_decreasing_and_read_back(utility):
    assert parse_utility(str(utility)) == utility
    a, b = 3 * torch.rand(2, 20, 3, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    slack = 1 - 1e-12
    assert (utility(a + b, CELLS) >= slack * utility(a, CELLS)).all()
    assert (utility((a + b) / 2, CELLS) >= slack * (utility(a, CELLS) + utility(b, CELLS)) / 2).all()


@pytest.mark.parametrize(
    ("percentile", "users", "count"), [(7, 100, 7), (5, 35, 2), (0.001, 10, 1), (100, 9, 9), (20, 140, 28)]
)
def test_count_for(percentile, users, count):
    assert SLqP(percentile=percentile).count_for(users) == count


def test_plain_count():
    texts = ["slqp(50%)", "min", "sum", "slqp(log(rates), 50%)", "pf"]
    assert [parse_utility(text)._slqp_count(6) for text in texts] == [3, 1, 6, None, None]


def test_sgqp_sums_the_greatest_and_is_no_utility():
    assert SGqP(percentile=50)([1, 5, 3, 4]) == 9
    for use in (parse_utility, Minimum, PerCell, lambda cost: Sum() + cost):
        with pytest.raises(InputError, match="convex"):
            use(SGqP(count=2))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("pf", -math.inf),
        ("geomean", 0),
        ("harmonic_mean", 0),
        ("alpha_fair(0.5)", 6),
        ("alpha_fair(2)", -math.inf),
        ("sum([0, 1, 1]*log(rates))", math.log(4)),
    ],
)
def test_a_zero_rate_gives_the_limit_and_a_finite_gradient(text, value):
    rates = torch.tensor([0.0, 1, 4], requires_grad=True)
    result = parse_utility(text)(rates)
    result.backward()
    assert result.item() == pytest.approx(value)
    assert rates.grad.isfinite().all()


def test_a_nan_rate_spoils_only_its_sample():
    values = SLqP(count=1)(torch.tensor([[1, math.nan], [1, 2]]))
    assert values[0].isnan()
    assert values[1] == 1


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("sum - min", "falls as rates rise"),
        ("-sum", "falls as rates rise"),
        ("1 - sum", "falls as rates rise"),
        ("-2*sum", "negative"),
        ("min([1, -1]*rates)", "negative"),
        ("sum*min", "product"),
        ("1/sum", "divide"),
        ("sum/min", "divide"),
        ("sum/0", "divide"),
        ("sum**2", "convex"),
        ("2^sum", "convex"),
        ("max(rates)", "convex"),
        ("sgqp(5%)", "convex"),
        ("alpha_fair(-1)", "convex"),
        ("geomean(log(rates))", "can be negative"),
        ("log(pf)", "can be negative"),
        ("pf(rates - 1)", "can be negative"),
        ("per_cell(sum)", "vector"),
        ("sum + rates", "vector"),
        ("[1, 2]*sum", "inside"),
        ("min([1, 2]*rates + [1, 2, 3])", "lengths"),
        ("slqp", "exactly one"),
        ("slqp(5%, count=1)", "exactly one"),
        ("slqp(5)", "5% or count=5"),
        ("slqp(0%)", r"\(0, 100\]"),
        ("slqp(101%)", r"\(0, 100\]"),
        ("slqp(count=1.5)", "whole number"),
        ("slqp(count=0)", "at least 1"),
        ("slqp(5%, 6%)", "twice"),
        ("slqp(q=5)", "wrong arguments"),
        ("sum(per_group(sum, [0.5, 1]))", "integer"),
        ("1e999*sum", "finite"),
        ("9**9**9*sum", "no real value"),
        ("3", "does not depend"),
        ("", "cannot read"),
        ("sum(", "cannot read"),
        ("sum.real", "cannot read"),
        ("open('file')", "cannot read"),
        ("sum # + min", "cannot read"),
        ("throughput", "unknown name"),
        ("min(" * 12 + "sum" + ")" * 12, "nested"),
        ("sum(per_cell(" * 3 + "sum" + "))" * 3, "nested"),
        pytest.param("(" * 5000 + "sum" + ")" * 5000, "nested", id="brackets"),
        pytest.param("-" * 20_000 + "sum", "nested", id="signs"),
        pytest.param("sum+" * 20_000, "longer", id="length"),
    ],
)
def test_refusals_give_the_reason(text, reason):
    with pytest.raises(InputError, match=reason):
        parse_utility(text)


_WORDS = "sum min slqp log rates per_cell per_group alpha_fair of= count= ( ) [ ] , + - * / ** 2 0 5%".split()  # noqa: SIM905


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(_WORDS), max_size=8).map("".join))
def test_any_text_is_read_or_refused(text):
    try:
        utility = parse_utility(text)
    except InputError:
        return
    assert parse_utility(str(utility)) == utility


@pytest.mark.parametrize(
    ("text", "cells", "reason"),
    [
        ("slqp(count=7)", None, "only 6"),
        ("min(per_cell(slqp(count=2)))", CELLS, "only 1"),
        ("min([1, 2]*rates)", None, "one for each user"),
        ("min([1, 2]*per_cell(sum))", CELLS, "one for each cell"),
        ("min(per_group(sum, [0, 1]))", None, "2 labels for 6 users"),
        ("min(per_cell(sum))", None, "needs each user's cell"),
        ("min(per_cell(sum))", CELLS[:, :3], "one cell for each user"),
        ("min(per_cell(sum))", CELLS - 1, "counted from 0"),
    ],
)
def test_a_utility_that_does_not_fit_is_refused_when_called(text, cells, reason):
    utility = parse_utility(text)
    with pytest.raises(InputError, match=reason):
        utility(RATES, cells)


def test_custom_has_a_value_and_a_gradient_and_composes():
    custom = Custom(lambda x: cp.sum(cp.log(x)) + 2 * cp.min(x))
    built_in = ProportionalFair() + 2 * Minimum()
    for wrap in (lambda u: u, lambda u: Sum() + Minimum(PerCell(u))):
        rates = RATES.clone().requires_grad_()
        values = [wrap(utility)(rates, CELLS) for utility in (custom, built_in)]
        torch.testing.assert_close(*values)
        torch.testing.assert_close(*(torch.autograd.grad(value.sum(), rates) for value in values))
    assert custom(torch.tensor([0.0, 1])) == -math.inf


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (cp.max, "not concave"),
        (lambda x: cp.sum(x) - cp.sum_squares(x), "not non-decreasing"),
        (lambda x: x[0] - x[1], "not non-decreasing"),
        (cp.log, "one real CVXPY expression"),
        (lambda x: cp.sum(x) + cp.Variable(), "no other Variable"),
        (lambda x: np.ones(4) @ x, "6 entries"),
    ],
)
def test_custom_refusals(function, reason):
    with pytest.raises(InputError, match=reason):
        Custom(function)(RATES)


@pytest.mark.parametrize("text", ALL)
def test_a_scale_free_utility_ranks_rates_alike_in_any_unit(text):
    utility = parse_utility(text)
    rates = 3 * torch.rand(200, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(2))
    orders = [utility(unit * rates, CELLS[0]).argsort() for unit in (1, 1e-3)]
    assert utility._scale_free == torch.equal(*orders)
