"""`torchpct.compare`, and the output for a paper: LaTeX, vector figures, samples, references and seeds."""

import csv
import html
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest
import torch
from scipy import stats
from test_compare import CHECKPOINT, SMALL, UTILITY

import torchpct
from torchpct import ComparisonReport, InputError, solve
from torchpct.cli.main import main
from torchpct.experiments import figures, latex
from torchpct.io import save_network
from torchpct.learned.provenance import Provenance
from torchpct.utilities import Rates, Sum

FIXTURE = Path(__file__).parent / "fixtures" / "samples_v1.npz"
NETWORK = SMALL.draw(6)
SPECIAL = r"[a]_b&c%d$e$#{f}~^\g<b>|--"
PLOTS = ("utility_against_iteration", "utility_against_time", "rate_cdf")

pytestmark = pytest.mark.filterwarnings("ignore:No installed font", "ignore::torchpct.ModelWarning")


class Quiet(torch.nn.Module):
    """RZF at a share of its amplitude."""

    def __init__(self, share):
        super().__init__()
        self.share = share

    def forward(self, network, utility):
        return self.share * solve(network, utility, "rzf").beamformers


def utilities(method):
    return solve(NETWORK, UTILITY, method).utility.numpy()


def by_method(report):
    return {row["method"]: row for row in report.rows}


def page_text(folder, body, packages=""):
    """Compile a two-column article, in which nothing may stick out of its column, and return its text."""
    source = rf"\documentclass[twocolumn]{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    (folder / "paper.tex").write_text(source)
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    log = (folder / "paper.log").read_text(errors="replace")
    assert "Missing character" not in log
    assert not packages or "Overfull" not in log
    return subprocess.check_output(["pdftotext", "-raw", "paper.pdf", "-"], cwd=folder, text=True)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("set.npz", NETWORK)


@pytest.fixture(scope="module")
def report():
    seeds = [Quiet(0.01), Quiet(0.02), Quiet(0.1)]
    methods = {"MQFT": "mqft", "RZF": "rzf", SPECIAL: "zf", "模型 α é": Quiet(0.5), "seeds": seeds}
    return torchpct.compare(NETWORK, UTILITY, methods, reference="RZF", iterations=3)


@pytest.fixture(scope="module")
def saved(report, tmp_path_factory):
    report.save(out := tmp_path_factory.mktemp("saved"), format="pdf")
    return out


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, torchpct; assert not {'torch', 'matplotlib', 'rich'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.full
def test_the_manuals_examples_run():
    page = (Path(__file__).parents[1] / "docs" / "compare.md").read_text(encoding="utf-8")
    Path("page.py").write_text(
        "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), encoding="utf-8"
    )
    run_path("page.py")
    assert Path("cdf.pdf").exists()
    assert Path("runs/mine/rate_cdf.svg").exists()


def test_rows_are_paired_with_the_reference(report):
    row, ours, rzf = (
        report.rows[0],
        solve(NETWORK, UTILITY, "mqft", iterations=3).utility.numpy(),
        utilities("rzf"),
    )
    gain, margin = row["gain_over_reference"], row["gain_over_reference_ci95"]
    assert (gain - margin, gain + margin) == pytest.approx(stats.ttest_rel(ours, rzf).confidence_interval())
    assert row["share_of_reference"] == pytest.approx(ours.mean() / rzf.mean())
    assert [row["is_reference"] for row in report.rows] == [0, 1, 0, 0, 0]


def test_a_list_of_models_is_one_row_with_its_spread(report):
    row, each = by_method(report)["seeds"], np.array([utilities(Quiet(share)) for share in (0.01, 0.02, 0.1)])
    found = [row[key] for key in ("seeds", "utility", "utility_seed_std", "utility_seed_min")]
    assert found == pytest.approx([3, each.mean(), stats.tstd(each.mean(1)), each.mean(1).min()])
    assert row["utility_ci95"] == pytest.approx(stats.t.ppf(0.975, 5) * stats.sem(each.mean(0)))


def test_it_shows_as_a_table_in_a_terminal_and_a_notebook(report):
    shown = f"{utilities('zf').mean():.3f}"
    assert re.search(rf"{re.escape(SPECIAL)} +{shown} ±", str(report))
    cells = [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", report._repr_html_())]
    assert cells[cells.index(SPECIAL) + 1].startswith(shown)
    assert "<b>" not in report._repr_html_()
    assert "iterations does not apply to: RZF" in str(report)


def test_a_list_keeps_its_order_and_takes_names_models_and_paths():
    first, weighted = Quiet(0.1), Sum(torch.linspace(1, 2, 6 * 14).reshape(6, 14) * Rates())
    found = torchpct.compare(NETWORK, weighted, [first, "rzf", Quiet(1)], reference=first)
    assert list(by_method(found)) == ["Quiet", "rzf", "Quiet 2"]
    assert found.samples["reference"] == "Quiet"
    assert found.samples["utility"][1] == pytest.approx(solve(NETWORK, weighted, "rzf").utility.numpy())
    estimated = torchpct.compare(NETWORK[:1].replace(csi_error=0.1), "pf", [CHECKPOINT, "zf"], reference="zf")
    assert list(by_method(estimated)) == ["checkpoint_v1", "zf (naive)"]


@pytest.mark.parametrize(
    ("methods", "options", "cause"),
    [
        ([], {}, "nothing to compare"),
        ([Quiet], {}, "give an instance"),
        (["rzf", 3], {}, "must be a model"),
        ({"both": ["rzf", "zf"]}, {}, "for each seed"),
        ({1: "rzf"}, {}, "must be text"),
        (["rzf", "zf"], {"reference": "mqft"}, "Choose from rzf, zf"),
        (["rzf"], {"iteration": 3}, "no option iteration"),
    ],
)
def test_bad_arguments(methods, options, cause):
    with pytest.raises(InputError, match=cause):
        torchpct.compare(NETWORK, UTILITY, methods, **options)


@pytest.mark.full
def test_latex_shows_text_literally(saved):
    expected = {
        "#%&_{}$": r"\#\%\&\_\{\}{\char36}",
        r"~^\x<": r"\~{}\^{}$\backslash$x$<$",
        "a---b\n\n\x00": "a-{}-{}-b   ",
        "Bjo\u0308rn α−1 模": r"Bj\"{o}rn $\alpha$$-$1 ?",
    }
    assert {text: latex.escape(text) for text in expected} == expected
    table = (saved / "table.tex").read_text(encoding="utf-8")
    assert re.search(r"^\{row 4: \?\? .* % 模型 α é$", table, re.MULTILINE)
    assert re.sub(r"(?<!\\)%.*", "", table).isascii()
    assert f"${utilities('rzf').mean():.3f}" in table


@pytest.mark.skipif(not all(map(shutil.which, ("pdflatex", "pdftotext"))), reason="needs LaTeX and Poppler")
def test_the_table_and_figures_compile_in_two_columns(saved, tmp_path):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    table = r"\begin{table}\caption{Ours}\input{table}\end{table}"
    body = "".join(
        rf"\begin{{figure}}\includegraphics[width=\columnwidth]{{{name}}}\end{{figure}}" for name in PLOTS
    )
    text = page_text(tmp_path, table + body, r"\usepackage{graphicx,booktabs}")
    for words in ("b&c%d$e$#{f}", f"{utilities('rzf').mean():.3f}", "user rate (Mbps)", "the 2 lowest rates"):
        assert words in text
    every_character = latex.escape("".join(map(chr, range(0x2300))))
    assert "Paired with RZF" in page_text(tmp_path, rf"{table}\par {every_character}")


def test_vector_figures_have_a_columns_width_and_no_bitmap_fonts(saved):
    for name in PLOTS:
        content = (saved / f"{name}.pdf").read_bytes()
        assert re.search(rb"/MediaBox \[ 0 0 252 ", content)
        assert b"/Type3" not in content


def test_series_differ_without_their_colours():
    styles = [figures.style(index, "") for index in range(20)]
    assert len({(each["marker"], each["linestyle"]) for each in styles}) == 20
    assert len({each["linestyle"] for each in styles[:8]}) == 8


def test_the_samples_hold_each_methods_rates_and_curves(report, saved):
    solution = solve(NETWORK, UTILITY, "mqft", iterations=3)
    with np.load(saved / "samples.npz", allow_pickle=False) as file, np.load(FIXTURE) as first_format:
        assert set(first_format) <= set(file)
        assert list(file["row"][[0, -2, -1]]) == ["MQFT", "seeds", "seeds"]
        assert file["rates"][0] == pytest.approx(solution.rates.numpy())
        assert file["history"][0] == pytest.approx(solution.history.mean(0).numpy())
        assert np.isnan(file["history"][1, 1:]).all()
    np.testing.assert_equal(ComparisonReport.load(saved).rows, report.rows)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)  # noqa: S301


def test_samples_of_format_1_open_and_take_another_reference():
    rows = by_method(ComparisonReport.load(FIXTURE, reference="quiet"))
    with np.load(FIXTURE) as file:
        gain = file["utility"][0].mean() - file["utility"][1:].mean()
    assert (rows["rzf"]["gain_over_reference"], rows["quiet"]["seeds"]) == pytest.approx((gain, 2))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"rates": np.array([print])}, "damaged"),
        ({"row": ["a"]}, "damaged"),
    ],
)
def test_other_samples_are_refused(changes, cause):
    with np.load(FIXTURE) as file:
        np.savez("samples.npz", **dict(file) | changes)
    with pytest.raises(InputError, match=cause):
        ComparisonReport.load(".")


def test_checkpoints_pool_only_if_they_differ_in_nothing_but_their_seeds():
    runs = {"net_seed10": ("a", 10), "net_seed11": ("a", 11), "other": ("b", 1), "best": ("c", 1)}
    runs |= {"last": ("c", 1), "third": ("c", 2)}
    for name, (recipe, seed) in runs.items():
        contents = torch.load(CHECKPOINT, weights_only=True)
        torch.save(contents | Provenance(recipe, (0, seed)).entry(), f"{name}.pt")
    paths = [*(f"{name}.pt" for name in runs), CHECKPOINT, shutil.copy(CHECKPOINT, "old.pt")]
    rows = by_method(torchpct.compare(NETWORK[:1], UTILITY, paths, reference="net"))
    assert list(rows) == ["net (2 seeds)", "other", "best", "last", "third", "checkpoint_v1", "old"]


def test_a_sweep_for_a_paper_keeps_the_users_files(capsys):
    Path("out").mkdir()
    Path("out/sweep.pdf").write_text("mine")
    command = "compare set.npz --count 2 --methods rzf,zf --sweep max_power_dbm=20,30 --out out --reference"
    assert main([*command.split(), "mqft"]) == 2
    assert "Choose from rzf, zf" in capsys.readouterr().err
    assert main([*command.split(), "zf", "--format", "svg"]) == 0
    drawn = Path("out/sweep.svg").read_text(encoding="utf-8")
    assert all(words in drawn for words in ('width="252pt"', "power budget (dBm)", "(bit/s/Hz)", "reference"))
    with open("out/sweep.csv", encoding="utf-8") as file:
        gain = float(next(csv.DictReader(file))["gain_over_reference"])
    rzf, zf = (
        solve(NETWORK.replace(max_power=0.1), UTILITY, name).utility.mean().item() for name in ("rzf", "zf")
    )
    assert gain == pytest.approx(rzf - zf, rel=1e-4)
    assert all(words in Path("out/table.tex").read_text() for words in ("30 dBm", "Paired gain over zf"))

    # The same numbers in another format join the folder, and other numbers replace all that torchpct wrote.
    Path("out/table.tex").write_text("edited")
    with pytest.warns(UserWarning, match="table.tex is a file of yours"):
        ComparisonReport.load("out").save("out")
    assert {"sweep.svg", "sweep.png"} < set(os.listdir("out"))
    with pytest.warns(UserWarning, match="table.tex is a file of yours"):
        ComparisonReport.load("out", reference="rzf").save("out")
    assert "sweep.svg" not in os.listdir("out")
    assert [Path("out", name).read_text() for name in ("sweep.pdf", "table.tex")] == ["mine", "edited"]


@pytest.mark.full
def test_channels_called_samples_npz_are_still_compared_in_their_own_folder(capsys):
    before = Path("set.npz").rename("samples.npz").read_bytes()
    assert main(["compare", "samples.npz", "--count", "2", "--methods", "zf", "--out", "."]) == 0
    assert "samples.npz is a file of yours" in capsys.readouterr().err
    assert Path("samples.npz").read_bytes() == before


def test_an_experiment_for_a_paper():
    shutil.copy(FIXTURE.with_name("experiment_v1.npz"), "mqft-convergence.npz")
    assert main(["reproduce", "mqft-convergence", "--draws", "2", "--format", "pdf", "--out", "."]) == 0
    assert {path.suffix for path in Path().glob("mqft-*")} == {".npz", ".csv", ".tex", ".pdf"}
    with np.load("mqft-convergence.npz") as file:
        start = file["slqp_mbps"][:, 0].mean()
    shown = re.search(r"matched filter, Mbps\} & \$([\d.]+)", Path("mqft-convergence.tex").read_text())
    assert float(shown[1]) == pytest.approx(start, rel=1e-3)


def test_no_command_makes_a_folder_of_a_figures_name(report):
    for command in (
        "solve set.npz --count 1",
        "generate --samples 1",
        "compare set.npz --count 1",
        "reproduce bands",
    ):
        assert main([*command.split(), "--out", "fig.pdf"]) == 2
    for arguments, cause in ((["fig.PDF"], "looks like a file"), (["out", "eps"], "no figure format")):
        with pytest.raises(InputError, match=cause):
            report.save(*arguments)
    assert os.listdir() == ["set.npz"]
