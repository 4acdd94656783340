"""Programs written against a release keep working, and what a release stored keeps its answers.

The records in fixtures/releases were made by running releases.py under each release. Never edit them.
"""

import ast
import gzip
import json
import pickle
from pathlib import Path
from runpy import run_path

import pytest
import releases
import torch
from training_runs import LAST, fit, weights

from torchpct import io, nn

FIXTURES = Path(__file__).parent / "fixtures"
RECORDS = sorted((FIXTURES / "releases").iterdir())
SECOND = FIXTURES / "releases" / "40efe12"
each_release = pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.name)
pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored_objects(record):
    """Each object's pickle and answers by name, and the contents of the files that the objects read."""
    return pickle.loads(gzip.decompress((record / "objects.pickle.gz").read_bytes()))  # noqa: S301


def stored_interface(record, kind):
    entries = json.loads((record / "interface.json").read_text())
    return {
        name.removeprefix(kind).strip(): entry for name, entry in entries.items() if name.startswith(kind)
    }


def assert_same_answers(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        if isinstance(theirs, str):
            assert ours == theirs
        else:
            # An interior-point solve fixes the beams to about the square root of its duality gap.
            torch.testing.assert_close(ours, theirs, rtol=2e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("record", "name"),
    [(record, name) for record in RECORDS for name in stored_objects(record)[0]],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_pickled_object_gives_its_old_answers(record, name):
    objects, files = stored_objects(record)
    for path, contents in files.items():
        Path(path).write_bytes(contents)
    pickled, expected = objects[name]
    assert_same_answers(releases.answers(pickle.loads(pickled)), expected)  # noqa: S301


@pytest.mark.parametrize("name", ["duality", "unrolled"])
def test_a_format_2_checkpoint_gives_its_old_answers(name):
    assert_same_answers(releases.answers(nn.load(SECOND / f"{name}.pt")), stored_objects(SECOND)[0][name][1])


def test_a_run_of_the_second_release_resumes(capsys):
    fit(f"--ckpt_path={SECOND / 'run.ckpt'}", config=SECOND / "run.yaml")
    assert "from 0.7108 at step 2" in capsys.readouterr().out  # the score that it stored
    assert torch.load(LAST, weights_only=True)["global_step"] == 4
    assert 0 < (weights(LAST) - weights(SECOND / "run.ckpt")).abs().max() < 0.05


@each_release
def test_every_call_is_still_accepted(record):
    present = releases.signatures()
    for name, before in stored_interface(record, "signature").items():
        now = {parameter: (kind, default) for parameter, kind, default in present[name]}
        kinds = {kind for kind, _ in now.values()}
        for place, (parameter, kind, default) in enumerate(before):
            if kind.startswith("VAR"):
                assert kind in kinds, (name, parameter)
            elif parameter not in now:
                assert kind == "KEYWORD_ONLY", (name, parameter)
                assert "VAR_KEYWORD" in kinds, (name, parameter)
            else:
                # The default is stored as True if there is none, and as False if it is not a plain value.
                assert default is True or same_default(now[parameter][1], default), (name, parameter)
                if kind != "KEYWORD_ONLY":
                    assert list(now).index(parameter) == place, (name, parameter)
                    assert now[parameter][0] in (kind, "POSITIONAL_OR_KEYWORD"), (name, parameter)
        required = {
            parameter for parameter, kind, default in present[name] if default is True and "VAR" not in kind
        }
        assert required <= {parameter for parameter, _, _ in before}, name


def same_default(now, before):
    """A default may become None, which stands for a choice that is made later."""
    if isinstance(now, bool) or isinstance(before, bool):
        return now is not True
    return now == "None" or ast.literal_eval(now) == ast.literal_eval(before)


@pytest.mark.parametrize("command", releases.COMMANDS)
def test_every_flag_and_config_key_is_still_accepted(command):
    present = releases.flags(command)
    for record in RECORDS:
        for flag, choices in stored_interface(record, "flags")[command].items():
            assert flag in present
            assert not present[flag] or set(choices) <= set(present[flag]), flag


@each_release
def test_every_option_for_reading_a_file_is_still_accepted(record):
    """They are also the keys of a config's file source."""
    io.save_network("channels.npz", network := releases.downlink())
    found = io.load_network("channels.npz", **stored_interface(record, "file options")[""])
    assert torch.equal(found.channel, network.channel)


@pytest.mark.full
@pytest.mark.parametrize("page", sorted((FIXTURES / "docs_v2").iterdir()), ids=lambda page: page.stem)
def test_the_second_releases_examples_run_unchanged(page):
    """These are the Python blocks of its pages. Never edit them: they are programs that users have."""
    run_path(str(page))
