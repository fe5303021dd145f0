//! A scenario file, with every quantity, schedule and check that it can hold. Nothing is run.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = rtpbed::check_scenario(&rtpbed_fuzz::file("scenario.toml", data));
});
