"""Measure the gym's speed and memory on one core, with a release build installed.

    python3 python/benchmarks/speed.py [--episodes N] [--duration TIME]

The flow sends 1 Mbit/s, and the time includes resets and `gymnasium.make`'s wrappers.
"""

import argparse
import os
import time
from pathlib import Path

import gymnasium
import numpy as np

import rtpbed  # noqa: F401

SPEED_EPISODES = 300


def resident_mib() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def play(episodes: int, duration: str) -> None:
    keys = {"forward.rate": "2mbit", "flow.video.rate": "1mbit", "duration": duration}
    env = gymnasium.make("rtpbed/Bandwidth-v0", scenario="link-trace", set=keys)
    action, steps, memory = np.array([1.0], np.float32), 0, []
    began = time.perf_counter()
    for episode in range(episodes):
        env.reset(seed=episode)
        is_over = False
        while not is_over:
            is_over = env.step(action)[3]
            steps += 1
        if (episode + 1) % max(episodes // 10, 1) == 0:
            memory.append(f"{resident_mib():.1f}")
    rate = steps / (time.perf_counter() - began)
    print(f"{episodes} episodes of {duration}: {rate:,.0f} steps a second")
    sent = env.get_wrapper_attr("summary")()["flows"][0]["send_rate_bps"]["mean"]
    print(f"  the last one sent {sent / 1e3:.0f} kbit/s")
    print("  resident MiB after each tenth:", *memory)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10_000)
    parser.add_argument("--duration", default="6s")
    options = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    play(min(SPEED_EPISODES, options.episodes), "60s")
    play(options.episodes, options.duration)


if __name__ == "__main__":
    main()
