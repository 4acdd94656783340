"""The README's and the manual's examples run, their links lead somewhere, and the public names are listed."""

import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path
from runpy import run_path

import pytest

from torchpct.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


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
                "extensions",
                "long-term",
                "methods",
                "objectives",
                "own-model",
                "simulator",
                "unrolled",
                "utilities",
            )
        ),
    ],
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", text(page), re.DOTALL)
    assert blocks
    Path("page.py").write_text("\n".join(blocks), encoding="utf-8")
    run_path("page.py")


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


def test_the_readme_says_which_systems_are_untested():
    assert re.search(r"Windows and macOS[^.]*untested", " ".join(text("README.md").split()))
