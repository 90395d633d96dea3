"""The self-test's timed runs: whole ones, each larger than the last, while card and time allow."""

import contextlib
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nbody.errors import InputError, StoppedEarly, is_installed
from nbody.hardware.profile import DeviceProfile
from nbody.parallel.communicator import Communicator
from onthefly.driver.estimates import check_device_memory, check_disk, check_memory
from onthefly.driver.plan import RunPlan, plan_run
from onthefly.driver.simulation import simulate
from onthefly.parameters.reader import read_parameters

if TYPE_CHECKING:
    from nbody.backends.cuda.device import Device

Figures = dict[str, Any]

_SPACING = 0.5  # Mpc/h, nearly AbacusSummit's
_FIRST_SIDE = 8  # its run also compiles the kernels
_SIDES = sorted(eighths * 2**power for power in range(2, 10) for eighths in (4, 5, 6))
_MARGIN = 1.3  # on the time that a run is expected to take
_HUBBLE_DISTANCE = 2997.92458  # Mpc/h
_MOST_LINES = 12


class TimedRuns:
    """From z = 49 to 0, with halos, trees and a light cone. Collective."""

    def __init__(
        self, communicator: Communicator, device: "Device", device_bytes: int, cuda_aware_mpi: bool
    ) -> None:
        self._communicator = communicator
        self._device = device
        self._device_bytes = device_bytes
        self._cuda_aware_mpi = cuda_aware_mpi
        self._has_cone, self._can_start = (
            all(communicator.gather_all(is_installed(name))) for name in ("astropy", "colossus")
        )
        self.notes: list[str] = []
        """What has to be left out."""
        if not self._can_start:
            self.notes.append("no run is timed, since colossus is not installed")
        elif not self._has_cone:
            self.notes.append("the timed runs have no light cone, since astropy is not installed")

    def growing(self, last_side: int | None, deadline: float) -> Iterator[Figures]:
        """Each run's figures. None goes on for more than a step beyond the `deadline`.

        With a `last_side`, the second run has that many particles a side, and is the last.
        """
        if not self._can_start:
            return
        ranks = self._communicator
        # The working directory is the likeliest to be one that all nodes see.
        place = "." if ranks.ranks_on_node < ranks.size else None
        folder = Path(ranks.on_root(lambda: tempfile.mkdtemp(prefix="selftest-", dir=place)))
        try:
            runs: list[Figures] = []
            side: int | None = _FIRST_SIDE
            while side is not None:
                runs.append(self._run(side, folder, deadline))
                yield runs[-1]
                if last_side is not None:
                    side = last_side if len(runs) == 1 and runs[0]["finished"] else None
                else:
                    side = ranks.on_root(lambda: self._next_side(runs, folder, deadline))
        finally:
            if ranks.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)

    def _run(self, side: int, folder: Path, deadline: float) -> Figures:
        tables = self._tables(side, folder)
        mesh = self._communicator.on_root(lambda: self._plan(side, folder).physics.grids.mesh)
        self._device.empty_pool()
        profile = DeviceProfile(deadline - time.perf_counter())
        finished = False
        with contextlib.suppress(StoppedEarly):
            simulate(tables, [profile], overwrite=True)
            finished = True
        box = {"particles_per_side": side, "box_size": _SPACING * side, "mesh": mesh}
        return box | {"light_cone": self._has_cone, "finished": finished} | profile.figures

    def _next_side(self, runs: list[Figures], folder: Path, deadline: float) -> int | None:
        """The largest that fits, up to twice the last."""
        last = runs[-1]
        left = deadline - time.perf_counter()
        sides = [side for side in _SIDES if 1 < side / last["particles_per_side"] <= 2]
        for side in reversed(sides * last["finished"]):
            if _MARGIN * _expected_seconds(runs, side) < left and self._fits(side, folder):
                return int(side)
        return None

    def _fits(self, side: int, folder: Path) -> bool:
        ranks = self._communicator
        plan = self._plan(side, folder)
        try:
            check_device_memory(plan, ranks.size, self._device_bytes)
            check_memory(plan, ranks.size, ranks.ranks_on_node)
            check_disk(plan, folder, 0)
        except InputError:
            return False
        return True

    def _plan(self, side: int, folder: Path) -> RunPlan:
        return plan_run(read_parameters(self._tables(side, folder), ()))

    def _tables(self, side: int, folder: Path) -> dict[str, Any]:
        size = _SPACING * side
        cone = {"observer": [0, 0, 0], "max_redshift": size / 2 / _HUBBLE_DISTANCE, "nside": 64}
        initial = {"redshift": 49.0, "order": 2, "lattice_correction": False}
        return {
            "box": {"size": size, "particles_per_side": side},
            "initial": initial | {"power_spectrum": "eisenstein_hu"},
            "gravity": {"backend": "cuda", "cuda_aware_mpi": self._cuda_aware_mpi},
            "output": {"directory": str(folder), "redshifts": [1.0, 0.5, 0.0], "progress": "none"},
            "halos": {"min_particles": 10} if side == _FIRST_SIDE else {},  # so that it has some
            "lightcone": [cone] * self._has_cone,
            "checkpoint": {"at_end": False},
            "report": {"enabled": False},
        }


def _expected_seconds(runs: list[Figures], side: int) -> float:
    """By the line through the last two runs, in the number of particles."""
    last = runs[-1]
    if len(runs) < 3:  # the first run's time is mostly compiling, and the second's mostly Python
        return float(2 * last["seconds_stepping"])
    before = runs[-2]
    sizes = before["particles_per_side"] ** 3, last["particles_per_side"] ** 3
    slope = max(0.0, last["seconds"] - before["seconds"]) / (sizes[1] - sizes[0])
    return float(last["seconds"] + slope * (side**3 - sizes[1]))


def report_lines(figures: Figures) -> list[str]:
    """A run's headline, and then where its time went."""
    end = "" if figures["finished"] else f", stopped at z = {figures['redshift']:.3g} for time"
    lines = [
        f"{figures['particles_per_side']}^3 particles in {figures['box_size']:g} Mpc/h: "
        f"{figures['steps']} steps in {figures['seconds']:.1f} s{end}",
        f"{'':26}{'stepping':>10}{'overall':>10}",
        f"{'updates/s':26}{figures['updates_per_second_stepping']:10.3g}"
        f"{figures['updates_per_second']:10.3g}",
        f"{'the GPU was in a kernel':26}{figures['gpu_share_stepping']:10.0%}"
        f"{figures['gpu_share']:10.0%}",
        f"{'device bytes a particle':26}{figures['device_bytes_per_particle']:20.0f}",
        f"{'device time by kernel':26}{'seconds':>10}{'launches':>10}",
    ]
    for name, seconds in list(figures["device_seconds_by_kernel"].items())[:_MOST_LINES]:
        lines.append(f"  {name:24}{seconds:10.3f}{figures['launches_by_kernel'][name]:10}")
    lines.append(f"{'host time by phase':26}{'seconds':>10}")
    phases = {"before the first step": figures["seconds_before_the_first_step"]}
    for name, seconds in list((phases | figures["host_seconds_by_phase"]).items())[:_MOST_LINES]:
        lines.append(f"  {name:24}{seconds:10.3f}")
    return lines
