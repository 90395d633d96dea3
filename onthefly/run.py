"""`python -m onthefly.run`, which is `onthefly run`."""

from onthefly.cli.main import run_and_exit

if __name__ == "__main__":
    run_and_exit("run")
