"""`python -m onthefly.analyze`, which is `onthefly analyze`."""

from onthefly.cli.main import run_and_exit

if __name__ == "__main__":
    run_and_exit("analyze")
