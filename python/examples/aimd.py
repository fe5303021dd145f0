"""A controller in Python, run in this process and then on real sockets.

python3 aimd.py [DURATION]
rtpbed run --controller "exec:python3 -m rtpbed.plugin aimd.py Aimd"
"""

import math
import sys

import rtpbed


class Aimd(rtpbed.Controller):
    """Adds to its rate, and cuts it once a round trip on loss or a standing queue."""

    def __init__(self, max_queue_s: float = 0.05, step_bps: float = 15_000) -> None:
        self.max_queue_s, self.step_bps = max_queue_s, step_bps

    def on_start(self, flow: rtpbed.Flow) -> rtpbed.Answer:
        self.flow, self.rate = flow, flow["start_rate_bps"]
        self.min_delay_s, self.queuing_s, self.last_cut_s = math.inf, 0.0, 0.0
        return self.decide(self.rate)

    def on_feedback(self, event: rtpbed.Event) -> rtpbed.Answer:
        for packet in event["packets"]:
            if packet["arrived_s"] is not None:
                # One-way delays have an unknown offset, so count from the minimum.
                delay_s = packet["arrived_s"] - packet["sent_s"]
                self.min_delay_s = min(self.min_delay_s, delay_s)
                self.queuing_s = delay_s - self.min_delay_s
        lost = any(packet["fate"] == "lost" for packet in event["packets"])
        if lost or self.queuing_s > self.max_queue_s:
            return self.cut(event)
        return self.decide(self.rate + self.step_bps)

    def on_tick(self, event: rtpbed.Event) -> rtpbed.Answer:
        return self.cut(event)

    def cut(self, event: rtpbed.Event) -> rtpbed.Answer:
        if event["time_s"] - self.last_cut_s <= (event["rtt_s"] or 0):
            return self.decide(self.rate)
        self.last_cut_s = event["time_s"]
        return self.decide(self.rate * 0.85)

    def decide(self, rate: float) -> rtpbed.Answer:
        self.rate = max(self.flow["min_rate_bps"], min(rate, self.flow["max_rate_bps"]))
        return {"target_bps": self.rate, "state": {"queuing_ms": self.queuing_s * 1e3}}


if __name__ == "__main__":
    duration = sys.argv[1] if sys.argv[1:] else None
    for link in ("sim", "auto"):
        print(rtpbed.run(controller=Aimd, link=link, duration=duration))
