"""Evalvid-RA's section VI-B: RA-SVBR against ffmpeg's own rate control, with no bottleneck."""

import json
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

from .clips import COLLAGE_FPS, COLLAGE_PICTURES
from .commands import FFMPEG, RTPBED, Plan, call
from .markdown import header, row

TARGET_KBPS = 600
GOP = 12
DURATION_S = COLLAGE_PICTURES / COLLAGE_FPS
# The keys of each variant of the source. 8 is the open-loop quantizer of the authors' example script.
VARIANTS = {
    "RA-SVBR": "",
    "RA-SVBR, `quantizer = 8`": "quantizer = 8",
    'RA-SVBR, `estimate = "linear"`': "estimate = 'linear'",
}


def repeated_collage(plan: Plan) -> list[object]:
    """ffmpeg with the pictures that the ladder was made from."""
    collage = f"file:{plan.folder / 'collage.y4m'}"
    return [*FFMPEG, "-stream_loop", -1, "-i", collage, "-frames:v", COLLAGE_PICTURES]


def encode(plan: Plan, kbps: float, out: Path) -> None:
    """As the ladder is encoded, but with the paper's `-b` in place of a fixed quantizer."""
    codec = f"-c:v mpeg4 -threads 1 -bf 0 -g {GOP} -sc_threshold 1000000000 -strict experimental"
    call(
        *repeated_collage(plan),
        *f"{codec} -b:v {kbps:.0f}k -f m4v".split(),
        f"file:{out}",
    )


def sent(out: Path, variant: int) -> Path:
    return out / str(variant) / "flows" / "video" / "sent.m4v"


def mean_kbps(bitstream: Path) -> float:
    return bitstream.stat().st_size * 8 / DURATION_S / 1e3


def run(plan: Plan) -> None:
    """No network takes part, so this is always on `sim`."""
    out = plan.folder / "rate-control"
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    for index, keys in enumerate(VARIANTS.values()):
        scenario = out / f"{index}.toml"
        scenario.write_text(
            f"duration = '{DURATION_S}s'\n[[flow]]\nsource = 'svbr'\ntrace = '../ladder'\n"
            f"controller = 'fixed'\nrate = '{TARGET_KBPS}kbit'\nsend_queue = 'unlimited'\n{keys}\n"
        )
        call(
            RTPBED,
            "run",
            scenario,
            "--link",
            "sim",
            "--seed",
            1,
            "--out",
            out / str(index),
        )
    encode(plan, TARGET_KBPS, out / "ffmpeg.m4v")
    # RA-SVBR cannot spend later what an easy scene leaves unused, so one target is not one rate.
    encode(plan, mean_kbps(sent(out, 0)), out / "ffmpeg-matched.m4v")


def results(reference: Path, bitstream: Path) -> list[str]:
    """Its rate, and the mean PSNR of all its pictures, of the I-frames and of the P-frames."""
    files = ["--reference", str(reference), "--received", str(bitstream)]
    command = [RTPBED, "quality", *files, "--align", "order", "--json"]
    psnr = json.loads(subprocess.check_output(command))["psnr_y_db"]["per_frame"]
    predicted = [value for frame, value in enumerate(psnr) if frame % GOP]
    means = map(statistics.mean, [psnr, psnr[::GOP], predicted])
    return [f"{mean_kbps(bitstream):.0f}", *(f"{mean:.2f}" for mean in means)]


def attainable_kbps(ladder: Path) -> float:
    """The mean rate if each GOP had just the target, or its size at the finest quantizer where that is less."""
    lines = (ladder / "st_collage.yuv_Q2.txt").read_text().splitlines()
    sizes = [int(line.split()[2]) for line in lines if not line.startswith("%")]
    gops = (sizes[start : start + GOP] for start in range(0, len(sizes), GOP))
    rates = (statistics.mean(gop) * 8 * COLLAGE_FPS / 1e3 for gop in gops)
    return statistics.mean(min(rate, TARGET_KBPS) for rate in rates)


def table(plan: Plan) -> None:
    out = plan.folder / "rate-control"
    header(
        f"Evalvid-RA, VI-B, on sim: a target of {TARGET_KBPS} kbit/s",
        "Rate control | kbit/s | Y-PSNR dB | I-frames | P-frames",
    )
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        reference = Path(scratch) / "reference.y4m"
        call(*repeated_collage(plan), f"file:{reference}")
        row("ffmpeg, one pass", *results(reference, out / "ffmpeg.m4v"))
        row(
            "ffmpeg, asked for RA-SVBR's rate",
            *results(reference, out / "ffmpeg-matched.m4v"),
        )
        for index, name in enumerate(VARIANTS):
            row(name, *results(reference, sent(out, index)))
    attainable = attainable_kbps(plan.folder / "ladder")
    print(f"\nWith no GOP above the target, the ladder gives {attainable:.0f} kbit/s.")
