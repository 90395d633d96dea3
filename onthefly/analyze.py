"""`python -m onthefly.analyze`, which is `onthefly analyze`."""

import sys

from onthefly.cli import main

if __name__ == "__main__":
    sys.exit(main(["analyze", *sys.argv[1:]]))
