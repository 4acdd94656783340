"""A model's other outputs in a result file that is joined from chunks."""

import pytest
import torch

from torchpct import ChannelWarning, Network, solve
from torchpct.io import load_solution
from torchpct.io.results import ResultWriter


def model(network, utility):
    samples = len(network)
    return {
        "beamformers": solve(network, utility, "rzf").beamformers,
        "level": network.channel.real[:, 0, 0, 0, 0].bfloat16(),
        "codebook": torch.ones(4, 2),  # which looks like one row for each sample in a chunk of four
        "pairs": torch.ones(samples, samples),
    }


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_outputs_that_depend_on_the_chunk_are_left_out_and_the_rest_is_whole(suffix, tmp_path):
    generator = torch.Generator().manual_seed(0)
    network = Network(torch.randn(6, 2, 1, 1, 2, dtype=torch.complex128, generator=generator))
    writer = ResultWriter(tmp_path / f"result{suffix}", 6, "")
    for rows in (range(4), range(4, 6)):
        writer.add(rows, solve(network[rows.start : rows.stop], "min", model))
    with pytest.warns(ChannelWarning, match="leaves out extra_codebook, extra_pairs"):
        writer.finish()
    found, whole = load_solution(writer.path), solve(network, "min", model)
    torch.testing.assert_close(found.rates, whole.rates)
    assert list(found.extras) == ["level"]
    assert found.extras["level"].ravel().tolist() == whole.extras["level"].tolist()
