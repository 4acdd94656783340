"""The README's and the manual's examples run, their links lead somewhere, and the public names are listed."""

import csv
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path
from runpy import run_path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchpct.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def run_python_blocks(page):
    blocks = re.findall(r"```python\n(.*?)```", text(page), re.DOTALL)
    assert blocks
    Path("page.py").write_text("\n".join(blocks), encoding="utf-8")
    return run_path("page.py")


@pytest.mark.full
def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_path(str(ROOT / "docs" / "images" / "make.py"))["follow_tutorial"]()
    (summary,) = re.findall(r"```text\n(.*?)```", text("docs/tutorial.md"), re.DOTALL)
    objective, shown, status = summary.splitlines()
    assert {objective, status} <= set(capsys.readouterr().out.splitlines())

    with open("runs/compare/table.csv", encoding="utf-8") as table:
        utility = {row["method"]: float(row["utility"]) for row in csv.DictReader(table)}
    assert utility["auto"] == pytest.approx(float(shown.split()[1]), rel=1e-3)
    assert utility["auto"] > utility["mine"] > 0.98 * utility["auto"] > 2 * utility["rzf"]
    solution = run_python_blocks("docs/tutorial.md")["solution"]
    assert solution.utility.mean().item() == pytest.approx(utility["auto"], rel=1e-4)

    curve = EventAccumulator("runs/fit/version_0").Reload().Scalars("at_validation/held_out")
    assert curve[-1].value > 1.05 * curve[0].value

    (command,) = re.findall(r"^torchpct (.*)", text("docs/choosing.md"), re.MULTILINE)
    assert main(shlex.split(command)) == 0


@pytest.mark.full
def test_the_readmes_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    commands = re.findall(r"^torchpct ([a-z]+ .*--.*)", text("README.md"), re.MULTILINE)
    assert len(commands) == 5
    for command in commands:
        assert main(shlex.split(command)) == 0, command
    assert "mine" in Path("runs/compare/table.csv").read_text()


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{name}.md"
            for name in (
                "api",
                "constraints",
                "estimated-channels",
                "extensions",
                "learned-designs",
                "local-knowledge",
                "long-term",
                "methods",
                "objectives",
                "own-loss",
                "own-model",
                "simulator",
                "unrolled",
                "utilities",
            )
        ),
        pytest.param("docs/export.md", marks=pytest.mark.full),
    ],
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python_blocks(page)


@pytest.mark.parametrize("name", ["readme", "api", "extensions", "long-term", "simulator", "utilities"])
def test_the_first_releases_examples_run_unchanged(name, tmp_path, monkeypatch):
    """These are the Python blocks of its pages. Never edit them: they are programs that users have."""
    monkeypatch.chdir(tmp_path)
    run_path(str(ROOT / "tests" / "fixtures" / "docs_v1" / f"{name}.txt"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


@pytest.mark.parametrize(
    "name", ["torchpct", "torchpct.nn", "torchpct.utilities", "torchpct.scenarios", "torchpct.io"]
)
def test_the_public_names_are_those_listed(name):
    section = text("docs/api.md").split(f"## `{name}`\n")[1].split("\n## ")[0]
    listed = re.findall(r"\w+", " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)))
    module = import_module(name)
    assert sorted(listed) == sorted(module.__all__)
    assert all(hasattr(module, public) for public in listed)


def test_the_index_lists_every_page():
    listed = re.findall(r"^- \[.*?\]\((.*?\.md)\)", text("docs/index.md"), re.MULTILINE)
    unlisted = set(PAGES) - {(ROOT / "docs" / path).resolve() for path in listed}
    assert unlisted == {ROOT / "README.md", ROOT / "docs" / "index.md"}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "Makefile"], ids=lambda page: str(page.relative_to(ROOT)))
def test_the_scripts_and_tests_that_a_page_names_exist(page):
    named = re.findall(r"\b(?:benchmarks|docs|examples|tests|train)/[\w/]+\.(?:py|sh)\b", text(page))
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_readme_says_which_systems_are_untested():
    assert re.search(r"Windows and macOS[^.]*untested", " ".join(text("README.md").split()))
