import numpy as np
import pandas as pd
import pytest

import rtpbed

LOG = ["time", "type", "ssrc", "sequence", "timestamp", "marker", "bytes"]


@pytest.fixture(scope="module")
def result():
    return rtpbed.run("rfc8867-5.1", duration="20s", set={"forward.loss": "2%"})


def test_packets_are_the_two_logs_joined(result):
    sent, received = (
        pd.read_csv(result.folder / "flows/video" / name, sep="\t", names=LOG)
        for name in ("sent.log", "received.log")
    )
    joined = sent.merge(received, "left", "sequence")
    packets = result.packets("video")
    assert packets["sequence"].tolist() == sent["sequence"].tolist()
    assert packets["payload_bytes"].tolist() == sent["bytes"].tolist()
    start = result.summary["start_s"]
    np.testing.assert_allclose(packets["sent_s"], sent["time"] - start, atol=1e-6)
    delay_ms = (joined["time_y"] - joined["time_x"]) * 1e3
    np.testing.assert_allclose(packets["delay_ms"], delay_ms, atol=1e-3)
    assert (packets["fate"] == "lost").sum() == delay_ms.isna().sum() > 0


def test_the_tables_agree_with_the_summary(result):
    video, frames = result.flow("video"), result.frames("video")
    queuing = result.packets("video")["queuing_delay_ms"]
    assert queuing.mean() == pytest.approx(video["queuing_delay_ms"]["mean"])
    assert len(frames) == video["frames"]["count"]
    assert frames["key"].sum() == video["frames"]["key"]
    assert (frames["fate"] == "damaged").sum() == video["frames"]["damaged"] > 0
    assert frames["delay_ms"].mean() == pytest.approx(
        video["frames"]["delay_ms"]["mean"]
    )
    assert frames["displayed_s"].count() == video["frames"]["playout"]["shown"]


def test_controller_and_link_are_their_files(result):
    stored = pd.read_csv(result.folder / "flows/video/controller.csv")
    stored["time_s"] -= result.summary["start_s"]
    table = result.controller("video")
    pd.testing.assert_frame_equal(table, stored, check_dtype=False, atol=1e-6)
    link = result.link()
    stored = pd.read_csv(result.folder / "link.csv").query("direction == 'forward'")
    assert link["queue_bytes"].tolist() == stored["queue_bytes"].tolist()
    seconds = link["time_s"].diff().fillna(link["time_s"][0])
    bits = (link["carried_bps"] * seconds).sum()
    assert bits == pytest.approx(stored["sent_bytes"].max() * 8)


def test_with_no_name_a_table_has_every_flow(result):
    counts = result.packets()["flow"].value_counts().to_dict()
    assert counts == {f["name"]: f["packets_sent"] for f in result.summary["flows"]}
    with pytest.raises(rtpbed.InputError, match="no flow is called `vido`.*video"):
        result.packets("vido")
    with pytest.raises(rtpbed.InputError, match="hop 2"):
        result.link(2)


def test_repair_packets_have_their_kind():
    keys = {"forward.loss": "3%", "flow.video.nack": True, "flow.video.fec": "10%"}
    result = rtpbed.run(duration="5s", set=keys)
    kinds, video = result.packets()["kind"].value_counts(), result.flow("video")
    assert kinds["media"] == video["packets_sent"]
    assert kinds["fec"] == video["repair"]["fec_packets_sent"] > 0
    assert kinds["retransmission"] > 0


def test_without_logs_there_is_no_table():
    with pytest.raises(rtpbed.InputError, match="--keep"):
        rtpbed.run(duration="1s", keep="report").packets()


def test_a_capture_has_its_packets(data):
    packets = rtpbed.analyze(data / "pcap/vp8.pcap").packets()
    assert len(packets) == 104
    assert packets["arrived_s"].is_monotonic_increasing
