"""A map of one drop of a scenario."""

import numpy as np
from matplotlib.figure import Figure

from torchpct.experiments import figures
from torchpct.scenarios import Scenario
from torchpct.scenarios.drops import draw_drop, draw_layout
from torchpct.scenarios.seeding import Seed, Stream, generators


def plot_drop(scenario: Scenario, seed: Seed) -> Figure:
    """The sites and users of the seed's first drop, with a line from each user to the site that serves it.

    In a cell-free network that is its strongest site. With wrapping, a line may lead to an image of the site.
    """
    layout = draw_layout(scenario, generators(seed, Stream.DROP, [0]))
    drop = draw_drop(scenario, generators(seed, Stream.DROP, [0]))
    stations = drop.gains.argmax(-1) if scenario._joint else drop.serving
    users, sites = layout.users.ravel() * layout.unit_m, layout.sites.ravel() * layout.unit_m
    offsets = layout.offsets[0, np.arange(len(users)), stations.ravel() // scenario.sectors] * layout.unit_m
    lines = np.stack([users, users - offsets, np.full_like(users, np.nan)], 1).ravel()

    figure, (axes,) = figures.new_figure(f"The first drop of seed {seed}")
    size = min(5.0, 60 / np.sqrt(len(users) + len(sites)))
    for index, points, label, marker in ((0, sites, "site", "^"), (1, users, "user", "o")):
        style = figures.style(index, label)
        style.update(marker=marker, markersize=size, linestyle="none")
        axes.plot(points.real, points.imag, **style)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", xlim=axes.get_xlim(), ylim=axes.get_ylim())
    label = "to the strongest site" if scenario._joint else "to the serving site"
    axes.plot(lines.real, lines.imag, color="grey", linewidth=0.8, zorder=1, label=label)
    return figure
