//! Text for people: 80 columns, tables, colour, and commands that can be pasted.

use std::io::{IsTerminal, stdout};

use console::measure_text_width as width;

const GAP: &str = "  ";

/// 80, unless the variable `COLUMNS` asks for another width that our tables can do with.
pub fn columns() -> usize {
    let wanted = std::env::var("COLUMNS").ok().and_then(|text| text.parse::<u16>().ok());
    wanted.filter(|columns| *columns >= 60).map_or(80, usize::from)
}

/// With the terminal's number for its colour.
#[derive(Clone, Copy)]
pub enum Tone {
    Good = 32,
    Warning = 33,
    Bad = 31,
}

/// In colour if standard output is a terminal, and `NO_COLOR` does not forbid it.
pub fn paint(text: &str, tone: Tone) -> String {
    let is_forbidden = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
        || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if is_forbidden || !stdout().is_terminal() {
        return text.into();
    }
    format!("\x1b[{}m{text}\x1b[0m", tone as u8)
}

/// Fills lines of `room` columns with `words`. A longer word gets a line of its own, whole.
fn fill<'a>(words: impl IntoIterator<Item = &'a str>, room: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in words {
        match lines.last_mut() {
            Some(line) if width(line) + 1 + width(word) <= room => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines
}

/// `text` in lines that each start with `indent` spaces.
pub fn paragraph(text: &str, indent: usize) -> String {
    let lines = fill(words(text), columns() - indent);
    lines.iter().map(|line| format!("{:indent$}{line}", "")).collect::<Vec<_>>().join("\n")
}

/// A size is one word with its unit.
fn words(text: &str) -> Vec<&str> {
    let is_unit = |rest: &str| rest.get(1..3) == Some("iB");
    let mut words = Vec::new();
    let mut start = 0;
    for (index, _) in text.match_indices([' ', '\n']) {
        if !is_unit(&text[index + 1..]) {
            words.push(&text[start..index]);
            start = index + 1;
        }
    }
    words.push(&text[start..]);
    words
}

/// Topics, each with its text in a column beside it.
pub fn topics(rows: &[(&str, String)], indent: usize) -> String {
    let topic_width = rows.iter().map(|(topic, _)| width(topic)).max().unwrap_or(0);
    let column = indent + topic_width + GAP.len();
    let row = |(topic, text): &(&str, String)| {
        let text = paragraph(text, column);
        format!("{:indent$}{topic:topic_width$}{GAP}{}", "", text.trim_start())
    };
    rows.iter().map(row).collect::<Vec<_>>().join("\n")
}

/// A line for the shell, indented. On a terminal, backslashes keep it within the columns.
pub fn command(line: &str) -> String {
    if !stdout().is_terminal() || GAP.len() + width(line) <= columns() {
        return format!("{GAP}{line}");
    }
    let joint = " \\\n    ";
    format!("{GAP}{}", fill(shell_words(line), columns() - joint.len() + 1).join(joint))
}

/// Splits at the spaces outside the quotes that `text::quote` writes.
fn shell_words(line: &str) -> Vec<&str> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let parts_words = |character| {
        match character {
            _ if std::mem::take(&mut is_escaped) => {}
            '\\' => is_escaped = true,
            '\'' => is_quoted = !is_quoted,
            _ => return character == ' ' && !is_quoted,
        }
        false
    };
    line.split(parts_words).collect()
}

/// Lines up the columns of `rows`, two spaces apart.
pub fn table(rows: &[Vec<String>]) -> String {
    table_lines(rows).join("\n")
}

fn table_lines(rows: &[Vec<String>]) -> Vec<String> {
    let widest = |column: usize| {
        rows.iter().filter_map(|row| Some(width(row.get(column)?))).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(widest).collect();
    let lines = rows.iter().map(|row| {
        let pad = |(cell, room): (&String, &usize)| {
            format!("{cell}{}{GAP}", " ".repeat(room - width(cell)))
        };
        row.iter().zip(&widths).map(pad).collect::<String>().trim_end().to_owned()
    });
    lines.collect()
}

/// The text of each row of a table with a heading, whose first column holds paths or names. If that
/// makes it too wide, each of those gets a line of its own.
pub fn rows_of_paths(rows: &[Vec<String>]) -> Vec<String> {
    let lines = table_lines(rows);
    if lines.iter().all(|line| width(line) <= columns()) {
        return lines;
    }
    let mut rest = rows.to_vec();
    let paths: Vec<String> = rest[1..].iter_mut().map(|row| std::mem::take(&mut row[0])).collect();
    let mut lines = table_lines(&rest);
    for (line, path) in lines[1..].iter_mut().zip(paths) {
        *line = format!("{path}\n{line}");
    }
    lines
}

pub fn heading<const N: usize>(titles: [&str; N]) -> Vec<Vec<String>> {
    vec![titles.map(String::from).to_vec()]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::quote;

    #[test]
    fn a_command_is_broken_only_between_its_words() {
        let words = [&b"a b"[..], b"it's a", b"\xff ' \\", b"\\ ", b"plain"].map(quote);
        assert_eq!(shell_words(&words.join(" ")), words);
    }

    #[test]
    fn wide_characters_and_colours_keep_columns_in_line() {
        let rows =
            [["日本", "x"], ["\x1b[31mab\x1b[0m", "y"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(table(&rows), "日本  x\n\x1b[31mab\x1b[0m    y");
    }
}
