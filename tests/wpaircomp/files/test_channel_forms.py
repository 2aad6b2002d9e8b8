"""Channel files with cells, other names and other orders of axes."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from wpaircomp.errors import InputError
from wpaircomp.files.channels import read_channels

H = np.arange(24).reshape(3, 4, 2) * (1 + 2j)


def cells(*arrays):
    held = np.empty(len(arrays), object)
    for index, array in enumerate(arrays):
        held[index] = array
    return held


@pytest.mark.parametrize("compressed", [False, True])
def test_a_cell_for_each_sensor(tmp_path, compressed):
    savemat(tmp_path / "c.mat", {"uplink": cells(*H), "noise_w": 2.0}, do_compression=compressed)
    file = read_channels(tmp_path / "c.mat")
    np.testing.assert_array_equal(file.uplink, H)
    assert file.noise_w == 2


@pytest.mark.parametrize("compressed", [False, True])
def test_cells_past_the_limit_are_not_loaded(tmp_path, monkeypatch, compressed):
    arrays = {"before": 1.0, "uplink": cells(*np.ones((3, 40, 2), complex))}
    savemat(tmp_path / "c.mat", arrays, do_compression=compressed)
    monkeypatch.setattr("wpaircomp.files.arrays.MAX_ENTRIES", 240)
    assert read_channels(tmp_path / "c.mat").uplink.size == 240
    monkeypatch.setattr("wpaircomp.files.arrays.MAX_ENTRIES", 200)
    monkeypatch.delattr("scipy.io.loadmat")
    with pytest.raises(InputError, match="cells of 'uplink' hold more than the limit of 200"):
        read_channels(tmp_path / "c.mat")


def test_cells_in_version_7_3(tmp_path):
    with h5py.File(tmp_path / "c.mat", "w", userblock_size=512) as file:
        references = [[file.create_dataset(f"#refs#/{k}", data=H[k].real.T).ref] for k in range(3)]
        file.create_dataset("H", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = "cell"
    with (tmp_path / "c.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3")
    np.testing.assert_array_equal(read_channels(tmp_path / "c.mat:H").uplink, H.real)


def test_another_name_and_order(tmp_path):
    savemat(tmp_path / "c.mat", {"H": H.transpose(1, 2, 0), "h": H[..., 0].T, "odd": cells(H[0], H[1, :2])})
    np.testing.assert_array_equal(read_channels(tmp_path / "c.mat:H:NMK").uplink, H)
    np.testing.assert_array_equal(read_channels(tmp_path / "c.mat:h:nk").uplink, H[..., :1])
    refusals = {
        "": "c.mat:H:KNM",
        ":X": "no variable 'X'",
        ":H:KK": "axes",
        ":H:KN": "more axes",
        ":odd": "cell 2",
    }
    for ending, message in refusals.items():
        with pytest.raises(InputError, match=message):
            read_channels(tmp_path / f"c.mat{ending}")
