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
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install torch for the CPU, as pip's default build brings several GB of CUDA
        run: |
          python -m venv .venv
          pip install uv
          uv pip install --python .venv --torch-backend cpu --constraint constraints.txt torch
      - run: .ci/run
