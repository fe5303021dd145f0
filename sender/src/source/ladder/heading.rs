//! The titles and column names that may come before a trace's first frame.

/// The maximum number of such lines.
pub(super) const MAX_HEADINGS: usize = 5;

/// Whether a line's `fields` are a title or names, and not a frame whose first field is damaged.
pub(super) fn is_heading(fields: &[&str]) -> bool {
    let is_number = |field: &&str| field.starts_with(|c: char| c.is_ascii_digit());
    let is_type = |field: &&str| {
        let mut types = ["I", "P", "B", "H", "U", "IDR"].into_iter();
        types.any(|kind| kind.eq_ignore_ascii_case(field))
    };
    let numbers = fields.iter().copied().filter(is_number).count();
    let is_frame = fields.last().is_some_and(is_number)
        && (fields.iter().take(2).any(is_type) || numbers * 2 > fields.len());
    let first = fields
        .iter()
        .flat_map(|field| field.chars())
        .find(|c| c.is_alphanumeric() || *c == '#');
    first.is_some_and(char::is_alphabetic) && !is_frame
}

/// The place, from 0, of the column of sizes, if `line` names the columns.
pub(super) fn size_column(line: &str) -> Result<Option<usize>, String> {
    let line = line.to_lowercase().replace(" (", "(").replace(" [", "[");
    let separator = ['\t', ';', ','].into_iter().find(|c| line.contains(*c));
    let names = line.split(separator.unwrap_or(' '));
    let names: Vec<&str> = names
        .map(|name| name.trim().trim_matches('"'))
        .filter(|name| !name.is_empty())
        .collect();
    let has = |name: &str, words: &[&str]| {
        name.split(|c: char| !c.is_alphabetic())
            .any(|word| words.contains(&word))
    };
    if !names.iter().any(|name| has(name, &["type", "frametype"])) {
        return Ok(None);
    }
    let sizes = ["size", "framesize", "bytes", "length", "len", "bits"];
    match names.iter().position(|name| has(name, &sizes)) {
        Some(at) if has(names[at], &["bits", "bit", "kbit", "kb", "kib"]) => Err(format!(
            "`{}` does not count bytes; give sizes in bytes",
            names[at]
        )),
        None if names.len() > 2 && has(names[1], &["type", "frametype"]) => {
            Err("no column is named as the sizes; call it `bytes` or `size`".into())
        }
        column => Ok(column),
    }
}
