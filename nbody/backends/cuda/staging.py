"""Take a round of messages between a GPU and MPI, while the GPU goes on working.

Copies pass through pinned memory, on one stream downwards and one upwards, so that both directions
of the bus are busy at once. Two pairs of buffers take turns: one round is staged while another
travels. The host waits once in a round.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import cupy
import cupyx
import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.memory import Staged

Wait = Callable[[Any], None]
"""Makes the host wait for an event."""


class _Pinned:
    """A host buffer that grows as it must."""

    def __init__(self) -> None:
        self._bytes: Array = np.empty(0, np.uint8)
        self.last_upload: Any = None
        """The event after which no copy reads it."""

    def boxes_for(self, blocks: Sequence[Array], wait: Wait) -> list[Array]:
        ends = [0, *accumulate(block.nbytes for block in blocks)]
        if len(self._bytes) < ends[-1]:
            if self.last_upload is not None:
                wait(self.last_upload)
            self._bytes = cupyx.empty_pinned(1 << (ends[-1] - 1).bit_length(), np.uint8)
            cupy.get_default_pinned_memory_pool().free_all_blocks()
        return [self._bytes[start:stop] for start, stop in pairwise(ends)]


class Bus:
    """The streams and the pinned buffers of one GPU."""

    def __init__(self, wait: Wait) -> None:
        self.wait = wait
        # A stream that blocks would wait for every kernel of the default stream.
        self.down, self.up = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
        self._buffers = [(_Pinned(), _Pinned()) for _ in range(2)]

    def next_buffers(self) -> tuple[_Pinned, _Pinned]:
        """For what leaves and for what arrives: those of the round before the last."""
        self._buffers.reverse()
        return self._buffers[0]


class ThroughHost(Staged):
    """A round that passes through pinned memory."""

    def __init__(
        self, bus: Bus, leaving: Sequence[Array], arriving: Sequence[Array], ready: Any
    ) -> None:
        super().__init__(leaving, arriving)
        self._bus = bus
        outgoing, self._incoming = bus.next_buffers()
        self._outboxes = outgoing.boxes_for(leaving, bus.wait)
        self._inboxes = self._incoming.boxes_for(arriving, bus.wait)
        bus.down.wait_event(ready)
        for block, box in zip(leaving, self._outboxes, strict=True):
            _pointer(block).copy_to_host_async(box.ctypes.data, box.nbytes, bus.down)
        if self._incoming.last_upload is not None:  # so that one wait frees both buffers
            bus.down.wait_event(self._incoming.last_upload)
        self._staged = bus.down.record()

    def boxes(self) -> tuple[Sequence[Array], Sequence[Array]]:
        self._bus.wait(self._staged)
        self._leaving = ()  # only now may the pool hand their memory to another kernel
        return self._outboxes, self._inboxes

    def deliver(self) -> None:
        for block, box in zip(self._arriving, self._inboxes, strict=True):
            _pointer(block).copy_from_host_async(box.ctypes.data, box.nbytes, self._bus.up)
        self._delivered = self._incoming.last_upload = self._bus.up.record()

    def settle(self) -> None:
        cupy.cuda.get_current_stream().wait_event(self._delivered)


class Direct(Staged):
    """A round for a CUDA-aware MPI, which knows nothing of streams."""

    def __init__(
        self, wait: Wait, leaving: Sequence[Array], arriving: Sequence[Array], ready: Any
    ) -> None:
        super().__init__(leaving, arriving)
        self._wait = wait
        self._ready = ready

    def boxes(self) -> tuple[Sequence[Array], Sequence[Array]]:
        self._wait(self._ready)
        return super().boxes()


def _pointer(block: Any) -> Any:
    return block.data
