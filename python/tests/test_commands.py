import gc
import hashlib
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import COMMAND, command, python, without_start

import rtpbed


def test_the_summary_and_the_table_are_the_command_lines():
    words = "run rfc8867-5.1 --controller scream --link sim --seed 7 --duration 20s"
    words = [*words.split(), "--set", "forward.loss=1%", "--source", "cbr"]
    result = rtpbed.run(
        "rfc8867-5.1",
        controller="scream",
        seed=7,
        duration="20s",
        set={"forward.loss": "1%"},
        source="cbr",
    )
    theirs = json.loads(command(*words, "--json").stdout)
    assert without_start(result.summary) == without_start(theirs)
    assert str(result).strip() == command(*words).stdout.strip()


@pytest.mark.parametrize("link", ["sim", "relay"])
@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"set": {"forward.delay": "soon"}}, ["--set", "forward.delay=soon"]),
        ({"controller": "nadda"}, ["--controller", "nadda"]),
        ({"scenario": "missing.toml"}, ["missing.toml"]),
        ({"seed": "x"}, ["--seed", "x"]),
        ({"duration": 5}, ["--duration", "5"]),
    ],
)
def test_bad_input_has_the_command_lines_message(link, keywords, words):
    with pytest.raises(rtpbed.InputError) as caught:
        rtpbed.run(link=link, **keywords)
    theirs = command("run", "--link", link, *words, check=False)
    assert theirs.returncode == 2
    assert theirs.stderr.startswith(f"error: {caught.value}")


def test_other_mistakes_are_named():
    with pytest.raises(rtpbed.InputError, match="--sorce.*--source"):
        rtpbed.run(sorce="cbr")
    with pytest.raises(TypeError, match="only for the command line"):
        rtpbed.run(check=True)
    with pytest.raises(rtpbed.InputError, match="no such folder"):
        rtpbed.load("missing")
    rtpbed.run(duration="1s", out="once")
    with pytest.raises(rtpbed.InputError, match="already holds results"):
        rtpbed.run(duration="1s", out="once")


def test_warnings_go_to_logging(caplog):
    rtpbed.run(duration="1s", controller="gcc", set={"nada.xref": "20ms"})
    assert [r.levelname for r in caplog.records if "nada" in r.message] == ["WARNING"]


def test_a_real_link_runs_in_a_child_and_leaves_this_process_alone():
    def state():
        return os.readlink("/proc/self/ns/net"), os.nice(0)

    before = state()
    rtpbed.run(duration="1s")
    result = rtpbed.run(link="auto", duration="1s")
    assert result.summary["link"] in ("netem", "userspace", "relay")
    assert len(result.packets("video")) == result.flow("video")["packets_sent"] > 0
    assert state() == before


def test_a_temporary_folder_goes_with_its_result_unless_saved():
    result = rtpbed.run(duration="2s")
    folder, summary = result.folder, result.summary
    assert "&lt;!DOCTYPE html&gt;" in result._repr_html_()
    result.save("kept")
    with pytest.raises(rtpbed.InputError, match="not an empty folder"):
        result.save("kept")
    del result
    gc.collect()
    assert not folder.exists()
    assert rtpbed.load("kept").summary == summary
    assert os.listdir() == ["kept"]


def test_a_summary_that_an_editor_saved_loads():
    summary = rtpbed.run(duration="1s", out="run", keep="summary").summary
    path = Path("run/summary.json")
    path.write_text(path.read_text().replace("\n", "\r\n"), encoding="utf-16")
    assert rtpbed.load("run").summary == summary


def short_run(seed):
    return rtpbed.run(duration="2s", seed=seed)


def test_results_come_back_from_forked_workers():
    here = short_run(2)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(short_run, [1, 2]).get(timeout=120)
    assert results[1].packets().equals(here.packets())
    assert not results[0].packets().equals(here.packets())


def test_sim_releases_the_gil_and_obeys_ctrl_c():
    def interrupt():
        # This thread goes on only if the run has let go of the GIL.
        while not Path("run/flows/video/sent.log").exists():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        rtpbed.run(duration="24h", out="run")
    signal.signal(signal.SIGINT, usual)
    assert rtpbed.load("run").summary["cut_short"]


def test_ctrl_c_ends_a_child_in_order():
    program = """if True:
        import signal, rtpbed
        signal.signal(signal.SIGINT, signal.default_int_handler)
        rtpbed.run(link="relay", duration="60s", out="run")"""
    child = subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE)
    while child.poll() is None and not Path("run/flows/video/sent.log").exists():
        time.sleep(0.01)
    child.send_signal(signal.SIGINT)
    assert b"KeyboardInterrupt" in child.communicate()[1]
    assert rtpbed.load("run").summary["cut_short"]


def test_a_suite_gives_its_results_and_its_cells():
    suite = rtpbed.suite(
        "default",
        controller={"a": "nada", "b": "fixed:rate=300kbit"},
        vary={"forward.rate": ["1mbit", "1mbit, 2mbit@1s"]},
        duration="2s",
    )
    rows = suite.results
    assert sorted(rows["controller"]) == ["a", "a", "b", "b"]
    assert rows["forward.rate"].nunique() == 2
    assert isinstance(rtpbed.load(suite.folder), rtpbed.Suite)
    cell = suite.cell(rows["folder"][0])
    del suite
    gc.collect()
    assert len(cell.packets()) == rows["packets_sent"][0]
    # A cell is reused only for the same rtpbed, which is not the interpreter.
    library = hashlib.sha256(Path(rtpbed._native.__file__).read_bytes()).hexdigest()
    inputs = json.loads((cell.folder / "inputs.json").read_text())
    assert inputs["rtpbed_sha256"] == library


def test_a_search_gives_a_scenario_to_run():
    found = rtpbed.search(
        controller="fixed:rate=150kbit",
        against="nada",
        bound={"rate": "1mbit..2mbit"},
        evaluations=4,
        seed=1,
        findings=1,
    )
    assert found.findings[0]["regret"] > 0
    assert isinstance(rtpbed.load(found.folder), rtpbed.Search)
    worst = found.worst
    del found
    gc.collect()
    assert rtpbed.run(worst, duration="1s").flow("video")["packets_sent"] > 0


def test_analyze_takes_a_window_of_a_run():
    rtpbed.run(duration="4s", out="run")
    theirs = json.loads(command("analyze", "run", "--from", "2s", "--json").stdout)
    assert rtpbed.analyze("run", from_="2s").summary == theirs


def test_the_command_is_itself_under_any_name():
    assert command("--version").stdout == f"rtpbed {rtpbed.__version__}\n"
    listed = python("-m", "rtpbed", "suite", "default", "--link", "sim", "--list")
    assert Path(listed.split()[0]).samefile(COMMAND)


def test_the_package_imports_no_extra():
    program = "import rtpbed, sys; print({'numpy', 'gymnasium'} & set(sys.modules))"
    assert python("-c", program) == "set()\n"


def test_numpy_values_and_nested_dicts_keep_their_meaning():
    class Told(rtpbed.Controller):
        def on_start(self, flow):
            assert flow["params"]["b"] == [1, 2]
            return {True: 400_000, False: 300_000}[flow["params"]["a"]]

    vary = {"exec.params.a": np.array([True, False])}
    keys = {"exec": {"params": {"b": np.array([1, 2])}}}
    suite = rtpbed.suite("default", controller=Told, vary=vary, set=keys, duration="1s")
    cells = map(suite.cell, suite.results["folder"])
    assert {c.controller()["target_bps"].iloc[-1] for c in cells} == {300_000, 400_000}
    with pytest.raises(rtpbed.InputError, match="exec.params.a.*None"):
        rtpbed.run(set={"exec.params.a": None})


def test_vary_takes_a_single_schedule():
    vary = {"forward.rate": ["1mbit, 500kbit@1s"]}
    suite = rtpbed.suite("default", vary=vary, duration="2s")
    (folder,) = suite.results["folder"]
    assert {1e6, 5e5} <= set(suite.cell(folder).link()["capacity_bps"])
