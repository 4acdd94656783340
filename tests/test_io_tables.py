"""Gains as CSV."""

import numpy as np
import pytest
from channel_files import UNITS
from hypothesis import given
from hypothesis import strategies as st

from torchpct import ChannelWarning, InputError
from torchpct.io import load_network

pytestmark = pytest.mark.filterwarnings("error")

GAINS = [[1.5, 0.25], [0.125, 2.0], [0.5, 3e-4]]


def load(folder, text, encoding="utf-8", **options):
    (folder / "gains.csv").write_bytes(text.encode(encoding))
    return load_network(folder / "gains.csv", serving="strongest", **UNITS, **options).gains[0].tolist()


@given(
    marks=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    titled=st.booleans(),
    headed=st.booleans(),
    labelled=st.booleans(),
)
def test_the_ways_that_spreadsheets_save(
    tmp_path_factory, marks, encoding, newline, titled, headed, labelled
):
    separator, point = marks
    rows = [["Zoë"] * labelled + [str(gain).replace(".", point) for gain in row] for row in GAINS]
    rows = [["Gains-mesurés"], []] * titled + [["user"] * labelled + ["tx1", "tx2"]] * headed + rows
    text = newline.join(separator.join(row) for row in rows)
    assert load(tmp_path_factory.mktemp("table"), text, encoding) == GAINS


@pytest.mark.parametrize(
    "text",
    [
        ",0,1\n0,1.5,0.25\n1,0.125,2\n2,0.5,3e-4\n",
        "UE\tBS 1\tBS 2\n11\t1.5\t0.25\n12\t0.125\t2\n17\t0.5\t3E-04\n",
        "user,1,2\nA,1.5,0.25\nB,0.125,2\nC,0.5,3e-4",
        '"1,5","0,25"\n"0,125","2"\n"0,5","0,0003"\n',
        "sep=;\n1,5;0,25;\n0,125;2;\n;;\n0,5;3e-4;\n",
        "# Source: Verona\n2024-03-01\n  1.5   0.25\n  0.125 2\n  .5   +3e-4\nEnd of report\n",
    ],
)
def test_labels_and_notes_are_set_aside(tmp_path, text):
    assert load(tmp_path, text) == GAINS


def test_decibels(tmp_path):
    text = "Gain (dB)\n0,\N{MINUS SIGN}10\n-inf,20\n"
    assert np.allclose(load(tmp_path, text, db=True), [[1, 0.1], [0, 100]])
    with pytest.raises(InputError, match=r"negative gain.*--db"):
        load(tmp_path, "0,-10\n-30,20\n")
    with pytest.warns(ChannelWarning, match="mentions dB"):
        load(tmp_path, "SNR in dB\n3.5,1.0\n2.0,20\n")


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("1,1.5,0.25\n2,0.125,2\n3,0.5,3e-4", "first column.*as numbering"),
        ("tx2,tx1\n1.5,0.25\n0.125,2\n0.5,3e-4", "order of the columns"),
    ],
)
def test_a_reading_in_doubt_is_announced(tmp_path, text, doubt):
    with pytest.warns(ChannelWarning, match=doubt):
        assert load(tmp_path, text) == GAINS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("NaN,0.25\n0.125,2\n0.5,3", "Line 1 .* 'NaN' in column 1"),
        ("1.5,0.25\n0.125,\n0.5,3", "Line 2 .* nothing in column 2"),
        ("1.5,0.25,1\n0.125,2,1\n0.5", "Line 3 .* 1 of 3 gains"),
        ("1.5,0.25\n0.125,2,7\n0.5,3", "Line 2 .* 3 values"),
        ("1.5;0,25\n0,125;2", "mixes decimal marks"),
        ("UE,BS 1,BS 2\n1,(80.5),(90)\n2,(70),(60)", r"'\(80.5\)'"),
        ("BS1,BS2\n(80.5),90.5-\n(70),(60)", r"Line 2 .*'\(80.5\)'"),
        ('"1,250",3\n12,"2,500"', "Line 1 .* 1,250, whose mark may set off thousands"),
        ("3;0\n12;2.500", "Line 2 .* Write 2500, or 2.5000"),
        ("user,tx1,tx2\nA,1.5,\nB,0.5,", "'tx2' with no gains"),
        ("A,1.5,0.5\nB,0.5,2.5\nTotal,2.0,3.0", "is a total"),
        ("user,tx,gain\n0,0,0.5\n0,1,0.25\n1,0,0.1", "'tx', which is not a transmitter"),
        ("1+2j,3-1j\n2j,1+1j", "no rows of real numbers"),
        ("UE,BS 1,BS 2\n", "no rows of real numbers"),
        ("BS1,BS2,Zufall\n1.5,0.25,7.5\n0.5,2,8.5", "see 'Zufall'. Name those that do with --columns"),
        ("g1,g2,d1,d2\n1.5,0.25,70.5,80\n0.5,2,80.5,90", "see 'd1', 'd2'"),
        ("BS1,BS2,\n1.5,0.25,7.5\n0.5,2,8.5", "see ''"),
        ("x,y\n1.5,0.25\n0.5,2", "see 'x', 'y'"),
        ("u1,1.5,0.25\nu2,0.5,2\nnoise (W),0.1,0.1", "row 'noise .W.'"),
    ],
)
def test_what_is_no_matrix_of_gains_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


@pytest.mark.parametrize("text", ["1.250,3\n12,2.500", "1,250;3\n12;2,500", "1.2500;3\n12;2.500"])
def test_three_decimals_are_not_always_thousands(tmp_path, text):
    assert load(tmp_path, text) == [[1.25, 3], [12, 2.5]]


def headed(names, separator=",", mark="", labels=()):
    """GAINS under the two names that end with 1 and 2 or are directions, and other numbers elsewhere."""
    places = {"BS1": 0, "BS2": 1, "BS 1": 0, "BS 2": 1, "North": 0, "South": 1, "Macro": 0, "Pico 1": 1}
    rows = [[str(row[places[name]] if name in places else 7.5) for name in names] for row in GAINS]
    rows = [[*labels[at : at + 1], *row] for at, row in enumerate(rows)]
    return mark + "\n".join(separator.join(row) for row in [names, *rows])


@given(
    odd=st.lists(
        st.sampled_from(
            ["noise_dBm", "distance", "Height", "x", "pos_y", "RSRP", "txPower", "serving", "dist1"]
        ),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    position=st.integers(0, 2),
    style=st.sampled_from(
        [{}, {"separator": " "}, {"mark": "# "}, {"separator": " ", "mark": "# "}, {"labels": "abc"}]
    ),
)
def test_columns_of_other_quantities_are_left_out(tmp_path_factory, odd, position, style):
    names = ["BS1", "BS2"]
    names[position:position] = odd
    with pytest.warns(ChannelWarning, match=f"left out: {odd[0]}"):
        assert load(tmp_path_factory.mktemp("table"), headed(names, **style)) == GAINS


@pytest.mark.parametrize(
    "text", [headed(["North", "South", "distance (m)"]), headed(["BS 1", "BS 2", "SINR (dB)"], " ")]
)
def test_other_quantities_beside_names_and_with_units(tmp_path, text):
    with pytest.warns(ChannelWarning, match="left out"):
        assert load(tmp_path, text) == GAINS


@pytest.mark.parametrize("names", [["North", "South"], ["Macro", "Pico 1"]])
def test_transmitters_need_not_be_named_alike(tmp_path, names):
    assert load(tmp_path, headed(names)) == GAINS


@pytest.mark.parametrize("columns", ["BS*", "BS1, BS2", ["BS1", "BS2"], "1:", "-2:"])
def test_columns_can_be_chosen(tmp_path, columns):
    assert load(tmp_path, headed(["Zufall", "BS1", "BS2"]), columns=columns) == GAINS
    with pytest.raises(InputError, match=r"no column 'BS\*'|no column 'BS1'"):
        load(tmp_path, headed(["North", "South"]), columns="BS*")


def test_labels_say_which_way_round_a_table_is(tmp_path):
    assert load(tmp_path, ",UE1,UE2,UE3\nBS1,1.5,0.125,0.5\nBS2,0.25,2,3e-4") == GAINS
    assert load(tmp_path, "user 1,user 2,user 3\n1.5,0.125,0.5\n0.25,2,3e-4") == GAINS
    by_band = load(tmp_path, "RB1,RB2\n1.5,0.25\n0.125,2\n0.5,3e-4")
    assert np.array_equal(by_band, np.transpose(GAINS)[..., None])


def test_path_losses(tmp_path):
    text = "70,250\n80,90\n"
    (tmp_path / "losses.csv").write_text(text)
    network = load_network(tmp_path / "losses.csv", loss_db=True, noise_dbm=-90, max_power=1)
    assert np.allclose(network.gains[0], [[1e-7, 1e-25], [1e-8, 1e-9]], atol=0)
    with pytest.warns(ChannelWarning, match="looks like path losses.*--loss-db"):
        load(tmp_path, text)
    with pytest.raises(InputError, match="only negative losses"):
        load(tmp_path, "-70,-90\n-80,-60", loss_db=True)


def test_received_powers_are_not_taken_for_gains_in_silence(tmp_path):
    with pytest.warns(ChannelWarning, match="received powers"):
        load(tmp_path, "RSRP 1,RSRP 2\n-7.5,-9\n-8,-6", db=True)
