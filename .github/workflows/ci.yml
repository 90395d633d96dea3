name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # .ci/install installs from the clone
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run
