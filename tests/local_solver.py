"""SciPy's SLSQP on the true problem, from a given answer. It shares no code with the package."""

import numpy as np
import scipy.optimize


def rates_and_slopes(channel, serving, beams):
    """log₂det(C_k / B_k) for a channel [K, B, N, M] and beams [K, M], and its gradients [K, K, M]."""
    paths, others = channel[:, serving], 1 - np.eye(len(beams))
    heard = np.einsum("kjnm,jm->kjn", paths, beams)
    rates, slopes = 0, 0
    for sign, counted in ((1, np.ones_like(others)), (-1, others)):
        # A QR factor keeps the digits that forming the covariance would lose at 70 dB.
        noise = np.broadcast_to(np.eye(heard.shape[2]), (len(beams), heard.shape[2], heard.shape[2]))
        basis, factor = np.linalg.qr(np.concatenate([(heard * counted[..., None]).conj(), noise], 1))
        rates += sign * 2 * np.log2(abs(factor.diagonal(0, 1, 2))).sum(1)
        filters = np.linalg.solve(factor, basis[:, : len(beams)].conj().mT)
        slopes += sign * 2 / np.log(2) * np.einsum("kjnm,knj->kjm", paths.conj(), filters)
    return rates, slopes


def local_gain(channel, serving, beams, count, iterations=300):
    """The share by which the sum of the `count` lowest rates can be raised, with unit noise and budgets."""
    users, size = len(beams), 2 * beams.size
    owns = np.equal.outer(np.unique(serving), serving)
    # Steps are in units that suit the curvature, which grows with the SNR.
    unit = min(1, 10 / abs(channel).mean())

    def unpack(point):
        return beams + unit * point[:size].view(complex).reshape(beams.shape)

    def utility(point):
        found = unpack(point)
        loads = owns.T @ (owns @ (abs(found) ** 2).sum(1))
        return np.sort(rates_and_slopes(channel, serving, found / loads.clip(1)[:, None] ** 0.5)[0])[
            :count
        ].sum()

    # Maximise count · t − Σ u, with u ≥ 0 and u ≥ t − r.
    def rows(point):
        found = unpack(point)
        rates = rates_and_slopes(channel, serving, found)[0]
        return np.concatenate([rates - point[size] + point[size + 1 :], 1 - owns @ (abs(found) ** 2).sum(1)])

    def jacobian(point):
        found = unpack(point)
        slopes = np.concatenate([rates_and_slopes(channel, serving, found)[1], -2 * owns[..., None] * found])
        rest = np.column_stack([-np.ones(users), np.eye(users)])
        slopes = unit * np.ascontiguousarray(slopes).view(float).reshape(len(slopes), -1)
        return np.column_stack([slopes, np.pad(rest, ((0, len(owns)), (0, 0)))])

    rates = rates_and_slopes(channel, serving, beams)[0]
    level = np.sort(rates)[count - 1]
    start = np.concatenate([np.zeros(size), [level], (level - rates).clip(0)])
    cost, seen = np.concatenate([np.zeros(size), [-count], np.ones(users)]), [utility(start)]
    scipy.optimize.minimize(
        cost.dot,
        start,
        jac=lambda _: cost,
        method="SLSQP",
        bounds=[(None, None)] * (size + 1) + [(0, None)] * users,
        constraints={"type": "ineq", "fun": rows, "jac": jacobian},
        callback=lambda point: seen.append(utility(point)),
        options={"maxiter": iterations, "ftol": 1e-13},
    )
    return np.nanmax(seen) / seen[0] - 1
