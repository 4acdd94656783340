"""`torchpct compile`: build every kernel, so that no later command stops to compile.

A kernel is compiled for the types of its arguments, whatever their sizes. So solving one tiny problem of
each kind builds them all. Numba compiles one function at a time, so each part gets a process of its own.
"""

import argparse
import logging
import os
import subprocess
import sys
from collections.abc import Callable

from torchpct._kernels.runtime import cache
from torchpct._kernels.runtime.threads import parallel_map
from torchpct.cli import flags
from torchpct.cli.console import progress_bar
from torchpct.errors import InputError

# Kernels that share inner functions form one part, which compiles those once. The slowest part comes first.
PARTS = ("beamforming", "power control", "learned layers")
_CACHE_UNWRITABLE = 3  # the exit status of a part's process


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = f"parts to build at once (default: one for each core, up to {len(PARTS)})"
    parser.add_argument("--processes", **flags.COUNT, help=text)


def run(args: argparse.Namespace) -> int:
    """Build every part under a progress bar, and return the exit status 0."""
    built: list[str] = []

    def report(part: str) -> None:
        built.append(part)
        progress.advance(task)
        logging.getLogger("torchpct").info("Ready: %s (%d of %d).", part, len(built), len(PARTS))

    logging.getLogger("torchpct").info("Compiling whatever is not yet in %s.", cache.folder())
    with progress_bar() as progress:
        task = progress.add_task("Compiling", total=len(PARTS))
        build_all(args.processes, report)
    print(f"Every kernel is compiled, and kept in {cache.folder()}.")
    return 0


def build_all(processes: int | None = None, report: Callable[[str], None] = lambda part: None) -> None:
    """Build every part, in up to `processes` processes at once, and call `report` as each one ends.

    If `processes` is None, the limit is the number of cores.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8"}
    children: list[subprocess.Popen[str]] = []

    def build_in_process(part: str) -> None:
        command = [sys.executable, "-P", "-m", __name__, part]
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8"
        ) as child:
            children.append(child)
            output, errors = child.communicate()
        if child.returncode == _CACHE_UNWRITABLE:
            raise InputError(output.strip())
        if child.returncode < 0:
            raise InputError(
                f"Signal {-child.returncode} ended the compilation for {part}. If memory ran out, "
                "run `torchpct compile --processes 1`, which keeps what is already built."
            )
        if child.returncode:
            raise RuntimeError(f"The compilation for {part} failed:\n{errors}")
        report(part)

    def kill_children() -> None:
        for child in children:
            child.kill()

    parallel_map(build_in_process, PARTS, processes or cores, kill_children)


def build(part: str) -> None:
    """Build one part in this process, by solving a tiny problem with each of its kernels."""
    from torchpct.methods.solving import solve
    from torchpct.scenarios import Scenario

    power_control = part != "beamforming"
    network = Scenario.preset("dense", users_per_cell=1, power_control=power_control).draw(1)
    if part == "learned layers":
        solve(network, "min", "learned")
        return
    # A gradient needs the V-update and its adjoint. Without one, the whole ascent runs in a third kernel.
    name = "gains" if power_control else "channel"
    tracked = network.replace(**{name: getattr(network, name).clone().requires_grad_()})
    solve(tracked, "min", "mqft", iterations=1, tolerance=0).utility.sum().backward()
    solve(network, "min", "mqft", iterations=1)


if __name__ == "__main__":
    build(sys.argv[1])
    if cache.write_failures:
        print(cache.write_failures[0])
        sys.exit(_CACHE_UNWRITABLE)
