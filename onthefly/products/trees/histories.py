"""What each halo carries forward along its main branch: its peak Vmax, and when it formed."""

import numpy as np

from nbody.hook_calls import TrailingHook
from nbody.hooks import HookState, State
from nbody.kernels.arrays import Array, take_rows
from nbody.parallel.keyed_table import KeyedTable
from onthefly.products.halos.structure import MoreColumns
from onthefly.products.trees.acacia import MERGER
from onthefly.products.trees.schema import HISTORY_COLUMNS


class HaloHistories(TrailingHook):
    """Provides "histories". It keeps the last halo of every branch, since one may jump."""

    stored_name = "HaloHistories"
    needs = ("halos", "links")
    provides = ("histories",)

    def on_start(self, state: State) -> None:
        self._communicator = state.communicator
        self._threads = state.threads
        types = {"key": np.empty(0, np.int64), "peak": np.empty(0, np.float32)}
        self.set_state({"ends": types | {"sizes": np.empty((0, 0), np.uint32)}, "epochs": []})

    def get_state(self) -> HookState:
        return {"ends": self._ends.rows, "epochs": self._redshifts}

    def set_state(self, state: HookState) -> None:
        self._ends = KeyedTable(self._communicator, state["ends"], self._threads)
        self._redshifts: list[float] = list(state["epochs"])

    def finish_epoch(self, state: State, taken: None) -> None:
        halos, links = state.products["halos"].columns, state.products["links"].columns
        main = take_rows(links, links["kind"] != MERGER)
        self._redshifts.append(state.redshift)
        self._ends.rows["sizes"] = np.pad(self._ends.rows["sizes"], ((0, 0), (0, 1)))
        past = self._ends.look_up(main["progenitor"])[1]
        descendants = np.searchsorted(halos["HaloIndex"], main["descendant"])
        peak = halos["vcirc_max_L2com"].copy()
        peak[descendants] = np.maximum(peak[descendants], past["peak"])
        sizes = np.zeros((len(peak), len(self._redshifts)), np.uint32)
        sizes[descendants], sizes[:, -1] = past["sizes"], halos["N"]
        self._ends.remove(main["progenitor"])
        self._ends.insert({"key": halos["HaloIndex"], "peak": peak, "sizes": sizes})
        formed = _half_mass_redshifts(sizes, np.array(self._redshifts))
        columns = {"peak_vcirc_max": peak, "formation_redshift": formed}
        state.products["histories"] = MoreColumns(columns, HISTORY_COLUMNS)


def _half_mass_redshifts(sizes: Array, redshifts: Array) -> Array:
    """Interpolated in ln a and ln N. `sizes` go by halo and epoch, with 0 where there is none."""
    each = np.arange(len(sizes))
    half = sizes[:, -1] / 2
    after = (sizes >= half[:, None]).argmax(axis=1)
    is_earlier = (sizes > 0) & (np.arange(len(redshifts)) < after[:, None])
    each = each[is_earlier.any(axis=1)]
    before = len(redshifts) - 1 - is_earlier[each, ::-1].argmax(axis=1)
    low, high = (np.log(sizes[each, epoch] / half[each]) for epoch in (before, after[each]))
    times = np.log1p(redshifts)
    formed = np.full(len(sizes), np.nan)
    formed[each] = np.expm1(
        times[before] + (times[after[each]] - times[before]) * low / (low - high)
    )
    result: Array = formed
    return result
