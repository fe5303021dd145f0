//! An Ethernet frame, as the `userspace` link reads and marks it, and as a run captures it.
#![no_main]

#[path = "../../../netem/src/kernel/frame.rs"]
mod frame;

use rtpbed_analysis::Sifter;
use rtpbed_common::endpoint::Ecn;
use rtpbed_common::{DataSize, Timestamp};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut sifter = Sifter::new(DataSize::from_bytes(10));
    for frame in data.chunks(data.len().div_ceil(2).max(1)) {
        sifter.sift((), Timestamp::default(), frame, |(), _| {});
        sifter.feedback(frame);
    }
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
