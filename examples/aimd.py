#!/usr/bin/env python3
"""A congestion controller for rtpbed, in Python.

    rtpbed run --controller "exec:python3 examples/aimd.py"

It adds to its rate steadily, and cuts it once a round trip while packets are
lost, a queue stands, or no feedback comes.
"""

import json
import math
import sys

MAX_QUEUE_S = 0.05


def answer(rate: float, queuing: float) -> None:
    state = {"queuing_ms": queuing * 1e3}
    print(json.dumps({"protocol": 1, "target_bps": rate, "state": state}), flush=True)


def main() -> None:
    flow = json.loads(sys.stdin.readline())
    rate = flow["start_rate_bps"]
    min_delay, queuing, last_cut = math.inf, 0.0, 0.0
    answer(rate, queuing)

    for line in sys.stdin:
        event = json.loads(line)
        if event["type"] not in ("feedback", "tick"):
            # Later versions may add types of message, and every line needs an answer.
            answer(rate, queuing)
            continue
        for packet in event["packets"]:
            if packet["arrived_s"] is not None:
                # One-way delays have an unknown offset, so count from the minimum.
                delay = packet["arrived_s"] - packet["sent_s"]
                min_delay = min(min_delay, delay)
                queuing = delay - min_delay
        lost = any(packet["fate"] == "lost" for packet in event["packets"])
        if not lost and queuing <= MAX_QUEUE_S and event["type"] == "feedback":
            rate += 15_000
        elif event["time_s"] - last_cut > (event["rtt_s"] or 0):
            rate, last_cut = rate * 0.85, event["time_s"]
        rate = max(flow["min_rate_bps"], min(rate, flow["max_rate_bps"]))
        answer(rate, queuing)


if __name__ == "__main__":
    main()
