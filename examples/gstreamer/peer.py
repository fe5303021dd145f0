#!/usr/bin/python3
"""GStreamer's rtpbin as one end of a flow, with RTP and RTCP on one socket and transport-wide feedback.

    peer.py recv 127.0.0.1 5004        answers whoever sends to this address
    peer.py send 127.0.0.1 5004        sends H.264 at a set rate to this address

gst-launch-1.0 cannot do this, since it cannot give its udpsrc and its udpsink the same socket.
"""

import argparse
import signal
import socket
import sys
from typing import Any

import gi  # type: ignore[import-not-found,import-untyped,unused-ignore]

gi.require_version("Gst", "1.0")
from gi.repository import Gio, GLib, Gst  # type: ignore[import-not-found,import-untyped,unused-ignore]  # noqa: E402

TWCC = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"
CAPS = (
    "application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96,"
    f'extmap-5=(string)"{TWCC}",rtcp-fb-nack-pli=true,rtcp-fb-ccm-fir=true'
)
SEND = """
    videotestsrc is-live=true pattern=snow ! video/x-raw,format=I420,width=320,height=180,framerate=30/1
    ! x264enc name=encoder tune=zerolatency speed-preset=ultrafast threads=1 key-int-max=100000
        option-string=scenecut=0
    ! rtph264pay mtu=1200 config-interval=-1 ! capsfilter name=caps ! rtp.send_rtp_sink_0
    rtp.send_rtp_src_0 ! udpsink name=media sync=false async=false
    udpsrc name=source caps=application/x-rtcp ! rtp.recv_rtcp_sink_0
"""
RECV = """
    udpsrc name=source ! capsfilter name=caps ! rtp.recv_rtp_sink_0
    fakesink name=viewer sync=false async=false
"""
BOTH = """
    rtpbin name=rtp rtp-profile=avpf
    rtp.send_rtcp_src_0 ! udpsink name=control sync=false async=false
"""


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("role", choices=["send", "recv"])
    parser.add_argument("address")
    parser.add_argument("port", type=int)
    parser.add_argument("--duration", type=float, default=30, help="seconds (30)")
    parser.add_argument("--kbps", type=int, default=500, help="the sender's rate (500)")
    parser.add_argument(
        "--ask", choices=["pli", "fir"], help="ask for a key frame every two seconds"
    )
    return parser.parse_args()


def ask_for_key_frame(viewer: Any, kind: str) -> bool:
    """rtpbin turns this event into PLI, or into FIR if all headers are wanted."""
    text = f"GstForceKeyUnit,all-headers={str(kind == 'fir').lower()}"
    event = Gst.Event.new_custom(
        Gst.EventType.CUSTOM_UPSTREAM, Gst.Structure.new_from_string(text)
    )
    viewer.get_static_pad("sink").push_event(event)
    return True


def main() -> int:
    arguments = parse_arguments()
    sending = arguments.role == "send"
    Gst.init(None)
    pipeline = Gst.parse_launch(BOTH + (SEND if sending else RECV))
    element = pipeline.get_by_name
    element("caps").props.caps = Gst.Caps.from_string(CAPS)
    # By default RTCP gets 5 % of the media's rate, which holds feedback back for up to 300 ms.
    element("rtp").emit("get-session", 0).props.bandwidth = 10_000_000

    family = socket.AF_INET6 if ":" in arguments.address else socket.AF_INET
    udp = socket.socket(family, socket.SOCK_DGRAM)
    peer = (arguments.address, arguments.port)
    if sending:
        udp.bind(("", 0))
        element("encoder").props.bitrate = arguments.kbps
    else:
        udp.bind(peer)
        print("listening on port", udp.getsockname()[1], file=sys.stderr, flush=True)
        udp.settimeout(arguments.duration)
        peer = udp.recvfrom(1, socket.MSG_PEEK)[1]
        viewer = element("viewer")
        element("source").props.caps = element("caps").props.caps
        element("rtp").connect(
            "pad-added", lambda _, pad: pad.link(viewer.get_static_pad("sink"))
        )
        if arguments.ask:
            GLib.timeout_add(2000, ask_for_key_frame, viewer, arguments.ask)
    shared = Gio.Socket.new_from_fd(udp.detach())
    element("source").set_properties(socket=shared, close_socket=False)
    for sink in filter(None, map(element, ["media", "control"])):
        sink.set_properties(
            host=peer[0], port=peer[1], socket=shared, close_socket=False
        )

    loop, errors = GLib.MainLoop(), []

    def on_error(_: Any, message: Any) -> None:
        errors.append(message.parse_error()[0].message)
        loop.quit()

    bus = pipeline.get_bus()
    bus.add_signal_watch()
    bus.connect("message::error", on_error)
    GLib.timeout_add(int(arguments.duration * 1000), loop.quit)
    GLib.unix_signal_add(GLib.PRIORITY_DEFAULT, signal.SIGINT, loop.quit)
    pipeline.set_state(Gst.State.PLAYING)
    loop.run()
    pipeline.set_state(Gst.State.NULL)
    for error in errors:
        print("error:", error, file=sys.stderr)
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main())
