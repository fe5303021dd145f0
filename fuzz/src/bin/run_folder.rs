//! A stored run with one file replaced. An input is that file's name, a line break, and its content.
#![no_main]

use std::path::Path;
use std::sync::Once;

use rtpbed_analysis::Input;
use rtpbed_fuzz::{SCRATCH, analyse, file, stored_run};

/// The files of a run that the stored one lacks.
const OTHERS: [&str; 2] = ["flows/video/events.csv", "flows/video/quality.json"];

fn copy(folder: &Path) {
    for path in folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        match path.is_dir() {
            true => copy(&path),
            false => restore(path.strip_prefix(stored_run()).unwrap().to_str().unwrap()),
        }
    }
}

fn restore(name: &str) {
    let stored = std::fs::read(stored_run().join(name));
    let path = file(
        &format!("run/{name}"),
        stored.as_deref().unwrap_or_default(),
    );
    if stored.is_err() {
        std::fs::remove_file(path).unwrap();
    }
}

rtpbed_fuzz::text_mutator!();

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    static COPIED: Once = Once::new();
    COPIED.call_once(|| copy(stored_run()));
    let mut parts = data.splitn(2, |byte| *byte == b'\n');
    let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let is_inside = !name.starts_with('/') && !name.contains("..");
    if !(is_inside && stored_run().join(&*name).is_file() || OTHERS.contains(&&*name)) {
        return;
    }
    file(&format!("run/{name}"), parts.next().unwrap_or_default());
    analyse(&Input {
        paths: vec![SCRATCH.path().join("run")],
        ..Input::default()
    });
    let video = SCRATCH.path().join("run/flows/video");
    let _ = rtpbed_video::verify_recording(&video, &video);
    restore(&name);
});
