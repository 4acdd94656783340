"""Runs that differ in their seeds are scored on the same draws, and share a row of a comparison."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from training_runs import RUN, fit

import torchpct
from torchpct.cli.main import main
from torchpct.learned.provenance import Provenance
from torchpct.scenarios import Scenario
from torchpct.training.data import ChannelData

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

SOURCE = {"preset": "dense", "cells": 1, "users_per_cell": 4, "tx_antennas": 3}
TINY = Scenario.preset("dense", cells=1, users_per_cell=4, tx_antennas=3)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("stage", "stream"), [("fit", 1), ("test", 2)])
def test_the_training_seed_changes_no_evaluation_set(stage, stream):
    def drawn(**seeds):
        data = ChannelData([SOURCE], evaluation_samples=2, **seeds)
        data.setup(stage)
        return data.evaluation_sets[0].network.channel

    # These are the draws that earlier releases made with a data.seed of 0 and of 5.
    assert torch.equal(drawn(seed=5), TINY.draw(2, (0, stream, 0)).channel)
    assert torch.equal(drawn(evaluation_seed=5), TINY.draw(2, (5, stream, 0)).channel)


def test_runs_that_differ_only_in_their_seeds_share_a_row():
    fit("--trainer.max_steps=2", "--out=net_0.pt")
    fit("--trainer.max_steps=2", "--data.seed=1", "--trainer.default_root_dir=elsewhere", "--out=net_1.pt")
    fit("--trainer.max_steps=2", "--data.seed=2", "--model.learning_rate=0.001", "--out=net_2.pt")
    assert Provenance.read(RUN / "checkpoints" / "best.ckpt") == Provenance.read("net_0.pt")
    torchpct.io.save_network("set.npz", network := TINY.draw(4))
    checkpoints = [f"--checkpoint=net_{seed}.pt" for seed in range(3)]
    assert main(["compare", "set.npz", "--count=2", "--methods=", "--reference=net", *checkpoints]) == 0
    pooled, other = csv.DictReader(Path("runs/compare/table.csv").read_text().splitlines())
    assert (pooled["method"], other["method"]) == ("net (2 seeds)", "net_2")
    means = [
        torchpct.solve(network, "slqp(count=2)", checkpoint=f"net_{n}.pt").utility.mean() for n in (0, 1)
    ]
    found = [float(pooled[key]) for key in ("utility", "utility_seed_std")]
    assert found == pytest.approx([np.mean(means), np.std(means, ddof=1)])


@pytest.mark.full
def test_the_recipe_follows_initial_weights_and_resumed_runs():
    def recipe(name, *flags):
        fit("--trainer.max_steps=2", f"--out={name}.pt", *flags)
        return Provenance.read(f"{name}.pt")

    first, last = recipe("a0"), f"--ckpt_path={RUN / 'checkpoints' / 'last.ckpt'}"
    assert recipe("resumed", last) == first
    assert (
        recipe("longer", last, "--trainer.max_steps=3").recipe
        != recipe("whole", "--trainer.max_steps=3").recipe
    )
    assert recipe("a1", "--seed_everything=1") == first._replace(seeds=(1, first.seeds[1]))
    tuned = [recipe(f"b_{name}", f"--model.checkpoint={name}.pt").recipe for name in ("a0", "a1", "whole")]
    assert first.recipe != tuned[0] == tuned[1] != tuned[2]
    assert recipe("moved", last, "--model.checkpoint=gone.pt").recipe != first.recipe
