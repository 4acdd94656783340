"""The checkpoint format, and what happens to files that are not in it."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from small_networks import beamforming

from torchpct import InputError, nn, solve
from torchpct.learned import checkpoints

FIXTURE = Path(__file__).parent / "fixtures" / "checkpoint_v1.pt"

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")


def test_format_1_still_gives_its_answer():
    """The fixture is a small unrolled network with random weights, so every parameter shapes the history."""
    history = solve(beamforming(), "slqp(count=2)", checkpoint=FIXTURE).history
    assert history[0].tolist() == pytest.approx([3.706, 3.7787, 3.808], rel=1e-3)


def test_the_scalar_steps_of_format_1_still_give_their_answer(tmp_path):
    nn.save(nn.load(FIXTURE.with_name("steps_v1.pt")), tmp_path / "copy.pt")
    for path in (FIXTURE.with_name("steps_v1.pt"), tmp_path / "copy.pt"):
        history = solve(beamforming(), "slqp(count=2)", checkpoint=path).history
        assert history[0].tolist() == pytest.approx(
            [2.44604226, 3.08278202, 3.39390272, 3.53560286], rel=1e-6
        )


@pytest.mark.parametrize(
    ("kind", "powers"),
    [
        ("unrolled-stochastic", [0.518, 0.4959, 0.4745, 0.4352]),
        ("distributed", [0.4839, 0.4479, 0.5161, 0.425]),
        ("mlp", [0.3068, 0.4069, 0.3737, 0.2504]),
        ("gnn", [0.2371, 0.2296, 0.2437, 0.237]),
        ("unfolded-wmmse", [0.4651, 0.4426, 0.4618, 0.5574]),
    ],
)
def test_the_kinds_of_format_3_still_give_their_answers(kind, powers):
    """Each fixture is a small model with random weights."""
    path, network = (
        FIXTURE.parent / "checkpoints_v3" / f"{kind}.pt",
        beamforming(error_variance=0.1, large_scale=torch.ones(4, 2)),
    )
    solution = solve(
        network, "slqp(count=2)", checkpoint=path, robust="mean" if "stochastic" in kind else "bound"
    )
    assert solution.powers[0].tolist() == pytest.approx(powers, abs=1e-3)
    assert checkpoints.describe(nn.load(path))["format_version"] == 3


@pytest.mark.skipif(sys.platform == "win32", reason="there is no limit on the size of a file")
def test_a_full_disk_gives_one_error_and_leaves_the_old_file_whole(tmp_path):
    import resource

    nn.save(nn.Duality(2, 4), path := tmp_path / "net.pt")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"Cannot write .*net\.pt: File too large\. Make room"):
            nn.save(nn.Duality(3, 32), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_tilde_is_the_home_folder_and_a_url_is_refused(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    nn.save(nn.Duality(2, 4), "~/net.pt")
    assert (tmp_path / "net.pt").is_file()
    assert nn.load("~/net.pt").layers == 2
    for use in (nn.load, lambda path: nn.save(nn.Duality(2, 4), path)):
        with pytest.raises(InputError, match="is a URL"):
            use("memory://bucket/net.pt")


def test_saving_keeps_everything_and_a_rewritten_file_is_read_again(tmp_path):
    path, trained = tmp_path / "copy.pt", nn.load(FIXTURE)
    nn.save(trained, path)
    original, copy = (solve(beamforming(), "min", checkpoint=each).utility for each in (FIXTURE, path))
    assert torch.equal(original, copy)
    assert nn.load(path).coverage == trained.coverage
    nn.save(nn.Duality(5), path)
    assert solve(beamforming(), "min", checkpoint=path).iterations == 5


@pytest.mark.parametrize("name", checkpoints.SHIPPED)
def test_shipped_files_are_small_and_name_no_class(name):
    path = checkpoints.shipped_path(name)
    assert path.stat().st_size < 2e6
    assert torch.serialization.get_unsafe_globals_in_checkpoint(path) == []
    assert b"torchpct.learned" not in path.read_bytes()


@pytest.mark.full
def test_inference_does_not_import_lightning():
    script = (
        "import sys, torchpct.scenarios;"
        "torchpct.solve(torchpct.scenarios.Scenario().draw(1), 'min', 'learned');"
        "sys.exit(any('lightning' in name for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_loading_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    nn.load(FIXTURE)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda entry: entry.update(format_version=4), "format 4.*upgrade"),
        (lambda entry: entry.clear(), "holds no torchpct network"),
        (lambda entry: entry["design"].update(width=10**9), "do not fit"),
        (lambda entry: entry["weights"].popitem(), "do not fit"),
        (lambda entry: entry["coverage"]["ranges"].pop("SNR"), "do not fit"),
        (lambda entry: entry["weights"]["start.start"].fill_(torch.nan), "not finite"),
    ],
)
def test_wrong_contents_are_refused(tmp_path, change, message):
    contents = torch.load(FIXTURE, weights_only=True)
    change(contents["torchpct"])
    torch.save(contents, tmp_path / "changed.pt")
    with pytest.raises(InputError, match=message):
        nn.load(tmp_path / "changed.pt")


def test_missing_truncated_and_corrupted_files_are_refused(tmp_path):
    path, intact = tmp_path / "broken.pt", FIXTURE.read_bytes()
    with pytest.raises(InputError, match="no checkpoint file"):
        nn.load(path)
    weight = intact.index(nn.load(FIXTURE).start.start.detach().numpy().tobytes())
    flipped = intact[:weight] + bytes([intact[weight] ^ 1]) + intact[weight + 1 :]
    for contents in (b"", b"text", intact[: len(intact) // 2], flipped):
        path.write_bytes(contents)
        with pytest.raises(InputError, match="damaged"):
            nn.load(path)


def test_a_pickled_call_is_not_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    torch.save({"torchpct": Touch()}, tmp_path / "pickled.pt")
    with pytest.raises(InputError, match="not a checkpoint"):
        nn.load(tmp_path / "pickled.pt")
    assert not (tmp_path / "touched").exists()
