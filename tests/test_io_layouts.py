"""A layout is checked against the file: each version is read as itself, or refused with the choice named."""

import logging
import re

import numpy as np
import pytest
import scipy.io
from channel_files import UNITS, as_matlab, cell_of, fading
from hypothesis import given
from hypothesis import strategies as st

from torchpct import ChannelWarning, InputError
from torchpct.io import from_deepmimo, from_quadriga, from_sionna, load_network, open_channels

pytestmark = pytest.mark.filterwarnings("error::torchpct.errors.ChannelWarning")
USERS = "dataset{*}.user{*}.channel"


def load(path, contents, **options):
    if path.suffix == ".mat":
        scipy.io.savemat(path, contents)
    else:
        np.savez(path, **contents)
    return load_network(path, **{"serving": "strongest"} | UNITS | options).channel.numpy()


def dataset(links, **fields):
    """DeepMIMO's structure in MATLAB, from [tx, user, ...]."""
    stations = [{"user": cell_of([[{"channel": as_matlab(h), **fields} for h in users]])} for users in links]
    return {"dataset": cell_of([stations])}


@pytest.mark.parametrize(
    ("antennas", "subcarriers", "fields", "beside"),
    [
        (8, 1, {}, {}),
        (8, 4, {}, {}),
        (8, 16, {"loc": [0, 0, 2]}, {}),
        (2, 8, {}, {"params": {"num_ant_x": 2}}),
    ],
)
def test_deepmimo_1_has_no_receive_axis(tmp_path, antennas, subcarriers, fields, beside):
    links = fading(2, 3, antennas, subcarriers)
    read = load(tmp_path / "h.mat", dataset(links, **fields) | beside, key=USERS, layout="deepmimo")
    assert np.array_equal(read[..., 0, :], links.transpose(3, 1, 0, 2))


@pytest.mark.parametrize(
    ("link", "fields"), [((1, 8, 1), {}), ((2, 8, 3), {}), ((6, 4, 1), {"loc": [0, 0, 2], "LoS_status": 1})]
)
def test_deepmimo_2_for_all_stations_and_for_one(tmp_path, link, fields):
    links = fading(2, 3, *link)
    expected = links.transpose(4, 1, 0, 2, 3)
    contents = dataset(links, **fields)
    assert np.array_equal(load(tmp_path / "h.mat", contents, key=USERS, layout="deepmimo"), expected)
    one = load(tmp_path / "h.mat", contents, key="dataset{2}.user{*}.channel", layout="deepmimo")
    assert np.array_equal(one, expected[:, :, 1:])


def test_deepmimo_with_symbols_and_with_scenes(tmp_path):
    links = fading(1, 3, 14, 2, 4, 2)
    read = load(tmp_path / "h.mat", dataset(links), key=USERS, layout="deepmimo", subcarriers="bands")
    assert np.array_equal(read, links.transpose(2, 5, 1, 0, 3, 4))
    scenes = fading(3, 2, 2, 1, 4, 2)
    contents = {"dataset": cell_of([[dataset(scene)["dataset"] for scene in scenes]])}
    key = "dataset{*}{*}.user{*}.channel"
    read = load(tmp_path / "h.mat", contents, key=key, layout="deepmimo", subcarriers="bands")
    assert np.array_equal(read, scenes.transpose(0, 5, 2, 1, 3, 4))


@pytest.mark.parametrize(
    ("name", "contents", "options"),
    [
        ("h.mat", dataset(fading(1, 3, 2, 8)), {"key": USERS, "layout": "deepmimo"}),
        ("h.npz", {"H": fading(2, 2, 4, 8, 3)}, {"layout": "deepmimo"}),
        ("h.mat", {"H": fading(4, 2, 2, 3, 8, 2)}, {"layout": "sionna"}),
    ],
)
def test_a_shape_with_two_readings_is_refused_and_both_choices_run(tmp_path, name, contents, options):
    with pytest.raises(InputError, match="several ways") as caught:
        load(tmp_path / name, contents, **options)
    choices = re.findall(r"--axes (\S+)", str(caught.value))
    shapes = {
        load(tmp_path / name, contents, **options | {"layout": None, "axes": axes}).shape for axes in choices
    }
    assert len(shapes) == 2


def test_deepmimo_4_at_several_times(tmp_path):
    times = fading(6, 2, 8, 2, 3)
    expected = times.reshape(6, 1, 2, 8, 6).transpose(4, 0, 1, 2, 3)
    assert np.array_equal(load(tmp_path / "h.npz", {"arr_0": times}, layout="deepmimo"), expected)
    assert np.array_equal(from_deepmimo(times, total_subcarriers=1, **UNITS).channel, expected)
    two = load(tmp_path / "h.npz", {"arr_0": times, "arr_1": 2 * times}, layout="deepmimo")
    assert np.array_equal(two, np.concatenate([expected, 2 * expected], 2))
    with pytest.raises(InputError, match=r"list\(channels\) for stacked stations, or \[channels\]"):
        from_deepmimo(fading(2, 2, 4, 8, 3), total_subcarriers=1, **UNITS)


def test_path_loss_tells_users_from_antennas(tmp_path):
    stations = fading(2, 2, 4, 8, 3) * np.array([1, 0.03])[:, None, None, None]
    read = load(tmp_path / "h.npz", {"H": stations}, layout="deepmimo")
    assert np.array_equal(read, stations.transpose(4, 1, 0, 2, 3))


@pytest.mark.parametrize(
    ("subcarriers", "advice"), [("bands", "16 times the"), ("samples", "the whole band")]
)
def test_the_note_on_deepmimos_budget(tmp_path, caplog, subcarriers, advice):
    with caplog.at_level(logging.INFO, "torchpct"):
        load(tmp_path / "h.npz", {"H": fading(3, 1, 4, 16)}, layout="deepmimo", subcarriers=subcarriers)
    assert re.findall("16 times the|the whole band", caplog.text) == [advice]


def test_an_uplink_is_doubted():
    with pytest.warns(ChannelWarning, match="each user 8 antennas and each transmitter 2"):
        from_sionna(fading(1, 2, 8, 3, 2, 1, 1), **UNITS)


def test_too_many_users_can_be_chosen_from(tmp_path):
    contents = {"arr_0": np.full((4100, 1, 2, 1), 3j)}
    with pytest.raises(InputError, match="--users 0:40"):
        load(tmp_path / "h.npz", contents, layout="deepmimo")
    assert load(tmp_path / "h.npz", contents, layout="deepmimo", users="0:40").shape == (1, 40, 1, 1, 2)


@pytest.mark.parametrize("shape", [(1, 3), (4, 1), (2, 3), (1, 1)])
def test_a_quadriga_cell_is_users_by_stations(tmp_path, shape):
    links = fading(*shape, 2, 8, 3)
    expected = links.transpose(4, 0, 1, 2, 3)
    for key, part in (("H{*,*}", expected), ("H{1,*}", expected[:, :1]), ("H{*,1}", expected[:, :, :1])):
        assert np.array_equal(
            load(tmp_path / "h.mat", {"H": cell_of(links)}, key=key, layout="quadriga"), part
        )


def test_a_row_of_quadriga_links(tmp_path):
    path, contents = tmp_path / "h.mat", {"H": cell_of(fading(1, 3, 2, 8, 5))}
    with pytest.warns(ChannelWarning, match="read as stations of one user.*--axes user,"):
        assert load(path, contents, layout="quadriga").shape == (5, 1, 3, 2, 8)
    with pytest.warns(ChannelWarning, match="read as users of one station.*--axes tx,"):
        assert load(path, contents, layout="quadriga", serving=None).shape == (5, 3, 1, 2, 8)
    assert load(path, contents, layout="quadriga", serving=[0, 0, 0]).shape == (5, 3, 1, 2, 8)
    assert load(path, {"H_user": contents["H"]}, layout="quadriga").shape == (5, 3, 1, 2, 8)


def test_path_coefficients_are_refused(tmp_path):
    uneven = [[fading(1, 4, paths)] * 2 for paths in (5, 6)]
    padded = fading(2, 2, 1, 4, 6) * (np.arange(6) < np.array([5, 6])[:, None, None, None, None])
    beside = cell_of([[{"coeff": fading(1, 4, 5), "delay": np.ones(5)}] * 2] * 2)
    for contents, key in ((cell_of(uneven), "H{*,*}"), (cell_of(padded), "H{*,*}"), (beside, "H{*,*}.coeff")):
        with pytest.raises(InputError, match=r"holds path coefficients.*Call fr\("):
            load(tmp_path / "h.mat", {"H": contents}, key=key, layout="quadriga")
    with pytest.raises(InputError, match="holds path coefficients"):
        from_quadriga(uneven, **UNITS)
    with pytest.raises(InputError, match=r"holds path coefficients.*frequency domain"):
        load(tmp_path / "h.mat", dataset(fading(1, 3, 1, 4, 5), ToA=np.ones(5)), key=USERS, layout="deepmimo")


def test_paths_that_only_their_powers_show():
    with pytest.warns(ChannelWarning, match="seems to hold path coefficients.*dB weaker"):
        from_sionna(fading(2, 4, 1, 2, 4, 12, 1) * 0.7 ** np.arange(12)[:, None], **UNITS)
    rays = fading(3, 1, 1, 5) * np.exp(1j * fading(3, 1, 4, 5).real)
    with pytest.warns(ChannelWarning, match="seems to hold path coefficients.*plane wave"):
        from_deepmimo(rays, total_subcarriers=1, **UNITS)


@given(
    users=st.integers(1, 8), paths=st.integers(1, 6), subcarriers=st.integers(2, 32), seed=st.integers(0, 999)
)
def test_a_frequency_response_is_not_taken_for_paths(users, paths, subcarriers, seed):
    rng = np.random.default_rng(seed)
    steering = np.exp(1j * np.arange(4)[:, None] * rng.uniform(-3, 3, (users, 1, paths)))
    delays = np.exp(-1j * rng.uniform(0, 0.5, (users, paths, 1)) * np.arange(subcarriers))
    response = (steering * fading(users, 1, paths, seed=seed)) @ delays
    assert len(from_deepmimo(response[:, None], total_subcarriers=1, **UNITS)) == subcarriers


@given(lengths=st.lists(st.integers(1, 3), min_size=6, max_size=6), gains=st.booleans())
def test_a_native_file_that_matlab_saved_is_read_right_or_not_in_silence(tmp_path_factory, lengths, gains):
    samples, bands, users, transmitters, *antennas = lengths
    users = max(users, transmitters)
    values = fading(samples, *[bands] * (bands > 1), users, transmitters, *antennas * (not gains))
    contents = {"gains": as_matlab(abs(values))} if gains else {"channel": as_matlab(values)}
    path = tmp_path_factory.mktemp("native") / "h.mat"
    scipy.io.savemat(path, contents | UNITS | {"serving": np.arange(users) % transmitters})
    try:
        source = open_channels(path)
        source.check()
    except (InputError, ChannelWarning) as doubt:
        assert "--axes" in str(doubt)  # noqa: PT017
        assert users in (samples, bands, transmitters)
    else:
        assert source.shape == (samples, bands, users, transmitters, *([1, 1] if gains else antennas))


@pytest.mark.parametrize("shape", [(3, 4, 2, 1, 1), (3, 5, 4, 2, 2, 1), (3, 5, 4, 2, 1, 1)])
def test_serving_shows_where_the_users_are(tmp_path, shape):
    values = fading(*shape)
    contents = {"channel": as_matlab(values), "serving": [0, 0, 1, 1], "format_version": 1}
    assert np.array_equal(load(tmp_path / "h.mat", contents, serving=None), values)
