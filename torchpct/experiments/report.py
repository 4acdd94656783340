"""The files of a comparison or a sweep: tables, samples, plots and TensorBoard runs, written as one set."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from torchpct.errors import InputError
from torchpct.experiments import FIGURE_FORMATS, figures, plots, samples, tables, tensorboard, text_tables
from torchpct.experiments.comparison import Comparison
from torchpct.experiments.folders import has_content, replace_files
from torchpct.experiments.latex import to_latex
from torchpct.experiments.sweeps import Sweep

RUNS_FOLDER = "tensorboard"
_LATEX_FILE = "table.tex"


def file_names(sweep: bool, file_format: str) -> tuple[str, ...]:
    """The names of the CSV table, the LaTeX table, the samples and the plots, in that order."""
    drawn = ["sweep"] if sweep else [plot.__name__ for plot in plots.COMPARISON_PLOTS]
    table = "sweep.csv" if sweep else "table.csv"
    return table, _LATEX_FILE, samples.FILE_NAME, *(f"{name}.{file_format}" for name in drawn)


def check_subfolder(folder: Path, content: str) -> None:
    """Refuse a file where the output has a folder."""
    if folder.is_file():
        raise InputError(f"{folder} is a file, where the {content} go. Choose another output folder.")


def write_report(folder: Path, result: Comparison | Sweep, file_format: str = "png") -> None:
    """Write the files of `result`, in place of those of any earlier comparison or sweep in `folder`.

    Earlier plots in other formats stay if the table is the same, since they then show this result.
    """
    drawings: dict[str, Callable[[], Figure]]
    if isinstance(result, Sweep):
        rows, shown, runs = result.rows(), text_tables.sweep_tables(result), tensorboard.sweep_runs(result)
        drawings = {"sweep": partial(plots.utility_against_parameter, result)}
    else:
        rows, runs = tables.table_rows(result), tensorboard.comparison_runs(result)
        shown = text_tables.comparison_tables(result, for_paper=True)
        drawings = {plot.__name__: partial(plot, result) for plot in plots.COMPARISON_PLOTS}
    table_name = file_names(isinstance(result, Sweep), file_format)[0]
    files = {
        table_name: tables.to_csv(rows),
        _LATEX_FILE: to_latex(shown, text_tables.table_notes(result, for_paper=True)),
        samples.FILE_NAME: samples.to_bytes(result),
    }
    images = {name: figures.render(draw()) for name, draw in drawings.items()}
    for name, draw in drawings.items():
        content = images[name] if file_format == "png" else figures.render(draw(), file_format)
        files[f"{name}.{file_format}"] = content
    files |= {f"{RUNS_FOLDER}/{name}": data for name, data in tensorboard.event_files(runs, images).items()}
    old = [
        path.relative_to(folder).as_posix()
        for path in folder.glob(f"{RUNS_FOLDER}/{tensorboard.EVENT_FILES}")
    ]
    if not has_content(folder / table_name, files[table_name]):
        old += _earlier_files(folder)
    replace_files(folder, "compare", files, old)


def _earlier_files(folder: Path) -> Iterator[str]:
    """The files that an earlier report may have. A user's own CSV table is known by its headings."""
    for sweep in (False, True):
        for file_format in FIGURE_FORMATS:
            names = file_names(sweep, file_format)
            with suppress(OSError), (folder / names[0]).open("rb") as table:
                if b"method,utility,utility_ci95,share_of_best," in table.readline(1000):
                    yield from names
