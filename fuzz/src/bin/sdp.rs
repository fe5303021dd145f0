//! A session description.
#![no_main]

use rtpbed_common::wire::sdp::Session;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(session) = Session::parse(text, "fuzz.sdp".as_ref()) else {
        return;
    };
    for format in session.media.iter().flat_map(|media| &media.formats) {
        assert!(format.clock_rate > 0 && format.payload_type < 128);
    }
});
