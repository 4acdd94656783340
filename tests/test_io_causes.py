"""Sound files are read, or refused with their true cause. Only damage is called damage."""

import gzip
import os
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
import yaml
from channel_files import UNITS, fading, records

from torchpct import InputError
from torchpct.io import load_network
from torchpct.io.readers import open_arrays
from torchpct.training.config import inline_configs

CHANNEL = fading(5, 3)


def load(path, **options):
    return load_network(path, axes="sample,user", **UNITS, **options).channel[..., 0, 0, 0].numpy()


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        load(path, **options)
    assert "damaged" not in str(caught.value)
    return str(caught.value)


def record_of_arrays():
    stored = np.empty(5, [("re", "f8", 3), ("im", "f8", 3)])
    stored["re"], stored["im"] = CHANNEL.real, CHANNEL.imag
    return stored


@pytest.mark.parametrize("values", [records(CHANNEL, "re", "im"), CHANNEL])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_an_hdf5_array_type(tmp_path, values, compression):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", (5,), np.dtype((values.dtype, (3,))), compression=compression)[...] = values
    assert np.array_equal(load(tmp_path / "h.h5", samples="1:4", users="1:"), CHANNEL[1:4, 1:])


def test_records_of_arrays_and_of_several_fields(tmp_path):
    table = np.zeros(5, [("position", "f4", 2), ("H", "c16", 3)])
    table["H"] = CHANNEL
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.update(parts=record_of_arrays(), table=table)
    np.savez(tmp_path / "h.npz", parts=record_of_arrays(), table=table)
    for path in tmp_path.iterdir():
        for key in ("parts", "table.H"):
            assert np.array_equal(load(path, key=key, users="2,0"), CHANNEL[:, [2, 0]])


@pytest.mark.parametrize("name", ["link", "group/link"])
@pytest.mark.parametrize(
    "link", [h5py.SoftLink("/gone"), h5py.SoftLink("link"), h5py.ExternalLink("gone.h5", "/H")]
)
def test_a_broken_link_matters_only_when_it_is_chosen(tmp_path, name, link):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"], file[name] = CHANNEL, link
    assert np.array_equal(load(tmp_path / "h.h5"), CHANNEL)
    assert f"is a link to {link.path}" in refusal(tmp_path / "h.h5", key=name)


def test_odd_neighbours_are_passed_over(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w", userblock_size=2**14) as file:
        file["#1/H"], file[b"caf\xe9"], file["type"], file["text"] = CHANNEL, 1, np.dtype("f4"), ["a", "bc"]
        scalar = h5py.h5s.create(h5py.h5s.SCALAR)
        h5py.h5d.create(file.id, b"when", h5py.h5t.UNIX_D32LE, scalar)
        h5py.h5a.create(file.id, b"since", h5py.h5t.UNIX_D32LE, scalar)
    assert np.array_equal(load(tmp_path / "h.h5"), CHANNEL)
    np.savez(tmp_path / "h.npz", H=CHANNEL)
    with zipfile.ZipFile(tmp_path / "h.npz", "a") as archive:
        archive.writestr("README.txt", "Five drops.")
        archive.writestr("__MACOSX/._H.npy", "a resource fork")
    assert np.array_equal(load(tmp_path / "h.npz"), CHANNEL)


@pytest.mark.parametrize("mode", ["f.flush()", "f.swmr_mode = True"])
def test_a_file_that_a_writer_holds_open(tmp_path, monkeypatch, mode):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    script = (
        f"import h5py; f = h5py.File('h.h5', 'w', libver='latest'); f['H'] = [[1j, 2]]; {mode}; "
        "print(flush=True); input(); f.close()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        assert "held open by a program" in refusal(tmp_path / "h.h5")
        writer.communicate(b"\n")
    assert load(tmp_path / "h.h5").tolist() == [[1j, 2]]


def test_a_missing_filter_plugin(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"] = CHANNEL
        unknown = {"compression": 40123, "allow_unknown_filter": True}
        packed = file.create_dataset("packed", (5, 3), complex, chunks=(5, 3), **unknown)
        packed.id.write_direct_chunk((0, 0), b"packed bytes")
    assert "filter plugin 40123" in refusal(tmp_path / "h.h5", key="packed")
    assert np.array_equal(load(tmp_path / "h.h5", key="H"), CHANNEL)


def test_values_kept_in_a_missing_file(tmp_path):
    part, raw = tmp_path / "part.h5", tmp_path / "raw.bin"
    with h5py.File(part, "w") as file:
        file["H"] = CHANNEL
    layout = h5py.VirtualLayout((5, 3), complex)
    layout[:] = h5py.VirtualSource("part.h5", "H", (5, 3))
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("external", data=CHANNEL, external=os.fspath(raw))
    for key, other in (("virtual", part), ("external", raw)):
        assert np.array_equal(load(tmp_path / "h.h5", key=key), CHANNEL)
        other.unlink()
        assert f"{other.name}, which is missing" in refusal(tmp_path / "h.h5", key=key)


def test_matlab_4(tmp_path):
    contents = {"note": "text", "H": CHANNEL, "sparse": scipy.sparse.csc_array(CHANNEL), "K": np.int16(3)}
    scipy.io.savemat(tmp_path / "h.mat", contents, format="4")
    for key in ("H", "sparse"):
        assert np.array_equal(load(tmp_path / "h.mat", key=key), CHANNEL)
    parts = np.stack([CHANNEL.real.T, CHANNEL.imag.T]).astype(">f8").tobytes()
    (tmp_path / "sparc.mat").write_bytes(struct.pack(">5I", 1000, 5, 3, 1, 2) + b"H\0" + parts)
    assert np.array_equal(load(tmp_path / "sparc.mat"), CHANNEL)


def test_a_scipy_without_the_choice_of_sparse_type(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "h.mat", {"H": CHANNEL})
    loadmat = scipy.io.loadmat
    monkeypatch.setattr(scipy.io, "loadmat", lambda file: loadmat(file))
    assert np.array_equal(load(tmp_path / "h.mat"), CHANNEL)


def archive_of(name):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "text")

    return write


def saved_twice(path):
    with path.open("wb") as file:
        np.save(file, CHANNEL)
        np.save(file, CHANNEL)


def nested(path):
    contents = CHANNEL
    for _ in range(40):
        contents = {"inner": contents}
    scipy.io.savemat(path, contents)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("h.mat", lambda path: path.write_bytes(gzip.compress(b"data")), "compressed. Unpack"),
        ("h.mat", lambda path: path.write_text("\n<!DOCTYPE html>"), "web page"),
        ("h.mat", lambda path: np.savetxt(path, CHANNEL.real), "save -ascii"),
        ("h.mat", lambda path: path.write_bytes(b"Octave-1-L\0"), "save -v7"),
        ("h.mat", nested, "nests more than 32"),
        ("h.mat", lambda path: path.symlink_to(path), "Cannot read"),
        ("h.bin", CHANNEL.tofile, "none of the formats"),
        ("h.xlsx", archive_of("xl/workbook.xml"), "spreadsheet"),
        ("h.zip", archive_of("h.mat"), "Unpack"),
        ("h.npy", saved_twice, "one after another"),
        ("h.npy", lambda path: np.save(path, {"H": CHANNEL}), "a dict"),
        ("h.pt", lambda path: torch.save({"H": CHANNEL}, path), "pickled objects (numpy"),
        ("h.pt", lambda path: torch.save(torch.ones(2, 2).to_sparse(), path), "to_dense"),
    ],
)
def test_sound_files_that_cannot_be_used(tmp_path, name, write, cause):
    write(tmp_path / name)
    assert cause in refusal(tmp_path / name)


def test_a_lack_of_memory_is_not_damage(tmp_path, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    scipy.io.savemat(tmp_path / "h.mat", {"H": CHANNEL})
    monkeypatch.setattr(scipy.io, "loadmat", exhausted)
    with pytest.raises(MemoryError):
        open_arrays(tmp_path / "h.mat")


@pytest.mark.parametrize("space", ["\N{NO-BREAK SPACE}", "\N{NARROW NO-BREAK SPACE}"])
def test_a_config_with_no_break_spaces(tmp_path, space):
    text = "data:~\n~~train:\n~~-~file:~my~set.npz~# note\n~~~~key~:~'~H'\n~~~~samples:~[0,~8]\n"
    (tmp_path / "c.yaml").write_text(text.replace("~", space), encoding="utf-8")
    config = yaml.safe_load(inline_configs(["--config", str(tmp_path / "c.yaml")])[1])
    assert config == {
        "data": {"train": [{"file": f"my{space}set.npz", "key": f"{space}H", "samples": [0, 8]}]}
    }


def test_a_slice_of_users_that_yaml_reads_as_a_number(tmp_path):
    (tmp_path / "c.yaml").write_text("data:\n  predict: {file: h.npz, users: 10:20}\n")
    with pytest.raises(InputError, match="Put it in quotes: '10:20'"):
        inline_configs(["--config", str(tmp_path / "c.yaml")])
