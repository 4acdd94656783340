"""Estimation errors that differ among antennas or are correlated, against formulas in NumPy and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from small_networks import objective, rayleigh

from torchpct import InputError, Network, solve
from torchpct.io.budgets import with_total_power
from torchpct.network import rates, units
from torchpct.network.estimation import ErrorDraws
from torchpct.network.uplink_gains import from_uplink_gains
from torchpct.scenarios import draw_true_channel
from torchpct.updates.backends import maximise
from torchpct.updates.interface import BACKENDS, Settings
from torchpct.updates.surrogates import SURROGATES
from torchpct.utilities import parse_utility

SERVING, NOISE, POWER = [0, 1, 0], 0.3, 1.7


def variances(*shape):
    return {"error_variance": 0.1 * rayleigh(1, 3, 2, *shape, seed=1).abs() ** 2}


def covariances(*shape, rank=4):
    factors = rayleigh(1, 3, 2, *shape, rank, seed=1)
    return {"error_covariance": 0.1 / rank * factors @ factors.mH}


# Stations have four antennas and users two. Each form has whether it is of an uplink, and its setting.
FORMS = {
    "transmit antennas": (False, variances(1, 4)),
    "receive antennas": (False, variances(2, 1)),
    "entries": (False, variances(2, 4)),
    "covariance": (False, covariances(4)),
    "singular": (False, covariances(4, rank=1)),
    "blocks": (False, covariances(2, 2)),
    "uplink entries": (True, variances(4, 2)),
    "uplink station antennas": (True, variances(4, 1)),
    "uplink user covariance": (True, covariances(2)),
    "uplink covariance": (True, covariances(4)),
    "uplink blocks": (True, covariances(2, 2)),
}
CLUSTERS = {"sites": [0, 0, 1, 1], "clusters": [[1, 0], [1, 1], [0, 1]]}


def make(form, **options):
    uplink, error = FORMS[form]
    channel = rayleigh(1, 3, 2, 2, 4)
    build, channel = (Network.from_uplink, channel.mT) if uplink else (Network, channel)
    return build(channel, SERVING, NOISE, POWER, **error | options)


def moments(form, user, station):
    """The mean of E[n, m] conj(E[p, q]) for one link, [n, m, p, q]."""
    uplink, error = FORMS[form]
    ((name, values),) = error.items()
    values, (receive, transmit) = values[0, user, station].numpy(), (4, 2) if uplink else (2, 4)
    if name == "error_variance":
        return np.diag(np.broadcast_to(values, (receive, transmit)).ravel()).reshape(2 * (receive, transmit))
    values = block_diag(*values) if values.ndim == 3 else values
    if len(values) == transmit:
        return np.einsum("np,qm->nmpq", np.eye(receive), values)
    return np.einsum("np,mq->nmpq", values, np.eye(transmit))


def paths(form, network, user):
    """The channel and the moments of its error, from the sender of each beam to this user's decoder."""
    ends = [(j, SERVING[user]) if network.uplink else (user, SERVING[j]) for j in range(3)]
    return [(network.channel[0][end].numpy(), moments(form, *end)) for end in ends]


def bound(form, network, beamformers):
    """Each user's log-det rate, with the error's mean power as noise."""
    beams, rates = beamformers[0].reshape(3, beamformers.shape[2], -1).numpy(), []
    for user in range(3):
        links = paths(form, network, user)
        signals = [h @ v @ (h @ v).conj().T for (h, _), v in zip(links, beams, strict=True)]
        total = NOISE * np.eye(len(signals[0])) + sum(signals)
        total += sum(
            np.einsum("nmpq,md,qd->np", e, v, v.conj()) for (_, e), v in zip(links, beams, strict=True)
        )
        used = np.ones(len(total), bool)
        if network.uplink and network.clusters is not None:
            used = network.clusters[user, network.sites].numpy()
        with_own, without = (
            np.linalg.det(part[used][:, used]).real for part in (total, total - signals[user])
        )
        rates.append(np.log2(with_own / without))
    return np.array(rates)


def some_beams(network, seed=2):
    return network.project(rayleigh(1, 3, network.channel.shape[-1], network.streams, seed=seed).squeeze(3))


@pytest.mark.parametrize("options", [{}, {"streams": 2}, CLUSTERS], ids=["plain", "streams", "clusters"])
@pytest.mark.parametrize("form", FORMS)
def test_rates_are_those_of_the_bound(form, options):
    network = make(form, **options)
    beams = some_beams(network)
    np.testing.assert_allclose(network.rates(beams)[0], bound(form, network, beams), rtol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_draws_have_the_stated_moments(form):
    network = make(form)
    normal = rayleigh(20000, *network.channel.shape, seed=3)
    errors = (ErrorDraws(network)(normal) - network.channel)[:, 0, 2, 1].numpy()
    expected = moments(form, 2, 1)
    found = np.einsum("inm,ipq->nmpq", errors, errors.conj()) / len(errors)
    np.testing.assert_allclose(found, expected, atol=0.03 * abs(expected).max())


@pytest.mark.parametrize("form", ["entries", "covariance"])
def test_only_antennas_that_pad_an_array_have_no_error(form):
    channel = rayleigh(1, 3, 2, 2, 4)
    channel[:, :, 1, :, 3] = channel[:, 0, :, 1] = 0
    padding = channel == 0
    channel[:, 2, 0, :, :2] = 0  # a site that has no estimate of this user
    truth = ErrorDraws(Network(channel, SERVING, **FORMS[form][1]))(rayleigh(*channel.shape, seed=3))
    assert torch.equal(truth == 0, padding)


def test_values_for_each_site_follow_the_sites_labels():
    sites, blocks = {"sites": [1, 0, 0, 1], "max_site_power": 1.0}, covariances(2, 2)["error_covariance"]
    whole = torch.zeros(1, 3, 2, 4, 4, dtype=blocks.dtype)
    whole[..., 1:3, 1:3], whole[..., ::3, ::3] = blocks.unbind(3)
    by_site = variances(1, 2)["error_variance"]
    for form, name, short, long in (
        ("blocks", "error_covariance", blocks, whole),
        ("entries", "error_variance", by_site, by_site[..., sites["sites"]]),
    ):
        first, second = (make(form, **sites, **{name: values}) for values in (short, long))
        torch.testing.assert_close(first.rates(some_beams(first)), second.rates(some_beams(first)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"error_covariance": -torch.eye(4)[None, None, None]}, r"\[0, 0, 0\] is not positive semidefinite"),
        ({"error_covariance": torch.ones(1, 1, 1, 4, 4).triu()}, "is not Hermitian"),
        ({"error_covariance": torch.eye(3)[None, None, None]}, r"needs .* = \[1, 3, 2, 4, 4\]"),
        ({"error_covariance": 0.1}, r"has shape \[\]"),
        ({"csi_error": 0.1}, "csi_error and error_covariance both"),
        ({"error_variance": 0.1}, "error_variance and error_covariance both"),
        ({"sites": [0, 1, 1, 1], "clusters": 1}, r"the sites have \[1, 3\]"),
    ],
)
def test_a_bad_covariance_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make("blocks", **changes)


def plain_update(form, network, receivers):
    """The greatest sum of the two least MQFT surrogate rates, by a program written from its definition."""
    beams, values = cp.Variable((3, network.channel.shape[-1]), complex=True), []
    for user, receiver in enumerate(receivers[0].numpy()):
        value = -NOISE * np.linalg.norm(receiver) ** 2
        for j, (channel, error) in enumerate(paths(form, network, user)):
            amplitude = (receiver.conj() @ channel)[None] @ beams[j]
            value += 2 * cp.sum(cp.real(amplitude)) if j == user else -cp.sum_squares(amplitude)
            powers, axes = np.linalg.eigh(np.einsum("n,nmpq,p->qm", receiver.conj(), error, receiver))
            value -= cp.sum_squares((axes * np.sqrt(powers.clip(0))).conj().T @ beams[j])
        values.append(value)
    senders = [[0], [1], [2]] if network.uplink else [[0, 2], [1]]
    budgets = [cp.sum_squares(beams[own]) <= POWER for own in senders]
    link_rates = cp.log1p(cp.hstack(values)) / np.log(2)
    return cp.Problem(cp.Maximize(cp.sum_smallest(link_rates, 2)), budgets).solve(cp.CLARABEL)


def update(network, backend, algorithm="mqft", utility="slqp(count=2)"):
    """Random beamformers, and the normalised beams and the objective of one V-update from them."""
    system, utility = units.build_problem(network, parse_utility(utility))
    start = system.power.fit_budgets(rayleigh(*system.beam_shape, seed=2))
    surrogate = SURROGATES[algorithm](system, start, rates.receivers(system, start))
    found = maximise(system, utility, surrogate, Settings(backend))
    assert found.solved.all()
    return (
        units.to_beamformers(network, start),
        found.beams,
        objective(system, utility, surrogate, found.beams),
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("form", ["entries", "singular", "blocks", "uplink covariance"])
def test_a_v_update_matches_a_plain_program(form, backend):
    network = make(form)
    start, _, value = update(network, backend)
    assert value.item() == pytest.approx(plain_update(form, network, network.receivers(start)), rel=1e-5)


def two_bands(network):
    return network.replace(channel=torch.stack([network.channel, network.channel.flip(1)], 1))


def many_antennas():
    """So many antennas that the native solver uses Woodbury's identity, unless the error is correlated."""
    return Network(rayleigh(1, 3, 2, 1, 20), SERVING, sites=torch.arange(20) // 2, max_site_power=0.2)


NETWORKS = {
    "streams": lambda: make("covariance", streams=2, snr_gap_db=2.0),
    "bands": lambda: two_bands(make("covariance", max_antenna_power=0.5)),
    "clusters": lambda: make("blocks", **CLUSTERS, max_site_power=[0.5, 1.0]),
    "clusters within a block": lambda: make("covariance", sites=[0, 1, 0, 1], clusters=1),
    "multicast": lambda: make("entries", groups=[0, 1, 0], max_antenna_power=0.5),
    "floors": lambda: make("singular", min_rate=[0.0, 0.05, 0.0], max_rate=2.0),
    "receive antennas": lambda: make("receive antennas"),
    "uplink": lambda: make("uplink entries", **CLUSTERS, streams=2),
    "uplink users": lambda: make("uplink user covariance"),
    "uplink stations": lambda: make("uplink covariance", sites=[0, 1, 0, 1], clusters=1),
    "many variances": lambda: many_antennas().replace(**variances(1, 10)),
    "many blocks": lambda: many_antennas().replace(**covariances(10, 2)),
}


@pytest.mark.parametrize("algorithm", ["mqft", pytest.param("wmse", marks=pytest.mark.full)])
@pytest.mark.parametrize("name", NETWORKS)
def test_the_back_ends_agree_under_every_other_setting(name, algorithm):
    native, conic = (update(NETWORKS[name](), backend, algorithm)[2].item() for backend in BACKENDS)
    assert native == pytest.approx(conic, rel=1e-5)


@pytest.mark.parametrize("backend", ["native", pytest.param("cvxpylayers", marks=pytest.mark.full)])
@pytest.mark.parametrize("name", ["bands", "clusters", "multicast", "uplink stations", "many variances"])
def test_gradients_of_a_v_update_match_finite_differences(name, backend):
    network = NETWORKS[name]()
    key = "error_variance" if network.error_covariance is None else "error_covariance"
    given = getattr(network, key)
    direction = rayleigh(*given.shape, seed=5)
    direction = direction.abs() if key == "error_variance" else direction @ direction.mH

    def loss(step, backend):
        beams = update(network.replace(**{key: given + step * direction}), backend, utility="pf")[1]
        return (beams * rayleigh(*beams.shape, seed=6)).real.sum()

    step = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
    expected = (loss(0.01 + 1e-4, "native") - loss(0.01 - 1e-4, "native")).item() / 2e-4
    assert torch.autograd.grad(loss(step, backend), step)[0].item() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("name", NETWORKS)
def test_the_compiled_ascents_follow_the_iteration_in_pytorch(name):
    network = NETWORKS[name]()
    tracked = network.replace(channel=network.channel.clone().requires_grad_())
    compiled, stepwise = (solve(each, "pf", "mqft", iterations=3, tolerance=0) for each in (network, tracked))
    torch.testing.assert_close(compiled.rates, stepwise.rates.detach(), rtol=1e-5, atol=1e-6)
    best = solve(network, "pf")
    further = solve(network, "pf", "mqft", start=best.beamformers, iterations=30, tolerance=0)
    assert further.utility.item() == pytest.approx(best.utility.item(), abs=1e-4)


def test_a_cap_takes_the_spare_power_away():
    network = make("covariance", max_rate=0.5)
    np.testing.assert_allclose(
        bound("covariance", network, solve(network, "sum").beamformers), 0.5, rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")
@pytest.mark.parametrize("method", ["learned", "unrolled-mqft", "auto"])
@pytest.mark.parametrize("form", ["entries", "blocks", "uplink covariance"])
def test_the_trained_methods_report_the_exact_bound(form, method):
    network = make(form)
    found = solve(network, "min", method)
    np.testing.assert_allclose(found.rates[0], bound(form, network, found.beamformers), rtol=1e-7)
    assert found.utility > 0.99 * solve(network, "min", "mqft").utility


@pytest.mark.parametrize("options", [{}, CLUSTERS], ids=["plain", "clusters"])
@pytest.mark.parametrize("form", ["receive antennas", "entries", "singular", "blocks"])
def test_robust_mmse_follows_its_formula(form, options):
    network = make(form, **options)
    found, channel = solve(network, "min", "robust-mmse").beamformers[0].numpy(), network.channel[0].numpy()
    used = np.array(options.get("clusters", [[1, 1]] * 3)).repeat(2, 1)
    combiners = [np.linalg.svd(channel[k, b] * used[k])[0][:, 0] for k, b in enumerate(SERVING)]
    for user, station in enumerate(SERVING):
        cell = {k: u for k, u in enumerate(combiners) if SERVING[k] == station}
        effective = {k: channel[k, station].conj().T @ u for k, u in cell.items()}
        matrix = len(cell) * NOISE / POWER * np.eye(4) + sum(
            np.outer(effective[k], effective[k].conj())
            + np.einsum("n,nmpq,p->qm", u.conj(), moments(form, k, station), u)
            for k, u in cell.items()
        )
        own = used[user] > 0
        direction = np.linalg.solve(matrix[own][:, own], effective[user][own])
        overlap = abs(np.vdot(direction, found[user, own])) / np.linalg.norm(direction)
        assert overlap**2 == pytest.approx(POWER / len(cell), rel=1e-9)


@pytest.mark.parametrize("bands", [(), (2,)])
def test_an_uplink_of_gains_takes_an_error_and_a_truth_as_one_of_single_antennas_does(bands):
    estimate, truth = rayleigh(2, 2, *bands, 3, 2).abs()
    arguments, error = (SERVING, [0.3, 0.5], POWER), variances()
    uplink = Network.from_uplink(estimate[..., None, None], *arguments, **error)
    gains = from_uplink_gains(estimate**2, *arguments, **error, true_channel=truth**2)
    found = solve(gains, "min", "qft")
    torch.testing.assert_close(found.rates, uplink.rates(found.beamformers))
    actual = Network.from_uplink(truth[..., None, None], *arguments)
    torch.testing.assert_close(found.true_rates, actual.rates(found.beamformers))

    torch.testing.assert_close(
        found.true_rates, gains._with_exact_channel(gains.true_channel).rates(found.beamformers)
    )

    drawn = ErrorDraws(gains)(rayleigh(*gains.channel.shape))
    assert torch.equal(drawn[..., 0, :], drawn[..., 2, :])  # one station decodes users 0 and 2
    assert (drawn != gains.gains).all()


def test_coefficients_keep_their_self_interference_beside_an_error():
    network = Network.from_coefficients([[1.0]], [[[1.0]]]).replace(error_variance=0.5)
    assert solve(network, "sum").rates.item() == pytest.approx(np.log2(1 + 1 / 2.5))


@pytest.mark.parametrize("bands", [(), (2,)])
def test_a_total_budget_leaves_each_link_of_a_downlink_one_error(bands):
    gains, serving = abs(rayleigh(3, *bands, 4, 2)) ** 2, [0, 1, 0, 1]
    network = with_total_power(Network.from_gains(gains, serving, error_variance=0.5), 1.0, False)
    truth = draw_true_channel(network).gains
    torch.testing.assert_close(truth[..., :2], truth[..., 2:], rtol=0, atol=0)
    errors = ErrorDraws(network)(rayleigh(2000, 1, *network.channel.shape[1:], seed=1)).flatten(1)
    # The 8 links are independent, and the mean of |ĥ + e|² is |ĥ|² plus the variance.
    torch.testing.assert_close(errors.mean(0), network.gains.flatten() + 0.5, rtol=0.1, atol=0)
    correlations = errors.view(2000, -1, 4, 4)[:, 0, :, :2].flatten(1).T.corrcoef()
    assert (correlations - torch.eye(8)).abs().max() < 0.1
