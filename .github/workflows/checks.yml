name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  lint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint docs install-check

  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest, macos-15-intel]
        python: ["3.11", "3.12", "3.13", "3.14"]
        exclude:
          # Numba has no wheel for this pair.
          - {os: macos-15-intel, python: "3.14"}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # napari's viewer needs a screen with OpenGL.
      - uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - name: Install from wheels alone
        run: python -m pip install --only-binary ":all:" ".[test]"
      - run: python -m pytest -n 2
