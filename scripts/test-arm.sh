#!/usr/bin/env bash
# Cross-builds for 64-bit Arm, and runs `flextrain selftest` and the engine's tests under qemu.
#
# It is written for Debian 12 on x86-64, and installs Debian's Rust, its Arm standard library, a
# cross-compiler and qemu if they are missing. Emulation checks results, and says nothing about speed.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export FLEXTRAIN_OFFLINE=1

packages=(
    rustc-web cargo-web libstd-rust-web-dev:arm64 libc6:arm64
    gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
)
target=aarch64-unknown-linux-gnu

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

if ! command -v dpkg >/dev/null; then
    echo "error: this script installs Debian's packages; on an Arm machine, run \`cargo test --release\` instead" >&2
    exit 1
fi
if ! dpkg --status "${packages[@]}" >/dev/null 2>&1; then
    as_root dpkg --add-architecture arm64
    as_root apt-get update
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends "${packages[@]}"
fi

# The Arm standard library belongs to Debian's compiler, so one from rustup must not be picked up.
export RUSTC=/usr/bin/rustc
export CARGO_TARGET_DIR=target/arm
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
# qemu takes the loader and the C library from libc6:arm64. With `-L` it would mix that library with the
# cross-compiler's loader, and the first new thread would hang.
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64
cargo=/usr/bin/cargo
options=(--release --locked --target "$target")

"$cargo" run "${options[@]}" -- selftest
"$cargo" test "${options[@]}" --lib -- engine:: --nocapture
