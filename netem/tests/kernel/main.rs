//! The back ends that run between namespaces, and the scripts, on real packets.
//!
//! Those that need netem, or whose bounds a busy host could break, are ignored here. `scripts/test-netem.sh` runs
//! them in QEMU, whose clock counts instructions.

mod aqm;
mod scripts;
#[path = "../support/mod.rs"]
mod support;
mod tcp;
mod udp;

use std::sync::{Mutex, MutexGuard, PoisonError};

use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::record::{Direction, RecordSink, Role, Status};
use rtpbed_common::{Clock, Seed};
use rtpbed_io::Writer;
use rtpbed_netem::{Backend, Netem, Userspace};
use rtpbed_test_support::skip;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Userspace,
    Netem,
}

/// Makes a test for each back end out of each of these functions. Those that are `timed` need the counted clock.
macro_rules! on_both {
    (timed: [$($timed:ident),* $(,)?], untimed: [$($untimed:ident),* $(,)?] $(,)?) => {
        mod userspace {
            $(
                #[test]
                #[ignore = "needs the counted clock of scripts/test-netem.sh"]
                fn $timed() { super::$timed(crate::Kind::Userspace) }
            )*
            $(#[test] fn $untimed() { super::$untimed(crate::Kind::Userspace) })*
        }
        mod netem {
            crate::on_both!(@netem $($timed)* $($untimed)*);
        }
    };
    (@netem $($test:ident)*) => {
        $(
            #[test]
            #[ignore = "needs the kernel of scripts/test-netem.sh"]
            fn $test() { super::$test(crate::Kind::Netem) }
        )*
    };
}
pub(crate) use on_both;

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

    fn folder(&self) -> Box<dyn RecordSink> {
        Box::new(self.writer.folder(self.dir.path(), Role::Link).unwrap())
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
        Some((backend.inspect_err(|why| skip(why)).ok()?, records))
    }
}

#[test]
fn netem_refuses_what_it_cannot_do() {
    let cases = [
        ("rate='1mbit, 0@5s'", "a rate of zero"),
        ("rate='1mbit'; aqm='dualpi2'", "dualpi2"),
        ("rate='1mbit'; aqm='red'", "not gentle"),
        ("[wifi]", "Wi-Fi"),
        ("reorder='1%'", "reordering"),
        ("ecn_bleach=true", "bleaching"),
        ("rate='1mbit'; duplicate='1%'", "duplication"),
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
