"""Solve the paper's network, print a comparison of methods, and save its plots under runs/demo."""

from torchpct.cli.main import main

COMPARE = "compare --preset paper --draws 32 --count 2"
STEPS = {
    "The paper's network has 7 cells and 35 users. The utility is the sum of the 2 lowest rates.": (
        f"{COMPARE} --out runs/demo"
    ),
    "\nThat leaves every user at the edge rate. Giving up 0.1% of the utility multiplies auto's mean rate.": (
        f"{COMPARE} --then sum --methods auto --out runs/demo/then"
    ),
}

if __name__ == "__main__":
    for explanation, command in STEPS.items():
        print(f"{explanation}\n$ torchpct {command}\n", flush=True)
        if status := main(command.split()):
            raise SystemExit(status)
