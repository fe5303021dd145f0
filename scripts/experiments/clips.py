"""The clips of both papers, from whatever videos are at hand."""

from collections.abc import Sequence
from pathlib import Path

from .commands import FFMPEG, RTPBED, call

# Evalvid-RA's collage has five clips and 1,836 pictures in all, played at 30 a second.
COLLAGE_PICTURES = 1836
COLLAGE_FPS = 30
# The maximum number of pictures that one clip gives to ours.
COLLAGE_PART = 400


def prepare(folder: Path, clips: Sequence[Path]) -> None:
    """Makes a QCIF copy of each clip, and one CIF collage of them all with its quantizer ladder."""
    (folder / "clips").mkdir(parents=True)
    inputs, parts = [], ""
    for index, clip in enumerate(clips):
        inputs += ["-i", f"file:{clip}"]
        fit = "crop='min(iw,ih*11/9)':ih,format=yuv420p,settb=1/30,setpts=N"
        small = ["-vf", f"{fit},scale=176:144", "-r", "30", "-frames:v", "900", "-an"]
        call(*FFMPEG, *inputs[-2:], *small, f"file:{folder / 'clips' / clip.stem}.y4m")
        parts += f"[{index}:v]trim=end_frame={COLLAGE_PART},{fit},scale=352:288,setsar=1[p{index}];"
    names = "".join(f"[p{index}]" for index in range(len(clips)))
    joined = f"{parts}{names}concat=n={len(clips)},settb=1/30,setpts=N"
    collage = folder / "collage.y4m"
    call(
        *FFMPEG,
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
        f"{COLLAGE_PICTURES / COLLAGE_FPS}s",
        "--bitstreams",
    ]
    call(RTPBED, "trace", "build", collage, *ladder, "--out", folder / "ladder")
