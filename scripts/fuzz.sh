#!/usr/bin/env bash
# Fuzzes flextrain's parsers, one at a time. docs/fuzzing.md has the details.
#
#   scripts/fuzz.sh [SECONDS] [TARGET...]     120 seconds for each of all the targets by default
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export FLEXTRAIN_OFFLINE=1
# Capturing a backtrace for each error would take most of the time.
export RUST_LIB_BACKTRACE=0

memory_mb=1024
address_space_mb=4096
seconds_per_input=10

seconds=120
if [[ ${1:-} =~ ^[0-9]+$ ]]; then
    seconds=$((10#$1))
    shift
fi
if ((seconds == 0)); then
    echo "error: SECONDS must be at least 1" >&2
    exit 2
fi

if ! cargo fuzz --version >/dev/null 2>&1; then
    echo "error: cargo-fuzz is missing; install it with: cargo install cargo-fuzz" >&2
    exit 2
fi
# The fuzzer gets the same versions of the dependencies as the product.
cp Cargo.lock fuzz/Cargo.lock
host=$(rustc -vV | sed -n 's/^host: //p')
RUSTC_WRAPPER=$PWD/fuzz/rustc-wrapper.sh \
    cargo fuzz build --dev --sanitizer none --target "$host" --target-dir "$PWD/fuzz/target" parsers
fuzzer=fuzz/target/$host/debug/parsers

known=$(env -u FUZZ_TARGET "$fuzzer")
for target in "$@"; do
    if ! grep --quiet --line-regexp --fixed-strings -- "$target" <<<"$known"; then
        echo "error: there is no target $target; the targets are ${known//$'\n'/, }" >&2
        exit 2
    fi
done

targets=${*:-$known}
failed=
for target in $targets; do
    echo "== $target" >&2
    mkdir -p "fuzz/corpus/$target" "fuzz/artifacts/$target"
    (
        # Without a sanitizer, libFuzzer sees only memory that is touched. This limit stops the rest.
        ulimit -v $((address_space_mb * 1024)) || echo "warning: the address space is not limited" >&2
        FUZZ_TARGET=$target FUZZ_SEEDS=fuzz/corpus/$target "$fuzzer" "fuzz/corpus/$target" \
            -artifact_prefix="fuzz/artifacts/$target/" -max_total_time="$seconds" -timeout=$seconds_per_input \
            -rss_limit_mb=$memory_mb -print_funcs=0 -print_final_stats=1
    ) || failed+=" $target"
done
if [[ -n $failed ]]; then
    echo "error: these targets failed:$failed; any input that caused it is in fuzz/artifacts" >&2
    exit 1
fi
