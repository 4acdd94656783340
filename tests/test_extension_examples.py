"""The examples of docs/extensions.md run, and show what they claim."""

import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_joint_transmission_beats_separate_cells():
    apart, clustered, joint = runpy.run_path(str(EXAMPLES / "cell_free.py"))["main"](
        samples=2, users_per_cell=1
    )
    assert joint > clustered > 1.1 * apart


def test_learned_phases_raise_the_cell_edge_rate():
    before, after = runpy.run_path(str(EXAMPLES / "reflecting_surface.py"))["main"](steps=10)
    assert after > 1.2 * before
