"""The command line. Each command is a module with `add_arguments` and `run`, and imports little until run.

Only fit, validate, test and predict are elsewhere, in `training/cli.py`.
"""
