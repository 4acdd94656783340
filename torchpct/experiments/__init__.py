"""Comparisons of methods, and the paper's experiments.

`comparison.compare` runs `entries` on a set of channels, and returns their `scores` as plain data. `tables`,
`plots` and `tensorboard` turn that into rows, figures and event files in memory, and `report` writes them to
a folder as one set. Nothing here depends on the command line.
"""
