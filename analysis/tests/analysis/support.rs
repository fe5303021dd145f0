//! Writing inputs without the product's own writers.

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Duration;

use rtpbed_analysis::{Analysis, Input, Options};
pub(crate) use rtpbed_test_support::{data, have};
use serde_json::{Value, json};
use tempfile::TempDir;

/// The Unix time at which every input starts.
pub(crate) const START: i64 = 1_700_000_000;

/// A packet at so many milliseconds from [`START`]. Its sequence number is the low bits of `index`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Packet {
    pub(crate) ms: i64,
    pub(crate) ssrc: u32,
    pub(crate) index: i64,
    pub(crate) timestamp: u32,
    pub(crate) bytes: usize,
}

/// Packets of `bytes` at `times`, each a frame of its own.
pub(crate) fn stream(ssrc: u32, bytes: usize, times: impl Iterator<Item = i64>) -> Vec<Packet> {
    let packet = |(index, ms): (i64, i64)| Packet {
        ms,
        ssrc,
        index,
        timestamp: index as u32 * 900,
        bytes,
    };
    (0..).zip(times).map(packet).collect()
}

/// A packet of `bytes` every 10 ms for so many seconds: 800 bit/s for each byte.
pub(crate) fn steady(ssrc: u32, bytes: usize, seconds: i64) -> Vec<Packet> {
    stream(ssrc, bytes, (0..seconds * 1_000).step_by(10))
}

/// What arrives of `sent`, given each index's delay or loss.
pub(crate) fn deliver(sent: &[Packet], delay: impl Fn(i64) -> Option<i64>) -> Vec<Packet> {
    let arrive = |p: &Packet| {
        Some(Packet {
            ms: p.ms + delay(p.index)?,
            ..*p
        })
    };
    let mut arrived: Vec<_> = sent.iter().filter_map(arrive).collect();
    arrived.sort_by_key(|packet| packet.ms);
    arrived
}

pub(crate) fn time(ms: i64) -> String {
    format!(
        "{}.{:03}000",
        START + ms.div_euclid(1_000),
        ms.rem_euclid(1_000)
    )
}

pub(crate) fn log(packets: &[Packet]) -> String {
    let mut text = String::new();
    for p in packets {
        let (at, number) = (time(p.ms), p.index as u16);
        writeln!(
            text,
            "{at}\t96\t{:08x}\t{number}\t{}\t0\t{}",
            p.ssrc, p.timestamp, p.bytes
        )
        .unwrap();
    }
    text
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    std::io::Write::write_all(&mut packed, bytes).unwrap();
    packed.finish().unwrap()
}

pub(crate) fn between(from: u64, to: u64) -> Options {
    Options {
        from: Some(Duration::from_secs(from)),
        to: Some(Duration::from_secs(to)),
        ..Options::default()
    }
}

pub(crate) fn analyse(input: &Input) -> Value {
    Analysis::new(input, Options::default()).unwrap().json()
}

pub(crate) fn refusal(input: &Input) -> String {
    Analysis::new(input, Options::default())
        .unwrap_err()
        .to_string()
}

/// Asserts the number, or `null`, at each path, in which dots part the keys.
#[track_caller]
pub(crate) fn expect(found: &Value, expected: Value) {
    for (path, expected) in expected.as_object().unwrap() {
        let value = found.pointer(&format!("/{}", path.replace('.', "/")));
        match (value.and_then(Value::as_f64), expected.as_f64()) {
            (Some(a), Some(b)) => assert!((a - b).abs() < 1e-6, "{path} is {a}, not {b}"),
            _ => assert_eq!(value, Some(expected), "{path}"),
        }
    }
}

#[track_caller]
pub(crate) fn mentions(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "`{words}` is not in: {text}");
}

/// A scratch folder.
pub(crate) struct Files(TempDir);

impl Files {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn received(&self, content: impl AsRef<[u8]>) -> Input {
        Input {
            received: Some(self.write("in", content)),
            ..Input::default()
        }
    }

    pub(crate) fn logs(&self, sent: &[Packet], received: &[Packet]) -> Input {
        Input {
            sent: Some(self.write("out", log(sent))),
            ..self.received(log(received))
        }
    }

    /// Writes the `run.json` of a 10 s run with `flows`, on a 1 Mbit/s link.
    pub(crate) fn manifest(&self, flows: Value, checks: Value) {
        let link = json!({"hop": 1, "capacity": [{"from_s": 0, "bps": 1e6}]});
        let manifest = json!({"format": 1, "start_s": START, "duration_s": 10, "link": "sim",
            "flows": flows, "links": [link], "scenario": {"check": checks}});
        self.write("run.json", manifest.to_string());
    }

    /// Writes the status of a part that ran for 11 s and was well, but for `changes`.
    pub(crate) fn status(&self, name: &str, changes: Value) {
        let mut status = json!({"format": 1, "from_s": START, "until_s": START + 11, "finished": true, "clock": "a"});
        let changes = changes.as_object().unwrap().clone();
        status.as_object_mut().unwrap().extend(changes);
        self.write(name, status.to_string());
    }

    /// Writes the logs and statuses of the flow `name`.
    pub(crate) fn flow(&self, name: &str, sent: &[Packet], received: &[Packet]) {
        self.write(&format!("flows/{name}/sent.log"), log(sent));
        self.write(&format!("flows/{name}/received.log"), log(received));
        let sender =
            json!({"kind": "video", "ssrc": format!("{:08x}", sent[0].ssrc), "overhead_bytes": 40});
        self.status(&format!("flows/{name}/sender.json"), sender);
        self.status(&format!("flows/{name}/receiver.json"), json!({}));
    }

    /// A run of one flow, `v`, at 800 kbit/s.
    pub(crate) fn simple_run(delay: impl Fn(i64) -> Option<i64>) -> Self {
        let (files, sent) = (Self::new(), steady(1, 1_000, 10));
        files.manifest(json!([{"name": "v"}]), json!([]));
        files.flow("v", &sent, &deliver(&sent, delay));
        files
    }

    /// Writes a CSV file, of which each row is a time in milliseconds and the other cells.
    pub(crate) fn table(
        &self,
        name: &str,
        header: &str,
        rows: impl IntoIterator<Item = (i64, String)>,
    ) {
        let rows = rows
            .into_iter()
            .map(|(ms, rest)| format!("{},{rest}\n", time(ms)));
        self.write(
            name,
            format!("time_s,{header}\n") + &rows.collect::<String>(),
        );
    }

    /// The folder as a run.
    pub(crate) fn folder(&self) -> Input {
        Input {
            paths: vec![self.path("")],
            ..Input::default()
        }
    }

    pub(crate) fn analysis(&self) -> Analysis {
        Analysis::of_folder(self.0.path()).unwrap()
    }
}
