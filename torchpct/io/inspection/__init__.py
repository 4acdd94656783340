"""Suggest how a file is to be read, for `torchpct inspect`. `solve` never applies a suggestion by itself.

`entries` lists the arrays and scores each as the channel, and `listing` describes them. `ranking` ranks the
ways to name an array's axes, from `axis_priors`, `axis_statistics` and `name_hints`. `readings` turns those
into flags of `solve`, and `advice` either recommends one reading or asks which is right.
"""
