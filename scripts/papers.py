#!/usr/bin/env python3
"""Repeats the experiments of "Evalvid-RA" and "Video TFRC", and prints the tables of docs/papers.md.

The three steps share one folder. Only `run` needs a quiet machine, and it resumes where it stopped.

    scripts/papers.py prepare DIR CLIP...   encode the clips
    scripts/papers.py run DIR --link sim    play the scenarios
    scripts/papers.py tables DIR --link sim judge the pictures, and print Markdown
"""

import argparse
import csv
import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

# A path is made absolute, since one experiment runs in the folder of its clips.
RTPBED = os.path.abspath(
    shutil.which(name := os.environ.get("RTPBED", "rtpbed")) or name
)
# The most pictures that one clip gives to the collage, as in the paper's five clips of 1,836 in all.
COLLAGE_PART = 400
ALONE = [f"evalvid-ra-s{number}" for number in range(1, 6)]
MIXED = [
    f"evalvid-ra-mixed-{name}" for name in ["paqm", "tfrc1", "tfrc2", "tfrc3", "udp"]
]
# The settings of each variant of the Video TFRC experiment.
VARIANTS = {
    "TFRC": ["--controller", "tfrc"],
    "VTFRC": ["--controller", "vtfrc"],
    "VTFRC-gain-only": [
        "--controller",
        "vtfrc",
        "--set",
        "flow.video.vtfrc.gain_only=true",
    ],
}
PARTS = ["alone", "mixed", "vtfrc"]
TCP_START_S = 5.0


def call(*command: object, check: bool = True) -> None:
    """Runs a command, with its results on standard error so that only the tables are printed."""
    subprocess.run([str(word) for word in command], check=check, stdout=sys.stderr)


def prepare(folder: Path, clips: Sequence[Path]) -> None:
    """Makes a QCIF copy of each clip, and one CIF collage of them all with its quantizer ladder."""
    (folder / "clips").mkdir(parents=True)
    ffmpeg = ["ffmpeg", "-nostdin", "-v", "error"]
    inputs, parts = [], ""
    for index, clip in enumerate(clips):
        inputs += ["-i", f"file:{clip}"]
        fit = "crop='min(iw,ih*11/9)':ih,format=yuv420p,settb=1/30,setpts=N"
        small = ["-vf", f"{fit},scale=176:144", "-r", "30", "-frames:v", "900", "-an"]
        call(*ffmpeg, *inputs[-2:], *small, f"file:{folder / 'clips' / clip.stem}.y4m")
        parts += f"[{index}:v]trim=end_frame={COLLAGE_PART},{fit},scale=352:288,setsar=1[p{index}];"
    names = "".join(f"[p{index}]" for index in range(len(clips)))
    joined = f"{parts}{names}concat=n={len(clips)},settb=1/30,setpts=N"
    collage = folder / "collage.y4m"
    call(
        *ffmpeg,
        *inputs,
        "-filter_complex",
        joined,
        "-r",
        "30",
        "-an",
        f"file:{collage}",
    )
    ladder = [
        "--ladder",
        "quantizer",
        "--height",
        "288",
        "--duration",
        "61.2s",
        "--bitstreams",
    ]
    call(RTPBED, "trace", "build", collage, *ladder, "--out", folder / "ladder")


def run(folder: Path, args: argparse.Namespace) -> None:
    """Plays each experiment as a suite. Runs that were in bad health are played again."""

    def suite(out: str, jobs: int, duration: str, *rest: str) -> None:
        flags = [
            "--link",
            args.link,
            "--repeat",
            args.seeds,
            "--jobs",
            jobs,
            "--duration",
            duration,
        ]
        flags += ["--realtime"] if args.realtime else []
        call(
            RTPBED,
            "suite",
            *rest,
            *flags,
            "--out",
            folder / args.link / out,
            check=False,
        )

    ladder = ["--set", f"defaults.video.trace={folder / 'ladder'}"]
    if "alone" in args.parts:
        suite("alone", args.jobs, args.duration, *ALONE, *ladder)
    if "mixed" in args.parts:
        suite("mixed", args.jobs, args.mixed_duration, *MIXED, *ladder)
    if "vtfrc" in args.parts:
        clips = ";".join(clip.name for clip in sorted((folder / "clips").iterdir()))
        # Bare names keep the cells' folders readable.
        os.chdir(folder / "clips")
        for name, variant in VARIANTS.items():
            suite(
                name,
                args.vtfrc_jobs,
                args.vtfrc_duration,
                "video-tfrc-plain",
                *variant,
                "--vary",
                f"flow.video.clip={clips}",
            )


def load(path: Path) -> Any:
    return json.loads(path.read_text())


def rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def log(path: Path) -> Iterator[list[str]]:
    return (line.split("\t") for line in path.read_text().splitlines())


class Run:
    """One cell of a suite."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = load(folder / "summary.json")
        self.manifest = load(folder / "run.json")
        self.video = folder / "flows" / self.manifest["flows"][0]["name"]
        self.healthy = (
            bool(self.summary["health"]["ok"]) and not self.summary["cut_short"]
        )

    def judge(self, limits: Sequence[str]) -> None:
        if not (self.video / "quality.json").exists():
            call(
                RTPBED,
                "quality",
                self.folder,
                "--flow",
                self.video.name,
                "--no-video",
                *limits,
            )

    def pictures(self) -> list[list[float]]:
        """Each picture's PSNR at the sender, and under each limit."""
        quality = load(self.video / "quality.json")
        return [
            end["psnr_y_db"]["per_frame"]
            for end in [quality["sender"], *quality["receivers"]]
        ]

    def psnr(self) -> list[float]:
        return [statistics.mean(end) for end in self.pictures()]

    def gain(self, base: "Run") -> list[float]:
        """Its PSNR over that of `base`, on the pictures that left both senders."""
        return [
            statistics.mean(own - other for own, other in zip(*ends))
            for ends in zip(self.pictures(), base.pictures())
        ]

    def link(self) -> list[float]:
        """Its use and its drops, in percent."""
        last = [
            row
            for row in rows(self.folder / "link.csv")
            if row["direction"] == "forward"
        ][-1]
        drops = int(last["queue_drops"])
        return [
            100 * self.summary["links"][0]["delivered_ratio"],
            100 * drops / (drops + int(last["sent_packets"])),
        ]

    def delays_ms(self) -> list[float]:
        """The mean and the greatest, from a picture's capture to each packet's arrival."""
        captured = {
            row["rtp_timestamp"]: float(row["time_s"])
            for row in rows(self.video / "sent_frames.csv")
        }
        delays = [
            1e3 * (float(line[0]) - captured[line[4]])
            for line in log(self.video / "received.log")
        ]
        return [statistics.mean(delays), max(delays)]

    def jain(self, from_s: float) -> float:
        """Jain's index of the bytes that the video flows received from then until the first of them stopped."""
        flows = [flow for flow in self.manifest["flows"] if flow["kind"] == "video"]
        start, to_s = (
            self.manifest["start_s"],
            min(flow["active"][-1]["to_s"] for flow in flows),
        )
        logs = (
            log(self.folder / "flows" / flow["name"] / "received.log") for flow in flows
        )
        shares = [
            sum(
                int(line[6])
                for line in lines
                if from_s <= float(line[0]) - start < to_s
            )
            for lines in logs
        ]
        return (
            sum(shares) ** 2 / len(shares) / max(1, sum(share**2 for share in shares))
        )

    def friendliness(self) -> list[float]:
        """F: what the video sent while TCP ran over what a TCP flow did, in packets and in bytes."""
        start = self.manifest["start_s"]
        # The sender empties its queue after TCP has stopped.
        to_s = self.manifest["flows"][0]["active"][-1]["to_s"]
        sizes = [
            int(line[6])
            for line in log(self.video / "sent.log")
            if TCP_START_S <= float(line[0]) - start < to_s
        ]
        totals = [
            rows(flow / "transport.csv")[-1]
            for flow in (self.folder / "flows").glob("tcp*")
        ]
        packets, size = (
            statistics.mean(int(row[key]) for row in totals)
            for key in ["sent_packets", "sent_bytes"]
        )
        return [len(sizes) / packets, sum(sizes) / size]


def runs_of(
    suite: Path, tag: str, limits: Sequence[str], jobs: int
) -> dict[str, list[Run]]:
    """A suite's runs by their value of `tag`, judged."""
    runs = [Run(path.parent) for path in sorted(suite.glob("*/summary.json"))]
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(lambda run: run.judge(limits), runs))
    groups: dict[str, list[Run]] = {}
    for one in runs:
        groups.setdefault(one.manifest["tags"][tag], []).append(one)
        for problem in one.summary["health"]["problems"]:
            print(f"{one.folder}: {problem}", file=sys.stderr)
    return groups


def spread(values: Sequence[float], digits: int) -> str:
    deviation = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{digits}f}{deviation}"


def row(
    name: str,
    runs: Sequence[Run],
    figures: Iterable[list[float]],
    digits: Sequence[int],
) -> None:
    cells = [spread(column, places) for column, places in zip(zip(*figures), digits)]
    print(
        f"| {' | '.join([name, *cells])} | {sum(run.healthy for run in runs)} of {len(runs)} |"
    )


def header(title: str, columns: str) -> None:
    print(
        f"\n{title}\n\n| {columns} | Healthy runs |\n{'|---' * (columns.count('|') + 2)}|"
    )


def evalvid_tables(results: Path, jobs: int) -> None:
    alone = runs_of(
        results / "alone", "case", ["--pob", "500ms,150ms", "--pod", "150ms"], jobs
    )
    header("Evalvid-RA, table II", "Case | Use % | Drops % | Jain")
    for case, runs in alone.items():
        row(case[-2:], runs, ([*run.link(), run.jain(20)] for run in runs), [1, 2, 4])
    columns = "Case | Mean delay ms | Greatest ms | Sender dB | No limit | PoB 500 ms | PoB 150 ms | PoD 150 ms"
    header("Evalvid-RA, table III", columns)
    for case, runs in alone.items():
        row(
            case[-2:],
            runs,
            (run.delays_ms() + run.psnr() for run in runs),
            [0, 0, 1, 1, 1, 1, 1],
        )


def mixed_table(results: Path, jobs: int) -> None:
    mixed = runs_of(results / "mixed", "case", ["--pod", "2s,150ms"], jobs)
    header(
        "Evalvid-RA, VI-E",
        "Case | Use % | Drops % | Jain | Sender dB | No limit | PoD 2 s | PoD 150 ms",
    )
    for case, runs in mixed.items():
        figures = ([*run.link(), run.jain(10), *run.psnr()] for run in runs)
        row(case.split("-")[-1], runs, figures, [1, 2, 3, 1, 1, 1, 1])


def vtfrc_tables(results: Path, jobs: int) -> None:
    variants = {
        name: runs_of(results / name, "flow.video.clip", [], jobs) for name in VARIANTS
    }
    header(
        "Video TFRC, tables II and III",
        "Clip, controller | F in packets | F in bytes | Sender dB | Receiver dB",
    )
    for clip in variants["TFRC"]:
        for name, groups in variants.items():
            runs = groups.get(clip, [])
            row(
                f"{Path(clip).stem}, {name}",
                runs,
                (run.friendliness() + run.psnr() for run in runs),
                [2] * 4,
            )
    header(
        "Video TFRC, gain over TFRC with the same clip and seed",
        "Controller | Sender dB | Receiver dB",
    )
    for name in list(VARIANTS)[1:]:
        pairs = [
            pair
            for clip, runs in variants["TFRC"].items()
            for pair in zip(variants[name].get(clip, []), runs)
        ]
        gains = (ours.gain(plain) for ours, plain in pairs)
        row(name, [run for pair in pairs for run in pair], gains, [2, 2])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("step", choices=["prepare", "run", "tables"])
    add("folder", type=Path)
    add("clips", type=Path, nargs="*", help="for prepare: videos that ffmpeg reads")
    add("--link", default="userspace", choices=["userspace", "relay", "sim"])
    add(
        "--parts",
        nargs="+",
        choices=PARTS,
        default=PARTS,
        help="VI-C, VI-E and Video TFRC",
    )
    add("--seeds", type=int, default=3)
    add("--duration", default="64s", help="of VI-C; over 20s")
    add("--mixed-duration", default="30s", help="of VI-E; over 10s")
    add("--vtfrc-duration", default="45s", help="of Video TFRC; over 5s")
    add(
        "--jobs", type=int, default=2, help="runs of Evalvid-RA, or judgements, at once"
    )
    add("--vtfrc-jobs", type=int, default=12, help="runs of Video TFRC at once")
    add("--realtime", action="store_true", help="as for rtpbed run")
    args = parser.parse_args()
    folder = args.folder.absolute()
    if (args.step == "prepare") != bool(args.clips):
        parser.error("clips are given to prepare, and only to it")
    if args.step == "prepare":
        prepare(folder, args.clips)
    elif args.step == "run":
        run(folder, args)
    else:
        print(
            f"On {args.link}. Each figure is the mean and standard deviation over all runs, healthy or not."
        )
        for part, table in zip(PARTS, [evalvid_tables, mixed_table, vtfrc_tables]):
            if part in args.parts:
                table(folder / args.link, args.jobs)


if __name__ == "__main__":
    try:
        main()
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
