from pathlib import Path

import conftest
import gymnasium
import numpy as np
import pytest
from conftest import logs, python
from gymnasium.utils.env_checker import check_env

import rtpbed
from rtpbed import Observation

ID = "rtpbed/Bandwidth-v0"


def cautious(observation):
    seen = Observation(*observation.tolist())
    is_congested = seen.queuing_s > 0.04 or seen.loss_ratio > 0.1
    return seen.target_mbps * (0.9 if is_congested else 1.03)


def play(env, policy, **reset):
    observation, info = env.reset(**reset)
    observations, is_over = [observation], False
    while not is_over:
        observation, _, terminated, is_over, _ = env.step(policy(observation))
        assert not terminated and observation in env.observation_space
        observations.append(observation)
    return np.array(observations), info


@pytest.mark.filterwarnings("error", "ignore:.*symmetric and normalized")
def test_check_env_passes():
    check_env(gymnasium.make(ID, scenario="rfc8867-5.1").unwrapped)


@pytest.mark.parametrize("imports", ["rtpbed, gymnasium", "gymnasium, rtpbed"])
def test_the_order_of_imports_does_not_matter(imports):
    assert ID in python("-c", f"import {imports}; print(gymnasium.make('{ID}'))")


def test_the_observation_follows_from_the_link():
    keys = {"duration": "12s", "forward.rate": "1mbit", "flow.video.source": "cbr"}
    env = gymnasium.make(ID, set=keys)

    def steady(mbps):
        observations = play(env, lambda _: mbps, seed=1)[0]
        assert len(observations) == pytest.approx(12 / 0.06, abs=10)
        return Observation(*observations[100:190].mean(0))

    light, heavy = steady(0.5), steady(1.4)
    assert light.receive_mbps == pytest.approx(0.5, rel=0.02)
    assert light.loss_ratio == light.mark_ratio == 0 and light.queuing_s < 0.01
    assert 0.05 < light.min_rtt_s <= light.rtt_s < 0.065
    # A full queue of 300 ms, and a link that also carries 40 bytes on each packet.
    assert heavy.receive_mbps == pytest.approx(1200 / 1240, rel=0.02)
    assert heavy.queuing_s == pytest.approx(0.3, abs=0.02)
    assert heavy.loss_ratio == pytest.approx(1 - 0.968 / 1.4, abs=0.03)
    assert heavy.in_flight_mbit > 1.4 * 0.35


def test_an_outage_shows_as_silence():
    keys = {"duration": "5s", "backward.loss": "0%, 100%@2s, 0%@4s"}
    observations = play(gymnasium.make(ID, set=keys), cautious, seed=1)[0]
    assert Observation(*observations.max(0)).silence_s == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    "keys",
    [
        {"forward.loss": "1%"},
        # Feedback then comes at the very ends of steps.
        {"flow.video.random_phase": False, "backward.delay": "60ms"},
        {"flow.video.start": "2s", "flow.video.pause": "5s-7s"},
    ],
)
def test_a_policy_sees_the_same_as_a_controller(keys):
    env = gymnasium.make(ID, set=keys)
    observations, info = play(env, cautious, seed=5)
    seen = conftest.notes = []

    def watching(observation):
        conftest.notes.append(observation)
        return cautious(observation)

    result = rtpbed.run(**info, controller=env.unwrapped.controller(watching))
    assert len(seen) > 400
    np.testing.assert_array_equal(seen, observations[:-1])
    ours = env.unwrapped.summary()["flows"][0]
    assert {**ours, "controller": "python"} == result.flow("video")


def test_a_policy_gives_the_same_logs_in_a_suite_and_runs_on_real_sockets():
    policy = rtpbed.Policy(cautious)
    suite = rtpbed.suite("default", controller=policy)
    cell = suite.cell(suite.results["folder"][0])
    assert logs(cell.folder) == logs(rtpbed.run(controller=policy).folder)
    state = rtpbed.run(controller=policy, link="relay", duration="2s").controller()
    assert state["min_rtt_s"].max() >= 0.05


def test_resets_are_seeded_and_draw_scenarios_traces_and_keys():
    Path("traces").mkdir()
    for name in ("300", "900"):
        Path("traces", name).write_text(f"0 {name}kbit\n1 {name}kbit\n")
    Path("traces/README").write_text("no trace")
    env = gymnasium.make(
        ID,
        scenario=["default", "link-trace"],
        traces="traces",
        set=lambda random: {"duration": f"{random.integers(2, 4)}s"},
    )
    assert env.action_space.low == np.float32(0.15) and env.action_space.high == 5
    infos = [env.reset(seed=seed)[1] for seed in range(20)]
    assert {info["scenario"] for info in infos} == {"default", "link-trace"}
    assert {info["set"]["duration"] for info in infos} == {"2s", "3s"}
    for info in infos:
        env.reset(options=info)
        capacity = env.unwrapped.summary()["links"][0]["capacity_bps"]["p50"]
        assert capacity == pytest.approx(int(info["set"]["forward.trace"][-3:]) * 1e3)
    first, again, other = (play(env, cautious, seed=seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_agent_has_one_flow_and_its_own_reward():
    env = gymnasium.make(
        ID,
        scenario="rfc8867-5.2",
        set={"duration": "3s"},
        reward=lambda seen: seen.target_mbps,
    )
    env.reset(seed=1)
    assert env.step(0.25)[1] == 0.25
    assert env.step(np.array([99], np.float32))[1] == env.action_space.high
    flows = env.unwrapped.summary()["flows"]
    assert [f["controller"] for f in flows if f["kind"] == "video"] == ["gym", "nada"]


def test_the_agent_has_all_of_a_group():
    env = gymnasium.make(ID, scenario="call-screen", flow="screen")
    env.reset(seed=1)
    flows = env.unwrapped.summary()["flows"]
    assert [f["controller"] for f in flows if f["kind"] == "video"] == ["gym", "gym"]
    with pytest.raises(rtpbed.InputError, match="no video flow called `audio`"):
        gymnasium.make(ID, scenario="call-screen", flow="audio")


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_vector_gives_what_its_members_do(mode):
    keys = {"duration": "1s"}
    alone = play(gymnasium.make(ID, set=keys), lambda _: 0.5, seed=11)[0]
    vector = gymnasium.make_vec(ID, 2, vectorization_mode=mode, set=keys)
    observations = [vector.reset(seed=10)[0]]
    # Long enough for each to reset itself.
    observations += [vector.step(np.full((2, 1), 0.5))[0] for _ in range(60)]
    vector.close()
    np.testing.assert_array_equal(np.array(observations)[: len(alone), 1], alone)


def test_mistakes_are_named():
    with pytest.raises(rtpbed.InputError, match="forward.delay"):
        gymnasium.make(ID, set={"forward.delay": "soon"})
    with pytest.raises(rtpbed.InputError, match="step_s"):
        gymnasium.make(ID, step_s=0)
    with pytest.raises(rtpbed.InputError, match="gives it 2"):
        gymnasium.make(ID, set={"flow.video.count": 2})
    env = gymnasium.make(ID, set={"duration": "1s"}).unwrapped
    env.reset()
    for action in (np.nan, [1, 2], np.zeros(2), "fast", None):
        with pytest.raises(rtpbed.InputError, match="one finite rate"):
            env.step(action)
    play(env, cautious)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(1.0)


def test_a_range_beyond_the_action_space_is_warned_of(caplog):
    rates = iter(["2mbit", "2mbit", "9mbit"])
    env = gymnasium.make(ID, set=lambda _: {"flow.video.max_rate": next(rates)})
    env.reset()
    assert "action space" not in caplog.text
    env.reset()
    assert "to 9 Mbit/s, beyond the action space" in caplog.text


def test_every_trace_is_checked_at_once():
    Path("good.txt").write_text("\n".join(str(10 * k) for k in range(1, 500)))
    Path("bad.txt").write_text("hello")
    for traces in (["good.txt", "bad.txt"], ["bad.txt", "good.txt"]):
        with pytest.raises(rtpbed.InputError, match="bad.txt"):
            gymnasium.make(ID, traces=traces)
