"""Video TFRC's tables II and III, under each reading of the paper."""

import math
import os
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .commands import Plan
from .markdown import header, health, row
from .runs import Run, log, rows, runs_of

TCP_START_S = 5.0
RATIO = "vtfrc.complexity=ratio"
RECONSTRUCTION = "mad=reconstruction"


@dataclass
class Variant:
    """Keys of the video flow."""

    keys: list[str]
    # The variant that its gain is over. One without is plain TFRC.
    base: str | None = "tfrc"


VARIANTS = {
    "tfrc": Variant([], base=None),
    "printed": Variant([]),
    "ratio": Variant([RATIO]),
    "reconstruction": Variant([RECONSTRUCTION]),
    "ratio-reconstruction": Variant([RATIO, RECONSTRUCTION]),
    "gain-only": Variant(["vtfrc.gain_only=true"]),
    # The paper uses the mean packet size. These show what follows from that.
    "tfrc-fixed-s": Variant(["tfrc.s=1400B"], base=None),
    "printed-fixed-s": Variant(["vtfrc.s=1400B"], base="tfrc-fixed-s"),
    "ratio-fixed-s": Variant([RATIO, "vtfrc.s=1400B"], base="tfrc-fixed-s"),
}


def run(plan: Plan, names: Sequence[str], duration: str) -> None:
    clips = sorted(clip.name for clip in (plan.folder / "clips").iterdir())
    # Bare names keep the cells' folders readable.
    os.chdir(plan.folder / "clips")
    for name in names:
        variant = VARIANTS[name]
        flags = ["--controller", "vtfrc" if variant.base else "tfrc"]
        flags += ["--vary", f"flow.video.clip={';'.join(clips)}"]
        flags += [f"--set=flow.video.{key}" for key in variant.keys]
        plan.suite(name, duration, "video-tfrc-plain", *flags)


def sent_beside_tcp(run: Run) -> list[list[str]]:
    """The video's packets while TCP ran. The sender goes on to empty its queue after that."""
    start, to_s = (
        run.manifest["start_s"],
        run.manifest["flows"][0]["active"][-1]["to_s"],
    )
    lines = log(run.video / "sent.log")
    return [line for line in lines if TCP_START_S <= float(line[0]) - start < to_s]


def friendliness(run: Run) -> float:
    """F (equation 11), in packets as the paper has it."""
    flows = (run.folder / "flows").glob("tcp*")
    tcp = (int(rows(flow / "transport.csv")[-1]["sent_packets"]) for flow in flows)
    return len(sent_beside_tcp(run)) / statistics.mean(tcp)


def states(run: Run) -> list[dict[str, str]]:
    """The rows of controller.csv from the first loss event until TCP stops."""
    end = run.manifest["start_s"] + run.manifest["duration_s"]
    found = rows(run.video / "controller.csv")
    lossy = [
        one for one in found if one["x_equation_bps"] and float(one["time_s"]) < end
    ]
    if not lossy:
        sys.exit(f"error: {run.folder} ended before its first loss event")
    return lossy


def results(run: Run) -> list[float]:
    packets, lossy = sent_beside_tcp(run), states(run)
    per_frame = len(packets) / len({line[4] for line in packets})
    allowed = statistics.mean(
        float(one["x_equation_bps"]) / 8 / float(one["s_bytes"]) for one in lossy
    )
    last_s = float(lossy[-1]["s_bytes"])
    return [
        friendliness(run),
        allowed,
        per_frame,
        last_s,
        run.delays_ms()[0],
        *run.psnr(),
    ]


def differences(run: Run, base: Run) -> list[float]:
    """R_instant over TFRC's allowed rate, which bounds what equation 9 can add, and then the gains."""
    lossy = states(run)
    instant, allowed = (
        sum(float(one[key]) for one in lossy)
        for key in ["r_instant_bps", "x_allowed_bps"]
    )
    return [instant / allowed, friendliness(run) - friendliness(base), *run.gain(base)]


def estimates(
    clips: Sequence[Sequence[list[float]]], formats: Sequence[str]
) -> list[str]:
    """The mean over `clips` of each column of their runs' results, with its standard error.

    The clips are fixed and only the seeds are drawn, so the error comes from the variance within each clip.
    """
    cells = []
    for column, form in enumerate(formats):
        strata = [[result[column] for result in clip] for clip in clips]
        cell = f"{statistics.mean(map(statistics.mean, strata)):{form}}"
        if min(map(len, strata)) > 1:
            variance = sum(statistics.variance(one) / len(one) for one in strata)
            cell += f" ± {math.sqrt(variance) / len(strata):{form.lstrip('+')}}"
        cells.append(cell)
    return cells


def pairs(runs: Sequence[Run], bases: Sequence[Run]) -> list[tuple[Run, Run]]:
    """The runs that have a base with the same seed."""
    by_seed = {base.manifest["seed"]: base for base in bases}
    seeded = ((run, by_seed.get(run.manifest["seed"])) for run in runs)
    return [(run, base) for run, base in seeded if base]


def tables(plan: Plan) -> None:
    played = {
        name: runs_of(plan.results / name, "flow.video.clip", [], plan.jobs)
        for name in VARIANTS
        if (plan.results / name).exists()
    }
    columns = "F | Equation, packets/s | Packets a frame | Last s, bytes | Delay ms | Sender dB | Receiver dB"
    formats = [".2f", ".1f", ".2f", ".0f", ".0f", ".2f", ".2f"]
    measured = {
        name: {clip: list(map(results, runs)) for clip, runs in clips.items()}
        for name, clips in played.items()
    }
    header("Video TFRC: mean and standard error", f"Variant | {columns} | Healthy runs")
    for name, clips in played.items():
        runs = [run for clip in clips.values() for run in clip]
        row(name, *estimates(list(measured[name].values()), formats), health(runs))
    header("The same for each clip", f"Variant | Clip | {columns}")
    for name, by_clip in measured.items():
        for clip, values in by_clip.items():
            row(name, Path(clip).stem, *estimates([values], formats))
    header(
        "Gain over TFRC with the same clip and seed: mean and standard error",
        "Variant | Pairs | R_instant / X | F | Sender dB | Receiver dB",
    )
    for name, clips in played.items():
        bases = played.get(VARIANTS[name].base or "", {})
        gains = [
            [differences(*pair) for pair in pairs(runs, bases.get(clip, []))]
            for clip, runs in clips.items()
        ]
        if gains and all(gains):
            row(
                name,
                str(sum(map(len, gains))),
                *estimates(gains, [".2f", *["+.2f"] * 3]),
            )
