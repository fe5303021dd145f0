"""Calling rtpbed and ffmpeg."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

# A path is made absolute, since one experiment runs in the folder of its clips.
RTPBED = os.path.abspath(
    shutil.which(name := os.environ.get("RTPBED", "rtpbed")) or name
)
FFMPEG = ["ffmpeg", "-nostdin", "-v", "error"]


def call(*command: object, check: bool = True) -> None:
    """Runs a command, with its results on standard error so that only the tables are printed."""
    subprocess.run([str(word) for word in command], check=check, stdout=sys.stderr)


@dataclass
class Plan:
    """What the command line asks for."""

    folder: Path
    link: str
    seeds: int
    jobs: int
    realtime: bool

    @property
    def results(self) -> Path:
        return self.folder / self.link

    def suite(self, out: str, duration: str, *rest: str) -> None:
        """Plays a suite, or resumes it. Runs that were in bad health are played again."""
        flags = ["--link", self.link, "--repeat", self.seeds, "--jobs", self.jobs]
        flags += ["--duration", duration, "--out", self.results / out]
        flags += ["--realtime"] if self.realtime else []
        call(RTPBED, "suite", *rest, *flags, check=False)
