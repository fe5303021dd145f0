//! A trace: of a link's capacity, of its losses, or of a video's frames.
#![no_main]

use std::time::Duration;

use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::{Seed, Timeline, Timestamp};
use rtpbed_fuzz::{file, read_keys};
use rtpbed_netem::Hop;
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{BreakerAction, SenderConfig};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    file("ladder/clip_360p_400.txt", data);
    for key in ["trace", "loss_trace"] {
        let _ = read_keys(
            &format!("forward.{key} = 'ladder/clip_360p_400.txt'"),
            Hop::read_all,
        );
    }
    let config = read_keys("source = 'trace'\ntrace = 'ladder'", |settings| {
        SenderConfig::read(settings, &Controllers::default(), BreakerAction::Report)
    });
    if let Ok(prepared) = config.map(|config| config.prepare(true).unwrap()) {
        let (start, timeline) = (
            Timestamp::default(),
            Timeline::whole(Duration::from_secs(1)),
        );
        let mut sender = prepared.start(([127, 0, 0, 1], 5004).into(), start, timeline, Seed(1));
        while let Some(now) = sender.next_deadline() {
            sender.poll_transmit(now);
        }
    }
});
