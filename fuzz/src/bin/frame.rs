//! Ethernet frames, as a run captures them, and as the `userspace` link reads and marks one.
#![no_main]

use rtpbed_analysis::LiveCapture;
use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{DataSize, Timestamp};
use rtpbed_fuzz::parts;
use rtpbed_netem::frame;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut capture = LiveCapture::new(DataSize::from_bytes(10));
    for frame in parts::<4>(data).into_iter().flatten() {
        capture.on_frame((), Timestamp::default(), frame, |(), _| {});
        capture.feedback(frame);
    }
    capture.overhead();
    if let Some(header) = frame::parse(data) {
        let mut marked = data.to_vec();
        frame::mark(&mut marked);
        assert_eq!(
            frame::parse(&marked),
            Some(frame::Header {
                ecn: Ecn::Ce,
                ..header
            })
        );
    }
});
