"""Parts of channel files, their formats and their orders of axes. NumPy's own indexing gives the answers."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from wpaircomp.errors import InputError
from wpaircomp.files.channels import read_channels, split_channel_name

H = np.arange(24).reshape(3, 4, 2) * (1 + 2j)


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
    monkeypatch.setattr("wpaircomp.files.mat_file.MAX_ENTRIES", 240)
    assert read_channels(tmp_path / "c.mat").uplink.size == 240
    monkeypatch.setattr("wpaircomp.files.mat_file.MAX_ENTRIES", 200)
    monkeypatch.delattr("scipy.io.loadmat")
    with pytest.raises(InputError, match="'uplink' holds more than the limit of 200"):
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
        "": r"'H' \(4, 2, 3\).*c.mat:VARIABLE:AXES",
        ":X": "no variable 'X'",
        ":H:KK": "axes",
        ":H:KN": "more axes",
        ":odd": "cell 2",
    }
    for ending, message in refusals.items():
        with pytest.raises(InputError, match=message):
            read_channels(tmp_path / f"c.mat{ending}")


def write_v73(group, name, value):
    """As MATLAB does: a struct is a group, and a cell or a struct array refers to items under #refs#."""

    def references(values):
        store = group.file.require_group("#refs#")
        return np.array([[write_v73(store, str(len(store)), one).ref] for one in values], h5py.ref_dtype)

    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            write_v73(item, field, inner)
    elif value.dtype.names:
        item, kind = group.create_group(name), "struct"
        item.update({field: references(value[field]) for field in value.dtype.names})
    elif value.dtype == object:
        item, kind = group.create_dataset(name, (len(value), 1), h5py.ref_dtype), "cell"
        item[...] = references(value)
    else:
        parts = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
        item, kind = group.create_dataset(name, data=parts if np.iscomplexobj(value) else value.T), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


@pytest.fixture(params=["v5", "v7", "v7.3"])
def nested(request):
    users = np.array([(one,) for one in H], [("h", object)])
    variables = {
        "cases": cells(2 * H, H),
        "chan": {"H": H, "parts": {"re": H.real, "im": H.imag}},
        "users": users,
        "data": cells({"user": cells(*({"channel": one} for one in H))}),
    }
    if request.param != "v7.3":
        return savemat("c.mat", variables, do_compression=request.param == "v7")
    with h5py.File("c.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            write_v73(file, name, value)
    with Path("c.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3")


def test_cells_and_fields(nested):
    expected = {
        "cases{2}:KNM": H,
        "cases{1,1}:KNM": 2 * H,
        "cases{end}(2:3,:,2):KN": H[1:3, :, 1:],
        "cases{:}:BKNM": np.stack([2 * H, H]),
        "chan.H[::2, 1:, -1]:KN": H[::2, 1:, 1:],
        "chan.parts.re+1j*chan.parts.im:KNM": H,
        "users(:).h:KNM": H,
        "users(2).h:NK": H[1].T[..., None],
        "data{1}.user{1:2}.channel(:,1):KN": H[:2, :, :1],
    }
    for part, uplink in expected.items():
        file = read_channels(f"c.mat:{part}")
        np.testing.assert_array_equal(file.uplink, uplink, strict=True, err_msg=part)
        assert file.warnings == ()


def test_a_part_that_is_not_there(nested):
    refusals = {
        "chan": r"not a plain array; it holds 'chan.H' \(3, 4, 2\)",
        "chan.G": r"no variable 'chan.G'; found 'chan.H'",
        "cases{0}": "count from 1",
        "cases{3}": "length 2",
        "chan.H[:,:,2]": "counts from 0",
        "chan.H[0:9]": "0:9 does not fit an axis of length 3",
        "chan.H[0,0,0,0]": "only 3 axes",
        "chan.H(:,1)": "each of the 3 axes",
        "chan.H[1+1]": "whole number",
        "chan.H.T": "write it as NumPy does",
        "chan.H+1j*chan.H": "must be real",
        "chan.parts.re+1j*chan.parts.im[0]": "of one shape",
        "data{:}.user{:}.channel": "cells within cells",
    }
    for part, message in refusals.items():
        with pytest.raises(InputError, match=message):
            read_channels(f"c.mat:{part}")


def test_a_matrix_of_cells_is_counted_down_its_columns():
    savemat("c.mat", {"C": cells(*(n * H for n in range(1, 7))).reshape(2, 3)})
    for index, factor in {"{2}": 4, "{1,2}": 2, "{2,3}": 6}.items():
        np.testing.assert_array_equal(read_channels(f"c.mat:C{index}").uplink, factor * H)
    with pytest.raises(InputError, match=r"choose one, as in C\{1\}"):
        read_channels("c.mat:C")


def test_a_wrong_tag_within_a_struct_is_an_error_and_not_a_crash():
    savemat("c.mat", {"chan": {"H": H.real}})
    raw = bytearray(Path("c.mat").read_bytes())
    raw[-8 * H.size - 8] = 200
    Path("c.mat").write_bytes(raw)
    with pytest.raises(InputError, match="wrong type or length"):
        read_channels("c.mat:chan.H")


def test_the_downlink_has_the_same_part_taken():
    wide = np.stack([H.real, H.imag], axis=-1)
    np.savez("c.npz", uplink=wide, downlink=3 * wide)
    file = read_channels("c.npz:uplink[:2,...,0]+1j*uplink[:2,...,1]:KNM")
    np.testing.assert_array_equal([file.uplink, file.downlink], [H[:2], 3 * H[:2]])


def test_spare_axes_are_dropped_unless_it_matters_which():
    np.savez("c.npz", h=H[..., 0].T.reshape(1, 4, 3, 1, 1, 1))
    np.testing.assert_array_equal(read_channels("c.npz:h:NK").uplink, H[..., :1])
    for ending, message in {"": r"shape \(1, 4, 3, 1, 1, 1\)", ":NKM": "more than one way"}.items():
        with pytest.raises(InputError, match=message):
            read_channels(f"c.npz:h{ending}")


def test_one_unnamed_array():
    np.save("c.npy", H)
    np.testing.assert_array_equal(read_channels("c.npy").uplink, H)
    for ending in (":NKM", "::NKM", ":uplink:NKM", ":[:]:NKM"):
        np.testing.assert_array_equal(read_channels(f"c.npy{ending}").uplink, H.swapaxes(0, 1))


def test_hdf5_and_the_conventions_of_netcdf():
    with h5py.File("c.nc", "w") as file:
        file["run 1/h.csi"] = np.rec.fromarrays([H.imag, H.real], names="Im,Re")
        file["packed"] = np.stack([2 * H.real - 8, 2 * H.imag - 8]).astype("i2")
        file["packed"].attrs.update(scale_factor=[0.5], add_offset=[4.0], _FillValue=np.int16([-32767]))
        file["gappy"] = H.real
        file["gappy"].attrs["_FillValue"] = [9.0]
    for part in ("run 1/h.csi", "/run 1/h.csi", "packed[0]+1j*packed[1]"):
        np.testing.assert_array_equal(read_channels(f"c.nc:{part}:KNM").uplink, H)
    with pytest.raises(InputError, match="NaN or infinite for sensor 1"):
        read_channels("c.nc:gappy")


def test_limits_hold_for_every_format_and_nothing_else_is_opened():
    with Path("huge.npy").open("wb") as stream:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 100)}
        np.lib.format.write_array_header_1_0(stream, header)
    np.save("objects.npy", cells(H, None), allow_pickle=True)
    with h5py.File("other.h5", "w") as file:
        file["H"] = H
    with h5py.File("c.h5", "w") as file:
        file.create_dataset("group/huge", (10**6, 10**6), complex)
        file.create_dataset("chunky", (2, 2), "f4", chunks=(2**13, 2**13), maxshape=(None, None))
        file["linked"], file["group/loop"] = h5py.ExternalLink("other.h5", "H"), file["group"]
    refusals = {
        "huge.npy": "limit of 16,777,216",
        "c.h5:group/huge[:2,:2]": "limit of 16,777,216",
        "c.h5:chunky": "chunks of more than the limit",
        "c.h5:linked": "links to other files are not read",
        "c.h5:group": "'group/loop/huge'",
        "objects.npy": "objects.* are not read",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            read_channels(name)


def test_sionna_in_either_direction():
    """Reciprocity transposes a channel, and does not conjugate it."""
    over_time = H[..., None, None] * np.arange(1, 11).reshape(2, 5)  # (K, N, M, time, subcarrier)
    to_server, from_server = over_time.transpose(1, 0, 2, 3, 4)[None], over_time.swapaxes(1, 2)[:, :, None]
    np.savez("c.npz", up=to_server, down=from_server, two=np.concatenate([0 * to_server, to_server]))
    for part in ("up[...,2]", "down[...,2]", "two[1,...,2]"):
        np.testing.assert_array_equal(read_channels(f"c.npz:{part}:sionna").uplink, [3 * H, 8 * H])
    for part, message in {"up": r"5 subcarriers.*up\[:,:,:,:,:,0\]", "two[...,0]": "2 receivers"}.items():
        with pytest.raises(InputError, match=message):
            read_channels(f"c.npz:{part}:sionna")


PATHS = H.transpose(1, 0, 2)[None, ..., None, None] * np.array([[1, 2], [1j, 3], [-0.5, 1]])  # two times


@pytest.mark.parametrize("batch", [(), (1,)])
@pytest.mark.parametrize("delays", [(1, 3, 3), (1, 4, 3, 2, 3)])
def test_sionnas_paths_are_added_up_and_never_taken_for_realisations(batch, delays):
    paths = PATHS.reshape(batch + PATHS.shape)
    np.savez("c.npz", a=paths, still=paths[..., :1], tau=np.ones(batch + delays))
    for part in ("a", "a[...,0]", "still"):
        with pytest.raises(InputError, match=r"'tau' beside it has the delays of 3 paths.*sionna_cir"):
            read_channels(f"c.npz:{part}:sionna")
    np.testing.assert_allclose(read_channels("c.npz:a:sionna_cir").uplink, [(0.5 + 1j) * H, 6 * H])
    np.testing.assert_allclose(read_channels("c.npz:still:sionna_cir").uplink, (0.5 + 1j) * H)
    assert len(read_channels("c.npz:still:sionna_cfr").uplink) == 3


def test_what_may_be_paths_without_their_delays_gets_a_warning():
    np.savez("c.npz", a=PATHS[..., :1])
    assert "3 time steps of a frequency response, not as paths" in read_channels("c.npz:a:sionna").warnings[0]
    assert read_channels("c.npz:a:sionna_cfr").warnings == ()


def test_sionnas_batch_and_its_pair_of_parts():
    response = H.transpose(1, 0, 2)[None, ..., None, None] * np.arange(1, 11).reshape(2, 5)
    pair = np.array([response.real, response.imag])
    np.savez("c.npz", batch=[response, -response], pair=pair, last=np.moveaxis(pair, 0, -1), too=[[response]])
    for part in ("batch[0,...,2]", "pair[0,...,2]+1j*pair[1,...,2]", "last[...,2,0]+1j*last[...,2,1]"):
        np.testing.assert_array_equal(read_channels(f"c.npz:{part}:sionna").uplink, [3 * H, 8 * H])
    np.testing.assert_array_equal(read_channels("c.npz:batch[...,0]:sionna").uplink, [H, 6 * H, -H, -6 * H])
    with pytest.raises(InputError, match="an array of 8 axes"):
        read_channels("c.npz:too[0,0,...,0]:sionna")

    name = "c.npz:pair:sionna"
    for fault in ("a pair of real and imaginary parts", "5 subcarriers"):  # each remedy is followed
        with pytest.raises(InputError, match=fault) as refusal:
            read_channels(name)
        name = str(refusal.value).split()[-1].strip("'")
    np.testing.assert_array_equal(read_channels(name).uplink, [H, 6 * H])


def test_deepmimos_scale_is_undone():
    generated = np.repeat(H.swapaxes(1, 2)[..., None], 16, axis=-1) / np.sqrt(16)
    np.savez("c.npz", every=generated, selected=generated[..., :1])
    assumed, told = read_channels("c.npz:every[...,3]:deepmimo"), read_channels("c.npz:selected:deepmimo=16")
    np.testing.assert_allclose([assumed.uplink, told.uplink], [H, H])
    assert "taken to be 16" in assumed.warnings[0] and told.warnings == ()


@pytest.mark.parametrize(
    ("arrays", "ending", "warning"),
    [
        ({"H": H[..., 0].T}, ":H", "(4, 3), and is read as 4 sensors x 3 server antennas. No order"),
        ({"H": H[..., 0].T}, ":H", "Give c.npz:H:NK to swap"),
        ({"H": H}, ":H:KMN", "more antennas than the server"),
        ({"uplink": H[:, None]}, "", "only one sensor"),
        ({"uplink": H.real}, "", "uplink[...,0]+1j*uplink[...,1]"),
        ({"csi_real": H.real, "csi_imag": H.imag}, ":csi_real:KNM", "csi_real+1j*csi_imag"),
        ({"uplink": 60 + H[..., 0].real}, "", "losses in decibels"),
        ({"H": H, "noise": 1.0}, ":H:KNM", "'noise' is ignored"),
    ],
)
def test_what_is_improbable_is_warned_of(arrays, ending, warning):
    np.savez("c.npz", **arrays)
    (given,) = read_channels(f"c.npz{ending}").warnings
    assert warning in given


def test_decibels_are_refused_but_not_negative_amplitudes():
    np.savez("c.npz", uplink=[[-53.5, -34.2], [-np.inf, -40.0]], H=[[-0.5, -1.5], [-2.0, -0.1]])
    with pytest.raises(InputError, match="look like decibels, and have no phases"):
        read_channels("c.npz")
    assert read_channels("c.npz:H").uplink[1, 0, 0] == -2


def test_a_colon_in_the_name_of_a_file():
    assert split_channel_name("C:/lab/a.mat:H(:,1:2):NK") == (Path("C:/lab/a.mat"), "H(:,1:2)", "NK")
    assert split_channel_name("a.h5:h[0:5]") == (Path("a.h5"), "h[0:5]", "")
    assert split_channel_name("runs/12:30") == (Path("runs/12:30"), "", "")
