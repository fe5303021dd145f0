//! A table as Markdown and as LaTeX.

use super::printable;
use super::table::Table;

/// `text` such that Markdown shows it as it is.
pub fn markdown_text(text: &str) -> String {
    let escape = |c: char| match c {
        '<' => "&lt;".to_owned(),
        '>' => "&gt;".to_owned(),
        '&' => "&amp;".to_owned(),
        '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' | '#' => format!("\\{c}"),
        _ => c.to_string(),
    };
    printable(text).chars().map(escape).collect()
}

fn latex_text(text: &str) -> String {
    let escape = |c: char| match c {
        '&' | '%' | '$' | '#' | '_' | '{' | '}' => format!("\\{c}"),
        '\\' => "\\textbackslash{}".to_owned(),
        '~' => "\\textasciitilde{}".to_owned(),
        '^' => "\\textasciicircum{}".to_owned(),
        '<' => "\\textless{}".to_owned(),
        '>' => "\\textgreater{}".to_owned(),
        '|' => "\\textbar{}".to_owned(),
        '±' => "$\\pm$".to_owned(),
        '\u{fffd}' => "?".to_owned(),
        // At the start of a row these would be read as arguments of the `\\` before.
        '[' | '*' => format!("{{{c}}}"),
        _ => c.to_string(),
    };
    printable(text).chars().map(escape).collect()
}

impl Table {
    /// The table in GitHub's Markdown.
    pub fn markdown(&self) -> String {
        let line = |row: &Vec<String>| {
            format!(
                "| {} |\n",
                Vec::from_iter(row.iter().map(|cell| markdown_text(cell))).join(" | ")
            )
        };
        let rule: String = (0..self.head.len())
            .map(|column| if column < self.words { "|---" } else { "|--:" })
            .collect();
        format!(
            "{}{rule}|\n{}",
            line(&self.head),
            String::from_iter(self.rows.iter().map(line))
        )
    }

    /// The table as a LaTeX `tabular`, which needs no package.
    pub fn latex(&self) -> String {
        let line = |row: &Vec<String>| {
            format!(
                "{} \\\\\n",
                Vec::from_iter(row.iter().map(|cell| latex_text(cell))).join(" & ")
            )
        };
        let alignment: String = (0..self.head.len())
            .map(|column| if column < self.words { 'l' } else { 'r' })
            .collect();
        let (head, rows) = (
            line(&self.head),
            String::from_iter(self.rows.iter().map(line)),
        );
        format!(
            "\\begin{{tabular}}{{{alignment}}}\n\\hline\n{head}\\hline\n{rows}\\hline\n\\end{{tabular}}\n"
        )
    }
}
