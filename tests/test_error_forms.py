"""Estimation errors that differ among antennas or are correlated, against formulas in NumPy and CVXPY."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from small_networks import rayleigh

from torchpct import InputError, Network
from torchpct.network.estimation import drawn_truth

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
    errors = (drawn_truth(network, normal) - network.channel)[:, 0, 2, 1].numpy()
    expected = moments(form, 2, 1)
    found = np.einsum("inm,ipq->nmpq", errors, errors.conj()) / len(errors)
    np.testing.assert_allclose(found, expected, atol=0.03 * abs(expected).max())


@pytest.mark.parametrize("form", ["entries", "covariance"])
def test_only_antennas_that_pad_an_array_have_no_error(form):
    channel = rayleigh(1, 3, 2, 2, 4)
    channel[:, :, 1, :, 3] = channel[:, 0, :, 1] = 0
    padding = channel == 0
    channel[:, 2, 0, :, :2] = 0  # a site that has no estimate of this user
    truth = drawn_truth(Network(channel, SERVING, **FORMS[form][1]), rayleigh(*channel.shape, seed=3))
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
