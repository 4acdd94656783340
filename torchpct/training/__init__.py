"""The commands `fit`, `validate`, `test` and `predict`, which run on Lightning. `cli.py` is the entry."""
