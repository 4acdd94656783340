"""Every command on the pages about files and the command line runs as written."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from channel_files import fading

from torchpct.cli.main import main

DOCS = Path(__file__).parents[1] / "docs"


def cells(*shape, of):
    cell = np.empty(shape, object)
    for seed, index in enumerate(np.ndindex(shape)):
        cell[index] = of * fading(*of.shape, seed=seed)
    return cell


def write_users_files():
    weak = 1e-6 * fading(2, 3, 4)
    drops = cells(1, 2, of=np.ones((4, 3)))
    scipy.io.savemat("workspace.mat", {"H": fading(1, 3, 4, 2), "sim": {"drops": drops}})
    np.save("h.npy", weak)
    with h5py.File("h.h5", "w") as file:
        file["run/H"] = weak
    torch.save(torch.view_as_real(torch.tensor(weak)), "h.pt")
    np.savez("parts.npz", re=weak.real, im=weak.imag)
    np.save("gains.npy", 1e-11 * abs(fading(2, 2, 3, 3)))
    Path("gains.csv").write_text("user;BS 1;BS 2\nA;-90,5;-110\nB;-105;-95,25\nC;-99;-101\n")
    np.save("sionna.npy", 1e-6 * fading(1, 3, 2, 2, 4, 1, 2))
    np.savez("deepmimo.npz", *(1e-7 * fading(2, 3, 1, 4, 2)))
    scipy.io.savemat("quadriga.mat", {"H": cells(3, 2, of=np.full((2, 4, 2), 1e-6))})
    scipy.io.savemat("book.mat", {"H": fading(4, 2, 2, 2, 2) / 30})
    scipy.io.savemat("cell_free.mat", {"H": fading(6, 2, 3) / 30, "L": 3, "N": 2})
    scipy.io.savemat("stacked.mat", {"H": fading(6, 4)})
    np.savez(
        "pilots.npz", Hhat=1e6 * weak, H=1e6 * weak + fading(2, 3, 4, seed=1) / 9, C=np.full((2, 3), 0.2)
    )
    np.save("beams.npy", abs(fading(2, 3, 3)))
    np.savez("drops.npz", H=1e6 * weak, beta=abs(fading(2, 3, 2)))
    np.save("sites.npy", 1e-6 * fading(2, 3, 4, 2))


@pytest.mark.parametrize(("page", "least"), [("channels.md", 16), ("cli.md", 5)])
def test_commands_run_with_no_doubt_about_the_channels(tmp_path, monkeypatch, capsys, page, least):
    monkeypatch.chdir(tmp_path)
    write_users_files()
    text = (DOCS / page).read_text(encoding="utf-8").replace("\\\n", "")
    commands = re.findall(r"^torchpct (.*)", text, re.MULTILINE)
    assert len(commands) >= least
    for command in commands:
        assert main(shlex.split(command)) == 0, command
        assert "warning" not in capsys.readouterr().err, command
