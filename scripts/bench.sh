#!/usr/bin/env bash
# Measures speed and precision, each beside its peer. docs/performance.md has the method.
#
# Usage: scripts/bench.sh [rate] [pacing] [stamps] [link] [flows] [sim] [wifi] [memory] [search] [cost] [starve]
# By default it runs them all, which takes about 20 minutes.
# Needs python3, iproute2, iperf3, tshark, g++, libns3-dev, and user namespaces or root.
# Nothing leaves the namespaces that it makes.
# RTPBED and TIMER_LOOPS name binaries that are already built.
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin

root=$(cd "$(dirname "$0")/.." && pwd)
built=${CARGO_TARGET_DIR:-$root/target}/release
if [[ -z ${RTPBED:-} || -z ${TIMER_LOOPS:-} ]]; then
    cargo build --release --manifest-path "$root/Cargo.toml" -p rtpbed -p rtpbed-io --bin rtpbed --example timer_loops
fi
RTPBED=$(realpath "${RTPBED:-$built/rtpbed}")
TIMER_LOOPS=$(realpath "${TIMER_LOOPS:-$built/examples/timer_loops}")
export RTPBED TIMER_LOOPS

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unshare --user --map-root-user --net --mount --pid --fork --kill-child --mount-proc python3 -u "$root/scripts/bench.py" "$@"
