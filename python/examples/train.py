"""Train a linear policy by the cross-entropy method, and judge it on RFC 8867.

    python3 train.py [--generations N] [--traces DIR] [--out DIR]

It trains on networks that are drawn at random, so any trace is new to it.
"""

import argparse
import json
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import rtpbed


class Linear:
    """Multiplies the target by the exponential of a weighted sum of signals."""

    SIZE = 7

    def __init__(self, weights: list[float]) -> None:
        self.weights = weights

    def __call__(self, observation: NDArray[np.float32]) -> float:
        seen = rtpbed.Observation(*observation.tolist())
        signals = [
            0.3,
            min(seen.queuing_s / 0.1, 3),
            min(max(seen.queuing_change_s / 0.03, -3), 3),
            seen.loss_ratio * 3,
            min(seen.receive_mbps / seen.target_mbps, 2) - 1,
            min(seen.queued_mbit / seen.target_mbps / 0.1, 3),
            min(max(seen.silence_s - 0.1, 0) / 0.1, 3),
        ]
        total = sum(w * x for w, x in zip(self.weights, signals, strict=True))
        return float(seen.target_mbps * 2.0 ** min(max(0.1 * total, -1), 1))


def network(random: np.random.Generator) -> dict[str, object]:
    """30 s of a capacity that wanders, by steps of 0.2 to 5 s, around its mean."""
    mean_kbps = np.exp(random.uniform(np.log(500), np.log(5_000)))
    times = np.arange(0, 30, np.exp(random.uniform(np.log(0.2), np.log(5))))
    spread, level, steps = random.uniform(0.1, 0.6), 0.0, []
    for time in times:
        level = 0.8 * level + random.normal(0, spread)
        steps.append(f"{max(mean_kbps * np.exp(level), 50):.0f}kbit@{time:.3f}s")
    return {
        "duration": "30s",
        "forward.rate": ", ".join(steps),
        "forward.delay": f"{random.integers(10, 80)}ms",
        "forward.loss": random.choice(["0%", "0%", "0.5%"]),
    }


def train(generations: int, population: int, episodes: int) -> Linear:
    env = gymnasium.make("rtpbed/Bandwidth-v0", scenario="link-trace", set=network)
    random = np.random.default_rng(1)

    def mean_reward(policy: Linear, seed: int) -> float:
        (observation, _), rewards, is_over = env.reset(seed=seed), [], False
        while not is_over:
            action = np.array([policy(observation)], np.float32)
            observation, reward, _, is_over, _ = env.step(action)
            rewards.append(float(reward))
        return float(np.mean(rewards))

    mean, spread = np.zeros(Linear.SIZE), np.ones(Linear.SIZE)
    for generation in range(generations):
        # All candidates meet the same networks, and each generation new ones.
        seeds = range(generation * episodes, (generation + 1) * episodes)
        candidates = random.normal(mean, spread, (population, Linear.SIZE))
        policies = [Linear(weights) for weights in candidates.tolist()]
        scores = [np.mean([mean_reward(p, seed) for seed in seeds]) for p in policies]
        elite = candidates[np.argsort(scores)[-max(population // 4, 2) :]]
        mean, spread = elite.mean(0), elite.std(0) + 0.2 / (generation + 1)
        print(f"generation {generation + 1}: median reward {np.median(scores):.2f}")
    return Linear(mean.tolist())


def table(suite: rtpbed.Suite) -> pd.DataFrame:
    """Each controller's means. The score is the reward's, from a whole run's metrics."""
    rows = suite.results.query("under_test")
    means = pd.DataFrame(
        {
            "score": np.log(rows["goodput_bps.mean"] / 1e6 + 0.01)
            - 5 * rows["frames.delay_ms.mean"] / 1e3
            - 5 * rows["loss_ratio"],
            "goodput_kbps": rows["goodput_bps.mean"] / 1e3,
            "queuing_p95_ms": rows["queuing_delay_ms.p95"],
            "loss_percent": rows["loss_ratio"] * 100,
            "frozen_percent": rows["frames.frozen_ratio"] * 100,
        }
    )
    return means.groupby(rows["controller"]).mean().sort_values("score").round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=20)
    parser.add_argument("--population", type=int, default=24)
    parser.add_argument("--episodes", type=int, default=5)
    parser.add_argument("--traces", help="a folder of traces to judge it on too")
    parser.add_argument("--repeat", type=int, default=10, help="seeds on each trace")
    parser.add_argument("--duration", help="of each run that judges it")
    parser.add_argument("--out", type=Path, default=Path("trained"))
    options = parser.parse_args()

    policy = train(options.generations, options.population, options.episodes)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "weights.json").write_text(json.dumps(policy.weights))

    learned = rtpbed.Policy(policy)
    standard = rtpbed.suite(
        "rfc8867",
        controller={"learned": learned, "googcc": "googcc"},
        duration=options.duration,
        out=options.out / "rfc8867",
        keep="report",
    )
    print(table(standard).to_string())
    verdicts = standard.results.drop_duplicates("folder")
    print(pd.crosstab(verdicts["controller"], verdicts["verdict"]))
    if options.traces:
        rates = [250, 500, 750, 1000, 1500, 2000, 3000]
        fixed = {f"fixed-{rate}": f"fixed:rate={rate}kbit" for rate in rates}
        unseen = rtpbed.suite(
            link_traces=options.traces,
            controller={"learned": learned, "googcc": "googcc", **fixed},
            set={"forward.trace_offset": "random", "forward.trace_unit": "mbit"},
            repeat=options.repeat,
            duration=options.duration,
            out=options.out / "traces",
            keep="summary",
        )
        print(table(unseen).to_string())


if __name__ == "__main__":
    main()
