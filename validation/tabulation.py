"""Hold a `ClusteringTable` against the mean of drawn mocks, and its fits against their truth.

python -m validation.tabulation RUN REDSHIFT [--mocks 100] [--only means pulls]
"""

import argparse
import copy
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

import onthefly
from nbody.kernels.arrays import Array
from onthefly import statistics
from onthefly.galaxies import ClusteringTable, HodLikelihood, TracerHalos, fit_hod
from onthefly.statistics.covariance import whitening

Model = Mapping[str, Mapping[str, Any]]

_WIDER = 3
EDGES = np.geomspace(0.1, 30, 9)
PI_EDGES = np.array([0.0, 5, 15, 30])
LRG = {"log_m_cut": 12.9, "sigma": 0.2, "log_m1": 13.9}
BIASED = LRG | {"a_cent": 0.2, "b_cent": -0.2, "a_sat": -0.3, "b_sat": 0.3}
ELG = {"log_m_cut": 12.7, "sigma": 0.3, "log_m1": 13.8, "p_max": 0.2, "alpha": 1.0}
MODELS: dict[str, Model] = {
    "LRG": {"lrg": LRG},
    "LRG with assembly and velocity bias": {"lrg": BIASED | {"alpha_c": 0.22, "alpha_s": 0.87}},
    "LRG by ELG on profiles, with conformity": {
        "lrg": LRG | {"alpha_c": 0.22, "alpha_s": 0.87},
        "elg": ELG | {"log_m1_with_elg": 13.2, "log_m1_with_lrg": 14.0, "satellites": "nfw"},
    },
}
FITS: dict[str, tuple[Model, dict[str, float]]] = {
    "LRG": ({"lrg": BIASED}, {"log_m_cut": 0.3, "log_m1": 0.6, "b_cent": 0.5, "b_sat": 0.8}),
    "ELG": ({"elg": ELG}, {"log_m_cut": 0.2, "log_m1": 0.5, "p_max": 0.1, "alpha": 0.5}),
}


class Mocks:
    """Draws of a model on some halos, and their statistics."""

    def __init__(self, halos: TracerHalos, matter: Array, edges: Array, pi_edges: Array) -> None:
        self._halos, self._matter, self._edges, self._pi_edges = halos, matter, edges, pi_edges
        halos.populate_tracers(lrg={"a_cent": 0.1, "log_m_cut": 14, "allow_incomplete": True})

    def table(self, *names: str) -> ClusteringTable:
        """With the same bins."""
        edges, along = self._edges, self._pi_edges
        options: dict[str, dict[str, Any]] = {
            "wp": {"rp_edges": edges, "pi_max": along[-1]},
            "xi": {"rp_edges": edges, "pi_edges": along},
            "multipoles": {"s_edges": edges},
            "delta_sigma": {"lensing_edges": edges, "matter": self._matter},
        }
        return ClusteringTable(self._halos, **{k: v for n in names for k, v in options[n].items()})

    def redrawn(self, seed: int) -> TracerHalos:
        """The halos with another seed's numbers. Their ranks are kept, which saves time."""
        old = self._halos
        place = old.box, old.cosmology, old.redshift
        new = TracerHalos(copy.copy(old.halos), np.diff(old._draws[1]), old._particles, place, seed)
        new._ranked = old._ranked
        return new

    def measure(self, halos: TracerHalos, model: Model, names: list[str]) -> dict[str, Array]:
        """Pairs are of its first and last tracers, and the rest is of the last."""
        size, found = halos.box.size, [*halos.populate_tracers(**model).values()]
        one, other = found[0]["redshift_space_position"], found[-1]["redshift_space_position"]
        second = other if len(found) > 1 else None
        values = {"density": np.array([len(other) / size**3])}
        if {"xi", "wp"} & {*names}:
            values["xi"] = statistics.correlation_rp_pi(
                one, size, self._edges, self._pi_edges, second
            )
            values["wp"] = 2 * values["xi"] @ np.diff(self._pi_edges)
        if "multipoles" in names:
            values["multipoles"] = statistics.correlation_multipoles(one, size, self._edges, second)
        if "delta_sigma" in names:
            values["delta_sigma"] = statistics.excess_surface_density(
                found[-1]["position"],
                self._matter,
                size,
                self._edges,
                halos.cosmology.particle_mass(1),
            )
        return {name: values[name] for name in names}


def compare(
    mocks: Mocks, models: Mapping[str, Model], count: int
) -> dict[tuple[str, str], tuple[Array, Array]]:
    """By model and statistic: the table's error and the mean's noise, as shares of the mean.

    For ξ₂ and ξ₄, which pass through zero, they are shares of the largest of the three multipoles.
    """
    names = ["wp", "xi", "multipoles", "delta_sigma", "density"]
    drawn = [
        [mocks.measure(halos, model, names) for model in models.values()]
        for halos in map(mocks.redrawn, range(count))
    ]
    table, found = mocks.table(*names[:-1]), {}
    for number, (title, model) in enumerate(models.items()):
        for name in names:
            tracers = [*model][-1:] if name in names[-2:] else [*model]
            values = np.array([each[number][name] for each in drawn])
            mean = values.mean(axis=0)
            scale = abs(mean).max(axis=0) if name == "multipoles" else abs(mean)
            error = getattr(table, name)(*tracers, **model) - mean
            found[title, name] = error / scale, values.std(axis=0, ddof=1) / np.sqrt(count) / scale
    return found


def pulls(mocks: Mocks, fits: int, count: int) -> dict[str, Array]:
    """By parameter, each mock's posterior mean less the truth, over its width.

    The data are wp and the density. One wider posterior is sampled, and weighted for each mock.
    """
    names, table = ["wp", "density"], mocks.table("wp")
    found: dict[str, Array] = {}
    drawn = np.array(
        [
            [
                np.hstack([*mocks.measure(halos, model, names).values()])
                for model, _ in FITS.values()
            ]
            for halos in map(mocks.redrawn, range(1000, 1000 + fits + count))
        ]
    )
    for (title, (model, widths)), rows in zip(FITS.items(), drawn.swapaxes(0, 1), strict=True):
        ((tracer, truth),) = model.items()
        truth = {**truth, "allow_incomplete": True}
        priors = {key: (truth[key] - width, truth[key] + width) for key, width in widths.items()}
        options: dict[str, Any] = {"mocks": count, "priors": priors, "fixed": {tracer: truth}}
        mean, covariance = rows[fits:].mean(axis=0), np.cov(rows[fits:].T)
        data = {"wp": mean[:-1], "density": mean[-1]}
        wide = HodLikelihood(table, data=data, covariance=_WIDER * covariance, **options)
        results = fit_hod(wide, live_points=400, dlogz=0.1).results
        models = np.array([wide.prediction(wide.model_at(point)) for point in results.samples])
        whiten = whitening(covariance, len(mean), count)
        logs = -(((models - rows[:fits, None]) @ whiten.T) ** 2).sum(axis=2) / 2
        weights = softmax(logs + results.logwt - results.logl, axis=1)
        offsets = results.samples - [truth[key] for key in widths]
        means = weights @ offsets
        spreads = np.sqrt(weights @ offsets**2 - means**2)
        found |= {
            f"{title} {key}": each for key, each in zip(widths, (means / spreads).T, strict=True)
        }
    return found


def main() -> None:
    """Print each statistic's worst bin, and each parameter's rms pull."""
    parser = argparse.ArgumentParser(prog="python -m validation.tabulation", description=__doc__)
    parser.add_argument("run")
    parser.add_argument("redshift", type=float)
    parser.add_argument("--mocks", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=["means", "pulls"], default=["means", "pulls"])
    options = parser.parse_args()
    run, started = onthefly.open(options.run), time.perf_counter()
    halos = TracerHalos.load(run, options.redshift, allow_incomplete=True)
    mocks = Mocks(halos, run.subsample(options.redshift)["pos"][::8], EDGES, PI_EDGES)
    if "means" in options.only:
        for (title, name), (errors, noises) in compare(mocks, MODELS, options.mocks).items():
            worst = (abs(errors) / np.maximum(0.01, noises)).argmax()
            print(
                f"{title}, {name}: median {np.median(abs(errors)):.2%}, "
                f"worst {errors.flat[worst]:+.2%} "
                f"where the mean's noise is {noises.flat[worst]:.2%} (bin {worst})"
            )
    if "pulls" in options.only:
        for name, values in pulls(mocks, 40, 2 * options.mocks).items():
            print(f"{name}: rms pull {np.sqrt(np.mean(values**2)):.2f}, mean {values.mean():+.2f}")
    print(f"{time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
