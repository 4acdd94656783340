"""How `torchpct solve` scales with the number of samples, and that a killed run resumes.

A cheap method leaves reading, checking and writing as much of the cost as possible. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

COMMAND = [sys.executable, "-m", "torchpct"]
SIZES = (2_000, 20_000)
PAPER = [
    "--axes",
    "sample,user,tx,rx_ant,tx_ant",
    "--serving",
    "strongest",
    "--noise-dbm",
    "-70",
    "--max-power-dbm",
    "43",
]
_BLOCK = 500


def make_files(folder: Path, samples: int) -> dict[str, Path]:
    """The same draws of the paper's network as HDF5 and as .npy."""
    files = {suffix: folder / f"{samples}{suffix}" for suffix in (".npy", ".h5")}
    subprocess.run([*COMMAND, "generate", "--samples", str(samples), "--out", files[".h5"]], check=True)
    # A child's peak memory counts its parent's, so this process must stay small too.
    with h5py.File(files[".h5"]) as file, files[".npy"].open("wb") as npy:
        channel = file["channel"]
        header = {"descr": channel.dtype.str, "fortran_order": False, "shape": channel.shape}
        np.lib.format.write_array_header_1_0(npy, header)
        for start in range(0, samples, _BLOCK):
            npy.write(channel[start : start + _BLOCK].tobytes())
    return files


def start(file: Path, out: Path, method: str) -> subprocess.Popen[bytes]:
    flags = ["--percentile", "5", "--method", method, "--threads", "1", "--out", str(out), *PAPER]
    return subprocess.Popen([*COMMAND, "solve", str(file), *flags], stdout=subprocess.DEVNULL)


def measure(process: subprocess.Popen[bytes]) -> tuple[float, float]:
    """CPU seconds and peak resident MB of a whole run."""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"torchpct solve ended with status {status}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def kill_and_resume(file: Path, reference: Path, method: str, chunks: int = 150) -> None:
    out = reference.with_name("resumed.npz")
    partial = out.with_name(f"{out.name}.partial")
    process = start(file, out, method)
    while len(list(partial.glob("[!.]*"))) < chunks and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    kept = len(list(partial.glob("[!.]*")))
    seconds, _ = measure(start(file, out, method))
    with np.load(out) as resumed, np.load(reference) as whole:
        same = all(np.array_equal(resumed[key], whole[key]) for key in whole if key != "solve_seconds")
    print(f"\nKilled after {kept} chunks, and resumed in {seconds:.1f} s. Same result, bit for bit: {same}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="matched-filter")
    method = parser.parse_args().method
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [make_files(folder, samples) for samples in SIZES]
        print(
            f"\n| input | CPU s, {SIZES[0]:,} | {SIZES[1]:,} | ratio | peak MB, {SIZES[0]:,} | {SIZES[1]:,} "
            "| ratio |"
        )
        print("|---" * 7 + "|")
        for suffix, out in ((".h5", folder / "result.h5"), (".npy", folder / "result.npz")):
            (short, small), (long, large) = (measure(start(each[suffix], out, method)) for each in files)
            print(
                f"| `{suffix}` | {short:.1f} | {long:.1f} | {long / short:.1f} "
                f"| {small:.0f} | {large:.0f} | {large / small:.2f} |"
            )
        kill_and_resume(files[-1][".npy"], folder / "result.npz", method)


if __name__ == "__main__":
    main()
