# Builds and tests the addon of every platform. A tag such as v0.1.0 also publishes; a manual run stops before that.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    name: ${{ matrix.platform }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - {
              platform: linux-x64-gnu,
              runner: ubuntu-24.04,
              target: x86_64-unknown-linux-gnu,
              glibc: "2.17",
              image: "node:20-bullseye-slim",
            }
          - {
              platform: linux-arm64-gnu,
              runner: ubuntu-24.04-arm,
              target: aarch64-unknown-linux-gnu,
              glibc: "2.17",
              image: "node:20-bullseye-slim",
            }
          - {
              platform: linux-x64-musl,
              runner: ubuntu-24.04,
              target: x86_64-unknown-linux-musl,
              image: "node:20-alpine",
            }
          - {
              platform: linux-arm64-musl,
              runner: ubuntu-24.04-arm,
              target: aarch64-unknown-linux-musl,
              image: "node:20-alpine",
            }
          - { platform: darwin-arm64, runner: macos-15, target: aarch64-apple-darwin }
          - { platform: darwin-x64, runner: macos-15-intel, target: x86_64-apple-darwin }
          - { platform: win32-x64-msvc, runner: windows-2025, target: x86_64-pc-windows-msvc }
    env:
      PLATFORM: ${{ matrix.platform }}
      TARGET: ${{ matrix.target }}
      GLIBC: ${{ matrix.glibc }}
      IMAGE: ${{ matrix.image }}
      MACOSX_DEPLOYMENT_TARGET: "11.0"
      # Spares Windows users the Visual C++ runtime.
      CARGO_TARGET_X86_64_PC_WINDOWS_MSVC_RUSTFLAGS: -C target-feature=+crt-static
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 24
      - uses: dtolnay/rust-toolchain@stable
        with:
          targets: ${{ matrix.target }}
      - run: npm ci --ignore-scripts && npm run build:ts

      - name: Build with zig, which links against musl or an old glibc
        if: runner.os == 'Linux'
        run: |
          python3 -m venv "$RUNNER_TEMP/zig"
          source "$RUNNER_TEMP/zig/bin/activate"
          pip install cargo-zigbuild ziglang
          node scripts/build-native.mjs --cross-compile --target "$TARGET${GLIBC:+.$GLIBC}"
      - name: Build
        if: runner.os != 'Linux'
        run: node scripts/build-native.mjs --target "$TARGET"
      - name: Check the glibc floor
        if: matrix.glibc
        run: |
          needed=$(objdump -T "dist/tokenloom.$PLATFORM.node" | grep -oP 'GLIBC_\K[\d.]+' | sort -V | tail -n 1)
          echo "The addon needs glibc $needed"
          printf '%s\n' "$needed" "$GLIBC" | sort -V --check

      - name: Test the core
        if: ${{ !endsWith(matrix.platform, '-musl') }}
        run: npm run test:rust
      - name: Test the addon in a container
        if: matrix.image
        run: >-
          docker run --rm --volume "$PWD:/tokenloom" --workdir /tokenloom "$IMAGE"
          sh -c 'npm ci --ignore-scripts && npx vitest run --project offline'
      - name: Test the addon
        if: ${{ !matrix.image }}
        run: npx vitest run --project offline

      - uses: actions/upload-artifact@v6
        with:
          name: addon-${{ matrix.platform }}
          path: dist/tokenloom.${{ matrix.platform }}.node
          if-no-files-found: error

  pack:
    needs: build
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 24
      - run: npm ci --ignore-scripts && npm run build:ts
      - uses: actions/download-artifact@v7
        with:
          pattern: addon-*
          merge-multiple: true
          path: artifacts
      - run: npx napi artifacts
      - run: node scripts/pack-release.mjs release --all
      - uses: actions/upload-artifact@v6
        with:
          name: tarballs
          path: release/*.tgz

  publish:
    if: github.event_name == 'push'
    needs: pack
    runs-on: ubuntu-24.04
    environment: npm
    steps:
      - uses: actions/setup-node@v5
        with:
          node-version: 24
      - uses: actions/download-artifact@v7
        with:
          name: tarballs
      # The root goes last, so that nobody can install it before its addons exist. A second attempt skips what is there.
      - name: Publish
        env:
          NPM_TOKEN: ${{ secrets.NPM_TOKEN }}
        run: |
          version=${GITHUB_REF_NAME#v}
          test -f "tokenloom-$version.tgz" || { echo "The tag is not the version in package.json"; exit 1; }
          registry=$(npm config get registry)
          npm config set "${registry#https:}:_authToken" "$NPM_TOKEN"
          if [[ $version == *-* ]]; then tag=next; else tag=latest; fi
          for tarball in tokenloom-{darwin,linux,win32}-*.tgz "tokenloom-$version.tgz"; do
            name=${tarball%"-$version.tgz"}
            if [[ $(npm view "$name@$version" version 2>/dev/null) != "$version" ]]; then
              npm publish "./$tarball" --access public --tag "$tag"
            fi
          done
