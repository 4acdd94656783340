"""Guessing how a file is to be read, for `torchpct inspect`. Guesses are offered, and never applied."""
