"""Abacus's own inputs must give Abacus's own associations and cleaning, on any ranks."""

import h5py
import numpy as np
import pytest

from tests.support.histories import STEP, follow

pytestmark = pytest.mark.mpi

LOST = {20: [11, 12], 21: [10, 11]}
"""The rows whose particles Abacus loses."""


def test_every_link_flag_and_cleaned_mass_is_abacus_s(reference, communicator):
    with h5py.File(reference / "box_a/abacus_trees.hdf5") as file:
        epochs = [{name: values[...] for name, values in group.items()} for group in file.values()]
    merged = 0
    for number, (ours, theirs) in enumerate(
        zip(follow(communicator, epochs, 32.0), epochs, strict=True)
    ):
        assert ours["N_total"].sum() == theirs["N"].sum()
        for name in theirs.keys() & ours.keys():
            found, expected = ours[name], theirs[name]
            if name in ("MainProgenitor", "MainProgenitorPrec", "Progenitors", "is_merged_to"):
                found = np.where(found < 0, -1, found % STEP)
            if name in ("is_merged_to", "N_total"):
                found, expected = (
                    np.delete(rows, LOST.get(number, [])) for rows in (found, expected)
                )
            np.testing.assert_array_equal(found, expected, err_msg=f"{name} at epoch {number}")
        assert len(theirs.keys() & ours.keys()) == (0, 8, 10)[min(number, 2)]
        merged += (ours["is_merged_to"] >= 0).sum()
    assert merged > 40
