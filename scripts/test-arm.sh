#!/usr/bin/env bash
# Cross-builds the kernel tests for 64-bit ARM and runs them under qemu: on a CPU with `sdot` and i8mm, and on one with neither.
# For Debian 12 on x86-64. It installs what is missing, which takes root or sudo. Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly triple=aarch64-unknown-linux-gnu
readonly debian_rustc=/usr/bin/rustc

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

apt_install() {
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@"
}

# Whether the compiler $1 has a standard library for ARM.
targets_arm() {
  local folder
  folder=$("$1" --print target-libdir --target "$triple" 2>/dev/null) && compgen -G "$folder/libstd-*.rlib" >/dev/null
}

# For machines that reach Debian's packages but not rustup's. A standard library only works with the compiler that
# built it, so both come from Debian. The library is unpacked because installing it brings a whole ARM toolchain.
install_debian_rust() {
  as_root dpkg --add-architecture arm64
  apt_install rustc-web
  local download
  download=$(mktemp -d)
  (cd "$download" && apt-get download -qq libstd-rust-web-dev:arm64 && dpkg-deb --extract ./*.deb files)
  as_root cp -a "$download/files/usr/lib/rustlib/$triple" "$("$debian_rustc" --print sysroot)/lib/rustlib/"
  rm -r "$download"
}

if ! command -v qemu-aarch64 >/dev/null || ! command -v aarch64-linux-gnu-gcc >/dev/null ||
  [[ ! -e /usr/aarch64-linux-gnu/lib/libc.so ]]; then
  apt_install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
fi

if ! targets_arm rustc && ! targets_arm "$debian_rustc"; then
  timeout 60 rustup target add "$triple" || install_debian_rust
fi
targets_arm rustc || export RUSTC=$debian_rustc

export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
for machine in max:neon+sdot+i8mm cortex-a53:neon; do
  cpu=${machine%:*}
  export TOKENLOOM_TEST_BEST_KERNELS=${machine#*:}
  echo "Kernel tests on qemu-aarch64 -cpu $cpu"
  CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu -cpu $cpu" \
    cargo test --release -p tokenloom-core --no-default-features --test kernels --target "$triple" "$@"
done
