//! An Ethernet frame, as the `userspace` link reads and marks it.
#![no_main]

#[path = "../../../netem/src/kernel/frame.rs"]
mod frame;

use rtpbed_common::endpoint::Ecn;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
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
