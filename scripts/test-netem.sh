#!/usr/bin/env bash
# Runs the tests that need the kernel's netem or an undisturbed clock, in QEMU, whose clock counts instructions.
#
# --full adds the slow ones. Any other arguments are the test harness's, as in: --ignored --nocapture aqm::
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/test-tools.sh
source scripts/test-tools.sh
VM=scripts/netem-vm.sh

full=0
if [[ ${1:-} == --full ]]; then full=1 && shift; fi
collect_skips

programs=$(test_programs)
kernel=$(grep '/deps/kernel-' <<<"$programs")
hosts=$(grep '/deps/hosts-' <<<"$programs")
rtpbed=$(grep '/rtpbed$' <<<"$programs")

has_guest() {
    local cause
    cause=$("$VM" --prepare ${RTPBED_TEST_NO_INSTALL:+--offline} 2>&1) && return
    # The kernel comes through apt, whose lists may be missing or old.
    if [[ $cause == *"apt-get update"* ]] && may_install; then
        update_lists
        cause=$("$VM" --prepare 2>&1) && return
    fi
    skip "the tests on QEMU's counted clock: ${cause##*$'\n'}"
    return 1
}

! may_install || echo "the guest's kernel is downloaded through apt and unpacked, unless that has been done"
if ! has_guest; then
    # These do not depend on timing.
    if unshare -Urn netem/netem.sh apply lo --rate 1mbit 2>/dev/null; then
        "$kernel" --ignored scripts::
    else
        skip "the tests of netem.sh: this kernel has no netem"
    fi
    exit
fi
if (($#)); then
    "$VM" "$kernel" "$@"
    exit
fi

first_guest() {
    "$VM" "$kernel" --ignored udp:: || return
    # The kernel's loss takes no seed, and would leave the 99.9 % interval of `calibrate` once in a thousand runs.
    # The test of TCP measures it.
    "$VM" "$rtpbed" calibrate --link netem --loss 0% || return
    ((!full)) || "$VM" "$kernel" --ignored --nocapture aqm::
}

second_guest() {
    "$VM" "$kernel" --ignored --skip udp:: --skip aqm:: || return
    ((!full)) || "$VM" "$hosts" --ignored
}

((!full)) || unpack_sshd
# A guest has one processor and a clock of its own, so two can share the work.
# One's output waits for the other's, or a verdict would land on another test's line.
log=$(mktemp)
first_guest >"$log" 2>&1 &
status=0
second_guest || status=$?
wait $! || status=$?
cat "$log"
rm "$log"
exit $status
