# The targets of .ci/run, side by side.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: ${{ matrix.targets }} (${{ matrix.python }})
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - python: "3.13"
            targets: test test-slow test-upgrade
          - python: "3.13"
            targets: test ARGS=tests/core/test_hard_objectives.py
            compile: always
          # Python 3.11 gets an older JAX.
          - python: "3.11"
            targets: lint test test-versions
          - python: "3.11"
            targets: docs check-notebooks check-benchmarks check-install
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.targets }}
        env:
          JMFRTR_COMPILE: ${{ matrix.compile || 'auto' }}
