"""`auto` reports which of its stages won, and the manual's tables match the code."""

import re
from pathlib import Path
from runpy import run_path

import torch
from small_networks import beamforming, rayleigh

from torchpct import Network, solve
from torchpct.methods.stages import STAGES

DOCS = Path(__file__).parents[1] / "docs"


def test_a_later_stage_wins_exactly_where_it_beats_the_learned_start():
    network = Network(10 * rayleigh(12, 6, 3, 2, 4), [0, 0, 1, 1, 2, 2])
    solution = solve(network, "slqp(count=2)")
    first = solve(network, "slqp(count=2)", start=solve(network, "slqp(count=2)", "learned").beamformers)
    assert first.stage == ("given start",) * 12
    later = torch.tensor([stage != "learned" for stage in solution.stage])
    clearly_better = solution.utility > 1.05 * first.utility
    assert clearly_better.any()
    assert later[clearly_better].all()


def test_multicast_starts_from_the_matched_filter_and_other_methods_have_no_stage():
    network = Network(rayleigh(1, 2, 1, 1, 1), groups=[0, 0])
    assert solve(network, "min").stage == ("matched filter",)
    assert solve(beamforming(), "min", "mqft").stage is None


def test_the_manual_lists_the_stages_in_order():
    table = (
        (DOCS / "methods.md").read_text(encoding="utf-8").split("| stage | starts from |")[1].split("\n\n")[0]
    )
    assert re.findall(r"^\| ([^|]+) \|", table, re.MULTILINE) == [stage.name for stage in STAGES]


def test_the_manuals_table_of_methods_is_up_to_date():
    script = run_path(str(DOCS / "support_table.py"))
    assert script["table"]() in (DOCS / "methods.md").read_text(encoding="utf-8")
