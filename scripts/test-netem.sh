#!/usr/bin/env bash
# Runs the tests that need the kernel's netem: here if this kernel has it, and otherwise in QEMU.
# CI takes QEMU wherever apt offers its kernel, since a shared host is too unsteady to calibrate on.
# Arguments replace the test harness's, as in: scripts/test-netem.sh --ignored --nocapture
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH=$PATH:/usr/sbin:/sbin RTPBED_REQUIRE_NETEM=1

missing=()
# Notes the package $2 unless the program $1 is there.
need() {
    command -v "$1" >/dev/null || missing+=("$2")
}

# Only in CI are packages installed unasked.
install_missing() {
    ((${#missing[@]})) || return 0
    if [[ ${CI:-} == true ]]; then
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
    else
        echo "test-netem.sh: first run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
}

needs_guest() {
    [[ ${CI:-} == true && $(uname -m) == x86_64 && $(apt-cache depends linux-image-amd64 2>/dev/null) == *Depends:* ]] ||
        ! unshare -Urn netem/netem.sh apply lo --rate 1mbit 2>/dev/null
}

# The kernel's loss takes no seed, and leaves its 99.9 % interval once in a thousand runs.
# A link that is wrong fails all three.
# shellcheck disable=SC2016 # the inner shell expands these
CALIBRATE='for _ in 1 2 3; do "$1" calibrate --link netem; status=$?; ((status == 3)) || break; done; exit $status'

as_root=()
((EUID == 0)) || as_root=(sudo)
# The guest's kernel comes through apt too, so the lists must be fresh. With nothing to fetch, a failure does no harm.
if [[ ${CI:-} == true ]]; then "${as_root[@]}" apt-get update -qq || true; fi

need tc iproute2
need iperf3 iperf3
runner=(env)
if needs_guest; then
    need qemu-system-x86_64 qemu-system-x86
    need cpio cpio
    need xz xz-utils
    if ! busybox=$(command -v busybox) || ldd "$busybox" &>/dev/null; then missing+=(busybox-static); fi
    runner=(scripts/netem-vm.sh)
fi
install_missing

# Built as `cargo test --workspace` builds them, so that nothing is compiled twice.
programs=$(cargo test --workspace --no-run --message-format=json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
tests=$(grep '/deps/kernel-' <<<"$programs")
rtpbed=$(grep '/rtpbed$' <<<"$programs")

if (($#)); then
    "${runner[@]}" "$tests" "$@"
elif [[ ${runner[0]} == env ]]; then
    "$tests" netem
    bash -c "$CALIBRATE" - "$rtpbed"
else
    # A guest has one processor and a clock of its own, so two can share the work.
    # One's output waits for the other's, or a verdict would land on another test's line.
    log=$(mktemp)
    trap 'cat "$log"; rm -f "$log"' EXIT
    "${runner[@]}" "$tests" udp::netem >"$log" 2>&1 &
    status=0
    # shellcheck disable=SC2016 # the inner shell expands these
    "${runner[@]}" bash -c '"$2" netem --skip udp:: || exit; '"$CALIBRATE" - "$rtpbed" "$tests" || status=$?
    wait $! || status=$?
    exit $status
fi
