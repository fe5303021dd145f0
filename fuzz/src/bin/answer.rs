//! A line from a controller in another process.
#![no_main]

#[path = "../../../sender/src/control/exec/answer.rs"]
#[allow(dead_code, reason = "the plug-in's driver reads the other fields")]
mod answer;

use rtpbed_common::DataSize;

libfuzzer_sys::fuzz_target!(|line: &str| {
    if let Ok(answer) = answer::Answer::parse(line) {
        assert!(answer.target().bps() >= 0.0);
        let _gap = DataSize::from_bytes(1_200) / answer.pacing().unwrap_or(answer.target());
        answer.window();
    }
});
