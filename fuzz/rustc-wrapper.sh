#!/usr/bin/env bash
# Runs rustc, with libFuzzer's coverage counters in flextrain alone.
# cargo-fuzz asks for them in every crate, which slows both the build and each input.
set -euo pipefail

case ${CARGO_PKG_NAME:-} in
    flextrain | flextrain-fuzz) exec "$@" ;;
esac
arguments=()
for argument in "$@"; do
    [[ $argument == -Cpasses=sancov* || $argument == -Cllvm-args=-sanitizer-coverage* ]] || arguments+=("$argument")
done
exec "${arguments[@]}"
