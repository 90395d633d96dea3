import healpy
import numpy as np
import pytest
from astropy.io import fits

from onthefly.products.lightcone.maps import share_of_lists, share_of_maps, write_map

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("most", [5, 2**31 - 1, 2**32 - 1])
def test_lists_and_whole_maps_give_one_file_with_the_sum(communicator, mpi_tmp_path, most):
    everyone = np.random.default_rng(3).integers(0, most, (communicator.size, 48), np.uint32)
    mine = everyone[communicator.rank]
    pixels = np.flatnonzero(mine)
    shares = {
        mpi_tmp_path / "lists.fits": share_of_lists(
            communicator, range(48), {"pixel": pixels, "count": mine[pixels].astype(int)}
        ),
        mpi_tmp_path / "maps.fits": share_of_maps(communicator, mine),
    }
    for path, sums in shares.items():
        write_map(communicator, path, 2, range(48), sums, {"CHI_MIN": (1.5, "a card")})
        with fits.open(path) as file:
            file.verify("exception")
        np.testing.assert_array_equal(healpy.read_map(path), everyone.sum(axis=0))
    assert len({path.read_bytes() for path in shares}) == 1
