"""Synthetic particle distributions, and snapshots of them."""

import h5py
import numpy as np

OMEGA_M, HUBBLE = 0.3, 0.7


def lattice(side, size):
    return np.indices((side,) * 3).reshape(3, -1).T * (size / side)


def directions(rng, count):
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


def nfw(rng, count, radius, concentration, extent=1.0):
    """Offsets with exactly `count` inside `radius`, continued out to `extent` times that."""

    def enclosed(x):
        return np.log1p(concentration * x) - concentration * x / (1 + concentration * x)

    x = np.linspace(0, extent, 20001)
    total = round(count * enclosed(extent) / enclosed(1.0))
    radii = radius * np.interp(np.arange(total) + 0.5, count * enclosed(x) / enclosed(1.0), x)
    return radii[:, None] * directions(rng, total)


def clustered(rng, count, size):
    """Half in NFW halos of many sizes, one of them on the box's corner; half uniform."""
    spacing, parts = size / count ** (1 / 3), []
    for number, members in enumerate(count // (4 * 2 ** np.arange(6))):
        centre = rng.uniform(0, size, 3) * (number > 0)
        parts.append(centre + nfw(rng, members, spacing * (members / 1500) ** (1 / 3), 6.0))
    halos = np.concatenate(parts)
    return np.concatenate([halos, rng.uniform(0, size, (count - len(halos), 3))]) % size


def write_gadget(path, positions, size, redshift=0.0, velocities=None, ids=None, **header):
    """A snapshot with the mass that OMEGA_M implies. Velocities are peculiar km/s."""
    count = len(positions)
    velocities = np.zeros((count, 3)) if velocities is None else velocities
    counts = np.array([0, count, 0, 0, 0, 0], np.uint32)
    attributes = {
        "BoxSize": size,
        "Redshift": redshift,
        "Time": 1 / (1 + redshift),
        "Omega0": OMEGA_M,
        "OmegaLambda": 1 - OMEGA_M,
        "HubbleParam": HUBBLE,
        "MassTable": [0, 27.746 * OMEGA_M * size**3 / max(1, count), 0, 0, 0, 0],
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts,
        "NumFilesPerSnapshot": 1,
    }
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(attributes | header)
        file["PartType1/Coordinates"] = positions
        file["PartType1/Velocities"] = velocities * np.sqrt(1 + redshift)
        file["PartType1/ParticleIDs"] = np.arange(count, dtype=np.uint64) if ids is None else ids
    return path


def read_gadget(path):
    """IDs, positions and peculiar velocities, in order of ID."""
    with h5py.File(path) as file:
        group, root = file["PartType1"], np.sqrt(file["Header"].attrs["Time"])
        ids = group["ParticleIDs"][:]
        order = np.argsort(ids)
        return ids[order], group["Coordinates"][:][order], group["Velocities"][:][order] * root


def periodic(separations, size):
    return (separations + size / 2) % size - size / 2
