"""What every site of a downlink knows without measuring it: who serves whom, the budgets and the statistics.

Here L counts the sites of one transmitter, which is a single site if the network has no `sites`, and W is the
largest number of antennas at a site. `network/system.py` explains the other sizes. Powers are in W, and
channels are divided by the root of their user's noise power.
"""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpct.errors import ChannelWarning, InputError
from torchpct.network import Network, units
from torchpct.network.algebra import Batched, abs2
from torchpct.network.system import System


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and 0 wherever the denominator is not positive."""
    positive = denominator > 0
    return numerator * positive / denominator.where(positive, 1)


def large_scale_gains(network: Network, method: str) -> Tensor:
    """`Network.large_scale` as [S, K, B, L or 1]. Without it, an `InputError` that names the `method`."""
    if network.large_scale is None:
        raise InputError(
            f"The method {method} cannot handle a network without large-scale gains: give large_scale, the "
            "mean of |h|² on each link, or name its array in a file with --large-scale-key."
        )
    if network.signal is None:
        _warn_of_other_units(network.large_scale, network.channel)
    return network.large_scale.unflatten(
        2, (1 if network.signal is not None else network.channel.shape[-3], -1)
    )


def _warn_of_other_units(gains: Tensor, channel: Tensor) -> None:
    """Warn if the median user's mean |h|² is far from its mean gain. An estimate may be much weaker."""
    power = abs2(channel.detach()).movedim(-4, 1).flatten(2).mean(2)
    ratios = (power / gains.detach().mean(2))[power > 0].sort().values
    if len(ratios) and not 1e-3 < (median := ratios[len(ratios) // 2]) < 1e2:
        warnings.warn(
            f"The channel's mean power is {10 * median.log10():+.0f} dB from large_scale. Give large_scale "
            "as the mean of |h|² in the channel's own units: linear, and not divided by the noise.",
            ChannelWarning,
            stacklevel=2,
        )


def cluster_mask(network: Network) -> Tensor:
    """Booleans [S, K, L], the sites of its own base station that serve each user."""
    shape = (
        len(network),
        network.channel.shape[-4],
        1 if network.sites is None else int(network.sites.max()) + 1,
    )
    if network.clusters is None:
        return torch.ones(shape, dtype=torch.bool, device=network.channel.device)
    return network.clusters.expand(shape)


def share_a_site(serving: Tensor, clusters: Tensor) -> Tensor:
    """Booleans [S, K, K], whether some site serves both users, from `serving` [S, K] and a `cluster_mask`."""
    return (serving[:, :, None] == serving[:, None]) & (clusters.double() @ clusters.double().mT > 0)


@dataclass(frozen=True, eq=False)
class Sites(Batched):
    """The sites of a downlink, with its association and clusters taken as given.

    Nothing else here depends on the fading, except an error that does, such as `csi_error`.

    Attributes:
        antennas: [L, W], the antennas of each site. A smaller site repeats some, to fill its row.
        present: booleans [L, W], false for those repetitions.
        serving: [S, K], each user's transmitter.
        clusters: the `cluster_mask`.
        budgets: [S, K, L], what each site of the user's transmitter may send in all.
        noise: [S, K], the noise power.
        dual_powers: [S, K], the power λ of each of a user's streams in each band of the dual uplink.
        error: [S, F, K, B, Q], the `ErrorModel.moments` of the transmit antennas, or None.
        error_width: their `ErrorModel.transmit_width`.
        streams: D.
    """

    SHARED = ("antennas", "present")

    antennas: Tensor
    present: Tensor
    serving: Tensor
    clusters: Tensor
    budgets: Tensor
    noise: Tensor
    dual_powers: Tensor
    error: Tensor | None
    error_width: int
    streams: int

    @classmethod
    def of(cls, network: Network, system: System) -> "Sites":
        """The sites of a network, whose normalised problem is `system`.

        A site's budget is its `max_site_power`. Where those of a transmitter's active sites sum to more than
        its `max_power`, they shrink in proportion, and without them the sites share it equally. λ is what the
        user would get if each site shared its budget equally among its streams and bands.
        """
        (samples, bands, users, streams, count), device = system.beam_shape, system.device
        labels = (
            torch.zeros(count, dtype=torch.long, device=device) if network.sites is None else network.sites
        )
        members = torch.nn.functional.one_hot(labels).T
        present, antennas = members.sort(dim=1, descending=True, stable=True)
        width, serving, clusters = int(members.sum(1).max()), system.serving, cluster_mask(network)

        total = units.power_units(network).expand(samples, -1)
        served = _cell_sums(serving, clusters.double())
        own_total = total.gather(1, serving)[..., None]
        limits = own_total if network.max_site_power is None else network.max_site_power.to(device)
        limits = (limits[:, None] if limits.ndim == 2 else limits) * (served > 0)
        budgets = limits * (own_total / limits.sum(2, keepdim=True)).clamp(max=1)
        dual_powers = ratio(budgets * clusters, served).sum(2) / (bands * streams)

        error = system.channel.error
        return cls(
            antennas[:, :width],
            present[:, :width].bool(),
            serving,
            clusters,
            budgets,
            network.noise_power.to(device).expand(samples, users),
            dual_powers,
            None if error is None else error.moments.mean(4) / total[:, None, None, :, None],
            0 if error is None else error.transmit_width,
            streams,
        )

    def with_mean_error(self) -> "Sites":
        """The same with one band, which has the mean error of all."""
        return self if self.error is None else replace(self, error=self.error.mean(1, keepdim=True))

    def by_site(self, values: Tensor) -> Tensor:
        """From [..., M] to [..., L, W], with 0 where a site has fewer antennas."""
        if self._consecutive:
            return values.unflatten(-1, self.antennas.shape)
        return values[..., self.antennas] * self.present

    def by_antenna(self, values: Tensor) -> Tensor:
        """The inverse of `by_site`."""
        if self._consecutive:
            return values.flatten(-2)
        return values[..., self.present][..., self.antennas[self.present].argsort()]

    @property
    def _consecutive(self) -> bool:
        """Whether the sites are of one size and follow each other, so that no values need to be copied."""
        return bool(self.present.all() and (self.antennas.flatten().diff() == 1).all())

    def of_own_station(self, values: Tensor) -> Tensor:
        """From [S, F, K, B, ...] to [S, F, K, ...]: the values at each user's own transmitter."""
        if values.shape[3] == 1:
            return values[:, :, :, 0]
        index = self.serving[:, None, :, None].view(len(self.serving), 1, -1, *[1] * (values.ndim - 3))
        return values.take_along_dim(index, 3)[:, :, :, 0]

    def loading(self, weights: Tensor) -> Tensor:
        """I + Σ_k weights_k C_k at each site, [S, F, B, L, W, W], summed over all streams.

        C is the error's covariance, and the weights are [S, K]. Without an error, the first four axes have
        length 1.
        """
        identity = torch.eye(self.antennas.shape[1], dtype=torch.float64, device=weights.device)
        if self.error is None:
            return identity[None, None, None, None]
        summed = torch.einsum("sk,sfkbq->sfbq", (self.streams * weights).to(self.error.dtype), self.error)
        if not self.error_width:
            return identity * (1 + summed[..., None, None])
        return identity + self.blocks(summed, self.error_width)

    def blocks(self, moments: Tensor, width: int) -> Tensor:
        """Each site's matrix [..., L, W, W], from the entries [..., M · width] of a block-diagonal one."""
        rows, columns = self.antennas[:, :, None], self.antennas[:, None]
        kept = (rows // width == columns // width) & self.present[:, :, None] & self.present[:, None]
        return moments[..., rows * width + columns % width] * kept

    def error_variances(self) -> Tensor | float:
        """The variance of the error at each antenna, [S, F, K, B, L or 1, W or 1]."""
        if self.error is None or not self.error_width:
            return 0.0 if self.error is None else self.error[..., None]
        return self.error[..., self.antennas * self.error_width + self.antennas % self.error_width].real

    def shares(self, weights: Tensor) -> Tensor:
        """Powers [S, K, L] that divide each site's budget among its users in proportion to `weights`."""
        weights = weights * self.clusters
        return self.budgets * ratio(weights, _cell_sums(self.serving, weights))

    def loads(self, powers: Tensor) -> Tensor:
        """[S, K, L], the load on each site of the user's transmitter, if they send `powers` [S, K, L]."""
        return ratio(_cell_sums(self.serving, powers), self.budgets)

    def antenna_loads(self, beams: Tensor, limits: Tensor) -> Tensor:
        """The same for each site's busiest antenna, for beams [S, F, K, D, L, W] and `max_antenna_power`."""
        limits = limits.to(beams.device).expand(len(beams), int(self.present.sum()))
        sent = _cell_sums(self.serving, abs2(beams).sum((1, 3)).flatten(2)).unflatten(2, self.antennas.shape)
        return (sent / limits[:, None, self.antennas]).amax(3)


def _cell_sums(serving: Tensor, values: Tensor) -> Tensor:
    """For each user, the sum of `values` [S, K, ·] over the users of its transmitter."""
    index = serving[..., None].expand_as(values)
    totals = values.new_zeros(len(values), int(serving.max()) + 1, values.shape[2])
    return totals.scatter_add(1, index, values).gather(1, index)
