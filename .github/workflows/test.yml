name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # The oldest Rust that the project supports, so that a newer Clippy fails no pull request.
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  tasks:
    name: cargo xtask ${{ matrix.task }}
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        task: [test, deny, compat]
    steps:
      - uses: actions/checkout@v4
        with:
          # `compat` builds the releases from the history.
          fetch-depth: 0
          persist-credentials: false
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      # Each task installs whatever else it needs.
      - run: cargo xtask ${{ matrix.task }}
