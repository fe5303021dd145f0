//! A line from a controller in another process.
#![no_main]

use rtpbed_common::DataSize;
use rtpbed_sender::control::Answer;

libfuzzer_sys::fuzz_target!(|line: &str| {
    if let Ok(answer) = Answer::parse(line) {
        assert!(answer.target().bps() >= 0.0);
        let _gap = DataSize::from_bytes(1_200) / answer.pacing().unwrap_or(answer.target());
        answer.window();
    }
});
