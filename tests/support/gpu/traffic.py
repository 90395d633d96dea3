"""Count what a run moves to and from the stand-in's device. Prints JSON from rank 0.

    PYTHONPATH=tests/support/gpu/standin mpirun -n 2 python -m tests.support.gpu.traffic \
        params.toml [section.key=value ...]
"""

import json
import sys

from cupy import _ledger

import onthefly
from nbody.hooks import BuiltInHook
from nbody.parallel.communicator import Communicator, world


class Marks(BuiltInHook):
    """Notes in the ledger where each drift starts and each step ends."""

    def on_start(self, state):
        _ledger.events.clear()
        self.particles = len(state.ids)

    def on_drift(self, drift):
        _ledger.events.append(("drift", drift.step))

    def on_step(self, state):
        _ledger.events.append(("step", state.step))
        self._mark = len(_ledger.events)

    def on_epoch(self, state):
        events = _ledger.events[self._mark :]
        self.epoch_bytes = sum(size for kind, size in events if kind == "download")


def note_waits():
    wait = Communicator._wait

    def noted(self, requests):
        _ledger.events.append(("wait", len(requests)))
        wait(self, requests)

    Communicator._wait = noted


def spans(events):
    """The events from each drift on, as "sub-steps" and as "steps", which end with the mesh."""
    found, current = {"sub-steps": [], "steps": []}, None
    for kind, detail in events:
        if kind in ("drift", "step") and current is not None:
            found["sub-steps" if kind == "drift" else "steps"].append(current)
        if kind in ("drift", "step"):
            current = [] if kind == "drift" else None
        elif current is not None:
            current.append((kind, detail))
    return found


def means(lists):
    def mean(measure):
        return sum(measure(*event) for events in lists for event in events) / max(1, len(lists))

    return {
        "count": len(lists),
        "bytes up": mean(lambda kind, detail: detail if kind == "upload" else 0),
        "bytes down": mean(lambda kind, detail: detail if kind == "download" else 0),
        "copies": mean(lambda kind, _: kind in ("upload", "download")),
        "launches": mean(lambda kind, _: kind == "launch"),
    }


if __name__ == "__main__":
    marks = Marks()
    note_waits()
    settings = ["gravity.backend=cuda", "output.progress=none", *sys.argv[2:]]
    run = onthefly.simulate(sys.argv[1], [marks], settings=settings, overwrite=True)
    found = spans(_ledger.events)
    summary = json.loads((run.directory / "summary.json").read_text())
    report = {name: means(lists) for name, lists in found.items()} | {
        "particles": marks.particles,
        "bytes down at the last epoch": marks.epoch_bytes,
        "pinned buffers made": sum(kind == "pin" for kind, _ in _ledger.events),
        "peak device bytes": _ledger.peak_bytes,
        "updates": summary["updates"],
        "pairs": summary["pairs"],
        "last sub-step": found["sub-steps"][-1:],
    }
    if world().rank == 0:
        print(json.dumps(report))
