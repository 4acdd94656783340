"""The paper's equations written out in NumPy and CVXPY, with no code shared with the library.

Channels are one sample's, [user, tx, rx_ant, tx_ant], with noise and budgets of 1.
"""

import cvxpy as cp
import numpy as np


def signal_and_covariance(channel, serving, beams, user):
    heard = [channel[user, tx] @ beam for tx, beam in zip(serving, beams, strict=True)]
    wanted = heard.pop(user)
    return wanted, np.eye(len(wanted)) + sum(np.outer(other, other.conj()) for other in heard)


def rates(channel, serving, beams):
    pairs = [signal_and_covariance(channel, serving, beams, user) for user in range(len(serving))]
    return np.log2([1 + (a.conj() @ np.linalg.solve(b, a)).real for a, b in pairs])


def v_update(channel, serving, start, count, algorithm):
    """Clarabel's optimum of one V-update from `start`, and a function for the objective at any beams."""
    users, _, _, antennas = channel.shape
    beams = cp.Variable((users, 2 * antennas))
    surrogate = []
    for user in range(users):
        wanted, covariance = signal_and_covariance(channel, serving, start, user)
        if algorithm == "wmse":
            covariance = covariance + np.outer(wanted, wanted.conj())
        receiver = np.linalg.solve(covariance, wanted)
        rows, noise = receiver.conj() @ channel[user, serving], np.vdot(receiver, receiver).real
        real = cp.sum(cp.multiply(np.hstack([rows.real, -rows.imag]), beams), axis=1)
        imaginary = cp.sum(cp.multiply(np.hstack([rows.imag, rows.real]), beams), axis=1)
        own = np.eye(users)[user]
        if algorithm == "mqft":
            others = cp.sum_squares(cp.hstack([cp.multiply(1 - own, real), cp.multiply(1 - own, imaginary)]))
            surrogate.append(1 + 2 * real[user] - others - noise)
        else:
            weight = 1 / (1 - np.vdot(receiver, wanted).real)
            error = cp.sum_squares(np.sqrt(weight) * cp.hstack([own - real, imaginary]))
            surrogate.append(1 + np.log(weight) - error - weight * noise)
    stacked = (cp.log(cp.hstack(surrogate)) if algorithm == "mqft" else cp.hstack(surrogate)) / np.log(2)
    objective = cp.sum(stacked) if count == users else cp.sum_smallest(stacked, count)
    budgets = [cp.norm(beams[np.flatnonzero(serving == tx)], "fro") <= 1 for tx in set(serving)]
    optimum = cp.Problem(cp.Maximize(objective), budgets).solve(solver=cp.CLARABEL, max_step_fraction=0.9)

    def objective_at(values):
        beams.value = np.hstack([values.real, values.imag])
        return objective.value

    return optimum, objective_at


def max_min(channel, serving, limits, allowed=None):
    """The global max-min rate of single-antenna users, by bisection on a cone program.

    `channel` is [user, tx, tx_ant] with unit noise, and each of `limits` is some antennas and their budget.
    `allowed` [user, tx_ant] are the antennas that may serve each user.
    """
    beams = cp.Variable((len(serving), channel.shape[-1]), complex=True)
    inverse_root, load = cp.Parameter(nonneg=True), cp.Variable()
    constraints = [
        cp.norm(cp.vec(beams[np.flatnonzero(np.equal(serving, tx))][:, antennas], order="F"))
        <= load * np.sqrt(budget)
        for tx in set(serving)
        for antennas, budget in limits
    ]
    if allowed is not None:
        constraints.append(beams[~allowed] == 0)
    for user, row in enumerate(channel.numpy()):
        heard = [row[tx] @ beams[other] for other, tx in enumerate(serving)]
        wanted = heard.pop(user)
        constraints.append(cp.norm(cp.hstack([*heard, 1])) <= inverse_root * cp.real(wanted))
    problem, low, high = cp.Problem(cp.Minimize(load), constraints), 0.0, 8.0
    for _ in range(18):
        rate = (low + high) / 2
        inverse_root.value = (2**rate - 1) ** -0.5
        low, high = (rate, high) if problem.solve("CLARABEL") <= 1 else (low, rate)
    return low


def uplink_max_min(channel, serving, noise, budgets, listening=None):
    """The global max-min rate of single-antenna uplink users, by the fixed point p ← p / SINR(p), normalised.

    `channel` is [user, rx, rx_ant], `noise` [rx], `budgets` [user], and `listening` [user, rx_ant].
    """
    powers = np.array(budgets, float)
    for _ in range(3000):
        sinr = np.zeros(len(powers))
        for user, rx in enumerate(serving):
            heard = (channel[:, rx] * np.sqrt(powers)[:, None]).T
            heard = heard if listening is None else heard[listening[user]]
            others = np.delete(heard, user, 1)
            covariance = noise[rx] * np.eye(len(heard)) + others @ others.conj().T
            sinr[user] = (heard[:, user].conj() @ np.linalg.solve(covariance, heard[:, user])).real
        if np.ptp(sinr) < 1e-9 * sinr.min():
            return np.log2(1 + sinr.min())
        powers = powers / np.sqrt(sinr)
        powers /= (powers / budgets).max()
    raise AssertionError("no fixed point")


def perron_sinr(signal, interference, noise, loads, budgets):
    """The global max-min SINR of coefficients: 1 / max_l ρ(D⁻¹(F + n w_lᵀ / P_l))."""
    matrices = [
        (interference + np.outer(noise, row) / budget) / signal[:, None]
        for row, budget in zip(loads, budgets, strict=True)
    ]
    return 1 / max(abs(np.linalg.eigvals(matrix)).max() for matrix in matrices)


def least_power(channel, serving, rates, budgets):
    """The least total power that gives single-antenna users these rates, by one cone program.

    `channel` is [user, tx, tx_ant] with unit noise. It is infinite if the transmitters' `budgets` fall short.
    """
    unit = np.abs(channel).max()
    beams = cp.Variable((len(serving), channel.shape[-1]), complex=True)
    constraints = [
        cp.norm(cp.vec(beams[np.flatnonzero(np.equal(serving, tx))], order="F"))
        <= unit * np.sqrt(budgets[tx])
        for tx in set(serving)
    ]
    for user, row in enumerate(channel / unit):
        heard = [row[tx] @ beams[other] for other, tx in enumerate(serving)]
        wanted = heard.pop(user)
        constraints.append(np.sqrt(2 ** rates[user] - 1) * cp.norm(cp.hstack([*heard, 1])) <= cp.real(wanted))
    length = cp.Problem(cp.Minimize(cp.norm(cp.vec(beams, order="F"))), constraints).solve("CLARABEL")
    return (length / unit) ** 2
