"""Comparisons of methods, and the paper's experiments.

`comparison.run_comparison` runs `entries` on a set of channels, and returns their `scores` as plain data.
`tables`, `plots`, `tensorboard` and `samples` turn that into rows, figures, event files and arrays in memory,
and `report` writes them to a folder as one set. `api` is `torchpct.compare`. Nothing here depends on the
command line.
"""

FIGURE_FORMATS = ("png", "pdf", "svg")
