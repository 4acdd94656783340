"""The files of a comparison or a sweep: a table, plots and TensorBoard runs, written as one set."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from torchpct.experiments import figures, plots, tables, tensorboard
from torchpct.experiments.comparison import Comparison
from torchpct.experiments.folders import replace_files
from torchpct.experiments.sweeps import Sweep

RUNS_FOLDER = "tensorboard"
COMPARISON_FILES = ("table.csv", *(f"{plot.__name__}.png" for plot in plots.COMPARISON_PLOTS))
SWEEP_FILES = ("sweep.csv", "sweep.png")


def write_report(folder: Path, result: Comparison | Sweep) -> None:
    """Write the files of `result`, in place of those of any earlier comparison or sweep in `folder`."""
    if isinstance(result, Sweep):
        files, runs = {SWEEP_FILES[0]: tables.to_csv(result.rows())}, tensorboard.sweep_runs(result)
        drawn = {"sweep": plots.utility_against_parameter(result)}
    else:
        files = {COMPARISON_FILES[0]: tables.to_csv(tables.table_rows(result))}
        runs = tensorboard.comparison_runs(result)
        drawn = {plot.__name__: plot(result) for plot in plots.COMPARISON_PLOTS}
    images = {name: figures.render(figure) for name, figure in drawn.items()}
    files |= {f"{name}.png": png for name, png in images.items()}
    files |= {f"{RUNS_FOLDER}/{name}": data for name, data in tensorboard.event_files(runs, images).items()}
    replace_files(folder, "compare", files, _earlier_files(folder))


def _earlier_files(folder: Path) -> Iterator[str]:
    """The files of an earlier report. A user's own table of the same name is known by its headings."""
    for names in (COMPARISON_FILES, SWEEP_FILES):
        with suppress(OSError), (folder / names[0]).open("rb") as table:
            if b"method,utility,utility_ci95,share_of_best," in table.readline(1000):
                yield from names
    for path in folder.glob(f"{RUNS_FOLDER}/{tensorboard.EVENT_FILES}"):
        yield path.relative_to(folder).as_posix()
