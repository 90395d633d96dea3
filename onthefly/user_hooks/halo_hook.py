"""`HaloHook`: one function of a halo, its particles and its past, which gives new columns."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

from nbody.hooks import Hook, State
from nbody.kernels.arrays import Array, Columns
from onthefly.user_hooks.neighbours import Neighbours


class HaloHook(Hook):
    """Your own columns of the halo or subhalo catalogue. Subclass this, and write `measure`.

    The run fetches each halo's particles, carries your results along the merger trees, and writes
    them. It may have the methods of any `Hook` too, and its `on_epoch` comes after the measuring.

    Attributes
    ----------
    columns : dict
        By name, each column's numpy type. `("f4", 10)` is a vector of ten.
    units, descriptions : dict of str
        For any of the columns. A unit is as astropy writes it, with `h`, such as "Msun/h".
    radius : float, default 1.0
        How far from `x_L2com` to fetch particles, in units of `R200m`. With 0, none is fetched. For
        a subhalo it is from `position`, and the unit is the radius within which its bound mass
        would have 200 times the mean density.
    kind : {"halos", "subhalos"}, default "halos"
        Which catalogue it adds to.
    on_device : bool, default False
        On GPUs, give `measure_batch` its particles as CuPy arrays.
    epoch : State
        While it measures: the `redshift`, `box` and `cosmology`.

    Examples
    --------
    >>> class Mergers(onthefly.HaloHook):
    ...     radius = 0
    ...     columns = {"branches": "i4"}
    ...
    ...     def measure(self, halo, particles, progenitors):
    ...         return {"branches": max(1, progenitors["branches"].sum())}
    """

    columns: Mapping[str, Any] = {}
    units: Mapping[str, str] = {}
    descriptions: Mapping[str, str] = {}
    radius: float = 1.0
    kind: Literal["halos", "subhalos"] = "halos"
    on_device: bool = False
    epoch: State

    def measure(self, halo: "Halo", particles: "Around", progenitors: "Progenitors") -> Any:
        """Called for each halo at each epoch, on one rank. It must make no collective call.

        Parameters
        ----------
        halo : mapping
            Its value in each of the catalogue's columns, and in those of earlier `HaloHook`s.
            `halo.row` is its row in the catalogue.
        particles : object
            All those within `radius`, with `separation` (comoving Mpc/h), `velocity` (peculiar
            km/s), `id` and `is_member`, as in `Neighbours`.
        progenitors : mapping
            This hook's columns, with a row for each direct progenitor, the main one first. There
            may be none. `progenitors.redshift` is when each was measured, and `progenitors.kind`
            is its link's: 0 main, 1 merger, 2 main across skipped epochs.

        Returns
        -------
        dict
            The halo's value in each of `columns`.
        """
        raise NotImplementedError

    def measure_batch(
        self, halos: Columns, particles: Neighbours, progenitors: "Progenitors"
    ) -> Any:
        """Write this in place of `measure`, to take many halos at once with numba or CuPy.

        The batches depend on the ranks, so a halo's result must not depend on its batch.

        Parameters
        ----------
        halos : dict of ndarray
            The catalogue's columns, for one halo or more.
        particles : Neighbours
            Halo i owns rows `particles.offsets[i]` up to `particles.offsets[i + 1]`.
        progenitors : mapping
            As for `measure`, and divided likewise by `progenitors.offsets`.

        Returns
        -------
        dict
            For each of `columns`, a numpy or CuPy array with a row for each halo.
        """
        raise NotImplementedError


class _Rows(Mapping[str, Any]):
    """Some rows of a table, which are taken only when a column is asked for."""

    def __init__(self, columns: Columns, rows: int | slice) -> None:
        self._columns = columns
        self._rows = rows

    def __getitem__(self, name: str) -> Any:
        return self._columns[name][self._rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return repr(dict(self))


class Halo(_Rows):
    """One of a rank's rows, which is `row` of the catalogue."""

    def __init__(self, columns: Columns, own_row: int, row: int) -> None:
        super().__init__(columns, own_row)
        self.row = row


class Progenitors(_Rows):
    """A hook's earlier results, for the `links` that end in one halo or in several."""

    def __init__(self, columns: Columns, links: Columns, offsets: Array) -> None:
        super().__init__(columns, slice(offsets[0], offsets[-1]))
        self._links = links
        self._offsets = offsets

    @property
    def offsets(self) -> Array:
        """Where each halo's rows start, and lastly where they end."""
        offsets: Array = self._offsets - self._offsets[0]
        return offsets

    @property
    def redshift(self) -> Array:
        """When each was measured."""
        return self._links["redshift"][self._rows]

    @property
    def kind(self) -> Array:
        """That of each one's link."""
        return self._links["kind"][self._rows]


class Around:
    """One halo's rows of `Neighbours`, by attribute or by name."""

    def __init__(self, piece: Neighbours, rows: slice) -> None:
        self._piece = piece
        self._rows = rows
        self.separation = piece.separation[rows]
        self.velocity = piece.velocity[rows]
        self.id = piece.id[rows]

    @property
    def is_member(self) -> Array:
        """Whether each belongs to the halo."""
        return self._piece.is_member[self._rows]

    def __getitem__(self, name: str) -> Array:
        if name not in ("separation", "velocity", "id", "is_member"):
            raise KeyError(name)
        values: Array = getattr(self, name)
        return values

    def __len__(self) -> int:
        return len(self.id)
