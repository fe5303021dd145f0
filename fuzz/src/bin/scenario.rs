//! A scenario, and a file `other.toml` that it may extend or take its programs from. No flow is run.
#![no_main]

use rtpbed_fuzz::{confined, file, parts};
use rtpbed_testbed::scenario::Draft;

rtpbed_fuzz::text_mutator!();

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // A packed file could hide a path.
    if data.windows(2).any(|bytes| bytes == [0x1f, 0x8b]) {
        return;
    }
    let data = confined(data);
    let [scenario, other] = parts(&data).map(Option::unwrap_or_default);
    file("other.toml", other);
    let _ = Draft::open(&file("scenario.toml", scenario))
        .and_then(|draft| draft.resolve(&Default::default()));
});
