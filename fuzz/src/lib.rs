//! What the fuzz targets share. `scripts/fuzz.sh` runs them.

mod mutate;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use rtpbed_analysis::{Analysis, Input, Options};
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_common::{InputError, Seed, Timeline, Timestamp};
use rtpbed_netem::{Hop, Topology};
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{BreakerAction, Sender, SenderConfig};
use tempfile::TempDir;

pub use mutate::mutate_text;

/// The address that each end takes the other to have. No socket is opened.
pub const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5004);
/// When virtual time begins.
pub const START: Timestamp = Timestamp::from_secs(1_700_000_000);

/// The folder in which inputs become files.
pub static SCRATCH: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());

/// Stores `content` as the file `name`, and gives its path.
pub fn file(name: &str, content: &[u8]) -> PathBuf {
    let path = SCRATCH.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, content).unwrap();
    path
}

/// The first `N` of the parts of `data` that lines of `==` divide it into, as far as it has them.
pub fn parts<const N: usize>(data: &[u8]) -> [Option<&[u8]>; N] {
    const DIVIDER: &[u8] = b"\n==\n";
    let mut rest = Some(data);
    std::array::from_fn(|_| {
        let data = rest?;
        let end = data
            .windows(DIVIDER.len())
            .position(|bytes| bytes == DIVIDER);
        rest = end.map(|end| &data[end + DIVIDER.len()..]);
        Some(&data[..end.unwrap_or(data.len())])
    })
}

/// `data` with no `/`, so that the paths in it stay in the scratch folder.
pub fn confined(data: &[u8]) -> Vec<u8> {
    // In TOML a backslash could spell one.
    let plain = |byte: &u8| if b"/\\".contains(byte) { b'_' } else { *byte };
    data.iter().map(plain).collect()
}

/// The steps of a script, until its bytes run out.
pub fn steps<'a, T: Arbitrary<'a>>(mut bytes: Unstructured<'a>) -> impl Iterator<Item = T> {
    const MAX_STEPS: usize = 200;
    std::iter::from_fn(move || (!bytes.is_empty()).then(|| bytes.arbitrary().ok())?).take(MAX_STEPS)
}

/// Reads the keys of a network, and of one flow's path through it.
pub fn topology(settings: &mut Settings<'_>) -> Result<Topology, InputError> {
    let hops = Hop::read_all(settings)?;
    let paths = vec![rtpbed_netem::Path::read(settings, &hops)?];
    Ok(Topology { hops, paths })
}

/// Reads the keys of a video flow.
pub fn sender_config(settings: &mut Settings<'_>) -> Result<SenderConfig, InputError> {
    SenderConfig::read(settings, &Controllers::default(), BreakerAction::Report)
}

/// A sender to [`PEER`] from [`START`] on.
pub fn sender(config: &SenderConfig) -> Sender {
    let timeline = Timeline::whole(Duration::from_secs(3_600));
    config
        .prepare(true)
        .unwrap()
        .start(PEER, START, timeline, Seed(1))
}

/// All that `end` has to send at `now`.
pub fn transmits(end: &mut dyn Endpoint, now: Timestamp) -> impl Iterator<Item = Datagram> {
    std::iter::from_fn(move || end.poll_transmit(now))
}

/// What `read` makes of the TOML `keys`, whose paths are in the scratch folder.
pub fn read_keys<T>(
    keys: &str,
    read: impl FnOnce(&mut Settings<'_>) -> Result<T, InputError>,
) -> Result<T, InputError> {
    let tree = Tree::parse(keys, &SCRATCH.path().join("keys.toml"))?;
    Ok(Settings::read(&tree, read)?.0)
}

/// Takes `input` as far as it goes: to an error, or to a summary and a report.
pub fn analyse(input: &Input) {
    if let Ok(analysis) = Analysis::new(input, Options::default()) {
        analysis.table();
        analysis.write(&SCRATCH.path().join("report")).unwrap();
    }
}

/// A small stored run, with every kind of file in it.
pub fn stored_run() -> &'static Path {
    Path::new(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../tests/stored/format-1"
    ))
}
