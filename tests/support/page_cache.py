"""Run a script with files that behave as an NFS client's do: page_cache.py LOG SCRIPT [words].

A rank reads each page that it writes into, changes its own copy, and later writes all of that
back. Each write-back is listed in the folder LOG. It works under any version of the project.
"""

import os
import runpy
import sys
import time
from pathlib import Path

PAGE = 4096
_DELAY = 0.1  # seconds for which a page stays dirty, so that the other ranks have read it too


class CachedFile:
    def __init__(self, path, log):
        self._path, self._log = path, log
        self._descriptor, self._place, self._pages = os.open(path, os.O_RDWR), 0, {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.flush()
        os.close(self._descriptor)

    def seek(self, place):
        self._place = int(place)

    def write(self, data):
        data = rest = memoryview(bytes(data))
        while rest:
            number, start = divmod(self._place, PAGE)
            if number not in self._pages:
                self._pages[number] = bytearray(os.pread(self._descriptor, PAGE, number * PAGE))
            page, part = self._pages[number], rest[: PAGE - start]
            page += bytes(max(0, start - len(page)))
            page[start : start + len(part)] = part
            self._place, rest = self._place + len(part), rest[len(part) :]
        return len(data)

    def flush(self):
        time.sleep(_DELAY * bool(self._pages))
        with open(self._log / str(os.getpid()), "a") as log:
            for number, page in self._pages.items():
                os.pwrite(self._descriptor, page, number * PAGE)
                print(self._path.absolute(), number, file=log)
        self._pages.clear()

    def fileno(self):
        self.flush()  # it is asked for only to sync
        return self._descriptor


def writers_by_page(log):
    """How many ranks wrote back each page of each file."""
    counts = {}
    for path in log.iterdir():
        for line in set(path.read_text().splitlines()):
            counts[line] = counts.get(line, 0) + 1
    return counts


if __name__ == "__main__":
    log, usual = Path(sys.argv[1]), Path.open
    log.mkdir(exist_ok=True)

    def cached_open(path, mode="r", *more, **named):
        return CachedFile(path, log) if mode == "r+b" else usual(path, mode, *more, **named)

    Path.open, sys.argv = cached_open, sys.argv[2:]
    runpy.run_path(sys.argv[0], run_name="__main__")
