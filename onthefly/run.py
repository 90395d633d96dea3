"""`python -m onthefly.run`, which is `onthefly run`."""

import sys

from onthefly.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
