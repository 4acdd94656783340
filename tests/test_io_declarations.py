"""A new setting of `Network` needs only its declaration to work in files and on the command line."""

import subprocess
import sys

# The options and flags are built on import, so the settings are declared first, in a process of their own.
SCRIPT = """
from torchpct.network.settings import Form, NetworkSettings, Setting

for name, form, flag, per in [
    ("priority", Form.LEVELS, "--priority", "user"),
    ("overhead", Form.NUMBER, "--overhead", "network"),
    ("delay", Form.LINK_VALUES, "--delay-key", "network"),
]:
    Setting(form=form, doc="", per=per, flag=flag, file_version=4).__set_name__(NetworkSettings, name)

import numpy as np
from torchpct import Network
from torchpct.cli.main import main
from torchpct.io import load_network, save_network
from torchpct.methods import solving

rng = np.random.default_rng(0)
channel = rng.normal(size=(5, 4, 2, 1, 3)) + 1j
priority, delay = rng.uniform(1, 2, (5, 4)), rng.uniform(1, 2, (5, 4, 2))
for path in ("n.mat", "n.h5", "n.npz"):
    save_network(path, Network(channel, [0, 0, 1, 1], priority=priority, overhead=0.25, delay=delay))
    part = load_network(path, samples="1:3", users="3,0")
    assert np.array_equal(part.priority, priority[1:3][:, [3, 0]])
    assert np.array_equal(part.delay, delay[1:3][:, [3, 0]])
    assert np.array_equal(part[1].delay, delay[2:3][:, [3, 0]])
    assert part.overhead == 0.25
assert np.load("n.npz")["format_version"] == 4

np.savez("h.npz", H=channel.T, D=delay.T)
solve, solved = solving.solve, []
solving.solve = lambda network, *rest, **options: solved.append(network) or solve(network, *rest, **options)
command = (
    "solve h.npz --axes tx_ant,rx_ant,tx,user,sample --serving 0,0,1,1 --noise-power 1 --max-power 1 "
    "--count 1 --method rzf --users 1:3 --priority 1,2,3,4 --overhead 0.5 --delay-key D"
)
assert main(command.split()) == 0
assert (solved[0].priority.tolist(), solved[0].overhead) == ([2, 3], 0.5)
assert np.array_equal(solved[0].delay, delay[:, 1:3])
"""


def test_new_settings_are_saved_loaded_sliced_and_given_by_flags(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
