#!/bin/bash
# Measures the analysis: its speed against tshark's, how it scales, and a capture against a run's own logs.
#
# Usage: scripts/bench-analysis.sh [speed] [capture]      (default: both)
# Needs python3, tshark and dumpcap; `capture` also needs a user namespace or root. RTPBED names the binary.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${RTPBED:-}" ]; then
    cargo build --release --manifest-path "$root/Cargo.toml"
    RTPBED=$root/target/release/rtpbed
fi
RTPBED=$(realpath "$RTPBED")
export RTPBED
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

speed() {
    python3 - <<'PYTHON'
import os, struct, subprocess, time

def capture(name: str, count: int) -> None:
    """One stream of 1,200-byte packets at 5,000 a second, ten a frame, 1 % lost, cut to 64 bytes."""
    lower = bytes(12) + struct.pack(">15H", 0x800, 0x4500, 1240, 0, 0, 0x4011, 0, 0x7F00, 1, 0x7F00, 1, 5006, 5004, 1220, 0)
    record, rtp = struct.Struct("<4I").pack, struct.Struct(">BBHII10x").pack
    with open(name, "wb") as out:
        out.write(struct.pack("<6I", 0xA1B2C3D4, 0x40002, 0, 0, 64, 1))
        for packet in range(count):
            n = packet + packet // 99
            seconds, micros = divmod(n * 200 + n * n % 97, 1_000_000)
            out.write(record(1_700_000_000 + seconds, micros, 64, 1254) + lower + rtp(0x80, 96, n & 0xFFFF, n // 10 * 180, 7))

def measure(command: str, repeats: int) -> tuple[float, float]:
    """The minimum wall time, and the peak memory in MB."""
    times, memory = [], 0.0
    for repeat in range(repeats):
        start = time.monotonic()
        child = subprocess.Popen(command.format(repeat), shell=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise SystemExit(f"failed: {command}")
        times.append(time.monotonic() - start)
        memory = max(memory, usage.ru_maxrss * 1024 / 1e6)
    return min(times), memory

capture("1.pcap", 1_000_000)
capture("10.pcap", 10_000_000)
tshark, _ = measure("tshark -r 1.pcap -n -d udp.port==5004,rtp -q -z rtp,streams", 1)
print(f"tshark, 1 M packets: {tshark:.2f} s")
for label, flags in ("one capture", "--received N.pcap"), ("both ends", "--sent N.pcap --received N.pcap"):
    command = f'"$RTPBED" analyze {flags} --out {label[:3]}-N-{{}}'
    small, _ = measure(command.replace("-N-", "-1-").replace("N.", "1."), 5)
    large, memory = measure(command.replace("-N-", "-10-").replace("N.", "10."), 2)
    report = os.path.getsize(f"{label[:3]}-10-0/report.html") / 1e6
    print(f"{label}: 1 M in {small:.2f} s, {tshark / small:.0f} times tshark's speed; "
          f"10 M in {large:.2f} s, {large / small:.1f} times as long, {memory:.0f} MB, report {report:.2f} MB")
PYTHON
}

# A run through the relay in a network namespace of its own, where loopback has nothing else on it.
capture() {
    unshare --user --map-root-user --net bash -euo pipefail <<'INSIDE'
ip link set lo up
dumpcap -q -i lo -f udp -s 128 -a duration:60 -w wire.pcapng 2>dumpcap.log &
trap 'kill -INT $! 2>/dev/null; wait' EXIT
for _ in $(seq 100); do [ -s wire.pcapng ] || sleep 0.1; done
"$RTPBED" run --link relay --duration 8s --seed 1 --set forward.loss=2% --out run >/dev/null </dev/null
sleep 1
INSIDE
    "$RTPBED" analyze --sent wire.pcapng --received wire.pcapng --out wire >/dev/null
    python3 - <<'PYTHON'
import json

for name, folder in ("logs", "run"), ("capture", "wire"):
    flow = json.load(open(f"{folder}/summary.json"))["flows"][0]
    counts = ", ".join(f"{key} {flow[key]}" for key in ("packets_sent", "packets_received", "packets_lost", "bytes_received"))
    print(f"{name}: {counts}, mean delay {flow['delay_ms']['mean']:.3f} ms")
PYTHON
}

[ $# -gt 0 ] || set -- speed capture
for part in "$@"; do
    case $part in
    speed) speed ;;
    capture) capture ;;
    *)
        echo "usage: $0 [speed] [capture]" >&2
        exit 2
        ;;
    esac
done
