"""Result files and their chunks."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from channel_files import fading

from torchpct import InputError, Network, SLqP, Status, solve
from torchpct.io import load_solution, save_solution, writing
from torchpct.io.results import ResultWriter

FIXTURES = Path(__file__).parent / "fixtures"
SUFFIXES = [".npz", ".mat", ".h5"]
NETWORK = Network(fading(7, 3, 1, 1, 2))


def solved(network):
    return solve(network, SLqP(count=1), "matched-filter")


def assert_same(first, second):
    assert first.status == second.status
    for name in ("beamformers", "powers", "rates", "utility", "iterations"):
        assert torch.allclose(getattr(first, name), getattr(second, name), rtol=1e-12, atol=0), name
        assert getattr(first, name).shape == getattr(second, name).shape


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "network",
    [NETWORK, Network(fading(1, 2, 3, 1, 2, 2), streams=2), Network.from_gains(abs(fading(1, 1, 1)))],
)
def test_a_saved_solution_comes_back(tmp_path, suffix, network):
    solution = solved(network)
    save_solution(tmp_path / f"r{suffix}", solution)
    assert_same(load_solution(tmp_path / f"r{suffix}"), solution)
    assert load_solution(tmp_path / f"r{suffix}").solve_seconds == solution.solve_seconds


@pytest.mark.parametrize(
    ("suffix", "read"), [(".npz", np.load), (".mat", scipy.io.loadmat), (".h5", h5py.File)]
)
def test_other_libraries_read_a_result(tmp_path, suffix, read):
    solution = solved(NETWORK)
    save_solution(tmp_path / f"r{suffix}", solution)
    contents = read(tmp_path / f"r{suffix}")
    assert np.array_equal(contents["beamformers"], solution.beamformers)
    assert np.char.strip(np.asarray(contents["status"]).astype(str)).tolist() == ["done"] * 7
    assert np.asarray(contents["format_version"]).item() == 2


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_format_1_opens(suffix):
    solution = load_solution(FIXTURES / f"result_v1{suffix}")
    assert np.allclose(solution.rates, np.log2(1 + np.array([[25 / 16.5, 4 / 3.06]])))
    assert solution.status == (Status.DONE,)


def test_a_newer_result_or_another_file_is_refused(tmp_path):
    np.savez(tmp_path / "r.npz", **dict(np.load(FIXTURES / "result_v1.npz")) | {"format_version": 5})
    with pytest.raises(InputError, match="Upgrade"):
        load_solution(tmp_path / "r.npz")
    with pytest.raises(InputError, match="not a result"):
        load_solution(FIXTURES / "channels_v1.npz")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_chunks_join_in_order_whoever_adds_them(tmp_path, suffix):
    out = tmp_path / f"r{suffix}"
    for rows in (range(5, 7), range(2, 6), range(3, 4)):
        ResultWriter(out, 7, "run").add(rows, solved(NETWORK[rows]))
    writer = ResultWriter(out, 7, "run")
    with pytest.raises(InputError, match="lacks sample 0"):
        writer.finish()
    writer.add(range(3), solved(NETWORK[:3]))
    writer.finish()
    assert_same(load_solution(out), solved(NETWORK))
    assert list(tmp_path.iterdir()) == [out]


def test_only_intact_chunks_of_the_same_run_count(tmp_path):
    writer = ResultWriter(tmp_path / "r.npz", 7, "run")
    writer.add(range(3), solved(NETWORK[:3]))
    other = ResultWriter(tmp_path / "r.npz", 7, "another run")
    assert other.get(range(3)) is None
    other.add(range(7), solved(NETWORK))
    other.finish()
    assert writer.get(range(3)) is not None
    (chunk,) = writer.folder.iterdir()
    chunk.write_bytes(chunk.read_bytes()[:-30])
    assert writer.get(range(3)) is None


def test_a_result_too_large_for_matlab_is_refused_at_the_first_chunk(tmp_path):
    with pytest.raises(InputError, match=r"2 GiB.*\.h5"):
        ResultWriter(tmp_path / "r.mat", 10**8, "run").add(range(7), solved(NETWORK))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_full_disk_leaves_the_old_result(tmp_path, suffix):
    def chunks():
        yield {"rates": np.ones((2, 3))}
        raise OSError(28, "full")

    out = tmp_path / f"r{suffix}"
    out.write_text("old")
    with pytest.raises(InputError, match="No space left"):
        writing.write_arrays(out, chunks(), {})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
