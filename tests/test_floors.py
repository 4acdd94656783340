"""Rate floors for some users must not starve the others, and a status must name its real cause."""

import numpy as np
import pytest
import scipy.optimize

from torchpct import ChannelWarning, Network, Status, solve

GAINS = np.array([[20.1, 0.2, 30.3], [35.3, 1.1, 3.4], [6.4, 1, 7.3]])
FLOORS = np.array([0.577, 0.577, 0])
UTILITIES = {
    "pf": lambda rates: np.log(rates).sum(),
    "alpha_fair(2)": lambda rates: -(1 / rates).sum(),
    "harmonic_mean": lambda rates: 3 / (1 / rates).sum(),
}


def rates_of(log_powers):
    powers = np.exp(log_powers)
    signal = GAINS.diagonal() * powers
    return np.log2(1 + signal / (1 + GAINS @ powers - signal))


@pytest.mark.parametrize("method", ["wmse", "mqft", "auto"])
@pytest.mark.parametrize("utility", UTILITIES)
def test_a_user_without_a_floor_keeps_a_rate(utility, method):
    best = scipy.optimize.minimize(
        lambda x: -UTILITIES[utility](rates_of(x)),
        [-3.5, 0, -6],
        bounds=[(-20, 0)] * 3,
        constraints={"type": "ineq", "fun": lambda x: rates_of(x) - FLOORS},
    )
    assert rates_of(best.x) == pytest.approx([0.577, 0.577, 0.0318], abs=1e-4)
    solution = solve(Network.from_gains([GAINS], min_rate=FLOORS), utility, method)
    assert not solution.status[0].failed
    assert solution.rates[0].tolist() == pytest.approx(rates_of(best.x), abs=1e-3)


@pytest.mark.parametrize("method", ["wmse", "mqft", "lft", "auto", "unrolled-mqft"])
@pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")
def test_a_floor_that_a_blocked_user_cannot_meet_is_the_cause(method):
    with pytest.warns(ChannelWarning, match="all-zero"):
        network = Network.from_gains([[[0.0, 0], [1, 5]]], min_rate=0.5)
    assert solve(network, "pf", method).status == (Status.FLOORS_UNMET,)
