"""`python -m onthefly`, which is the `onthefly` command."""

import sys

from onthefly.cli import main

if __name__ == "__main__":
    sys.exit(main())
