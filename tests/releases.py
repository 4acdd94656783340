"""What a release promises to keep: its pickled objects, its signatures, its flags and its config keys.

`python tests/releases.py FOLDER` records those of the torchpct that Python imports. test_releases.py
holds the present code to each record in fixtures/releases. A record is never edited or made again.
"""

import argparse
import dataclasses
import gzip
import inspect
import json
import pickle
import sys
import warnings
from contextlib import chdir, suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import cvxpy as cp
import torch

import torchpct
from torchpct import io, utilities
from torchpct.cli.main import main
from torchpct.scenarios import Scenario

MODULES = ("torchpct", "torchpct.nn", "torchpct.utilities", "torchpct.scenarios", "torchpct.io")
COMMANDS = ("solve", "inspect", "generate", "compare", "reproduce", "fit", "validate", "test", "predict")
UTILITIES = (
    *("sum", "mean", "min", "pf", "geomean", "harmonic_mean", "alpha_fair(2)", "slqp(50%)", "slqp(count=3)"),
    *("sum + 10*slqp(25%)", "mean(per_cell(slqp(50%)))", "sum(per_group(min, [0, 1, 0, 1]))"),
    *("slqp(log(1 + rates), 50%)", "min([1, 2, 0.5, 1]*rates)", "min(mean, 3*min)", "log(sum) + log(min)"),
)
UTILITY, SERVING = "slqp(count=2)", [0, 0, 1, 1]


def waves(*shape):
    """Complex numbers in no pattern, which depend on no random generator."""
    index = torch.arange(torch.Size(shape).numel(), dtype=torch.float64).reshape(shape)
    return torch.polar(0.6 + 0.4 * (index**2).sin(), index**3 % 17)


def downlink(*shape, **settings):
    return torchpct.Network(waves(*shape or (2, 4, 2, 1, 3)), SERVING, 0.1, 2.0, **settings)


def power_control():
    return torchpct.Network.from_gains(waves(2, 4, 4).abs() ** 4, noise_power=0.1)


def capped_sum(rates):
    return cp.sum(cp.minimum(rates, 0.5))


def protect(beamformers, channel):
    return [cp.norm(beamformers @ channel) <= 0.3]


def first_release_objects():
    """An object of each public kind in the first release, by name. It writes the files that they read."""
    network = downlink()
    io.save_network("channels.npz", network)
    found = {
        "downlink": network,
        "bands and streams": downlink(2, 2, 4, 2, 2, 3, streams=2),
        "limits": downlink(max_antenna_power=0.5, min_rate=0.1),
        "estimate": downlink(csi_error=0.1),
        "multicast": downlink(groups=[0, 0, 1, 2]),
        "gains": power_control(),
        "solution": torchpct.solve(network, UTILITY, "mqft", iterations=2),
        "statuses": list(torchpct.Status),
        "error": torchpct.InputError("a message"),
        "custom": utilities.Custom(capped_sum),
        "sgqp": utilities.SGqP(count=2),
        "vector": utilities.PerCell(utilities.Sum(utilities.Log(1 + utilities.Rates()))),
        "scenario": Scenario.preset("dense", cells=1, users_per_cell=2, tx_antennas=2),
        "source": io.open_channels("channels.npz"),
    }
    for name, average in (("forgetting", 0.2), ("window", 2)):
        found[f"scheduler {name}"] = torchpct.Scheduler(UTILITY, "mqft", iterations=2, **{name: average})
        found[f"scheduler {name}"].step(network)
    return found | {text: utilities.parse_utility(text) for text in UTILITIES}


def second_release_objects():
    """An object of each kind that the second release added."""
    nn, gains = torchpct.nn, waves(2, 4, 4).abs()
    scalar_start = import_module("torchpct.learned.unrolled").ScalarStart
    uplink = torchpct.Network.from_uplink(waves(2, 4, 2, 3, 1), SERVING, 0.1)
    found = {
        "uplink": uplink,
        "uplink solution": torchpct.solve(uplink, UTILITY, "mqft", iterations=2),
        "coefficients": torchpct.Network.from_coefficients(3 * gains[:, 0], gains, 0.1, 1.0, gains[0, :2]),
        "sites": downlink(sites=[0, 0, 1], max_site_power=0.8, max_rate=0.4, snr_gap_db=2.0),
        "constraints": downlink(constraints=torchpct.Constraints(protect, channel=waves(1, 3))),
        "least power": utilities.LeastPower(),
        "tensor weights": utilities.Sum(torch.tensor([1.0, 2.0, 3.0, 4.0]) * utilities.Rates()),
        "scheduler then": torchpct.Scheduler(UTILITY, "mqft", iterations=2, then="sum", slack=0.1),
        "v-update": nn.VUpdate("wmse"),
        "duality": nn.Duality(3, 4),
        "duality for powers": nn.Duality(3, 4, power_control=True, general=False),
        "unrolled": nn.Unrolled("mqft", 2, nn.Duality(2, 4), width=4),
        "unrolled scalars": nn.Unrolled("wmse", 2, scalar_start(), width=0),
    }
    for model in found.values():
        for weight in model.parameters() if isinstance(model, torch.nn.Module) else ():
            weight.data += 0.05 * torch.randn_like(weight)
    with torch.no_grad():
        found["used duality"] = nn.Duality(2, 4)
        found["used duality"](downlink(), UTILITY)
    return found


def answers(item):
    """What a user would ask of an object, as a list of tensors and text."""
    if isinstance(item, torchpct.Network):
        solution = torchpct.solve(item, UTILITY, "mqft", iterations=2)
        return [solution.rates, item[1:].replace(noise_power=0.2).rates(solution.beamformers[1:])]
    if isinstance(item, torchpct.Solution):
        return [item.beamformers, item.powers, item.rates, item.utility, item.history, *item.status]
    if isinstance(item, torchpct.Scheduler):
        return [item.step(downlink()).rates, item.averages, str(item.slots)]
    if isinstance(item, Scenario):
        return [item.draw(1, 3).channel * 1e5]
    if isinstance(item, io.ChannelSource):
        return [item[1:].channel, str(len(item))]
    if isinstance(item, utilities.SGqP):
        return [item(waves(2, 4).abs())]
    if isinstance(item, utilities.PerCell):
        return answers(utilities.Minimum(item))
    if isinstance(item, utilities.Utility):
        network = downlink(min_rate=0.1) if type(item).__name__ == "LeastPower" else downlink()
        return [torchpct.solve(network, item, "mqft", iterations=1).utility]
    if isinstance(item, torch.nn.Module):
        network = power_control() if getattr(item, "power_control", None) else downlink()
        start = [waves(2, 4, 3)] if isinstance(item, torchpct.nn.VUpdate) else []
        return [network.rates(item(network, UTILITY, *start)).detach(), *item.state_dict()]
    return [str(part) for part in (item if isinstance(item, list) else [item])]


def signatures():
    """The parameters of each public function, class and method, as [name, kind, default], by name."""
    found = {}
    for module in MODULES:
        with suppress(ModuleNotFoundError):
            for name in import_module(module).__all__:
                item = getattr(import_module(module), name)
                found[f"{module}.{name}"] = _parameters(item)
                owners = [c for c in getattr(item, "__mro__", ()) if c.__module__.startswith("torchpct")]
                documented = DOCUMENTED_MEMBERS.get(name, "").split()
                for member in (m for m in documented if any(m in vars(owner) for owner in owners)):
                    found[f"{module}.{name}.{member}"] = _parameters(getattr(item, member))
    return found


DOCUMENTED_MEMBERS = {
    "Network": "from_gains from_links from_uplink from_coefficients replace to rates receivers project",
    "Scheduler": "step averages slots save load",
    "Status": "failed remedy",
    "Scenario": "users preset draw slots",
    "ChannelSource": "chunks check truth",
    "Utility": "__call__",
    "VUpdate": "forward",
    "Unrolled": "forward",
    "Duality": "forward",
}


def _parameters(item):
    if not callable(item) or (isinstance(item, type) and issubclass(item, BaseException | str)):
        return []
    plain = bool | int | float | str | None
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, plain) else p.default is p.empty]
        for p in inspect.signature(item).parameters.values()
    ]


def flags(command):
    """The choices of each flag of a command. The flags of the Lightning commands are the config keys."""
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown,
        suppress(SystemExit),
    ):
        main([command, "--help"])
    actions = shown.call_args.args[0]._option_string_actions
    return {
        flag: sorted(map(str, action.choices or ()))
        for flag, action in actions.items()
        if not flag.startswith(("--trainer", "--print_")) and not flag.endswith(".help")
    }


def record(folder):
    """Write the record of the torchpct that Python imports."""
    torch.manual_seed(0)
    with TemporaryDirectory() as scratch, chdir(scratch), warnings.catch_warnings(action="ignore"):
        objects = first_release_objects() | (second_release_objects() if hasattr(torchpct, "nn") else {})
        pickled = {name: pickle.dumps(item) for name, item in objects.items()}
        stored = {name: (data, answers(pickle.loads(data))) for name, data in pickled.items()}  # noqa: S301
        files = {path.name: path.read_bytes() for path in Path().iterdir()}
    folder.mkdir(parents=True)
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps((stored, files)), mtime=0))
    for name in ("duality", "unrolled") if hasattr(torchpct, "nn") else ():
        torchpct.nn.save(objects[name], folder / f"{name}.pt")
    options = dataclasses.fields(import_module("torchpct.io.options").FileOptions)
    interface = {
        **{f"signature {name}": parameters for name, parameters in signatures().items()},
        **{f"flags {command}": flags(command) for command in COMMANDS},
        "file options": {option.name: option.default for option in options},
    }
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface.items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    # Imported by name, so that the pickles find their functions in this module and not in __main__.
    import_module("releases").record(Path(sys.argv[1]).resolve())
