"""Tune two of NADA's parameters on a grid, and check the best on other seeds.

python3 tune.py [--seeds N] [--duration TIME]
"""

import argparse
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

import rtpbed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--duration")
options = parser.parse_args()


def score(controller: str, first_seed: int = 1) -> float:
    """ln(goodput in Mbit/s), less 5 for each second of the frames' p95 delay."""
    scores: list[float] = []
    for seed in range(first_seed, first_seed + options.seeds):
        video = rtpbed.run(
            "rfc8867-5.1",
            controller=controller,
            seed=seed,
            duration=options.duration,
            keep="summary",
        ).flow("video")
        delay_s = video["frames"]["delay_ms"]["p95"] / 1e3
        scores.append(math.log(video["goodput_bps"]["mean"] / 1e6) - 5 * delay_s)
    return mean(scores)


grid = itertools.product(["5ms", "10ms", "20ms", "40ms"], [0.25, 0.5, 1.0])
candidates = [f"nada:xref={xref}:kappa={kappa}" for xref, kappa in grid]
# A run releases the GIL, so threads use every core.
with ThreadPoolExecutor() as pool:
    ranking = sorted(zip(pool.map(score, candidates), candidates, strict=True))
for value, candidate in ranking:
    print(f"{value:7.3f}  {candidate}")
best, unseen = ranking[-1][1], options.seeds + 1
print(f"on other seeds: {score(best, unseen):.3f} for {best}")
print(f"and {score('nada', unseen):.3f} for the defaults")
