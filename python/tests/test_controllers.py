import json
import shlex
import sys
import threading
import traceback
from pathlib import Path

import numpy as np
import conftest
import pytest
from aimd import Aimd
from conftest import EXAMPLES, command, logs, python

import rtpbed


def as_plugin(*arguments):
    words = [sys.executable, "-m", "rtpbed.plugin", *map(str, arguments)]
    return "exec:" + shlex.join(words)


@pytest.mark.parametrize("scenario", ["default", "rfc8867-5.2"])
def test_the_logs_are_the_same_in_process_and_as_a_plugin(scenario):
    here = rtpbed.run(scenario, controller=Aimd, duration="25s", seed=3)
    words = f"run {scenario} --link sim --seed 3 --duration 25s --out plugin".split()
    command(*words, "--controller", as_plugin(EXAMPLES / "aimd.py", "Aimd"))
    assert logs(here.folder) == logs("plugin")
    assert here.controller()["target_bps"].nunique() > 20


def test_it_does_what_the_plugin_written_by_hand_does():
    by_hand = shlex.join(
        [sys.executable, str(EXAMPLES.parents[1] / "examples/aimd.py")]
    )
    ours, theirs = rtpbed.run(controller=Aimd), rtpbed.run(controller="exec:" + by_hand)
    assert logs(ours.folder) == logs(theirs.folder)


def test_an_instance_runs_in_a_suite_which_resumes_until_it_changes(caplog):
    def cells(controller):
        caplog.clear()
        with caplog.at_level("INFO"):
            suite = rtpbed.suite("default", controller=controller, out="suite")
        return suite, next(m for m in caplog.messages if m.startswith("running"))

    suite, told = cells(Aimd(step_bps=30_000))
    assert told.startswith("running 1 of 1")
    here = rtpbed.run(controller=Aimd(step_bps=30_000))
    assert logs(suite.cell(suite.results["folder"][0]).folder) == logs(here.folder)
    inputs = next(Path("suite").glob("*/inputs.json")).read_text()
    assert str(EXAMPLES / "aimd.py") in json.loads(inputs)["files_sha256"]
    assert cells(Aimd(step_bps=30_000))[1].startswith("running 0 of 1")
    assert cells(Aimd(step_bps=5_000))[1].startswith("running 1 of 1")


def test_a_local_class_that_prints_runs_on_real_sockets():
    class Talkative(rtpbed.Controller):
        def on_start(self, flow):
            print("this is no answer")
            return np.float32(flow["params"]["kbps"] * 1e3)

    keys = {"exec.params.kbps": 400}
    for link in ("sim", "relay"):
        result = rtpbed.run(controller=Talkative, link=link, duration="1s", set=keys)
        assert set(result.controller("video")["target_bps"]) == {400_000}


def test_events_come_on_the_callers_thread_at_their_times():
    seen = conftest.notes = []

    class Listener(rtpbed.Controller):
        timer_s, feedback_interval_s = 0.25, 0.05

        def note(self, event):
            conftest.notes.append(
                (event["type"], event["time_s"], threading.get_ident())
            )

        on_feedback = on_timer = on_frame = on_pause = on_resume = note

    keys = {"flow.video.pause": "1s-1.5s"}
    rtpbed.run(controller=Listener, duration="3s", set=keys)
    assert {thread for *_, thread in seen} == {threading.get_ident()}

    def times(kind):
        return [time for each, time, _ in seen if each == kind]

    assert times("timer")[:11] == [0.25 * k for k in range(1, 12)]
    assert np.median(np.diff(times("feedback"))) == pytest.approx(0.05, abs=0.002)
    assert len(times("pause")) == len(times("resume")) == 1
    assert len(times("frame")) == pytest.approx(75, abs=5)


def test_breakpoint_stops_in_the_controller():
    program = """if True:
        import io, sys, rtpbed
        class Stopping(rtpbed.Controller):
            def on_start(self, flow):
                breakpoint()
                return None
        sys.stdin = io.StringIO("p flow['fps'] + 12\\ncontinue\\n")
        rtpbed.run(controller=Stopping, duration="1s")"""
    assert "(Pdb) 42" in python("-c", program)


def test_an_exception_comes_back_with_its_traceback():
    class Faulty(rtpbed.Controller):
        def on_feedback(self, event):
            return 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        rtpbed.run(controller=Faulty)
    assert traceback.extract_tb(caught.tb)[-1].line == "return 1 / 0"
    told = "(?s)in on_feedback.*1 / 0.*ZeroDivisionError"
    with pytest.raises(rtpbed.RunError, match=told):
        rtpbed.run(controller=Faulty, link="relay", duration="20s")
    with pytest.raises(rtpbed.RunError, match=told):
        rtpbed.suite("default", controller=Faulty)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (float("nan"), "`target_bps` is NaN"),
        ("fast", "target_bps is a string"),
        (-1, "target_bps is negative"),
        ({"state": {"new": 1}}, "its first answer did not name"),
    ],
)
def test_a_bad_answer_is_named(answer, cause):
    class Wrong(rtpbed.Controller):
        def on_feedback(self, event):
            return answer

    with pytest.raises(rtpbed.RunError, match=cause):
        rtpbed.run(controller=Wrong)


def test_what_is_no_controller_is_refused():
    class Hasty(rtpbed.Controller):
        timer_s = 0

    with pytest.raises(rtpbed.RunError, match="timer_s is from 0.005 to 1"):
        rtpbed.run(controller=Hasty)
    with pytest.raises(TypeError, match="rtpbed.Policy"):
        rtpbed.run(controller=lambda observation: 1.0)


ESTIMATOR = """
from neighbour import GAIN

class Estimator(object):
    def __init__(self):
        self.bytes = 0

    def report_states(self, stats):
        self.bytes += stats["payload_size"]

    def get_estimated_bandwidth(self):
        rate, self.bytes = self.bytes * 8 / 0.2, 0
        return int(rate * GAIN)
"""


def test_an_alphartc_file_runs_unchanged_in_process_and_as_a_plugin():
    Path("entry").mkdir()
    Path("entry/BandwidthEstimator.py").write_text(ESTIMATOR)
    Path("entry/neighbour.py").write_text("GAIN = 1.2")
    here = rtpbed.run(controller=rtpbed.AlphaRTC("entry"))
    there = rtpbed.run(controller=as_plugin("entry/BandwidthEstimator.py"))
    assert logs(here.folder) == logs(there.folder)
    assert here.summary["links"][0]["delivered_ratio"] > 0.6


def test_an_estimator_is_told_of_each_arrival_with_alphartcs_keys():
    reports, asked = conftest.notes = [], []

    class Estimator:
        def report_states(self, stats):
            conftest.notes[0].append(stats)

        def get_estimated_bandwidth(self):
            conftest.notes[1].append(len(conftest.notes[0]))
            return int(5e5)

    result = rtpbed.run(
        controller=Estimator, duration="10s", set={"forward.loss": "5%"}
    )
    # The keys in AlphaRTC's README.
    keys = "send_time_ms arrival_time_ms payload_type sequence_number ssrc"
    keys += " padding_length header_length payload_size"
    assert all(sorted(stats) == sorted(keys.split()) for stats in reports)
    assert all(type(v) is int and v >= 0 for stats in reports for v in stats.values())
    assert len(asked) == pytest.approx(50, abs=2)
    arrived = result.packets("video").query("fate == 'arrived'")[: len(reports)]
    assert [stats["sequence_number"] for stats in reports] == arrived.index.tolist()
    sizes = [stats["payload_size"] for stats in reports]
    assert sizes == arrived["payload_bytes"].tolist()
    delays = [stats["arrival_time_ms"] - stats["send_time_ms"] for stats in reports]
    # Two roundings to the millisecond, and RFC 8888's 1/1024 s.
    assert np.ptp(delays - arrived["delay_ms"]) < 3
    assert result.controller("video")["target_bps"].iloc[-1] == 5e5
