import logging
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torchpct.cli.compile import build_all

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)
# The problems are small, and test workers share the cores.
torch.set_num_threads(1)
# Whichever test first needs a kernel would otherwise find a note of it among its messages.
logging.getLogger("torchpct").addFilter(lambda record: not record.getMessage().startswith("Compiling the"))


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compile the kernels side by side, or the workers would wait for each other at every one."""
    if workers := session.config.getoption("numprocesses", None):
        build_all(workers)


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """An empty working directory but for mine.py, which holds a user's models."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).with_name("own_models.py"), "mine.py")
    yield tmp_path
    sys.modules.pop("mine", None)
