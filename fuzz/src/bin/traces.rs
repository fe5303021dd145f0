//! A trace: of a link's capacity, of its losses, or of a video's frames.
//!
//! An input is the file's name and its content; then perhaps a `ladder.json` and a bitstream.
#![no_main]

use std::time::Duration;

use rtpbed_common::endpoint::Datagram;
use rtpbed_common::{Bitrate, Seed};
use rtpbed_fuzz::{PEER, SCRATCH, START, file, parts, read_keys, topology};
use rtpbed_netem::{End, Network, Packet};
use rtpbed_sender::source::{Fit, RateRange, Readiness, SourceConfig};

fn link(key: &str, name: &str) {
    let topology = read_keys(&format!("forward.{key} = 'ladder/{name}'"), topology);
    if let Ok(topology) = topology {
        let mut network = Network::new(&topology, START, Seed(1));
        let packet = Datagram::plain(PEER, vec![0; 1_000].into());
        for turn in 0..50 {
            let now = START + Duration::from_millis(7) * turn;
            network.send(now, Packet::new(0, End::Sink, packet.clone()));
            while network.poll(now).is_some() {}
        }
    }
}

fn video(keys: &str) {
    let config = read_keys(keys, |settings| {
        SourceConfig::read(settings, &[], RateRange::DEFAULT)
    });
    if let Ok(config) = config {
        let mut source = config.build(Bitrate::from_kbps(300.0), Seed(1));
        for turn in 0..60 {
            source.set_target(
                Duration::from_millis(33) * turn,
                Bitrate::from_kbps(40.0) * f64::from(turn),
            );
            match turn % 23 {
                22 => source.request_key_frame(),
                _ if turn == 5 || source.readiness() != Readiness::Ready => _ = source.skip_frame(),
                _ => _ = source.next_frame(),
            }
        }
    }
}

rtpbed_fuzz::text_mutator!();

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [name, trace, description, bitstream] = parts(data);
    let plain = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_.".contains(byte);
    let name = name.unwrap_or_default().iter().filter(plain).take(60);
    let name: String = ['t']
        .into_iter()
        .chain(name.map(|byte| char::from(*byte)))
        .collect();
    let path = file(&format!("ladder/{name}"), trace.unwrap_or_default());
    if let Some((description, bitstream)) = description.zip(bitstream) {
        file("ladder/ladder.json", description);
        std::fs::write(path.with_extension("h264"), bitstream).unwrap();
    }
    link("trace", &name);
    link("loss_trace", &name);
    video("source = 'hybrid'\ntrace = 'ladder'\nskip_frames = 1");
    video("source = 'svbr'\ntrace = 'ladder'");
    video(&format!("trace = 'ladder/{name}'\nskip_frames = 1"));
    let _ = read_keys(&format!("trace = 'ladder/{name}'"), |settings| {
        Fit::read(settings, Seed(1))
    });
    std::fs::remove_dir_all(SCRATCH.path().join("ladder")).unwrap();
});
