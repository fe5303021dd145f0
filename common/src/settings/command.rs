//! The files that a command line names, and so the files on which its results depend.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The file that runs as `program` in `folder`: a path, or else the first of that name on `PATH`.
pub fn find_program(program: &str, folder: &Path) -> Option<PathBuf> {
    let is_executable = |path: &PathBuf| {
        let file = path.metadata();
        file.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    if program.contains('/') {
        return Some(folder.join(program)).filter(is_executable);
    }
    let search = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    std::env::split_paths(&search)
        .map(|place| folder.join(place).join(program))
        .find(is_executable)
}

/// The program of a command that runs in `folder`, and each file that an argument names.
pub fn command_files(words: &[String], folder: &Path) -> Vec<PathBuf> {
    let Some((program, arguments)) = words.split_first() else {
        return Vec::new();
    };
    // A name may be part of a word, as in `--model=a.onnx` and `sh -c "python3 my.py"`.
    let is_separator = |c: char| c.is_whitespace() || "=,;:<'\"".contains(c);
    let names = arguments.iter().flat_map(|word| {
        let value = word.split_once('=').map(|(_, value)| value);
        [word.as_str()]
            .into_iter()
            .chain(value)
            .chain(word.split(is_separator))
    });
    let files = names
        .map(|name| folder.join(name))
        .filter(|path| path.is_file());
    find_program(program, folder)
        .into_iter()
        .chain(files)
        .collect()
}
