//! What the fuzz targets share. `scripts/fuzz.sh` runs them.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rtpbed_analysis::{Analysis, Input, Options};
use rtpbed_common::InputError;
use rtpbed_common::settings::{Settings, Tree};
use tempfile::TempDir;

/// The folder in which inputs become files.
pub static SCRATCH: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());

/// Stores `content` as the file `name`, and gives its path.
pub fn file(name: &str, content: &[u8]) -> PathBuf {
    let path = SCRATCH.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, content).unwrap();
    path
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
