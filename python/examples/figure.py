"""A paper's figure from a suite: rate against delay as random loss grows.

python3 figure.py [--repeat N] [--duration TIME] [--out FILE]
"""

import argparse

from matplotlib.figure import Figure

import rtpbed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeat", type=int, default=10)
parser.add_argument("--duration")
parser.add_argument("--out", default="loss.pdf")
options = parser.parse_args()

results = rtpbed.suite(
    "rfc8867-5.1",
    controller=["nada", "googcc", "scream"],
    vary={"forward.loss": ["0%", "1%", "5%"]},
    repeat=options.repeat,
    duration=options.duration,
    keep="summary",
).results

panels = {
    "Goodput (kbit/s)": results["goodput_bps.mean"] / 1e3,
    "Queuing delay, p95 (ms)": results["queuing_delay_ms.p95"],
}
loss = results["forward.loss"].str.rstrip("%").astype(float)
figure = Figure(figsize=(7, 2.4), layout="constrained")
for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    for name in results["controller"].unique():
        rows = results["under_test"] & (results["controller"] == name)
        seeds = values[rows].groupby(loss[rows])
        mean = seeds.mean()
        axes.errorbar(mean.index, mean, seeds.std(), marker="o", capsize=3, label=name)
    axes.set(xlabel="Random loss (%)", ylabel=title, ylim=(0, None))
figure.axes[0].legend(frameon=False)
figure.savefig(options.out)
print(f"{options.out}: means and standard deviations of {options.repeat} seeds")
