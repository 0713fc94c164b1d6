//! The settings file of the service: `NODES`, `OPTIONS`, and other variables for the daemon.
//!
//! It has the syntax of systemd's environment files, but reads the same however an editor saved it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::base::text;
use crate::cli::terminal::output;
use crate::volume::{Context, Error, Result, paths};

/// The nodes and the options. What the file lacks may come from the environment. If it has other
/// variables, this starts the program anew with them, since logging has begun by now.
pub fn load(file: &Path) -> Result<(Vec<PathBuf>, Option<OsString>)> {
    let bytes = match std::fs::read(file) {
        Err(error)
            if error.kind() == ErrorKind::NotFound && std::env::var_os("NODES").is_some() =>
        {
            Vec::new()
        }
        bytes => bytes.at("read the settings in", file)?,
    };
    let (mut variables, bad_lines) = parse(&text::decode_file(&bytes));
    let [nodes, options] = ["NODES", "OPTIONS"].map(|name| {
        let mut matching = variables.extract_if(.., |key, _| key.eq_ignore_ascii_case(name));
        matching.by_ref().last().map(|(_, value)| value).or_else(|| std::env::var(name).ok())
    });
    variables.retain(|name, value| std::env::var(name).ok().as_ref() != Some(value));
    if !variables.is_empty() {
        let program = std::env::current_exe().to("find this program")?;
        let mut command = Command::new(&program);
        return Err(command.args(std::env::args_os().skip(1)).envs(variables).exec())
            .at("run", &program);
    }
    let file = text::path(file);
    for number in bad_lines {
        output::warning(format_args!(
            "line {number} of {file} is not `NAME=VALUE`, and is ignored"
        ));
    }
    let nodes = nodes.filter(|list| !list.trim().is_empty()).ok_or_else(|| {
        Error::usage(format!("{file} names no nodes. Add NODES=, with a name or DIR:DIR:..."))
    })?;
    Ok((node_words(&nodes), options.map(OsString::from)))
}

/// One list without the spaces around its colons, or paths that have only spaces between them.
fn node_words(list: &str) -> Vec<PathBuf> {
    let words = || list.split_whitespace();
    if !list.contains(':') && words().all(|word| word.starts_with('/')) {
        return words().map(PathBuf::from).collect();
    }
    let tidy = |part| {
        let tidy = text::unquote(str::trim(part));
        if tidy != part && paths::is_directory(Path::new(part)) { part } else { tidy }
    };
    vec![list.split(':').map(tidy).collect::<Vec<_>>().join(":").into()]
}

/// The variables, and the numbers of the lines that make no sense.
fn parse(text: &str) -> (BTreeMap<String, String>, Vec<usize>) {
    let mut variables = BTreeMap::new();
    let mut bad_lines = Vec::new();
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut lines = (1..).zip(text.lines().map(str::trim_start));
    while let Some((number, line)) = lines.next() {
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        let (name, first) = line.split_once('=').unwrap_or_default();
        let name = name.strip_prefix("export ").unwrap_or(name).trim();
        let mut value = first.trim_start().to_owned();
        while is_unfinished(&value)
            && let Some((_, next)) = lines.next()
        {
            value = format!("{}{next}", value.trim_end().trim_end_matches('\\'));
        }
        let is_name = |it: char| it.is_ascii_alphanumeric() || it == '_';
        if name.is_empty() || !name.chars().all(is_name) || value.contains('\0') {
            bad_lines.push(number);
        } else {
            variables.insert(name.to_owned(), unescape(text::without_comment(&value)));
        }
    }
    (variables, bad_lines)
}

/// Whether it ends in a backslash that escapes the end of the line.
fn is_unfinished(value: &str) -> bool {
    value.chars().rev().take_while(|it| *it == '\\').count() % 2 == 1
}

fn unescape(value: &str) -> String {
    let value = value.trim_end();
    let inner = text::unquote(value);
    // In a list of quoted parts, the outer quotes are no pair.
    let quote = value.chars().next().filter(|quote| {
        inner != value && !inner.replace(&format!("\\{quote}"), "").contains(*quote)
    });
    let mut characters = if quote.is_some() { inner } else { value }.chars().peekable();
    let is_escaped = |next: &char| match quote {
        None => true,
        Some('"') => "\"\\`$".contains(*next),
        Some(_) => false,
    };
    let mut plain = String::new();
    while let Some(character) = characters.next() {
        let escaped = if character == '\\' { characters.next_if(is_escaped) } else { None };
        plain.push(escaped.unwrap_or(character));
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_as_systemd_reads_them() {
        let text = "A=a\\ b \nB='a\\ \"b'\nC=\"a\\\"\\x \"\n; D=1\nE=a:\\\n  b\nno sense\nF=x=\"a,b\"\nA B=1";
        let (variables, bad_lines) = parse(text);
        let values: Vec<&str> = variables.values().map(String::as_str).collect();
        assert_eq!(values, ["a b", "a\\ \"b", "a\"\\x ", "a:b", "x=\"a,b\""]);
        assert_eq!(bad_lines, [7, 9]);
    }
}
