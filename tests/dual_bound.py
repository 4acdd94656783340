"""An upper bound on a V-update for SLqP by weak duality, in NumPy, where CVXPY is too slow or too rough.

SLqP(r) ≤ λᵀr for any 0 ≤ λ ≤ 1 that sums to K_q, and a surrogate rate lies under each of its tangents in q.
What remains is a concave quadratic in each beam, once each budget has a price μ ≥ 0. Any such λ, tangents and
μ give a bound. They are fitted to the beams in question, so it is tight only if those are optimal.
"""

import numpy as np
from scipy.optimize import lsq_linear


def dual_bound(system, count, surrogate, beams, sample):
    """In bit/s/Hz, for a `Quadratic` surrogate with one stream and one budget for each transmitter."""
    serving, users = system.serving[sample].numpy(), system.serving.shape[1]
    members = np.eye(system.channel.matrices.shape[3])[serving].T
    g = surrogate.directions[sample].numpy(force=True)[:, :, serving]  # [band, link, beam, antenna]
    signal, constant = surrogate.signal[sample].numpy(), surrogate.constant[sample].numpy()
    v, own = beams[sample, :, :, 0].numpy(), np.eye(users)
    interferes = 1 - own if surrogate.log1p_rate else np.ones_like(own)

    amplitudes = np.einsum("fljm,fjm->flj", g.conj(), v)
    q = (
        constant
        + 2 * signal * np.einsum("fll->fl", amplitudes).real
        - (interferes * abs(amplitudes) ** 2).sum(-1)
    )
    rates, slopes = (np.log1p(q), 1 / (1 + q)) if surrogate.log1p_rate else (q, np.ones_like(q))
    link_gradients = (slopes[..., None] * (signal[..., None] * own - interferes * amplitudes))[..., None] * g
    gradients = np.concatenate([link_gradients.swapaxes(0, 1), -members[:, None, :, None] * v]).reshape(
        -1, v.size
    )
    shares, prices = multipliers(gradients, rates.sum(0), count, members @ (abs(v) ** 2).sum((0, 2)))

    weights = shares * slopes
    bound = (shares * (rates + slopes * (constant - q))).sum() + prices.sum()
    for band, beam in np.ndindex(len(v), users):
        rows = np.sqrt(weights[band] * interferes[:, beam])[:, None] * g[band, :, beam].conj()
        factor = np.linalg.qr(np.vstack([rows, np.sqrt(prices[serving[beam]]) * np.eye(v.shape[-1])]), "r")
        pull = weights[band, beam] * signal[band, beam] * g[band, beam, beam]
        bound += np.linalg.norm(np.linalg.solve(factor.conj().T, pull)) ** 2
    return bound / np.log(2)


def multipliers(gradients, rates, count, loads):
    """The λ and μ that best weigh the `gradients` of the rates and budgets to zero, and are complementary."""
    users, level = len(rates), np.sort(rates)[count - 1]
    scale = np.linalg.norm(gradients, axis=1).clip(1e-30)
    slack = np.concatenate([abs(rates / level - 1), 1 - loads]) * scale
    total = np.concatenate([np.full(users, 1e3 * scale[:users].max()), 0 * loads])
    matrix = np.vstack([gradients.T.real, gradients.T.imag, np.diag(slack), total])
    below = np.concatenate([rates < level, 0 * loads])
    target = np.concatenate([np.zeros(2 * gradients.shape[1]), slack * below, [total[0] * count]])
    upper = np.concatenate([np.ones(users), np.inf + loads])
    fitted = lsq_linear(matrix / scale, target, (0, upper * scale), "bvls", tol=1e-15).x / scale
    shares, prices = fitted[:users].clip(0, 1), fitted[users:].clip(1e-9 * level)
    room = 1 - shares if shares.sum() < count else shares
    return shares + (count - shares.sum()) * room / room.sum(), prices
