//! The back ends that run between namespaces, and the scripts, on real packets.
//!
//! The tests of netem are skipped on a kernel without it; `scripts/test-netem.sh` runs them in QEMU.

mod aqm;
mod scripts;
#[path = "../support/mod.rs"]
mod support;
mod tcp;
mod udp;

use std::sync::{Mutex, MutexGuard, PoisonError};

use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::record::{Direction, Folder, Role, Status, Writer};
use rtpbed_common::{Clock, Seed};
use rtpbed_netem::{Backend, Netem, Unavailable, Userspace};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Userspace,
    Netem,
}

/// Makes a test for each back end out of each of these functions.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod userspace {
            $(#[test] fn $test() { super::$test(crate::Kind::Userspace) })*
        }
        mod netem {
            $(#[test] fn $test() { super::$test(crate::Kind::Netem) })*
        }
    };
}
pub(crate) use on_both;

/// Says that a test is skipped for want of something, which CI must have.
fn skip_outside_ci(why: impl std::fmt::Display) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{why}");
    eprintln!("skipped: {why}");
}

fn skip(why: &Unavailable) {
    assert!(std::env::var_os("RTPBED_REQUIRE_NETEM").is_none(), "{why}");
    match why.cause.contains("the kernel lacks") {
        true => eprintln!("skipped: {why}"),
        false => skip_outside_ci(why),
    }
}

/// Building a network takes the processor from the packets of another, so tests take turns.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A place for what a link records.
struct Records {
    clock: Clock,
    dir: tempfile::TempDir,
    writer: Writer,
    _turn: MutexGuard<'static, ()>,
}

impl Records {
    fn new() -> Self {
        Self {
            _turn: take_turn(),
            clock: Clock::start(),
            dir: tempfile::tempdir().unwrap(),
            writer: Writer::real_time().unwrap(),
        }
    }

    fn folder(&self) -> Folder {
        self.writer.folder(self.dir.path(), Role::Link).unwrap()
    }

    /// The rows of `link.csv` for the first hop, forward.
    fn rows(self) -> Vec<LinkSample> {
        self.finish().0
    }

    /// The same, with the link's report on itself.
    fn finish(self) -> (Vec<LinkSample>, Status) {
        self.writer.finish().unwrap();
        let status = std::fs::read(self.dir.path().join(Role::Link.status_file())).unwrap();
        let mut file = csv::Reader::from_path(self.dir.path().join("link.csv")).unwrap();
        let rows = file.deserialize::<LinkSample>().map(Result::unwrap);
        let rows = rows.filter(|row| (row.hop, row.direction) == (1, Direction::Forward));
        (rows.collect(), serde_json::from_slice(&status).unwrap())
    }
}

impl Kind {
    /// The network of `scenario`, unless the test has to be skipped here.
    fn build(self, scenario: &str) -> Option<(Box<dyn Backend>, Records)> {
        let (topology, records) = (support::topology(scenario), Records::new());
        let clock = records.clock;
        let backend: Result<Box<dyn Backend>, _> = match self {
            Self::Userspace => {
                Userspace::new(&topology, Seed(1), clock).map(|link| Box::new(link) as _)
            }
            Self::Netem => Netem::new(&topology, clock).map(|link| Box::new(link) as _),
        };
        Some((backend.inspect_err(skip).ok()?, records))
    }
}

#[test]
fn netem_refuses_what_it_cannot_do() {
    let cases = [
        ("rate='1mbit, 0@5s'", "a rate of zero"),
        ("rate='1mbit'; aqm='dualpi2'", "dualpi2"),
        ("rate='1mbit'; aqm='red'", "not gentle"),
    ];
    for (keys, cause) in cases {
        let topology = support::topology(&format!("[forward];{keys}"));
        let refusal = Netem::new(&topology, Clock::start()).unwrap_err();
        assert!(
            refusal.cause.contains(cause) && refusal.remedy.contains("userspace"),
            "{refusal}"
        );
    }
}
