"""A head that was filled in must be one that HDF5 itself reads, copies and extends."""

import h5py
import numpy as np
import pytest

from nbody.parallel.communicator import world
from nbody.parallel.hdf5 import Dataset, write_hdf5

KINDS = {
    "a/flags": bool,
    "a/b/bytes": np.uint8,
    "vectors": ("<f4", 3),
    "swapped": ">i8",
    "text": "S5",
    "pairs": [("x", "<f8"), ("y", "<u2")],
}


@pytest.mark.parametrize("lengths", [(0, 1, 1001), (77, 0, 3)])
def test_files_from_one_template_hold_their_own_rows(tmp_path, lengths):
    rng = np.random.default_rng(0)
    for length in lengths:
        path, rows = tmp_path / f"{length}.hdf5", {}
        for number, (name, kind) in enumerate(KINDS.items()):
            values = rows[name] = np.zeros(length * (1 + number % 2), kind)
            values.view(np.uint8)[...] = rng.integers(0, 2, values.view(np.uint8).shape)
        rows["hollow"] = np.zeros((length, 2, 0), np.float32)
        rows["widening"] = rng.random((length, length % 5 + 1))
        datasets = {name: Dataset(v, {"Units": name, "Scale": [1, 2]}) for name, v in rows.items()}
        groups = {"/": {"Text": "x" * 90 * length}, "a": {f"n{i}": i for i in range(length % 90)}}
        write_hdf5(world(), path, datasets, groups)
        with h5py.File(path, "r+") as file:
            file["added"] = np.arange(5000)
            file.copy("a", "copied")
        with h5py.File(path) as file:
            assert file.attrs["Text"] == groups["/"]["Text"]
            assert dict(file["a"].attrs) == groups["a"]
            assert file["copied/b/bytes"][...].tobytes() == rows["a/b/bytes"].tobytes()
            for name, values in rows.items():
                found = file[name]
                assert (found.shape, found.maxshape) == (values.shape, values.shape)
                assert (found.dtype, found.attrs["Units"]) == (values.dtype, name)
                assert found[...].tobytes() == values.tobytes()
                assert found.id.get_storage_size() == values.nbytes
                assert (found.id.get_offset() or 0) % 16 == 0
