# The checks of .ci/run. Tests on real recordings skip, since those are not in the repository.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", pins: constraints.txt, checks: lint wheel test }
          - { python: "3.13", pins: constraints.txt, checks: wheel test }
          - { python: "3.13", pins: "", checks: newest wheel test } # the newest dependencies
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.checks }} SLOW=1 PINS="${{ matrix.pins }}"
        env:
          XLA_FLAGS: "" # there is time here to compile as users do
