# Runs the same tasks as a contributor does. Each task installs the tools that it lacks.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    # Advisories appear whether or not the code changes.
    - cron: "17 5 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  make:
    name: make ${{ matrix.task }}
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        task: [lint, test, demo, advisories]
    env:
      CARGO_INCREMENTAL: "0"
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: tests/peers/apiserver/go.mod
          cache-dependency-path: tests/peers/apiserver/go.sum
      - name: Install the Rust release that Cargo.toml names
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --component clippy,rustfmt --target wasm32-wasip1
          rustup default "$version"
      - run: make ${{ matrix.task }}
