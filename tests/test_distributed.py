"""The method `distributed`: what a station may know, what it sends, and what it reaches."""

import csv
from pathlib import Path

import pytest
import torch
from small_networks import rayleigh
from training_runs import fit

import torchpct
from torchpct import InputError, Network, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.learned.distributed.knowledge import Measured, Stations
from torchpct.learned.model import Problem
from torchpct.network import units
from torchpct.scenarios import Scenario

pytestmark = pytest.mark.filterwarnings("ignore:.*(was trained for|all-zero channel)")

EDGE = torchpct.SLqP(percentile=10)
SMALL = {"users_per_cell": 2, "tx_antennas": 4}
CELL_FREE = {"cells": 9, "side_m": 400, "total_users": 6, "tx_antennas": 2}
SCENARIOS = {
    "cells": Scenario.preset("dense", rx_antennas=1, **SMALL),
    "two antennas": Scenario.preset("dense", uneven=True, **SMALL),
    "estimates": Scenario.preset("dense-pilots", pilots=8, **SMALL),
    "covariance": Scenario.preset("dense-pilots", tx_correlation=0.8, **SMALL),
    "cell-free": Scenario.preset("cell-free", **CELL_FREE),
    "clusters": Scenario.preset(
        "cell-free", cluster_size=3, pilots=4, pilot_power_dbm=20, rx_antennas=2, **CELL_FREE
    ),
}


def station_masks(network):
    """For the last station, which entries are its own: of the channel, and of the beamformers."""
    users, transmitters, _, antennas = network.channel.shape[1:]
    own = torch.zeros(transmitters, antennas, dtype=torch.bool)
    own[-1] = True if network.sites is None else network.sites == network.sites.max()
    return own[:, None], own[network.serving.expand(len(network), users)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_without_messages_a_stations_beams_do_not_depend_on_the_others_channels(name):
    network = SCENARIOS[name].draw(3, seed=4)
    own_links, own_beams = station_masks(network)
    redrawn = network.channel.where(own_links, network.channel.abs() * rayleigh(*network.channel.shape))
    other = network.replace(channel=redrawn.to(network.channel.dtype), true_channel=None)

    def beams(each, rounds):
        return solve(each, EDGE, "distributed", rounds=rounds).beamformers[own_beams]

    assert beams(network, 0).any()
    assert torch.equal(beams(network, 0), beams(other, 0))
    assert not torch.allclose(beams(network, 1), beams(other, 1))


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.filterwarnings("ignore:.*from large_scale")
def test_a_station_rebuilds_its_beams_from_its_own_data_and_the_recorded_messages(name):
    network, model, rounds = (
        SCENARIOS[name].draw(2, seed=4).replace(true_channel=None),
        torchpct.nn.load("distributed"),
        3,
    )
    system, utility = units.build_problem(network, EDGE)
    with torch.no_grad():
        beams, record, exchanged = model.run(Problem(system, utility, stated=(network, EDGE)), rounds)

    # The station gets a network in which every other station's channels are 0, and only its own part of that.
    own_links, own_beams = station_masks(network)
    blank = network.replace(channel=network.channel * own_links)
    stations = Stations(blank, units.normalise(blank))
    statistics, own, replay = stations.statistics(), slice(-1, None), iter(record)
    measured = Measured(
        *(None if each is None else each[:, own] for each in Stations(network, system).measured())
    )
    torch.testing.assert_close(measured.channel, stations.measured().channel[:, own], rtol=0, atol=0)

    def exchange(message, *_):
        heard = next(replay)
        for sent, recorded in zip(message, heard.message, strict=True):
            torch.testing.assert_close(sent, recorded[:, own], rtol=1e-9, atol=0)
        return heard

    with torch.no_grad():
        rebuilt = model.station_beams(measured, own, statistics, utility, rounds, exchange)
    everyone = torch.nn.functional.pad(rebuilt, (0, 0, 0, 0, statistics.serves.shape[1] - 1, 0))
    torch.testing.assert_close(stations.joined(everyone)[:, 0, :, 0][own_beams], beams[:, 0, :, 0][own_beams])

    # Count what was really sent. A user's feedback goes to its strongest station.
    strongest = torch.nn.functional.one_hot(
        statistics.gains.where(statistics.serves, -1).argmax(1), everyone.shape[1]
    )
    counts = []
    for heard in record:
        by_user = torch.full_like(strongest[..., 0], heard.sinr is not None)
        if heard.receivers is not None:
            by_user += (2 * heard.receivers.shape[2] - 2) * heard.receivers.any(2)
        counts.append(
            sum((part != 0).sum(2) for part in heard.message) + (strongest * by_user[..., None]).sum(1)
        )
    assert torch.stack(counts).max() <= 4 * network.channel.shape[1]
    assert exchanged.tolist() == sum(counts).amax(1).tolist()


def test_it_reaches_its_shares_of_auto():
    network = Scenario.preset("dense", rx_antennas=1).draw(24, seed=81)
    best = solve(network, EDGE).utility.mean()
    for rounds, share in {0: 0.78, 2: 0.95, 6: 0.99}.items():
        solution = solve(network, EDGE, "distributed", rounds=rounds)
        assert share < solution.utility.mean() / best <= 1, rounds
        assert solution.exchanged.tolist() == [rounds * (35 + 2 * 5)] * 24


@pytest.mark.parametrize("name", ["estimates", "cell-free", "clusters"])
def test_it_is_above_the_local_baselines(name):
    network = SCENARIOS[name].draw(8, seed=82)
    local = max(
        solve(network, EDGE, each).utility.mean() for each in ("local-mmse", "local-team-mmse", "fractional")
    )
    for rounds in (0, 1, 4):
        assert solve(network, EDGE, "distributed", rounds=rounds).utility.mean() > local, rounds


@pytest.mark.parametrize("utility", ["min", "sum", "geomean", "sum + 10*slqp(25%)", "mean(per_cell(min))"])
def test_many_rounds_come_close_to_auto_for_any_utility(utility):
    network = SCENARIOS["cells"].draw(4, seed=83)
    found = solve(network, utility, "distributed", rounds=12).utility.mean()
    assert found > 0.95 * solve(network, utility).utility.mean()


@pytest.mark.parametrize(
    "settings",
    [
        {"max_antenna_power": [0.1, 0.2, 0.3]},
        {"sites": [0, 1, 0], "clusters": [[1, 1], [1, 0], [0, 1], [1, 1]]},
        {"sites": [0, 0, 1], "max_site_power": [0.3, 0.9], "max_power": [1, 0.5, 2]},
        {"snr_gap_db": 3, "max_rate": 1.0, "csi_error": 0.1},
    ],
)
@pytest.mark.parametrize("rounds", [0, 2])
def test_budgets_hold_with_an_empty_cell_and_a_user_without_a_channel(settings, rounds):
    channel = rayleigh(2, 4, 3, 2, 3)
    channel[0, 1] = 0
    gains = channel.abs().square().mean((3, 4)).repeat_interleave(2 if "sites" in settings else 1, 2)
    network = Network(channel, [0, 0, 2, 2], 0.1, large_scale=gains, **settings)
    solution = solve(network, "slqp(50%)", "distributed", rounds=rounds)
    assert (solution.utility > 0).all()
    torch.testing.assert_close(network.project(solution.beamformers), solution.beamformers)


def test_a_cap_near_the_edge_rate_does_no_harm():
    network = SCENARIOS["cells"].draw(4, seed=83)
    free = solve(network, "min", "distributed")
    cap = 1.1 * free.utility.max().item()
    torch.testing.assert_close(
        solve(network.replace(max_rate=cap), "min", "distributed").utility, free.utility
    )


@pytest.mark.parametrize("change", [torch.sqrt, torch.reciprocal, lambda gains: gains / 1e-13])
def test_large_scale_gains_in_other_units_give_a_warning(change):
    network = SCENARIOS["estimates"].draw(2)
    with pytest.warns(torchpct.ChannelWarning, match="dB from large_scale"):
        solve(network.replace(large_scale=change(network.large_scale)), EDGE, "distributed", rounds=0)


def test_under_a_stochastic_design_the_history_is_of_that_design():
    with pytest.warns(torchpct.ModelWarning, match="no steps towards mean"):
        solution = solve(SCENARIOS["estimates"].draw(2), EDGE, "distributed", robust="mean")
    assert torch.equal(solution.history[:, -1], solution.utility)


def test_the_scheduler_takes_the_rounds_and_stores_them(tmp_path):
    network = SCENARIOS["cells"].draw(1)
    torchpct.Scheduler(EDGE, "distributed", rounds=1).save(tmp_path / "state.npz")
    assert torchpct.Scheduler.load(tmp_path / "state.npz").step(network).exchanged.tolist() == [18]
    with pytest.raises(InputError, match="Only the method distributed"):
        torchpct.Scheduler(EDGE, "auto", rounds=1)


def test_a_sample_does_not_depend_on_its_batch():
    network = SCENARIOS["two antennas"].draw(3, seed=5)
    together, alone = (solve(each, EDGE, "distributed") for each in (network, network[1]))
    torch.testing.assert_close(alone.rates[0], together.rates[1], rtol=1e-3, atol=0)
    assert alone.exchanged[0] == together.exchanged[1]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"large_scale": None}, {}, "without large-scale gains"),
        ({}, {"rounds": -1}, "rounds must be"),
        ({}, {"method": "auto", "rounds": 2}, "cannot handle rounds of messages: use distributed"),
        ({}, {"rounds": 2, "iterations": 3}, "only one of the two"),
        ({"min_rate": 0.1}, {}, "cannot handle rate floors"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(InputError, match=message):
        solve(SCENARIOS["cells"].draw(1).replace(**change), EDGE, **{"method": "distributed"} | options)


@pytest.mark.usefixtures("users_folder")
def test_the_commands_report_the_count(capsys):
    save_network("set.npz", SCENARIOS["cells"].draw(2))
    assert (
        main(["solve", "set.npz", "--percentile=10", "--method=distributed", "--rounds=3", "--out=out.mat"])
        == 0
    )
    assert "54 real numbers" in capsys.readouterr().out
    assert load_solution("out.mat").exchanged.tolist() == [54, 54]
    flags = ["--methods=distributed,rzf", "--sweep=rounds=0,1", "--result=out.mat", "--out=table"]
    assert main(["compare", "set.npz", "--percentile=10", *flags]) == 0
    rows = csv.DictReader(Path("table/sweep.csv").read_text().splitlines())
    counts = [f"{float(row['exchanged']):g}" for row in rows]
    assert counts == ["0", "nan", "54", "18", "nan", "54"]


@pytest.mark.full
@pytest.mark.usefixtures("users_folder")
def test_fit_improves_it_for_the_rounds_that_it_is_given():
    Path("own.yaml").write_text(
        "model: {kind: distributed, layers: 0, learning_rate: 0.01}\n"
        "data: {utility: min, batch_size: 8, evaluation_samples: 16,"
        " train: [{preset: dense, users_per_cell: 2, tx_antennas: 4, rx_antennas: 1}]}\n"
        "trainer: {max_steps: 20, val_check_interval: 20}\n"
    )
    fit("--out=own.pt", config="own.yaml")
    network = SCENARIOS["cells"].draw(32, seed=84)
    trained = solve(network, "min", "distributed", checkpoint="own.pt")
    assert trained.exchanged.eq(0).all()
    assert trained.utility.mean() > 1.02 * solve(network, "min", torchpct.nn.Distributed(0)).utility.mean()


def test_the_gradient_with_an_estimation_error_matches_finite_differences():
    network, model = SCENARIOS["covariance"].draw(1, seed=6), torchpct.nn.load("distributed").double()
    direction = network.channel * rayleigh(*network.channel.shape)

    def value(step):
        return solve(network.replace(channel=network.channel + step * direction), EDGE, model).utility.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(value(step), step)
    assert found.item() == pytest.approx((value(1e-6) - value(-1e-6)).item() / 2e-6, rel=1e-4)
