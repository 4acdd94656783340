"""Starts the Lightning CLI from a checkout: `python train/main.py fit ...` is `torchpct fit ...`."""

import sys

from torchpct.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
