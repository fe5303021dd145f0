#!/usr/bin/env python3
"""Repeats the experiments of "Evalvid-RA" and "Video TFRC", and prints the tables of docs/papers.md.

The three steps share one folder. Only `run` needs a quiet machine, and it resumes where it stopped.

    scripts/papers.py prepare DIR CLIP...   encode the clips
    scripts/papers.py run DIR --link sim    play the scenarios
    scripts/papers.py tables DIR --link sim judge the pictures, and print Markdown
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from experiments import clips, evalvid, rate_control, vtfrc
from experiments.commands import Plan

TABLES = {
    "rate-control": rate_control.table,
    "alone": evalvid.alone_tables,
    "mixed": evalvid.mixed_table,
    "vtfrc": vtfrc.tables,
}


def run(plan: Plan, args: argparse.Namespace) -> None:
    if "rate-control" in args.parts:
        rate_control.run(plan)
    if "alone" in args.parts:
        evalvid.run(plan, "alone", args.duration)
    if "mixed" in args.parts:
        evalvid.run(plan, "mixed", args.mixed_duration)
    if "vtfrc" in args.parts:
        vtfrc.run(
            replace(plan, jobs=args.vtfrc_jobs), args.variants, args.vtfrc_duration
        )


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
        choices=list(TABLES),
        default=list(TABLES),
        help="VI-B, VI-C, VI-E and Video TFRC",
    )
    add(
        "--variants",
        nargs="+",
        choices=list(vtfrc.VARIANTS),
        default=list(vtfrc.VARIANTS),
        help="of Video TFRC, for run",
    )
    add("--seeds", type=int, default=3)
    add("--duration", default="64s", help="of VI-C; over 20s")
    add("--mixed-duration", default="40s", help="of VI-E; over 20s")
    add("--vtfrc-duration", default="30s", help="of Video TFRC; over 5s")
    add(
        "--jobs", type=int, default=2, help="runs of Evalvid-RA, or judgements, at once"
    )
    add("--vtfrc-jobs", type=int, default=12, help="runs of Video TFRC at once")
    add("--realtime", action="store_true", help="as for rtpbed run")
    args = parser.parse_args()
    folder = args.folder.absolute()
    if (args.step == "prepare") != bool(args.clips):
        parser.error("clips are given to prepare, and only to it")
    plan = Plan(folder, args.link, args.seeds, args.jobs, args.realtime)
    if args.step == "prepare":
        clips.prepare(folder, args.clips)
    elif args.step == "run":
        run(plan, args)
    else:
        print(f"On {args.link}. Every run counts, healthy or not.")
        for part in args.parts:
            TABLES[part](plan)


if __name__ == "__main__":
    try:
        main()
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
