//! A sender's log or capture, the receiver's (or else the same), and perhaps a file of capacities.
#![no_main]

use rtpbed_analysis::Input;
use rtpbed_fuzz::{analyse, file, parts};

rtpbed_fuzz::text_mutator!();

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [sent, received, capacity] = parts(data);
    let store = |name, part: Option<&[u8]>| Some(file(name, part.filter(|part| !part.is_empty())?));
    // Alone, a sender's capture has its feedback read.
    analyse(&Input {
        sent: store("sent", sent),
        ..Input::default()
    });
    analyse(&Input {
        sent: store("sent", sent),
        received: store("received", received.or(sent)),
        capacity: store("capacity", capacity).map(|path| path.display().to_string()),
        ..Input::default()
    });
});
