"""3GPP TR 38.901 urban macro with Sionna, from topology to throughput. Needs `pip install ".[sionna]"`.

Sionna draws the channels and scores every design, with its own LMMSE equaliser, 5G NR link adaptation and
block error tables. torchpct only chooses beamformers.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import PanelArray, UMa
from sionna.phy.mimo import StreamManagement, lmmse_matrix
from sionna.phy.ofdm import PostEqualizationSINR, ResourceGrid, RZFPrecodedChannel
from sionna.sys import InnerLoopLinkAdaptation, gen_hexgrid_topology

import torchpct
from torchpct.io import from_sionna

CARRIER_HZ, BANDWIDTH_HZ = 3.5e9, 20e6
SECTORS = 21
MAX_POWER = 10**1.6  # W: 46 dBm
NOISE_POWER = 10**-12.2  # W: 20 MHz at a noise figure of 9 dB
GAP_DB, MAX_RATE = 2.0, 5.55  # bit/s/Hz: 64-QAM at the highest code rate
# A slot of 0.5 ms has 51 resource blocks of 12 subcarriers, and 12 of its 14 symbols carry data.
SLOT_SECONDS, RESOURCE_ELEMENTS = 0.5e-3, 51 * 12 * 12


def draw_response(drops: int, users_per_sector: int = 2, subcarriers: int = 1) -> torch.Tensor:
    """Seven sites of three sectors: [drop, user, rx_ant, sector, tx_ant, symbol, subcarrier]."""
    model = UMa(
        carrier_frequency=CARRIER_HZ,
        o2i_model="low",
        ut_array=PanelArray(1, 1, "dual", "cross", "omni", CARRIER_HZ),
        bs_array=PanelArray(1, 4, "dual", "cross", "38.901", CARRIER_HZ),
        direction="downlink",
    )
    model.set_topology(*gen_hexgrid_topology(drops, 1, users_per_sector, "uma"))
    paths, delays = model(num_time_samples=1, sampling_frequency=BANDWIDTH_HZ)
    frequencies = torch.arange(subcarriers) * BANDWIDTH_HZ / subcarriers
    # Normalising would erase the path loss, and with it the cell edge.
    return cir_to_ofdm_channel(frequencies, paths, delays, normalize=False)


def sort_users(drop: torch.Tensor) -> torch.Tensor:
    """One drop with its users sector by sector: the strongest association that has Sionna's equal loads."""
    gains = drop.abs().square().mean((1, 3, 4, 5)).log()
    places = gains.T.repeat_interleave(len(drop) // SECTORS, 0)
    return drop[linear_sum_assignment(places, maximize=True)[1]]


class WhiteningLMMSE(PostEqualizationSINR):
    """The SINR after an LMMSE equaliser that knows the interference covariance.

    In Sionna 2.2, `LMMSEPostEqualizationSINR` counts the interference twice: once in the whitened noise,
    and once by itself. This gives the SINR that symbols through `LMMSEEqualizer` have.
    """

    def call(self, effective: torch.Tensor) -> torch.Tensor:
        desired, undesired = self.get_per_rx_channels(effective)
        noise = torch.full(desired.shape[:-1], NOISE_POWER, dtype=torch.float64)
        equaliser = lmmse_matrix(
            desired, self.compute_interference_covariance_matrix(noise, undesired), "double"
        )
        return self.compute_sinr(desired, undesired, noise, equaliser)[:, 0, 0, :, 0]


class SionnaLink:
    """Sionna's precoder, equaliser and link adaptation on a flat-fading `response`.

    The users must be sorted by sector, and each has one stream.
    """

    def __init__(self, response: torch.Tensor) -> None:
        self.response, self.load = response.to(torch.complex128), response.shape[1] // SECTORS
        self.serving = np.arange(SECTORS).repeat(self.load)
        self.grid = grid = ResourceGrid(1, 1, 30e3, num_tx=SECTORS, num_streams_per_tx=self.load)
        self.streams = streams = StreamManagement(np.eye(SECTORS, dtype=int)[self.serving], self.load)
        self.precoder = RZFPrecodedChannel(grid, streams, precision="double")
        self.equaliser = WhiteningLMMSE(grid, streams, precision="double")
        self.adaptation = InnerLoopLinkAdaptation(bler_target=0.1)

    def precode(self, beamformers: torch.Tensor) -> torch.Tensor:
        """Sionna's effective channel, for torchpct's beamformers [drop, user, tx_ant]."""
        # Sionna wants [drop, sector, symbol, subcarrier, tx_ant, stream].
        precoders = beamformers.unflatten(1, (SECTORS, self.load)).mT[:, :, None, None]
        return self.precoder.compute_effective_channel(self.response, precoders)

    def precode_rzf(self) -> torch.Tensor:
        """The same for Sionna's RZF at equal powers, aimed at each user's strongest receive direction."""
        own = self.response[..., 0, 0].transpose(2, 3)[:, np.arange(len(self.serving)), self.serving]
        direction = torch.linalg.svd(own).U[..., 0]
        effective = torch.einsum("dun,dunsmoc->dusmoc", direction.conj(), self.response)[:, :, None]
        powers = torch.full((len(effective), SECTORS, self.load), MAX_POWER / self.load)
        alpha = self.load * NOISE_POWER / MAX_POWER
        return self.precoder(self.response, powers, effective, alpha)

    def throughput(self, sinr: torch.Tensor) -> torch.Tensor:
        """The mean Mbps of each user, with the modulation and code that Sionna chooses for its SINR."""
        slot = {
            "sinr_eff": sinr.float(),
            "num_allocated_re": torch.full(sinr.shape, RESOURCE_ELEMENTS, dtype=torch.int32),
            "mcs_table_index": 1,  # up to 64-QAM
            "mcs_category": 1,  # the downlink
        }
        schemes = self.adaptation(**slot)
        bits = [self.adaptation.phy_abstraction(schemes, **slot)[0] for _ in range(200)]
        return torch.stack(bits).double().mean(0) / SLOT_SECONDS / 1e6


def main() -> dict[str, torch.Tensor]:
    """Print, plot and return each design's throughputs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=16)
    parser.add_argument("--out", type=Path, default=Path("sionna_uma.png"))
    args = parser.parse_args()

    config.seed = 0
    client = SionnaLink(torch.stack([sort_users(draw_response(1)[0]) for _ in range(args.drops)]))
    network = from_sionna(client.response, client.serving, noise_power=NOISE_POWER, max_power=MAX_POWER)
    practical = network.replace(snr_gap_db=GAP_DB, max_rate=MAX_RATE)
    sinrs = {"Sionna's RZF": client.equaliser(client.precode_rzf())}
    for name, solution in {
        "slqp(10%)": torchpct.solve(practical, "slqp(10%)"),
        "slqp(10%), then sum": torchpct.solve(practical, "slqp(10%)", then="sum", slack=0.02),
        "pf": torchpct.solve(practical, "pf"),
    }.items():
        sinrs[name] = theirs = client.equaliser(client.precode(solution.beamformers))
        ours = torch.expm1(np.log(2) * network.rates(solution.beamformers))
        torch.testing.assert_close(theirs, ours, rtol=1e-6, atol=1e-15)
        print(f"{name}: Sionna's SINRs are ours to {(theirs / ours - 1)[ours > 0].abs().max():.0e}")

    throughputs = {name: client.throughput(sinr).flatten() for name, sinr in sinrs.items()}
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    print(f"{'Mbps':20} 5th pct  10th pct   mean  under 1")
    for name, mbps in throughputs.items():
        outage = (mbps < 1).double().mean()
        print(
            f"{name:20} {mbps.quantile(0.05):7.1f} {mbps.quantile(0.1):9.1f} {mbps.mean():6.1f} {outage:8.1%}"
        )
        axes.ecdf(mbps, label=name)
    axes.set(xlabel="User throughput (Mbps)", ylabel="Share of users", title="Urban macro, 21 sectors")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(args.out, dpi=150)
    print(f"Wrote {args.out}")
    return throughputs


if __name__ == "__main__":
    main()
