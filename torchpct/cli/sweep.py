"""`compare --sweep NAME=A,B,...`: the same command once for each value of one of its flags."""

import argparse
import difflib
import warnings
from typing import Any

from torchpct.cli import flags
from torchpct.cli.channel_sets import NETWORK_FLAGS
from torchpct.errors import InputError
from torchpct.io.options import flag, is_given

# Each pair states one thing in two ways, so a sweep of one replaces the other.
UTILITY, NOISE, BUDGET = ("percentile", "count"), ("noise_dbm", "noise_power"), ("max_power_dbm", "max_power")
_FILE_PARAMETERS = (*NOISE, *BUDGET, "max_site_power", "max_total_power", "cluster_size")
# One result file can be scored at every value of these, since they change neither its shape nor the budgets.
SCORING_ONLY = (*UTILITY, *NOISE, "noise_dbm_per_hz", "min_rate", "max_rate", "snr_gap_db", "slack", "rounds")


def expand(args: argparse.Namespace) -> tuple[str, dict[Any, argparse.Namespace]]:
    """The name of the swept parameter, and for each of its values the command's arguments with that value."""
    if len(args.sweep) > 1:
        raise InputError("--sweep takes one parameter. Run the command once for each value of the other.")
    typed, _, listed = args.sweep[0].partition("=")
    name, texts = typed.strip().lstrip("-").replace("-", "_"), [text.strip() for text in listed.split(",")]
    known = (
        *(flags.SCENARIO_FLAGS if args.preset else _FILE_PARAMETERS),
        *NETWORK_FLAGS,
        *UTILITY,
        "slack",
        "rounds",
    )
    if name not in known:
        close = difflib.get_close_matches(name, known, n=1)
        raise InputError(
            f"--sweep cannot vary {typed!r} for a {'preset' if args.preset else 'file'}."
            f"{f' Did you mean {close[0]}?' if close else ''} Choose from {', '.join(known)}."
        )
    if not all(texts):
        raise InputError(
            f"--sweep {args.sweep[0]} lacks a value. Write --sweep {name}=A,B,... with no spaces."
        )
    if name in UTILITY and args.utility is not None:
        raise InputError(f"--sweep {name} sets the utility. Leave out --utility.")
    values = [_parse_value(name, text) for text in texts]
    if len(set(values)) < len(values):
        raise InputError(f"--sweep {args.sweep[0]} repeats a value. Give each once.")
    replaced = {other: None for pair in (UTILITY, NOISE, BUDGET) if name in pair for other in pair}
    for other in {name, *replaced}:
        if is_given(getattr(args, other)):
            warnings.warn(f"{flag(other)} is not used, because --sweep {name} replaces it.", stacklevel=2)
    return name, {value: argparse.Namespace(**vars(args) | replaced | {name: value}) for value in values}


def _parse_value(name: str, text: str) -> Any:
    """Parse `text` as the flag of this name would. A flag that takes no value takes true or false here."""
    parser = argparse.ArgumentParser(exit_on_error=False)
    flags.add_utility_flags(parser, required=False)
    flags.add_solver_flags(parser)
    flags.add_file_flags(parser)
    flags.add_scenario_flags(parser, beside_file=True)
    if any(action.dest == name and action.nargs == 0 for action in parser._actions):
        if text.lower() not in ("true", "false"):
            raise InputError(f"--sweep cannot set {name} to {text!r}: it takes true or false.")
        return text.lower() == "true"
    try:
        return getattr(parser.parse_args([f"{flag(name)}={text}"]), name)
    except argparse.ArgumentError as error:
        raise InputError(f"--sweep cannot set {name} to {text!r}: {error.message}.") from None
