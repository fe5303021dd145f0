//! Where the relative paths of a plug-in's command start, when a scenario file has that command.

use std::path::Path;

use rtpbed_common::settings::warn_once;

/// Points each word that names a file in `folder`, the scenario's, at that file.
///
/// A command does not say which of its words are paths, so only files that exist count. A file of the same name in
/// the working folder comes first, since scenarios have been written for that.
pub(super) fn anchor(words: &mut [String], folder: &Path) {
    for (index, word) in words.iter_mut().enumerate() {
        // A bare program is looked up on PATH.
        if index == 0 && !word.contains('/') {
            continue;
        }
        let value = word.find('=').map(|at| at + 1);
        let mut starts = [0].into_iter().chain(value);
        let Some(start) = starts.find(|&start| folder.join(&word[start..]).is_file()) else {
            continue;
        };
        let (here, beside) = (Path::new(&word[start..]), folder.join(&word[start..]));
        if !here.is_file() {
            word.replace_range(start.., &beside.to_string_lossy());
        } else if here.canonicalize().ok() != beside.canonicalize().ok() {
            warn_once(format!(
                "`{}` is both in the working folder and beside the scenario; the plug-in gets the one in the working folder",
                here.display()
            ));
        }
    }
}
