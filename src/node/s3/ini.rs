//! The syntax of `~/.aws/config` and `~/.aws/credentials`.

use std::collections::BTreeMap;

use crate::base::text::unquote;

/// Keys are in lower case. One that is indented below `s3 =` is called `s3.KEY`.
pub type Section = BTreeMap<String, String>;

/// The sections by their headings, such as `profile work`. Lines that make no sense are skipped,
/// since the file is other programs' too.
pub fn parse(text: &str) -> BTreeMap<String, Section> {
    let mut sections: BTreeMap<String, Section> = BTreeMap::new();
    let mut heading = None;
    // A key without a value, and its indentation.
    let mut parent: Option<(String, usize)> = None;
    for whole in text.split(['\n', '\r']) {
        let line = without_comment(whole).trim();
        let indentation = whole.len() - whole.trim_start().len();
        if let Some(inner) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            let name = inner.split_whitespace().map(unquote).collect::<Vec<_>>().join(" ");
            sections.entry(name.clone()).or_default();
            heading = Some(name);
            parent = None;
        } else if let (Some(heading), Some((key, value))) = (&heading, line.split_once('=')) {
            let key = key.trim().to_ascii_lowercase();
            let value = unquote(value.trim());
            parent.take_if(|(_, outer)| indentation <= *outer);
            let key = match &parent {
                Some((parent, _)) => format!("{parent}.{key}"),
                None => key,
            };
            if !value.is_empty() {
                sections.entry(heading.clone()).or_default().insert(key, value.into());
            } else if parent.is_none() {
                parent = Some((key, indentation));
            }
        }
    }
    sections
}

/// A comment starts a line, or follows white space.
fn without_comment(line: &str) -> &str {
    let is_start =
        |index: &usize| line[..*index].chars().next_back().is_none_or(char::is_whitespace);
    let start = line.match_indices(['#', ';']).map(|(index, _)| index).find(is_start);
    &line[..start.unwrap_or(line.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_reads_the_same_however_it_was_typed() {
        let plain = parse("[profile a]\nregion = r\nkey = x#y=\ns3 =\n  style = path\nlast = z\n");
        let expected = [("key", "x#y="), ("last", "z"), ("region", "r"), ("s3.style", "path")];
        let pairs = plain["profile a"].iter().map(|(key, value)| (&key[..], &value[..]));
        assert_eq!(pairs.collect::<Vec<_>>(), expected);
        let typed = "# a\r\n\r\n [ profile  \"a\" ] ; b\r\n REGION='r'  # c\r\n key=\"x#y=\"\t\r\n \
                     s3=\r\n\r\n\t\tstyle=path\r\n nonsense\r\n last=z";
        assert_eq!(parse(typed), plain);
    }
}
