"""The `torchpct` command."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from torchpct._support.version import __version__
from torchpct.cli.console import messages_on_stderr
from torchpct.errors import InputError

_COMMANDS = {
    "solve": "optimise beamformers or powers for a channel file",
    "inspect": "list a file's arrays, and the likeliest solve flags",
    "generate": "simulate a set of channels",
    "compare": "run several methods on one set: a table, plots and TensorBoard runs",
    "reproduce": "run the paper's experiments",
    "compile": "build every kernel now, so that no later command stops to compile",
}
_LIGHTNING_COMMANDS = {
    "fit": "train a network",
    "validate": "score a network on its validation set",
    "test": "score a network on its test set",
    "predict": "run a network on a channel file, on one process or several",
}
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    """A parser that reports a bad flag like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 when done, 1 if some sample failed, 2 for bad input, a lack of memory or an error of the
    operating system, 130 after Ctrl-C, and 141 if the reader of the output closed its pipe.
    """
    try:
        with messages_on_stderr():
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return status
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except MemoryError:
        print("error: Out of memory. Use fewer --samples, or a smaller --chunk-size.", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except OSError as error:
        try:
            sys.stdout.flush()
        except OSError:  # it would fail once more as Python exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _BROKEN_PIPE
        remedy = "Check the free space and the permissions of every place that the command reads or writes"
        print(f"error: {error}. {remedy}.", file=sys.stderr)
        return _BAD_INPUT


def _dispatch(argv: list[str]) -> int:
    """Run the command that the first word names. Only its own module is imported."""
    name = argv[0] if argv else None
    if name in _LIGHTNING_COMMANDS:
        return import_module("torchpct.training.cli").main(argv)

    parser = _Parser(
        prog="torchpct",
        description="Percentile beamforming and power control for cell-edge throughput.",
        epilog="Exit status: 0 done, 1 some sample failed (the rest is written), 2 bad input or output.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchpct {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command, summary in (_COMMANDS | _LIGHTNING_COMMANDS).items():
        # Abbreviations would stop working as flags are added.
        subparser = commands.add_parser(command, help=summary, description=summary, allow_abbrev=False)
        if command == name:
            module = import_module(f"torchpct.cli.{command}")
            module.add_arguments(subparser)
            return module.run(subparser.parse_args(_attach_negative_values(argv[1:])))
    parser.parse_args(argv)
    parser.error("the command must come first")


def _attach_negative_values(argv: list[str]) -> list[str]:
    """Join values such as -1e2 and -10: to their flags, or argparse would take them for flags."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
