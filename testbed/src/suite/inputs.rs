//! What shaped a cell beside its keys: the content of the files that it read, and the program itself.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

/// The file in a cell's folder.
const FILE: &str = "inputs.json";

/// The content of `inputs.json`. A digest is `None` for what cannot be read, or read twice.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inputs {
    rtpbed_sha256: Option<String>,
    realtime: bool,
    files_sha256: BTreeMap<String, Option<String>>,
}

impl Inputs {
    pub(super) fn read(folder: &Path) -> Option<Self> {
        super::read_json(&folder.join(FILE)).ok()
    }

    pub(super) fn write(&self, folder: &Path) -> io::Result<()> {
        fs::write(
            folder.join(FILE),
            serde_json::to_string_pretty(self)? + "\n",
        )
    }

    /// Why results of the `earlier` inputs do not hold for these, if they do not.
    pub(crate) fn change_since(&self, earlier: &Self) -> Option<String> {
        if self.rtpbed_sha256.is_none() || self.rtpbed_sha256 != earlier.rtpbed_sha256 {
            return Some("the rtpbed binary has changed".into());
        }
        if self.realtime != earlier.realtime {
            return Some("--realtime has changed".into());
        }
        self.change_of_files_since(earlier)
    }

    /// The same of the files alone.
    pub(crate) fn change_of_files_since(&self, earlier: &Self) -> Option<String> {
        let (now, then) = (&self.files_sha256, &earlier.files_sha256);
        now.keys()
            .chain(then.keys())
            .find_map(|path| match now.get(path) {
                Some(None) => Some(format!("{path} cannot be compared")),
                digest => (digest != then.get(path)).then(|| format!("{path} has changed")),
            })
    }
}

/// Device, inode, size, and the time of the last change, which unlike that of modification cannot be set back.
type Version = (u64, u64, u64, i64, i64);

/// Takes digests. Each version of a file is read once, since a clip may have gigabytes and serve every cell.
#[derive(Debug)]
pub struct Hasher {
    realtime: bool,
    digests: HashMap<Version, Option<String>>,
}

impl Hasher {
    /// For cells that run with or without `--realtime`.
    pub fn new(realtime: bool) -> Self {
        Self {
            realtime,
            digests: HashMap::new(),
        }
    }

    /// The inputs as they are now. A folder, such as a ladder, stands for the files directly in it.
    pub(crate) fn inputs(&mut self, paths: &BTreeSet<PathBuf>) -> Inputs {
        let files = paths.iter().flat_map(|path| match path.read_dir() {
            Ok(entries) => entries
                .flatten()
                .map(|entry| entry.path())
                .filter(|path| path.is_file())
                .collect(),
            Err(_) => vec![path.clone()],
        });
        Inputs {
            files_sha256: files
                .map(|path| (path.display().to_string(), self.digest(&path)))
                .collect(),
            rtpbed_sha256: self.digest(crate::program::image()),
            realtime: self.realtime,
        }
    }

    fn digest(&mut self, path: &Path) -> Option<String> {
        let file = path.metadata().ok().filter(fs::Metadata::is_file)?;
        let version = (
            file.dev(),
            file.ino(),
            file.size(),
            file.ctime(),
            file.ctime_nsec(),
        );
        let digest = self.digests.entry(version);
        digest.or_insert_with(|| sha256(path).ok()).clone()
    }
}

fn sha256(path: &Path) -> io::Result<String> {
    let mut file = BufReader::with_capacity(1 << 16, File::open(path)?);
    let mut context = Context::new(&SHA256);
    while let chunk @ [_, ..] = file.fill_buf()? {
        context.update(chunk);
        let length = chunk.len();
        file.consume(length);
    }
    let digest = context.finish();
    Ok(digest
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect())
}
