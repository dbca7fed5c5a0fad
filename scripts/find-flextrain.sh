# shellcheck shell=bash
# Sourced by the other scripts. Sets FLEXTRAIN, unless it is set: this checkout's build, else the installed one.
if [[ -z ${FLEXTRAIN:-} ]]; then
    FLEXTRAIN="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/target/release/flextrain"
    [[ -x $FLEXTRAIN ]] || FLEXTRAIN=flextrain
fi
if ! command -v "$FLEXTRAIN" >/dev/null; then
    echo "cannot find $FLEXTRAIN: run 'cargo build --release' in the checkout, or set FLEXTRAIN to the binary" >&2
    exit 1
fi
