"""Random settings, utilities and methods, checked by a scorer of their own.

For a longer run, set TORCHPCT_RANDOM_CASES, for example to 5000.
"""

import os
import warnings

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import SAMPLES, UTILITIES, Scorer, draw_network

from torchpct import InputError, ModelWarning, Status, solve
from torchpct.methods.registry import METHODS
from torchpct.network.settings import SETTINGS

CASES = int(os.environ.get("TORCHPCT_RANDOM_CASES", "40"))


def checked(network, utility, method):
    """The method's solution, once its rates, budgets, floors and utility have been recomputed."""
    # V-updates under Constraints go through cvxpylayers, which is slow.
    solution = solve(network, utility, method, **({} if network.constraints is None else {"iterations": 2}))
    for sample, status in enumerate(solution.status):
        scorer = Scorer(network, sample, solution.beamformers)
        rates = scorer.rates()
        assert scorer.loads().max() <= 1 + 1e-9
        np.testing.assert_allclose(solution.rates[sample], rates, rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose(solution.powers[sample], scorer.power.sum(1), rtol=1e-9, atol=1e-300)
        if network.true_channel is not None:
            np.testing.assert_allclose(solution.true_rates[sample], scorer.rates(True), rtol=1e-6, atol=1e-12)
        if network.constraints is not None and status != Status.INFEASIBLE:
            assert scorer.power.sum() <= 0.4 * (1 + 1e-5)
        if network.min_rate is not None and status != Status.INFEASIBLE:
            shortfall = (network.min_rate.numpy() - rates).max()
            assert shortfall > -1e-9 if status == Status.FLOORS_UNMET else shortfall <= 1e-5
        if rates.min() > 1e-9:
            np.testing.assert_allclose(
                solution.utility[sample], UTILITIES[utility](rates), rtol=1e-6, atol=1e-6
            )
    return solution


def check_case(seed):
    rng = np.random.default_rng(seed)
    network, utility, other = (
        draw_network(rng),
        str(rng.choice(list(UTILITIES))),
        str(rng.choice(list(METHODS))),
    )
    solved = [not status.failed for status in checked(network, utility, "auto").status]
    for method in ("mqft", "wmse") if network.loads is None else ("mqft",):
        statuses = np.array(checked(network, utility, method).status)[solved]
        assert not {Status.STALLED, Status.FAILED} & set(statuses), (method, statuses)
    try:
        checked(network, utility, other)
    except InputError as error:
        assert other in str(error)  # noqa: PT017 (a refusal is allowed, if it names the method)


@settings(max_examples=CASES)
@given(st.integers(0, 2**32))
def test_every_answer_is_scored_right_and_the_papers_methods_solve_what_auto_solves(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        check_case(seed)


def test_the_random_networks_use_every_setting():
    networks = [draw_network(np.random.default_rng(seed)) for seed in range(200)]
    assert {len(network) for network in networks} == {SAMPLES}
    given_somewhere = {
        name
        for network in networks
        for name, declared in SETTINGS.items()
        if isinstance(value := getattr(network, name), torch.Tensor) or value != declared.default
    }
    assert given_somewhere == set(SETTINGS)
