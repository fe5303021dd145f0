"""The measurements of bench.sh, which runs this in namespaces of its own, in a scratch folder."""

import functools
import itertools
import json
import os
import resource
import shlex
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RTPBED = shlex.quote(os.environ["RTPBED"])
TIMER_LOOPS = shlex.quote(os.environ["TIMER_LOOPS"])
NS3 = shlex.quote(str(Path(__file__).parent / "ns3" / "run.sh"))
ONE_CORE = f"taskset --cpu-list {max(os.sched_getaffinity(0))}"
FAR = "ip netns exec far"
FAR_ADDRESS = "198.18.0.2"
PAYLOAD_BITS = 1188 * 8
MAX_BITRATE = 2 * 10**10
STEADY = "--controller fixed --source cbr --set circuit_breaker=report"
ROUNDS = 3
LINK_SHARE = 0.7
PACING_ROUNDS = 7
MANY_FLOWS = """
[forward]
rate = "40mbit"
delay = "20ms"
queue = "100ms"
[[flow]]
name = "video"
count = 128
stagger = "10ms"
"""
UPLINK_FLOWS = """
[[hop]]
wifi = { mcs = 11, aggregation = false }
[[flow]]
name = "up"
count = 16
direction = "backward"
"""
SINK = f"""
import socket
sink = socket.socket(type=socket.SOCK_DGRAM)
sink.bind(("{FAR_ADDRESS}", 5004))
while sink.recv(1200): pass
"""
numbers = itertools.count()


def start(command: str) -> "subprocess.Popen[str]":
    with open("errors", "a") as errors:
        return subprocess.Popen(
            shlex.split(command), stdout=subprocess.PIPE, stderr=errors, text=True
        )


def finish(child: "subprocess.Popen[str]") -> str:
    output, _ = child.communicate()
    if child.returncode:
        sys.exit(f"failed: {child.args!r}\n{Path('errors').read_text()[-2000:]}")
    return output


def run(command: str) -> str:
    return finish(start(command))


def folder() -> Path:
    return Path(f"run-{next(numbers)}")


def summary(out: Path) -> Any:
    return json.loads((out / "summary.json").read_text())


def settle() -> None:
    """Removes the runs so far, so that writing them out disturbs no later one."""
    for out in Path().glob("run-*"):
        shutil.rmtree(out)
    os.sync()


def health(result: Any) -> str:
    return (
        "health ok"
        if result["health"]["ok"]
        else f"health BAD ({result['health']['problems'][0]})"
    )


def connect() -> None:
    """Joins this namespace to one called `far` by a bare veth pair."""
    for command in (
        "mount -t tmpfs none /run",
        "ip link set lo up",
        "ip netns add far",
        "ip link add near type veth peer name eth0 netns far",
        "ip address add 198.18.0.1/24 dev near",
        f"ip -n far address add {FAR_ADDRESS}/24 dev eth0",
        "ip link set near up",
        "ip -n far link set eth0 up",
    ):
        run(command)


def call(flags: str, watch: Callable[[int, int], None] | None = None) -> Path:
    """Runs `send` to `recv` over the veth pair. `watch` gets their process numbers while they run."""
    settle()
    out = folder()
    receiver = start(
        f"{FAR} {RTPBED} recv --listen {FAR_ADDRESS}:5004 --duration 10min --out {out}"
    )
    time.sleep(0.5)
    sender = start(f"{RTPBED} send {FAR_ADDRESS}:5004 --seed 1 --out {out} {flags}")
    if watch:
        watch(sender.pid, receiver.pid)
    finish(sender)
    receiver.send_signal(signal.SIGINT)
    finish(receiver)
    return out


@functools.cache
def iperf3_rate() -> float:
    """The packets of 1,200 bytes that iperf3 receives in a second, at best."""
    rates = []
    for _ in range(ROUNDS):
        server = start(f"{FAR} iperf3 --server --one-off --bind {FAR_ADDRESS}")
        time.sleep(0.3)
        report = json.loads(
            run(
                f"iperf3 --client {FAR_ADDRESS} --udp --bitrate 0 --length 1200 --time 2 --json"
            )
        )
        finish(server)
        received = report["end"]["sum_received"]
        rates.append(float(received["bytes"] / 1200 / received["seconds"]))
    print(f"iperf3 receives {max(rates):,.0f} packets/s")
    return max(rates)


def rate() -> None:
    """Raises the offered rate until it is no longer carried with under 0.1 % loss."""
    peer, seconds, ceiling = iperf3_rate(), 3, 0.0
    for halves in itertools.count(6):
        bitrate = min(round(peer * halves / 2 * PAYLOAD_BITS), MAX_BITRATE)
        result = summary(call(f"{STEADY} --rate {bitrate}bit --duration {seconds}s"))
        flow = result["flows"][0]
        got = flow["packets_received"] / max(seconds, result["to_s"] - result["from_s"])
        missing = 1 - flow["packets_received"] / flow["packets_sent"]
        print(
            f"send to recv, offered {bitrate / PAYLOAD_BITS / peer:.1f} times iperf3: {got:,.0f} packets/s, "
            f"{got / peer:.2f} times; {missing:.3%} lost; {health(result)}"
        )
        if missing < 0.001:
            ceiling = max(ceiling, got)
        if missing >= 0.001 or got < 0.9 * peer * halves / 2 or bitrate == MAX_BITRATE:
            break
    print(f"the ceiling: {ceiling:,.0f} packets/s, {ceiling / peer:.2f} times iperf3")


def pacing() -> None:
    for megabits, seconds in ((1, 5), (10, 2), (100, 2)):
        interval = round(PAYLOAD_BITS / megabits)
        rounds: dict[str, list[Any]] = {"rtpbed": [], "tokio": [], "timerfd": []}
        for _ in range(PACING_ROUNDS):
            out = call(
                f"{STEADY} --rate {megabits}mbit --set pacing_factor=1 --duration {seconds}s"
            )
            rounds["rtpbed"].append(
                json.loads((out / "sender.json").read_text())["lateness"]
            )
            for kind, length in (("tokio", 1), ("timerfd", seconds)):
                rounds[kind].append(
                    json.loads(
                        run(
                            f"{TIMER_LOOPS} {kind} {interval} {length * 10**6 // interval}"
                        )
                    )
                )
        p50, p99 = (
            {
                kind: statistics.median(one[key] for one in found)
                for kind, found in rounds.items()
            }
            for key in ("p50_us", "p99_us")
        )
        print(
            f"pacing at {megabits} Mbit/s: median {p50['rtpbed']} us, {p50['rtpbed'] / p50['tokio']:.3f} of tokio's "
            f"{p50['tokio']}; p99 {p99['rtpbed']} us, {p99['rtpbed'] / p99['timerfd']:.2f} times timerfd's {p99['timerfd']}"
        )


def stamps() -> None:
    """Logged times against captures at both ends."""
    for megabits in (1, 10, 100):
        capture = "dumpcap -q -f 'udp dst port 5004' -s 96 -B 32 -a duration:60"
        taps = [
            start(f"{capture} -i near -w sent.pcapng"),
            start(f"{FAR} {capture} -i eth0 -w received.pcapng"),
        ]
        time.sleep(1)
        out = call(f"{STEADY} --rate {megabits}mbit --duration 3s")
        time.sleep(0.5)
        for tap in taps:
            tap.send_signal(signal.SIGINT)
            finish(tap)
        gaps = {}
        for end in ("sent", "received"):
            fields = run(
                f"tshark -r {end}.pcapng -d udp.port==5004,rtp -Y rtp -T fields -e rtp.seq -e frame.time_epoch"
            )
            captured = dict(line.split() for line in fields.splitlines())
            lines = [
                line.split() for line in (out / f"{end}.log").read_text().splitlines()
            ]
            gaps[end] = statistics.median(
                abs(float(captured[line[3]]) - float(line[0])) * 1e6 for line in lines
            )
        print(
            f"logs against captures at {megabits} Mbit/s: sent {gaps['sent']:.1f} us, received {gaps['received']:.1f} us"
        )


def link() -> None:
    """Overloads a bottleneck, so that its rate, its delay and its queue all show."""
    peer = iperf3_rate()
    capacity = round(peer * LINK_SHARE * 1228 * 8)
    offered = round(peer * LINK_SHARE * 1.05 * PAYLOAD_BITS)
    Path("link.toml").write_text(
        f'duration = "8s"\n[forward]\nrate = "{capacity}bit"\ndelay = "20ms"\nqueue = "50ms"\n[[flow]]\nname = "video"\n'
        f'controller = "fixed"\nsource = "cbr"\nrate = "{offered}bit"\npacing_factor = 1\n'
    )
    for _ in range(ROUNDS):
        overload(peer, capacity)


def overload(peer: float, capacity: int) -> None:
    settle()
    out = folder()
    run(f"{RTPBED} run link.toml --link userspace --seed 1 --out {out}")
    whole, full = (
        summary(out),
        json.loads(
            run(f"{RTPBED} analyze {out} --from 3s --to 7s --out {folder()} --json")
        ),
    )
    flow = full["flows"][0]
    got = flow["packets_received"] / 4
    carried = (flow["bytes_received"] + 40 * flow["packets_received"]) * 8 / 4
    print(
        f"userspace link: {got:,.0f} packets/s, {got / peer:.0%} of iperf3; rate {carried / capacity:.2%} of that set; "
        f"minimum delay {whole['flows'][0]['delay_ms']['min']:.2f} ms for 20; median with a full queue "
        f"{flow['delay_ms']['p50']:.2f} ms for 70; {health(whole)}"
    )


def starve() -> None:
    """The same run on an idle machine, and among 32 busy processes for each processor."""
    for count in (0, 32 * (os.cpu_count() or 1)):
        hogs = [start("sh -c 'while :; do :; done'") for _ in range(count)]
        result, _ = timed(
            "--link relay --controller fixed --set flow.video.rate=20mbit --duration 5s"
        )
        for hog in hogs:
            hog.kill()
            hog.wait()
        print(f"beside {count} busy processes: {health(result)}")


def timed(flags: str) -> tuple[Any, float]:
    settle()
    out, began = folder(), time.monotonic()
    run(f"{RTPBED} run {flags} --seed 1 --out {out}")
    return summary(out), time.monotonic() - began


def flows() -> None:
    Path("many.toml").write_text(MANY_FLOWS)
    for _ in range(ROUNDS):
        result, _ = timed("many.toml --link userspace --duration 20s")
        worst = max(
            part["lateness"]["p99_us"]
            for part in result["health"]["parts"]
            if part["lateness"]
        )
        print(
            f"128 flows on userspace: the worst part's p99 lateness is {worst} us; {health(result)}"
        )


def spent(command: str) -> tuple[str, resource.struct_rusage]:
    """What a command prints, and what it and its children used."""
    child = start(command)
    assert child.stdout
    output = child.stdout.read()
    _, status, used = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    finish(child)
    return output, used


def on_one_core(command: str) -> tuple[Any, float]:
    """The JSON that a command prints, and its CPU time in seconds, the kernel's included."""
    output, used = spent(f"{ONE_CORE} {command}")
    return json.loads(output), used.ru_utime + used.ru_stime


def simulated(flags: str) -> tuple[Any, float]:
    settle()
    return on_one_core(
        f"{RTPBED} run {flags} --link sim --seed 1 --json --out {folder()}"
    )


def traffic(result: Any) -> tuple[int, int]:
    """How many RTP packets a run sent, and their mean size as a UDP payload."""
    packets = sum(flow["packets_sent"] for flow in result["flows"])
    payload = sum(flow["bytes_sent"] for flow in result["flows"])
    return packets, payload // packets + 12


def sim() -> None:
    Path("many.toml").write_text(MANY_FLOWS)
    run(f"{NS3} link --packets=1")
    ours: dict[str, list[float]] = {"summary": [], "all": []}
    theirs: dict[int, list[float]] = {128: [], 1: []}
    for _ in range(ROUNDS):
        for keep, times in ours.items():
            result, seconds = simulated(f"many.toml --duration 420s --keep {keep}")
            times.append(seconds)
        packets, size = traffic(result)
        for count, times in theirs.items():
            peer, seconds = on_one_core(
                f"{NS3} link --flows={count} --packets={packets} --size={size} --seconds=420 --mbps=40"
            )
            times.append(seconds)
    many, one = min(theirs[128]), min(theirs[1])
    print(
        f"ns-3 delivers {peer['received']:,} of {packets:,} packets of {size} bytes: "
        f"{many:.2f} s as 128 flows, and {one:.2f} s as one"
    )
    for keep, times in ours.items():
        best = min(times)
        print(
            f"128 flows on sim with --keep {keep}: {best:.2f} s, {many / best:.1f} times as fast, "
            f"and {one / best:.1f} times against one flow"
        )
    seconds = min(timed("rfc8867-5.1 --link sim")[1] for _ in range(ROUNDS))
    print(f"case 5.1 on sim: {100 / seconds:.0f} times real time, with the report")


def wifi() -> None:
    Path("wifi.toml").write_text(UPLINK_FLOWS)
    run(f"{NS3} wifi --seconds=0.01")
    result, ours = min(
        (simulated("wifi.toml --duration 30s") for _ in range(ROUNDS)),
        key=lambda found: found[1],
    )
    packets, size = traffic(result)
    megabits = packets * size * 8 / 30e6
    # It sends for a second before the time that it measures.
    peer, theirs = on_one_core(
        f"{NS3} wifi --up=16 --down=0 --size={size} --mbps={megabits} --seconds=29"
    )
    print(
        f"16 uplink flows on Wi-Fi: {packets:,} packets at {megabits:.1f} Mbit/s in {ours:.3f} s; "
        f"ns-3 carries {peer['mbps']:.1f} Mbit/s in {theirs:.1f} s; {theirs / ours:.0f} times as fast"
    )


def memory() -> None:
    def peak(command: str) -> str:
        _, used = spent(f"{RTPBED} {command}")
        return f"{used.ru_maxrss * 1024 / 1e6:,.0f} MB"

    settle()
    brief = "--link sim --keep summary"
    day = peak(
        f"run {brief} --set forward.rate=1mbit --duration 24h --seed 1 --out {folder()}"
    )
    print(f"one flow on 1 Mbit/s for 24 hours: {day}")
    for cases in (10, 100, 1000):
        delays = ",".join(f"{10_000 + 50 * case}us" for case in range(cases))
        suite = peak(
            f"suite default {brief} --duration 10s --vary forward.delay={delays} --repeat 10 --jobs 8 --out {folder()}"
        )
        print(f"a suite of {10 * cases:,} cells: {suite}")


def search() -> None:
    settle()
    networks, began = 2000, time.monotonic()
    run(
        f"{RTPBED} search --controller nada --against gcc --evaluations {networks} --seed 1 --out {folder()}"
    )
    minutes = (time.monotonic() - began) / 60
    print(
        f"search on {len(os.sched_getaffinity(0))} cores: {networks / minutes:,.0f} networks a minute"
    )


def usage(process: int) -> tuple[float, float]:
    """The seconds that its threads have run, and its peak memory, in MB."""
    tasks = Path(f"/proc/{process}/task").iterdir()
    nanoseconds = sum(
        int((task / "schedstat").read_text().split()[0]) for task in tasks
    )
    peak = Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0]
    return nanoseconds / 1e9, int(peak) * 1024 / 1e6


def cost() -> None:
    def watch(*processes: int) -> None:
        began = time.monotonic()
        for seconds in (10, 100):
            time.sleep(began + seconds - time.monotonic())
            for name, (busy, memory) in zip(
                ("send", "recv"), map(usage, processes), strict=True
            ):
                print(
                    f"{name} at 1 Mbit/s, after {seconds} s: {busy / seconds:.2%} of a core, {memory:.1f} MB"
                )

    sink = start(f"{FAR} {sys.executable} -c {shlex.quote(SINK)}")
    bare = start(f"{TIMER_LOOPS} timerfd {PAYLOAD_BITS} 1200 {FAR_ADDRESS}:5004")
    time.sleep(10)
    print(f"a bare loop that only sends: {usage(bare.pid)[0] / 10:.2%} of a core")
    finish(bare)
    sink.kill()
    sink.wait()
    call("--set min_rate=1mbit --set max_rate=1mbit --duration 102s", watch)


PARTS = {
    part.__name__: part
    for part in (
        rate,
        pacing,
        stamps,
        link,
        flows,
        sim,
        wifi,
        memory,
        search,
        cost,
        starve,
    )
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"usage: bench.sh [{'] ['.join(PARTS)}]")
    connect()
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
