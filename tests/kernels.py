"""Compile the kernels side by side, so that test workers do not each compile them all."""

import logging
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from small_networks import beamforming, power_control

from torchpct import solve

# The longest first.
JOBS = [(beamforming, "auto"), (beamforming, "mqft"), (power_control, "auto"), (power_control, "qft")]


def is_news(record):
    return not record.getMessage().startswith("Compiling")


def compile_one(make, method):
    logging.getLogger("torchpct").addFilter(is_news)
    network = make()
    if method == "auto":
        solve(network, "min", start=solve(network, "min", "mqft", iterations=0).beamformers)
        return
    name = "gains" if network.power_control else "channel"
    tracked = network.replace(**{name: getattr(network, name).clone().requires_grad_()})
    solve(tracked, "min", method, iterations=1, tolerance=0).utility.sum().backward()
    if network.power_control:
        solve(network, "min", "learned")


def compile_all(processes):
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        list(pool.map(compile_one, *zip(*JOBS, strict=True)))
