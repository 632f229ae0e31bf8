name: CI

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
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - uses: dtolnay/rust-toolchain@stable
        with:
          components: clippy, rustfmt
      - uses: Swatinem/rust-cache@v2
      - run: sudo apt-get update && sudo apt-get install -y --no-install-recommends qemu-user tmux
      - name: Install and build
        run: npm ci
      - name: Check that the generated files are current
        run: npx napi create-npm-dirs && git diff --exit-code
      - run: npm run lint
      - run: npx tsc -p src/server/page
      - run: cargo fmt --check
      - run: cargo clippy --release --workspace --all-targets -- -D warnings
      - run: npm test
      - run: npm run test:clients
      - run: npm run test:browser
      - run: npm run test:terminal
      - run: node scripts/check-router.mjs
      - run: node scripts/check-package.mjs
      - run: scripts/test-arm.sh
