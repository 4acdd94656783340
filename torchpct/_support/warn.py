"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn from the innermost frame that is in neither torchpct nor PyTorch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchpct", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
