"""The likelihood of a galaxy model, given any of its clustering, lensing and number densities."""

import copy
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.galaxies.hod import Hod, HodHalos, Tracers
from onthefly.galaxies.parameters import TRACER_TABLES
from onthefly.galaxies.tabulation.blocks import Model
from onthefly.galaxies.tabulation.table import ClusteringTable, Keys
from onthefly.statistics.covariance import whitening

GalaxyModel = Hod | Mapping[str, Mapping[str, Any]]
Priors = Mapping[str, tuple[float, float]]

_ORDERS = {"xi0": 0, "xi2": 1, "xi4": 2}
_STATISTICS = ("wp", "xi", "multipoles", *_ORDERS, "delta_sigma", "density")


class BestFit(NamedTuple):
    """The result of `HodLikelihood.maximize`.

    Attributes
    ----------
    best : Hod or dict
        The likeliest model, thinned to any `density`.
    values, errors : dict of float
        By parameter. The errors are from the curvature of χ², and take no account of the priors.
    log_likelihood : float
        -χ²/2.
    """

    best: Any
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float


class HodLikelihood:
    """The Gaussian likelihood of a galaxy model. It can be pickled, for any sampler's processes.

    Call it for ln L = -χ²/2: with an `Hod`; with a dict of tracers' tables, as in
    `{"lrg": {"log_m_cut": 12.7}}`; or with a value for each of its `priors`, outside which it is
    -inf. The model's side is its mean over all draws, from a `ClusteringTable`.

    Parameters
    ----------
    halos : ClusteringTable, TracerHalos or HodHalos
        A table; or the halos to make one of, with the edges here and with `**options`.
    rp_edges, pi_edges : array_like, optional
        The edges of the bins across and along the line of sight, in Mpc/h.
    xi : array_like, optional
        ξ(rp, π), with a row for each bin in rp. It is short for `data={"xi": xi}`.
    covariance : array_like
        That of all the data in their order, each flattened with its last axis running fastest.
    density, density_error : float or dict, optional
        The data's number density and its error in (h/Mpc)³, or those of several tracers by name.
        As in Bose et al. (2022), a denser model is thinned to match, and only a sparser one pays.
        To fit a density as any other number, put it in `data` instead.
    mocks : int, optional
        The number of mocks that the covariance came from. Its inverse then gets the factor of
        Hartlap et al. (2007).
    data : mapping, optional
        Arrays by the names "wp", "xi", "multipoles", "xi0", "xi2", "xi4", "delta_sigma" and
        "density". With several tracers, say whose each is: "wp lrg", or "wp lrg elg".
    priors : mapping, optional
        Flat priors (low, high), by any numerical key of a tracer or `log_sigma`. With several
        tracers, say whose each is: "elg.alpha".
    fixed : Hod or dict, optional
        The model that gives the other parameters. The default is `Hod()`.
    **options
        Those of `ClusteringTable`, such as `pi_max`, `s_edges` and `fiducial`.

    Attributes
    ----------
    table : ClusteringTable
        That which it evaluates.
    priors : dict
        Its priors, in the order of a point's values.
    """

    def __init__(
        self,
        halos: ClusteringTable | HodHalos | Sequence[HodHalos],
        rp_edges: ArrayLike | None = None,
        pi_edges: ArrayLike | None = None,
        xi: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        density: float | Mapping[str, float] | None = None,
        density_error: float | Mapping[str, float] | None = None,
        mocks: int | None = None,
        *,
        data: Mapping[str, ArrayLike] | None = None,
        priors: Priors | None = None,
        fixed: GalaxyModel | None = None,
        **options: Any,
    ) -> None:
        given = ({} if xi is None else {"xi": xi}) | dict(data or {})
        if not given or covariance is None:
            raise InputError("a likelihood needs data, and their covariance")
        self._vectors = [
            (name.split()[0], name.split()[1:]) for name in map(str, given) if name.strip()
        ]
        if len(self._vectors) < len(given) or any(n not in _STATISTICS for n, _ in self._vectors):
            raise InputError(f"data must be of {', '.join(_STATISTICS)}; not of {list(given)}")
        arrays = [np.array(values, np.float64) for values in given.values()]
        self._data = np.concatenate([values.ravel() for values in arrays])
        if not np.isfinite(self._data).all():
            raise InputError("the data must be finite")
        self._densities = _checked_densities(density, density_error)
        self._whitening = whitening(covariance, len(self._data), mocks)
        if isinstance(halos, ClusteringTable):
            if options or rp_edges is not None or pi_edges is not None:
                raise InputError(
                    "a table has its own edges and options; give halos to make another"
                )
            self.table = halos
        else:
            options |= {"pi_edges": pi_edges}
            self.table = ClusteringTable(_one_of(halos), rp_edges, **options)
        for (name, _), values in zip(self._vectors, arrays, strict=True):
            shape = self.table._shape("multipoles" if name in _ORDERS else name)[name in _ORDERS :]
            if values.shape not in (shape, (int(np.prod(shape)),)):
                raise InputError(
                    f"for these edges, {name} must have shape {shape}, not {values.shape}"
                )
        self.priors: dict[str, tuple[float, float]] = {}
        self._fixed: GalaxyModel = Hod() if fixed is None else fixed
        if priors is not None:
            self._set_priors(priors)

    def __call__(self, model: GalaxyModel | ArrayLike) -> float:
        if not isinstance(model, Hod | Mapping):
            point, (low, high) = self._checked_point(model), self._bounds
            if not ((low <= point) & (point <= high)).all():
                return -np.inf
            model = self.model_at(point)
        residuals = self._residuals(model)
        return -float(residuals @ residuals) / 2

    def __getstate__(self) -> dict[str, Any]:
        """All that its priors need has been counted, so the halos can stay behind."""
        return vars(self) | ({"table": self.table.without_halos()} if self.priors else {})

    def with_priors(self, priors: Priors, fixed: GalaxyModel | None = None) -> Self:
        """The same data and table, with other free parameters.

        Parameters
        ----------
        priors : mapping
            As for the class.
        fixed : Hod or dict, optional
            Likewise. The default is this one's.

        Returns
        -------
        HodLikelihood
            A new one.
        """
        other = copy.copy(self)
        other.table, other._fixed = self.table, self._fixed if fixed is None else fixed
        other._set_priors(priors)
        return other

    def prior_transform(self, unit: ArrayLike) -> Array:
        """What nested samplers take for the priors.

        Parameters
        ----------
        unit : array_like
            A point of the unit cube.

        Returns
        -------
        ndarray
            A value for each parameter.
        """
        low, high = self._bounds
        point: Array = low + np.asarray(unit) * (high - low)
        return point

    def model_at(self, point: ArrayLike) -> Any:
        """The model at a point, which `populate` or `populate_tracers(**model)` makes a mock of.

        Parameters
        ----------
        point : array_like
            A value for each of the `priors`.

        Returns
        -------
        Hod or dict
            Of the same kind as `fixed`, and not yet thinned.
        """
        changes: dict[str, dict[str, Any]] = {}
        for name, value in zip(self.priors, self._checked_point(point).tolist(), strict=True):
            tracer, key = self._place(name)
            changes.setdefault(tracer, {}).update(
                {"sigma": 10**value} if key == "log_sigma" else {key: value}
            )
        return _changed(self._fixed, changes)

    def prediction(self, model: GalaxyModel) -> Array:
        """What a model gives for the data.

        Parameters
        ----------
        model : Hod or dict
            The model, which is thinned to any `density`.

        Returns
        -------
        ndarray
            In the order of the covariance.
        """
        return self._predicted(self._thinned(model)[0])

    def thinned(self, hod: GalaxyModel) -> tuple[Any, float]:
        """A model with the incompleteness that matches the data's density.

        Parameters
        ----------
        hod : Hod or dict
            The model.

        Returns
        -------
        model : Hod or dict
            The thinned model, or the same one if it is too sparse.
        shortfall : float
            The density that it lacks, in (h/Mpc)³.
        """
        model, shortfalls = self._thinned(hod)
        kept = zip(model.names, model.tables, strict=True)
        changes = {name: {"incompleteness": table.incompleteness} for name, table in kept}
        return _changed(hod, changes) if self._densities else hod, sum(shortfalls)

    def maximize(self, starts: int = 4, seed: int = 1) -> BestFit:
        """The likeliest model within the priors, by least squares.

        Parameters
        ----------
        starts : int, default 4
            The number of searches: one from the priors' middle, and others from random points.
        seed : int, default 1
            Of those points.

        Returns
        -------
        BestFit
            The best that any search found.
        """
        from scipy.optimize import least_squares

        def residuals(shifted: Array) -> Array:  # from 1 to 2, since steps are relative
            return self._residuals(self.model_at(self.prior_transform(shifted - 1)))

        low, high = self._bounds
        points = np.random.default_rng(seed).uniform(1.1, 1.9, (max(1, starts), len(low)))
        points[0] = 1.5
        searches = (least_squares(residuals, p, bounds=(1, 2), diff_step=1e-3) for p in points)
        found = min(searches, key=lambda search: search.cost)
        point = self.prior_transform(found.x - 1)
        curvature = found.jac.T @ found.jac + 1e-12 * np.eye(len(low))
        errors = np.sqrt(np.abs(np.diag(np.linalg.inv(curvature)))) * (high - low)
        by_name = (dict(zip(self.priors, each.tolist(), strict=True)) for each in (point, errors))
        return BestFit(
            self.thinned(self.model_at(point))[0], next(by_name), next(by_name), -found.cost
        )

    @property
    def _bounds(self) -> Array:
        if not self.priors:
            raise InputError("this likelihood has no priors, so it takes only whole models")
        return np.array(list(self.priors.values())).T

    def _checked_point(self, point: Any) -> Array:
        if np.shape(point) != self._bounds.shape[1:]:
            raise InputError(f"a point needs a value for each of {', '.join(self.priors)}")
        return np.array(point, np.float64)

    def _place(self, name: str) -> tuple[str, str]:
        tracer, _, key = name.rpartition(".")
        names = list(_tables(self._fixed))
        return tracer or (names[0] if len(names) == 1 else ""), key

    def _set_priors(self, priors: Priors) -> None:
        """A prior that leaves the allowed range, or the resolved halos, is refused at once."""
        fields = {
            tracer: [
                *(
                    vars(Hod())
                    if isinstance(self._fixed, Hod)
                    else TRACER_TABLES[tracer].model_fields
                ),
                "log_sigma",
            ]
            for tracer in self.table._tracers(_tables(self._fixed), is_resolved=True)
        }
        places = [self._place(name) for name in priors]
        once = {(tracer, key.replace("log_sigma", "sigma")) for tracer, key in places}
        if not 0 < len(once) == len(places) or any(k not in fields.get(t, ()) for t, k in places):
            known = "; or ".join(
                f"{tracer}. with {', '.join(keys)}" for tracer, keys in fields.items()
            )
            raise InputError(f"priors must be on some of {known}; not on {list(priors)}")
        if any(np.shape(ends) != (2,) or not ends[0] < ends[1] for ends in priors.values()):
            raise InputError("each prior must be a pair (low, high) that ascends")
        self.priors = {name: (float(low), float(high)) for name, (low, high) in priors.items()}
        tables = []
        for tracer in fields:  # the corners of each tracer's own priors
            sides = [
                ends[: 1 + (own == tracer)]
                for (own, _), ends in zip(places, self.priors.values(), strict=True)
            ]
            for corner in itertools.product(*sides):
                try:
                    tables.append(self.table._tracers(_tables(self.model_at(corner)))[tracer])
                except InputError as error:
                    at = dict(zip(priors, corner, strict=True))
                    raise InputError(f"at the priors' corner {at}: {error}") from None
        biases = ([getattr(table, key) for table in tables] for key in ("alpha_c", "alpha_s"))
        alpha_c, alpha_s = ((min(each), max(each)) for each in biases)
        self.table.prepare(alpha_c, alpha_s, sorted({table.satellites for table in tables}))

    def _thinned(self, given: GalaxyModel) -> tuple[Model, list[float]]:
        tracers: Tracers = self.table._tracers(_tables(given))
        model, shortfalls = self.table._occupied(tracers), []
        for name, (density, _) in self._densities.items():
            own = float(self.table._value("density", name.split(), model))
            shortfalls.append(max(0.0, density - own))
            if own > density:
                table = tracers[tracer := name or model.names[0]]
                kept = {"incompleteness": table.incompleteness * density / own}
                tracers = {**tracers, tracer: table.model_copy(update=kept)}
                model = self.table._occupied(tracers)
        return model, shortfalls

    def _predicted(self, model: Model) -> Array:
        found: dict[tuple[str, ...], Array] = {}
        parts = []
        for name, tracers in self._vectors:
            key = ("multipoles" if name in _ORDERS else name, *tracers)
            if key not in found:
                found[key] = self.table._value(key[0], tracers, model)
            parts.append(found[key][_ORDERS[name]] if name in _ORDERS else found[key].ravel())
        return np.concatenate(parts)

    def _residuals(self, given: GalaxyModel) -> Array:
        model, shortfalls = self._thinned(given)
        errors = [error for _, error in self._densities.values()]
        # A model with no galaxies has no pairs.
        differences = np.nan_to_num(self._predicted(model), nan=-1) - self._data
        return np.append(self._whitening @ differences, np.divide(shortfalls, errors))


def _tables(model: GalaxyModel) -> Mapping[str, Keys]:
    return {"lrg": model} if isinstance(model, Hod) else model


def _changed(model: GalaxyModel, changes: dict[str, dict[str, Any]]) -> GalaxyModel:
    if isinstance(model, Hod):
        return dataclasses.replace(model, **changes.get("lrg", {}))
    return {name: {**keys, **changes.get(name, {})} for name, keys in model.items()}


def _one_of(halos: HodHalos | Sequence[HodHalos]) -> HodHalos:
    every = [halos] if isinstance(halos, HodHalos) else list(halos)
    if not every or not all(
        np.array_equal(each.halos["mass"], every[0].halos["mass"]) for each in every
    ):
        raise InputError("halos must be one HodHalos, or the same halos with several seeds")
    return every[0]


def _checked_densities(densities: Any, errors: Any) -> dict[str, tuple[float, float]]:
    """By tracer in the order of the draw, or under "" for the only one."""
    if densities is None and errors is None:
        return {}
    one, other = (each if isinstance(each, Mapping) else {"": each} for each in (densities, errors))
    if one.keys() != other.keys() or not all(v and v > 0 for v in (*one.values(), *other.values())):
        raise InputError("each density needs its error, and both must be positive")
    order = sorted(one, key=lambda name: [*TRACER_TABLES, name].index(name))
    return {name: (float(one[name]), float(other[name])) for name in order}
