"""What the stand-in's device has done, for tests to read."""

events = []
"""("upload" or "download", bytes) and ("launch", kernel), in order. Tests may add their own."""

live_bytes = peak_bytes = 0
is_busy = False
"""Whether work has been queued since the host last waited for the device."""


def note(kind, detail):
    global is_busy
    events.append((kind, detail))
    is_busy = kind != "download"
