# Tests on Linux, macOS and Windows, and builds a binary and a wheel for each. This workflow has not run yet.
name: platforms

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test-and-build:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-22.04, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install -y mesa-vulkan-drivers libvulkan1
      - name: Test
        run: |
          # Only Linux is sure to have a wgpu adapter. Elsewhere a test may skip, and says so.
          [ "$RUNNER_OS" = Linux ] || unset CI
          cargo test --release --workspace
      - name: Build the binary and the wheel
        run: |
          cargo install --locked --path . --root dist --target-dir target
          pip install maturin matplotlib pytest
          maturin build --release --out dist
      - name: Test the wheel
        run: pip install dist/*.whl && pytest
      - uses: actions/upload-artifact@v4
        with:
          name: score-engine-${{ runner.os }}-${{ runner.arch }}
          path: |
            dist/bin/
            dist/*.whl
