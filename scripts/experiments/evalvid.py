"""Evalvid-RA's sections VI-C and VI-E: many flows on 40 Mbit/s, alone and with TCP."""

from .commands import Plan
from .markdown import header, health, row, spreads
from .runs import runs_of

ALONE = [f"evalvid-ra-s{number}" for number in range(1, 6)]
MIXED = [
    f"evalvid-ra-mixed-{name}" for name in ["paqm", "tfrc1", "tfrc2", "tfrc3", "udp"]
]
# The last flow starts by 16 s, and the paper finds the aggregate stationary from here on.
STATIONARY_S = 20


def run(plan: Plan, part: str, duration: str) -> None:
    cases = {"alone": ALONE, "mixed": MIXED}[part]
    ladder = f"defaults.video.trace={plan.folder / 'ladder'}"
    plan.suite(part, duration, *cases, "--set", ladder)


def alone_tables(plan: Plan) -> None:
    limits = ["--pob", "500ms,150ms", "--pod", "150ms"]
    cases = runs_of(plan.results / "alone", "case", limits, plan.jobs)
    header(
        "Evalvid-RA, table II: mean and standard deviation",
        "Case | Utilization % | Drops % | Jain | Healthy runs",
    )
    for case, runs in cases.items():
        results = ([*run.link(), run.jain(STATIONARY_S)] for run in runs)
        row(case[-2:], *spreads(results, [1, 2, 4]), health(runs))
    header(
        "Evalvid-RA, table III: mean and standard deviation",
        "Case | Mean delay ms | Maximum ms | Sender dB | No limit | PoB 500 ms | PoB 150 ms | PoD 150 ms",
    )
    for case, runs in cases.items():
        results = (run.delays_ms() + run.psnr() for run in runs)
        row(case[-2:], *spreads(results, [0, 0, 1, 1, 1, 1, 1]))


def mixed_table(plan: Plan) -> None:
    """The start is left out: TCP's slow start would weigh ten times what it does in the paper's 420 s."""
    cases = runs_of(plan.results / "mixed", "case", ["--pod", "2s,150ms"], plan.jobs)
    header(
        f"Evalvid-RA, VI-E, from {STATIONARY_S} s on: mean and standard deviation",
        "Case | Utilization % | Drops % | Jain | Sender dB | No limit | PoD 2 s | PoD 150 ms | Healthy runs",
    )
    for case, runs in cases.items():
        results = (
            [*run.link(STATIONARY_S), run.jain(STATIONARY_S), *run.psnr(STATIONARY_S)]
            for run in runs
        )
        row(case.split("-")[-1], *spreads(results, [1, 2, 3, 1, 1, 1, 1]), health(runs))
