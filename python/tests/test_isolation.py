"""A controller is the same wherever it runs, and its flows share nothing."""

import importlib
import os
import sys
import threading
from pathlib import Path

import pytest
from conftest import logs, python

import rtpbed


def last(result):
    return result.controller()["target_bps"].iloc[-1]


def cell(controller, scenario="default", duration="1s"):
    suite = rtpbed.suite(scenario, controller=controller, duration=duration)
    return suite.cell(suite.results["folder"][0])


ENTRY = """
from utils.rate import RATE

class Estimator:
    def __init__(self):
        self.more = int(open("./model.txt").read())

    def report_states(self, stats):
        pass

    def get_estimated_bandwidth(self):
        from utils import rate
        return (RATE + rate.RATE) / 2 + self.more
"""


def test_entries_have_their_own_modules_and_folder():
    before = sys.path[:], os.getcwd()
    for name, rate in [("a", 300_000), ("b", 900_000)]:
        Path(name, "utils").mkdir(parents=True)
        Path(name, "utils/rate.py").write_text(f"RATE = {rate}")
        Path(name, "model.txt").write_text("1000")
        Path(name, "BandwidthEstimator.py").write_text(ENTRY)
        entry = rtpbed.AlphaRTC(name)
        assert last(rtpbed.run(controller=entry, duration="1s")) == rate + 1000
    assert last(cell(rtpbed.AlphaRTC("a"))) == 301_000
    assert (sys.path, os.getcwd()) == before and "utils" not in sys.modules


AGENT = """
import rtpbed
MBPS = 0.3

def policy(observation):
    return MBPS

class Constant(rtpbed.Controller):
    rate = 300_000

    def on_feedback(self, event):
        return self.rate
"""


def test_a_plugin_has_what_was_set_since_the_import(monkeypatch):
    Path("my_agent.py").write_text(AGENT)
    monkeypatch.syspath_prepend(os.getcwd())
    agent = importlib.import_module("my_agent")
    agent.MBPS, agent.Constant.rate = 0.5, 800_000
    assert last(cell(agent.Constant)) == 800_000
    assert last(cell(rtpbed.Policy(agent.policy))) == 500_000


def test_a_suite_resumes_in_a_new_process():
    Path("my_agent.py").write_text(AGENT)
    program = """if True:
        import logging, sys, rtpbed, my_agent
        logging.basicConfig(level="INFO", stream=sys.stdout)
        rtpbed.suite("default", controller=my_agent.Constant, duration="1s", out="s")"""
    assert "running 1 of 1" in python("-c", program)
    assert "running 0 of 1" in python("-c", program)


def test_flows_and_runs_share_no_closure_or_class():
    calls = []

    class Counting(rtpbed.Controller):
        history = []

        def on_feedback(self, event):
            calls.append(1)
            self.history.append(1)
            return 200_000 + 1000 * (len(calls) + len(self.history))

    there = cell(Counting, "rfc8867-5.2", "3s")
    for _ in range(2):
        here = rtpbed.run("rfc8867-5.2", controller=Counting, duration="3s")
        assert logs(here.folder) == logs(there.folder)


def test_what_cannot_be_pickled_runs_here_and_warns_of_sharing(caplog):
    lock = threading.Lock()
    policy = rtpbed.Policy(lambda observation: 0.5 + lock.locked())
    assert last(rtpbed.run(controller=policy, duration="1s")) == 500_000
    assert "flows share" not in caplog.text
    rtpbed.run("rfc8867-5.2", controller=policy, duration="1s")
    assert caplog.text.count("flows share") == 1


def test_a_controllers_own_exception_can_be_caught():
    class Mine(Exception):
        pass

    def policy(observation):
        raise Mine

    with pytest.raises(Mine):
        rtpbed.run(controller=rtpbed.Policy(policy))
