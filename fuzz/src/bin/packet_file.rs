//! A packet log or a capture, as both ends of a flow; and a file of capacities.
#![no_main]

use rtpbed_analysis::Input;
use rtpbed_fuzz::{analyse, file, stored_run};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let path = file("packets", data);
    analyse(&Input {
        sent: Some(path.clone()),
        received: Some(path.clone()),
        ..Input::default()
    });
    analyse(&Input {
        capacity: path.to_str().map(Into::into),
        paths: vec![stored_run().join("flows/audio/received.log")],
        ..Input::default()
    });
});
