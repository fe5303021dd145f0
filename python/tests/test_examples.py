import json
import re
import shutil
from pathlib import Path

from conftest import EXAMPLES, python

import rtpbed


def test_aimd():
    assert python(EXAMPLES / "aimd.py", "1s").count("video") >= 2


def test_figure():
    python(EXAMPLES / "figure.py", "--repeat=2", "--duration=2s", "--out=loss.svg")
    figure = Path("loss.svg").read_text()
    assert all(text in figure for text in ("nada", "googcc", "Random loss (%)"))


def test_tune():
    lines = python(EXAMPLES / "tune.py", "--seeds=1", "--duration=10s").splitlines()
    scores = [float(line.split()[0]) for line in lines[:12]]
    assert scores == sorted(scores) and len(set(scores)) > 3


def test_train(data):
    Path("traces").mkdir()
    shutil.copy(data / "bandwidth/oboe_trace_0.txt", "traces")
    small = "--generations=2 --population=4 --episodes=1 --repeat=1 --duration=2s"
    printed = python(EXAMPLES / "train.py", *small.split(), "--traces=traces")
    assert "fixed-1000" in printed
    assert any(json.loads(Path("trained/weights.json").read_text()))
    results = rtpbed.load("trained/rfc8867").results
    assert set(results["controller"]) == {"learned", "googcc"}


def test_the_manuals_code_runs():
    manual = (EXAMPLES.parents[1] / "docs/python.md").read_text()
    blocks = re.findall(r"(?s)```python\n(.*?)```", manual)
    assert len(blocks) >= 3
    python("-c", "\n".join(blocks))
