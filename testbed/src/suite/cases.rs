//! Where the cases of a suite come from: its name, or a folder of traces.

use std::path::{Path, PathBuf};

use rtpbed_common::InputError;

use crate::scenario::builtin;

/// A suite that has a name.
pub struct Builtin {
    /// Its name.
    pub name: &'static str,
    /// What it holds.
    pub description: &'static str,
    /// It has the built-in scenarios whose names start so.
    prefix: &'static str,
    pub(super) set: &'static [&'static str],
    pub(super) vary: &'static [&'static str],
}

/// Every built-in suite.
pub const SUITES: &[Builtin] = &[
    Builtin {
        name: "rfc8867",
        description: "Every case of RFC 8867, with its variants",
        prefix: "rfc8867-",
        set: &[],
        vary: &[],
    },
    Builtin {
        name: "rfc8867-ecn",
        description: "The basic cases of RFC 8867 with ECN on the video and CoDel marking (its 6.2)",
        prefix: "rfc8867-5.",
        set: &["defaults.video.ecn=classic", "forward.aqm=codel"],
        vary: &[],
    },
    Builtin {
        name: "rfc8868",
        description: "Every delay, loss rate and queue length of RFC 8868, section 4",
        prefix: "rfc8868",
        set: &[],
        vary: &[
            "forward.delay=1ms,50ms,150ms,300ms",
            "forward.loss=0%,1%,5%,10%,20%",
            "forward.queue=70ms,300ms,1000ms",
        ],
    },
    Builtin {
        name: "rfc8869",
        description: "The Wi-Fi cases of RFC 8869, with their TCP benchmarks",
        prefix: "rfc8869-",
        set: &[],
        vary: &[],
    },
    Builtin {
        name: "rfc9743",
        description: "The criteria of RFC 9743 for a new controller, with a report in its order",
        prefix: "rfc9743-",
        set: &[],
        vary: &[],
    },
    Builtin {
        name: "everyday",
        description: "Wi-Fi, a policer, a bloated uplink, a handover and satellites",
        prefix: "everyday-",
        set: &[],
        vary: &[],
    },
    Builtin {
        name: "evalvid-ra",
        description: "Lie and Klaue's experiments VI-C and VI-E, with every queue and controller",
        prefix: "evalvid-ra-",
        set: &[],
        vary: &[],
    },
    Builtin {
        name: "video-tfrc",
        description: "Tan, Chen, Ardon and Lochin's experiment: VTFRC and TFRC, each against TCP",
        prefix: "video-tfrc",
        set: &[],
        vary: &[],
    },
];

/// The scenarios of the suite `name`, or else `name` itself.
pub(super) fn cases_of(name: &str) -> Vec<&str> {
    match SUITES.iter().find(|suite| suite.name == name) {
        Some(suite) => builtin::ALL
            .iter()
            .map(|(case, _)| *case)
            .filter(|case| case.starts_with(suite.prefix))
            .collect(),
        None => vec![name],
    }
}

/// The traces in `folder`, in order. Hidden files, licences and notes are passed over.
pub fn link_traces(folder: &Path) -> Result<Vec<PathBuf>, InputError> {
    let entries = folder
        .read_dir()
        .and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries.map_err(|error| InputError::file(folder, error))?;
    let is_trace = |path: &PathBuf| {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        let is_other = [".", "readme", "license", "licence"]
            .iter()
            .any(|start| name.starts_with(start));
        path.is_file() && !is_other && !name.ends_with(".md")
    };
    let mut files = Vec::from_iter(entries.iter().map(std::fs::DirEntry::path).filter(is_trace));
    files.sort();
    match files.is_empty() {
        true => Err(InputError::file(folder, "the folder has no traces")),
        false => Ok(files),
    }
}
