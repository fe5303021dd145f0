#!/usr/bin/env bash
# Runs the tests that need the kernel's netem: here if this kernel has it, and otherwise in QEMU.
# Arguments replace the test harness's, as in: scripts/test-netem.sh --ignored --nocapture
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH=$PATH:/usr/sbin:/sbin RTPBED_REQUIRE_NETEM=1

# Each argument is PROGRAM:PACKAGE. Only in CI are missing packages installed unasked.
need() {
    local pair missing=() sudo=()
    for pair; do
        command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]})) || return 0
    if [[ ${CI:-} != true ]]; then
        echo "test-netem.sh: first run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
}

need tc:iproute2 iperf3:iperf3
runner=(env)
if ! unshare -Urn netem/netem.sh apply lo --rate 1mbit 2>/dev/null; then
    need qemu-system-x86_64:qemu-system-x86 busybox:busybox-static cpio:cpio xz:xz-utils
    # The kernel is downloaded through apt, whose lists a fresh machine may lack.
    if [[ ${CI:-} == true && $EUID == 0 ]] && ! apt-cache show linux-image-amd64 &>/dev/null; then
        apt-get update -qq
    fi
    runner=(scripts/netem-vm.sh)
fi

# Built as `cargo test --workspace` builds them, so that nothing is compiled twice.
programs=$(cargo test --workspace --no-run --message-format=json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
tests=$(grep '/deps/kernel-' <<<"$programs")
rtpbed=$(grep '/rtpbed$' <<<"$programs")

if (($#)); then
    "${runner[@]}" "$tests" "$@"
elif [[ ${runner[0]} == env ]]; then
    "$tests" netem
    "$rtpbed" calibrate --link netem
else
    # A guest has one processor and a clock of its own, so two can share the work.
    "${runner[@]}" "$tests" udp::netem &
    status=0
    # shellcheck disable=SC2016 # the inner shell expands these
    "${runner[@]}" bash -ec '"$1" netem --skip udp:: && "$2" calibrate --link netem' - "$tests" "$rtpbed" || status=$?
    wait $!
    exit $status
fi
