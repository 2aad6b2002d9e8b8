import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from wpaircomp.errors import InputError
from wpaircomp.files.channels import read_channels

# Every entry differs, so that a transposed or conjugated read shows.
H = np.arange(1, 25).reshape(4, 3, 2) * (1 + 2j)


def as_matlab(value):
    """At least two axes, and no trailing ones of length one beyond those."""
    array = np.atleast_2d(value)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_npz(path, arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def save_v7(path, arrays):
    savemat(path, {name: as_matlab(x) for name, x in arrays.items()}, appendmat=False, do_compression=True)


def save_v73(path, arrays):
    """MATLAB's layout: HDF5 after a 512-byte header, axes reversed, complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            array = as_matlab(value).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[name] = array if array.size else np.zeros(2, np.uint64)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
            if not array.size:
                file[name].attrs["MATLAB_empty"] = np.uint8(1)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@pytest.fixture(params=[save_npz, save_v7, save_v73, save_hdf5])
def saved(request, tmp_path):
    def saved(**arrays):
        request.param(tmp_path / "channels", arrays)
        return tmp_path / "channels"

    return saved


def test_every_variable(saved):
    efficiency = [0.1, 0.2, 0.3, 0.4]
    file = read_channels(saved(uplink=H, downlink=1j * H, efficiency=efficiency, power_w=2, noise_w=1e-14))
    np.testing.assert_array_equal(file.uplink, H, strict=True)
    np.testing.assert_array_equal(file.downlink, 1j * H, strict=True)
    np.testing.assert_array_equal(file.efficiency, efficiency, strict=True)
    assert (file.power_w, file.noise_w) == (2, 1e-14)


def test_absent_empty_and_unrelated_variables(saved):
    file = read_channels(saved(uplink=H, downlink=np.empty((0, 0)), frequency_hz=915e6))
    assert (file.downlink, file.efficiency, file.power_w, file.noise_w) == (None,) * 4


@pytest.mark.parametrize(
    "uplink", [H[..., :1], H[:1], H[:1, :, :1], H[:, :1, :1], H[:1, :1, :1], H.real, np.stack([H, 2 * H])]
)
def test_shapes_survive_dropped_axes(saved, uplink):
    np.testing.assert_array_equal(read_channels(saved(uplink=uplink)).uplink, uplink + 0j, strict=True)


def test_a_matlab_batch_of_single_antenna_sensors_says_so(saved):
    batch = np.stack([H, 2 * H])[..., :1]
    efficiency = np.arange(1, 9).reshape(2, 4) / 10
    file = read_channels(saved(uplink=batch, downlink=batch, efficiency=efficiency, batched=1))
    np.testing.assert_array_equal(file.uplink, batch, strict=True)
    np.testing.assert_array_equal(file.efficiency, efficiency)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"Uplink": H}, "unknown variable 'Uplink'; did you mean uplink"),
        ({"H": H}, "did you mean uplink"),
        ({"uplink": H, "down_link": H}, "did you mean downlink"),
        ({"uplink": H, "noise": 1.0}, "did you mean noise_w"),
        ({"uplink": H, "power_dbm": 1.0}, "did you mean power_w"),
        ({"csi": H}, "no variable 'uplink'.*found 'csi'"),
        ({"uplink": np.empty((0, 0))}, "'uplink' is empty"),
        ({"uplink": np.ones((2,) * 5)}, r"'uplink' has shape \(2, 2, 2, 2, 2\)"),
        ({"uplink": H, "downlink": H.swapaxes(1, 2)}, r"'downlink' has shape \(4, 2, 3\)"),
        ({"uplink": np.where(H.real == 14, np.nan, H)}, "'uplink' is NaN or infinite for sensor 2"),
        ({"uplink": H, "efficiency": [0.5, 0.5]}, "one for each of the 4 sensors"),
        ({"uplink": H, "noise_w": -90.0}, "'noise_w' must be real, finite and not negative"),
        ({"uplink": H, "power_w": 0.0}, "'power_w' must be above zero"),
        ({"uplink": H, "power_w": [1.0, 2.0]}, "'power_w' must be one number"),
        ({"uplink": np.ones((2, 1025))}, "1025 server antennas is more than the limit of 1024"),
    ],
)
def test_bad_variables(saved, arrays, message):
    with pytest.raises(InputError, match=f"channels: .*{message}"):
        read_channels(saved(**arrays))


def test_a_file_cut_short(saved):
    path = saved(uplink=H)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_channels(path)


def test_a_wrong_type_tag_is_an_error_and_not_a_crash(tmp_path):
    path = tmp_path / "channels.mat"
    savemat(path, {"uplink": H.real})
    raw = bytearray(path.read_bytes())
    raw[-8 * H.size - 8] = 200
    path.write_bytes(raw)
    with pytest.raises(InputError, match="wrong type or length"):
        read_channels(path)


def test_objects_and_text_are_refused(tmp_path):
    np.savez(tmp_path / "object.npz", uplink=np.array([H, None], dtype=object))
    savemat(tmp_path / "struct.mat", {"uplink": {"H": H}})
    for name in ("object.npz", "struct.mat"):
        with pytest.raises(InputError, match="'uplink' is not a plain array"):
            read_channels(tmp_path / name)
    np.savez(tmp_path / "text.npz", uplink=H, power_w="1 W")
    with pytest.raises(InputError, match="'power_w' must hold numbers"):
        read_channels(tmp_path / "text.npz")


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"# Created by Octave 8.4.0\n# name: H\n", r"Octave's own format.*save\('-v7'"),
        (b"Octave-1-L\0", "Octave's own format"),
        (b"CDF\x01\0\0\0\0", "NetCDF 3"),
        (b"\x80\x04\x95", "a pickle"),
        (b"1,2\n3,4\n", "not a NumPy, HDF5 or MATLAB"),
    ],
)
def test_other_files_are_named_for_what_they_are(tmp_path, start, message):
    (tmp_path / "c.mat").write_bytes(start)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path / "c.mat")


def test_size_is_judged_from_the_header_alone(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("uplink.npy", "w") as stream:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 100, 10, 1)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match="limit of 16,777,216 entries"):
        read_channels(tmp_path / "huge.npz")
