"""Random combinations of every setting of `Network`, and an independent scorer in plain NumPy."""

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from torchpct import Constraints, Network

SAMPLES = 2
UTILITIES = {
    "min": np.min,
    "sum": np.sum,
    "slqp(count=2)": lambda r: np.sort(r)[:2].sum(),
    "slqp(50%)": lambda r: np.sort(r)[: -(-len(r) // 2)].sum(),
    "pf": lambda r: np.log(r).sum(),
    "geomean": lambda r: np.prod(r) ** (1 / len(r)),
    "harmonic_mean": lambda r: len(r) / (1 / r).sum(),
    "alpha_fair(2)": lambda r: -(1 / r).sum(),
    "sum + 10*min": lambda r: r.sum() + 10 * r.min(),
}


def draw_network(rng):
    """A small network of any kind, with each setting that the kind takes given or not at random."""

    def maybe(chance=0.25):
        return rng.random() < chance

    def levels(size, low=0.5, high=2.0):
        return rng.uniform(low, high, [(), (size,), (SAMPLES, size), (SAMPLES, 1)][rng.integers(4)])

    def fading(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    kind = rng.choice(["downlink", "uplink", "gains", "coefficients"], p=[0.45, 0.2, 0.2, 0.15])
    users, stations, bands = int(rng.integers(2, 5)), int(rng.integers(1, 4)), 1 + maybe()
    station_antennas, user_antennas = (int(rng.choice([2, 4])), 1 + maybe(0.5)) if "link" in kind else (1, 1)
    antennas = (station_antennas, user_antennas) if kind == "uplink" else (user_antennas, station_antennas)
    strength = 10 ** rng.uniform(-1.5, 1.5, (SAMPLES, 1, users, stations, 1, 1))
    channel = np.sqrt(strength) * fading(SAMPLES, bands, users, stations, *antennas)
    listeners, senders = (stations, users) if kind == "uplink" else (users, stations)
    options = {"noise_power": levels(listeners, 0.05, 1), "max_power": levels(senders)}
    serving, messages = rng.integers(stations, size=(SAMPLES, users) if maybe() else users), users

    if "link" in kind:
        if user_antennas > 1 and maybe():
            options["streams"] = 2
        if maybe():
            options["max_antenna_power"] = levels(antennas[1], 0.1, 1)
        if maybe():
            options |= {"sites": np.arange(station_antennas) % 2, "clusters": 1}
        if kind == "downlink" and maybe():
            options |= {"sites": np.arange(station_antennas) % 2, "max_site_power": levels(2, 0.2, 1)}
        if kind == "downlink" and users > 2 and maybe(0.15):
            options["groups"], messages = np.maximum(np.arange(users) - 1, 0), users - 1
            serving[..., 0] = serving[..., 1]
    if kind != "coefficients" and maybe(0.3):
        if "link" in kind and maybe(0.4):
            options["csi_error"] = rng.uniform(0.01, 0.3)
        elif "link" in kind and maybe(0.35):
            axes = [size if maybe(0.6) else 1 for size in antennas]
            options["error_variance"] = strength * rng.uniform(0.01, 0.3, (*channel.shape[:4], *axes))
        elif "link" in kind and maybe(0.6):
            blocks = 2 if "sites" in options or maybe() else 1
            factors = fading(*channel.shape[:4], blocks, station_antennas // blocks, rng.integers(1, 4))
            options["error_covariance"] = (
                0.03 * strength[..., None] * factors @ factors.conj().swapaxes(-1, -2)
            )
        else:
            options["error_variance"] = (
                rng.uniform(0.01, 0.3, (SAMPLES, users, stations)) * strength[:, 0, :, :, 0, 0]
            )
    if kind != "coefficients" and maybe():
        truth = channel + 0.3 * np.sqrt(strength) * fading(*channel.shape)
        options["true_channel"] = abs(truth[..., 0, 0]) ** 2 if kind == "gains" else truth
    if maybe(0.35):
        options["min_rate"] = rng.uniform(0.05, 0.8, messages) * (rng.random(messages) < 0.6)
    if maybe(0.2):
        options["max_rate"] = rng.uniform(1, 4)
    if maybe(0.2):
        options["snr_gap_db"] = rng.uniform(0, 6)
    if maybe(0.2):
        options["bandwidth_hz"] = 2e7
    if kind == "downlink" and maybe(0.02):
        options["constraints"] = Constraints(lambda beamformers: [cp.sum_squares(beamformers) <= 0.4])

    if kind != "coefficients" and bands == 1:
        options["large_scale"] = strength[:, 0, :, :, 0, 0] * 2
    if users == 2:
        options["extras"] = {"strength": strength}

    if kind == "coefficients":
        options["max_power"] = levels(users)
        if maybe(0.5):
            options |= {"loads": rng.uniform(0.1, 1, (2, users)), "max_power": levels(2)}
        if maybe():
            options["cells"] = rng.integers(2, size=users)
        signal, interference = (
            10 ** rng.uniform(-1, 1.5, (SAMPLES, bands, users)),
            abs(fading(SAMPLES, bands, users, users)),
        )
        return Network.from_coefficients(signal, 0.2 * interference, **options)
    if kind == "gains":
        return Network.from_gains(abs(channel[..., 0, 0]) ** 2, serving, **options)
    return (Network.from_uplink if kind == "uplink" else Network)(channel, serving, **options)


class Scorer:
    """The rates and the budgets of one sample, straight from their definitions."""

    def __init__(self, network, sample, beamformers):
        self.network, self.sample = network, sample
        self.channel = network.channel[sample].numpy()  # [band, user, station, rx_ant, tx_ant]
        bands, self.users, self.stations, _, antennas = self.channel.shape
        self.beams = beamformers[sample].numpy().reshape(bands, -1, antennas, network.streams)
        self.serving = self.values("serving", self.users)
        self.message = np.arange(self.users) if network.groups is None else network.groups.numpy()
        self.station = [self.serving[list(self.message).index(m)] for m in range(self.beams.shape[1])]
        self.power = (abs(self.beams) ** 2).sum((0, 3))  # [message, tx_ant]

    def values(self, name, size):
        given = getattr(self.network, name).numpy()
        return np.broadcast_to(given[self.sample] if given.ndim == 2 else given, size)

    def cluster(self, user):
        """Whether each of the base station's antennas may serve this user."""
        if self.network.clusters is None:
            return np.ones(self.channel.shape[-2 if self.network.uplink else -1], bool)
        return self.network.clusters[self.sample, user, self.network.sites].numpy()

    def loads(self):
        """The share in use of every budget, and infinity for any power outside a cluster."""
        network, total = self.network, self.power.sum(1)
        if network.loads is not None:
            return network.loads.numpy() @ total / self.values("max_power", len(network.loads))
        if network.signal is not None:
            return total / self.values("max_power", self.users)
        if network.power_control:
            return total / self.values("max_power", self.stations)[self.serving]
        sent = self.power if network.uplink else np.eye(self.stations)[self.station].T @ self.power
        loads = [sent.sum(1) / self.values("max_power", len(sent))]
        if network.max_antenna_power is not None:
            loads.append(sent / self.values("max_antenna_power", sent.shape[1]))
        if network.max_site_power is not None:
            loads.append(sent @ np.eye(2)[network.sites] / self.values("max_site_power", 2))
        for message, power in enumerate([] if network.uplink else self.power):
            allowed = np.any([self.cluster(user) for user in np.flatnonzero(self.message == message)], 0)
            loads.append(np.where(power[~allowed] > 0, np.inf, 0))
        return np.concatenate([np.ravel(each) for each in loads])

    def error_noise(self, band, user, station, beams):
        """The covariance of what these beams send through the error of one link."""
        network, channel, link = self.network, self.channel[band, user, station], (self.sample, user, station)
        if network.error_covariance is not None:
            covariance = block_diag(*network.error_covariance[self.sample, band, user, station].numpy())
            if network.uplink:
                return covariance * (abs(beams) ** 2).sum()
            return np.trace(beams.conj().T @ covariance @ beams) * np.eye(len(channel))
        variance = network.csi_error * (abs(channel) ** 2).mean()
        if (given := network.error_variance) is not None:
            variance = (given[link] if given.ndim == 3 else given[:, band][link]).numpy()
        return np.diag(np.broadcast_to(variance, channel.shape) @ (abs(beams) ** 2).sum(1))

    def signal_and_covariance(self, channel, band, user, stream, with_error):
        """What a link receives of its own beam, and the covariance of all else after cancellation."""
        network, home = self.network, self.serving[user]
        noise = (
            self.values("noise_power", self.stations)[home]
            if network.uplink
            else self.values("noise_power", self.users)[user]
        )
        rows = self.cluster(user) if network.uplink else np.ones(channel.shape[-2], bool)
        covariance = noise * np.eye(rows.sum(), dtype=complex)
        for message, beams in enumerate(self.beams[band]):
            link = (band, message, home) if network.uplink else (band, user, self.station[message])
            covariance += with_error * self.error_noise(*link, beams)[rows][:, rows]
            for other, received in enumerate((channel[link][rows] @ beams).T):
                if message != self.message[user] or other > stream:
                    covariance += np.outer(received, received.conj())
                elif other == stream:
                    signal = received
        return signal, covariance

    def sinr(self, band, user, stream, truth):
        network = self.network
        if network.signal is not None:
            powers = abs(self.beams[band, :, 0, 0]) ** 2
            heard = network.interference[self.sample, band, user].numpy() @ powers
            return (
                network.signal[self.sample, band, user].item()
                * powers[user]
                / (heard + self.values("noise_power", self.users)[user])
            )
        signal, covariance = self.signal_and_covariance(self.channel, band, user, stream, True)
        receiver = np.linalg.solve(covariance, signal)
        if truth is not None:
            signal, covariance = self.signal_and_covariance(truth, band, user, stream, False)
            # A base station combines by its estimate, and a user knows its own channel.
            receiver = receiver if network.uplink else np.linalg.solve(covariance, signal)
        if not (scale := abs(receiver).max()):
            return 0.0
        receiver = receiver.real / scale + 1j * (receiver.imag / scale)  # a complex division would underflow
        return abs(receiver.conj() @ signal) ** 2 / (receiver.conj() @ covariance @ receiver).real

    def rates(self, on_truth=False):
        network, truth = self.network, None
        if on_truth:
            truth = network.true_channel[self.sample].numpy()
            truth = np.sqrt(truth)[..., None, None] if network.power_control else truth
        links = np.ndindex(len(self.channel), self.users, network.streams)
        sinr = np.reshape([self.sinr(*link, truth) for link in links], (-1, self.users, network.streams))
        rates = np.minimum(
            np.log1p(sinr / 10 ** (network.snr_gap_db / 10)) / np.log(2), network.max_rate or np.inf
        ).sum((0, 2))
        return np.array([rates[self.message == message].min() for message in range(len(self.station))])
