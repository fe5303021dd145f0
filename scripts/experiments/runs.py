"""The results of stored runs."""

import csv
import json
import statistics
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .commands import RTPBED, call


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
                "--playout=none",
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

    def psnr(self, from_s: float = 0) -> list[float]:
        """The means of those, over the pictures captured from then on."""
        start = self.manifest["start_s"] + from_s
        times = load(self.video / "quality.json")["time_s"]
        early = sum(time < start for time in times) if from_s else 0
        return [statistics.mean(end[early:]) for end in self.pictures()]

    def gain(self, base: "Run") -> list[float]:
        """Its PSNR over that of `base`, on the pictures that left both senders."""
        return [
            statistics.mean(own - other for own, other in zip(*ends))
            for ends in zip(self.pictures(), base.pictures())
        ]

    def link(self, from_s: float = 0) -> list[float]:
        """The bottleneck's utilization and drops in percent, from then until the senders stop."""
        start, duration = self.manifest["start_s"], self.manifest["duration_s"]
        samples = [
            row
            for row in rows(self.folder / "link.csv")
            if row["direction"] == "forward"
            and from_s <= float(row["time_s"]) - start <= duration
        ]
        seconds, size, sent, drops = (
            float(samples[-1][key]) - float(samples[0][key])
            for key in ["time_s", "sent_bytes", "sent_packets", "queue_drops"]
        )
        capacity = float(samples[0]["capacity_bps"])
        return [100 * 8 * size / seconds / capacity, 100 * drops / (drops + sent)]

    def delays_ms(self) -> list[float]:
        """The mean and the maximum, from a picture's capture to each packet's arrival."""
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
