"""`python -m onthefly`, which is the `onthefly` command."""

from onthefly.cli.main import run_and_exit

if __name__ == "__main__":
    run_and_exit()
