import csv
import io
import re
import shutil
from collections import Counter
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from scipy import stats
from scipy.spatial.distance import pdist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from torchpct import Network, SLqP, solve
from torchpct.cli.main import main
from torchpct.experiments import comparison, figures, report, tables
from torchpct.experiments.channel_set import ChannelSet
from torchpct.experiments.entries import default_methods, list_entries
from torchpct.experiments.labels import Objective
from torchpct.experiments.scores import Scores
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.io import save_network
from torchpct.scenarios import Scenario

SMALL = Scenario.preset("dense", users_per_cell=2, tx_antennas=4, rx_antennas=1)
UTILITY = SLqP(count=2)
CHECKPOINT = Path(__file__).parent / "fixtures" / "checkpoint_v1.pt"


def curves(run):
    events = EventAccumulator(str(run)).Reload()
    return {tag: {each.step: each.value for each in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def compare(out, *arguments):
    status = main(["compare", "--out", str(out), *map(str, arguments)])
    with open(out / "table.csv", encoding="utf-8") as file:
        rows = {row.pop("method"): row for row in csv.DictReader(file)}
    return status, {label: {key: float(text) for key, text in row.items()} for label, row in rows.items()}


@pytest.fixture(scope="module")
def channels(tmp_path_factory):
    path = tmp_path_factory.mktemp("channels") / "small.npz"
    save_network(path, SMALL.draw(6))
    return path


@pytest.fixture(scope="module")
def compared(channels, tmp_path_factory):
    out = tmp_path_factory.mktemp("compared")
    status, rows = compare(out, channels, "--count", 2, "--methods", "mqft,rzf,wmmse", "--iterations", 4)
    assert status == 0
    return out, rows


def test_intervals_match_scipy():
    first, second = np.random.default_rng(0).normal(size=(2, 12))
    for estimate, test in (
        (MeanWithInterval.of(first), stats.ttest_1samp(first, 0)),
        (MeanWithInterval.of_difference(first, second), stats.ttest_rel(first, second)),
    ):
        interval = (estimate.mean - estimate.margin, estimate.mean + estimate.margin)
        assert interval == pytest.approx(tuple(test.confidence_interval()))


def test_the_interval_of_a_ratio_covers_the_truth():
    rng = np.random.default_rng(1)
    bases = rng.gamma(4, size=(1000, 60))
    estimates = [MeanWithInterval.of_ratio(0.8 * base + rng.normal(size=60), base) for base in bases]
    assert np.mean([abs(mean - 0.8) < margin for mean, margin in estimates]) == pytest.approx(0.95, abs=0.02)


def test_the_table_agrees_with_solve(compared):
    _, rows = compared
    solutions = {name: solve(SMALL.draw(6), UTILITY, name, iterations=4) for name in rows}
    for name, solution in solutions.items():
        low, high = stats.ttest_1samp(solution.utility.numpy(), 0).confidence_interval()
        assert rows[name]["utility"] == pytest.approx(solution.utility.mean().item(), rel=1e-4)
        assert rows[name]["utility_ci95"] == pytest.approx((high - low) / 2, rel=1e-3)
        assert rows[name]["rate_5th_percentile"] == pytest.approx(
            solution.rates.quantile(0.05).item(), rel=1e-3
        )
        assert rows[name]["share_of_best"] == pytest.approx(rows[name]["utility"] / rows["mqft"]["utility"])


@pytest.mark.parametrize("name", ["utility_against_iteration", "utility_against_time", "rate_cdf"])
def test_plots_are_drawn_in_colour(compared, name):
    pixels = imread(compared[0] / f"{name}.png")[..., :3]
    assert (np.ptp(pixels, axis=-1) > 0.3).sum() > 500


def test_tensorboard_runs_overlay(compared):
    out, rows = compared
    runs = {name: EventAccumulator(str(out / "tensorboard" / name)).Reload() for name in rows}
    assert len({tuple(sorted(run.Tags()["scalars"])) for run in runs.values()}) == 1
    for name, run in runs.items():
        curve = run.Scalars("curves/utility_by_step")
        assert [event.step for event in curve] == list(range(1 if name == "rzf" else 5))
        assert curve[-1].value == pytest.approx(rows[name]["utility"], rel=1e-5)
        content = run.PluginTagToContent("hparams")["_hparams_/session_start_info"]
        assert parse_session_start_info_plugin_data(content).hparams["method"].string_value == name
    (image,) = EventAccumulator(str(out / "tensorboard" / "plots")).Reload().Images("plots/rate_cdf")
    assert imread(io.BytesIO(image.encoded_image_string)).shape[:2] == (image.height, image.width)


def test_tensorboard_opens_on_curves_that_the_slowest_method_does_not_squeeze(tmp_path):
    def scores(steps, seconds):
        history, elapsed = 1 - 0.5 ** np.arange(steps + 1), seconds * np.arange(1, steps + 2)
        return Scores(history[-1:], np.ones((1, 2)), np.ones(1), Counter(), history, elapsed, elapsed[-1])

    results = {"quick": scores(3, 1e-4), "slow": scores(500, 1e-2)}
    report.write_report(tmp_path, comparison.Comparison(results, Objective.of(UTILITY)))
    runs = {label: curves(tmp_path / "tensorboard" / label) for label in results}
    for label, run in runs.items():
        # TensorBoard opens its first two groups.
        opened = {tag: curve for tag, curve in run.items() if tag < "curves"}
        assert {tag.partition("/")[0] for tag in opened} == {"cell_edge", "convergence"}
        assert list(opened["convergence/utility_by_first_steps"]) == list(range(21))
        assert list(run["curves/utility_by_step"].values()) == pytest.approx(results[label].history)
    by_time = runs["quick"]["convergence/utility_by_100_log10_µs"]
    assert (by_time[201], by_time[231], by_time[261]) == (0, 0.5, 0.875)
    assert max(by_time) < 700


def test_twenty_methods_have_colours_that_differ():
    assert pdist([to_rgb(figures.style(index, "")["color"]) for index in range(20)]).min() > 0.15


def test_no_label_becomes_a_formula(tmp_path):
    labels = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "a;=1", "a=1"]
    (tmp_path / "table.csv").write_bytes(
        tables.to_csv([{"method": label, "utility": -1.5} for label in labels])
    )
    with open(tmp_path / "table.csv", encoding="utf-8") as file:
        found, numbers = zip(*list(csv.reader(file))[1:], strict=True)
    assert found == ("'=1+1", "'+1", "'-1", "'@SUM(A1)", "' =1", "a;'=1", "a=1")
    assert set(numbers) == {"-1.5"}


@pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")
def test_a_checkpoints_name_stays_text(channels, tmp_path):
    shutil.copy(CHECKPOINT, tmp_path / "=1+1.pt")
    _, rows = compare(tmp_path, channels, "--count", 2, "--methods", "", "--checkpoint", tmp_path / "=1+1.pt")
    assert list(rows) == ["'=1+1"]


def test_a_second_comparison_replaces_only_its_own_runs(channels, tmp_path):
    compare(tmp_path, channels, "--count", 2, "--methods", "zf")
    (tmp_path / "tensorboard" / "mine").mkdir()
    (tmp_path / "tensorboard" / "mine" / "events.out.tfevents.1.host").touch()
    compare(tmp_path, channels, "--count", 2, "--methods", "rzf")
    assert {path.name for path in (tmp_path / "tensorboard").iterdir()} == {"mine", "plots", "rzf"}


def test_chunks_join_to_the_whole():
    network, entries = SMALL.draw(5).replace(csi_error=0.1), list_entries(["mqft"])
    whole, parts = (
        comparison.run_comparison(
            ChannelSet(split.__iter__, range(5), 5), UTILITY, entries, {"tolerance": 1e-2}
        ).scores["mqft"]
        for split in ([network], [network[:1], network[1:]])
    )
    for name in ("history", "rates", "promised", "missed"):
        assert np.allclose(getattr(whole, name), getattr(parts, name))
    assert whole.statuses == parts.statuses


def test_the_default_methods_fit_the_problem():
    gains = Scenario.preset("power-control", users_per_cell=1, bands=2).draw(1)
    assert default_methods(gains, UTILITY) == ["auto", "learned", "qft", "lft", "wmmse", "full-power"]
    floors = SMALL.draw(1).replace(min_rate=0.01)
    assert default_methods(floors, UTILITY) == ["auto", "unrolled-mqft", "mqft", "wmse"]


def test_checkpoints_with_one_name_keep_their_paths():
    paths = ["a/best.ckpt", "b/best.ckpt", "c/mine.pt"]
    labels = [entry.label for entry in list_entries([], paths)]
    assert labels == ["a/best.ckpt", "b/best.ckpt", "mine"]


@pytest.mark.filterwarnings("ignore::torchpct.ChannelWarning")
def test_failed_samples_are_reported(tmp_path, capsys):
    channel = torch.ones(2, 2, 1, 1, 2, dtype=torch.complex128)
    channel[0, 0] = 0
    save_network(tmp_path / "silent.npz", Network(channel))
    status, rows = compare(tmp_path, tmp_path / "silent.npz", "--utility", "pf", "--methods", "rzf")
    assert (status, rows["rzf"]["failed"]) == (1, 1)
    assert "rzf: 1 failed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "--preset"),
        (["--preset", "paper", "--sells", "19"], "unrecognized arguments: --sells"),
        (["--preset", "paper", "--cells", "5"], "cells is 5"),
        (["absent.npz", "--cells", "19"], "--cells changes a preset"),
        (["--preset", "paper", "--samples", "4"], "--draws"),
        (["--preset", "paper", "--methods", "rzf,magic"], "magic"),
        (["--preset", "paper", "--methods", ","], "nothing to compare"),
        (["--preset", "paper", "--methods", "rzf,qft"], "qft cannot handle"),
        (["--preset", "paper", "--methods", "rzf", "--iterations", "-1"], "iterations"),
        (["--preset", "paper", "--methods", "rzf", "--checkpoint", "absent.pt"], "absent.pt"),
        (["--preset", "paper", "--noise-dbm", "0"], "--noise-dbm"),
        (["absent.npz"], "absent.npz"),
    ],
)
def test_bad_input_leaves_nothing(tmp_path, capsys, arguments, cause):
    assert main(["compare", "--count", "2", "--out", str(tmp_path / "new" / "out"), *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_output_never_replaces_the_input(tmp_path, capsys):
    (tmp_path / "table.csv").write_text("1,0.1\n0.1,1\n")
    flags = ["--gains", "--noise-power", "0.1", "--max-power", "1", "--count", "1", "--methods", "wmmse"]
    assert main(["compare", str(tmp_path / "table.csv"), "--out", str(tmp_path), *flags]) == 2
    assert "would replace an input" in capsys.readouterr().err


def test_a_checkpoint_runs_whole_beside_its_method(channels, tmp_path):
    flags = ["--methods", "learned", "--checkpoint", "learned", "--iterations", 1, "--starts", 2]
    _, rows = compare(tmp_path, channels, "--count", 2, *flags)
    whole = solve(SMALL.draw(6), UTILITY, "learned").utility.mean().item()
    assert [rows[label]["utility"] for label in ("learned", "learned (checkpoint)")] == pytest.approx(
        [whole] * 2, rel=1e-3
    )


def test_flags_that_do_not_apply_to_a_row_are_named(channels, tmp_path, capsys):
    flags = ["--iterations", 2, "--tolerance", 0.1, "--starts", 2]
    compare(tmp_path, channels, "--count", 2, "--methods", "mqft,rzf,learned", *flags)
    assert re.findall("--(.*) does not apply to: (.*)\\.", capsys.readouterr().out) == [
        ("iterations", "rzf, learned"),
        ("tolerance", "rzf, learned"),
        ("starts", "mqft, rzf, learned"),
    ]
    compare(tmp_path, channels, "--count", 2, "--methods", "rzf", "--backend", "cvxpylayers")
    assert re.findall("--(.*) does not apply to: (.*)\\.", capsys.readouterr().out) == [("backend", "rzf")]


@pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")
def test_copies_of_a_checkpoint_keep_their_names_and_resume_nothing(channels, tmp_path, capsys):
    names = ["_under", "under", "copy-"]
    copies = [shutil.copy(CHECKPOINT, tmp_path / f"{name}.pt") for name in names]
    _, rows = compare(
        tmp_path, channels, "--count", 2, "--methods", "", *(f"--checkpoint={c}" for c in copies)
    )
    assert list(rows) == names
    assert {path.name for path in (tmp_path / "tensorboard").iterdir()} == {*names, "plots"}
    assert "Resumed" not in capsys.readouterr().err


def legend(*labels):
    figure, (axes,) = figures.new_figure("")
    for index, label in enumerate(labels):
        axes.plot([0, 1], **figures.style(index, label))
    figures.render(figure)
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.filterwarnings("error")  # Matplotlib warns of each character that it draws as a box
def test_a_legend_takes_a_font_with_its_characters_or_says_what_it_shows(monkeypatch):
    # Of Matplotlib's own fonts only STIX has this hiragana, and none has Chinese.
    fonts = [str(path) for path in Path(matplotlib.get_data_path(), "fonts", "ttf").glob("*.ttf")]
    monkeypatch.setattr(figures, "findSystemFonts", lambda: fonts)
    assert legend("rzf", "の") == ["rzf", "の"]
    with pytest.warns(UserWarning, match='模型_v2, so the plots call it "row 2'):
        assert legend("rzf", "模型_v2") == ["rzf", "row 2: ??_v2"]
