//! Turns untrusted names and raw numbers into text that is safe to print.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use jiff::Timestamp;

/// `name` as one line of text. Backslashes, control characters, characters that reorder text and
/// bytes that are not UTF-8 are escaped, so two different names never print alike.
pub fn escape(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character == '\\' {
                text.push_str("\\\\");
            } else if character.is_control() || steers_layout(character) {
                escape_bytes(character.encode_utf8(&mut [0; 4]).as_bytes(), &mut text);
            } else {
                text.push(character);
            }
        }
        escape_bytes(chunk.invalid(), &mut text);
    }
    text
}

/// Takes [`escape`] back. A backslash that starts no escape stands for itself.
pub fn unescape(text: &str) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    let mut bytes = Vec::new();
    let mut rest = text.as_bytes();
    loop {
        let (byte, count) = match rest {
            [] => return bytes,
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'x', high, low, ..] => match digit(high).zip(digit(low)) {
                Some((high, low)) => (high << 4 | low, 4),
                None => (b'\\', 1),
            },
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        rest = &rest[count..];
    }
}

/// Without the single or double quotes around it, if it has any.
pub fn unquote(word: &str) -> &str {
    let inner = unquote_bytes(word.as_bytes(), b"\"'");
    if inner.len() < word.len() { &word[1..word.len() - 1] } else { word }
}

/// The same for any bytes, of which only those in `quotes` count as quotes.
pub fn unquote_bytes<'a>(word: &'a [u8], quotes: &[u8]) -> &'a [u8] {
    match word {
        [first, inner @ .., last] if first == last && quotes.contains(first) => inner,
        _ => word,
    }
}

/// A value in a file of settings, without a comment such as `  # mine` after it. A `#` needs
/// spaces on both sides for that, and no open quote before it.
pub fn without_comment(value: &str) -> &str {
    let quote = value.chars().next().filter(|first| ['"', '\''].contains(first));
    let starts = value.match_indices(['#', ';']).map(|(index, _)| value.split_at(index));
    let mut comments = starts.filter(|(before, comment)| {
        let is_closed = quote.is_none_or(|quote| before[1..].trim_end().ends_with(quote));
        before.ends_with([' ', '\t']) && comment[1..].starts_with([' ', '\t']) && is_closed
    });
    comments.next().map_or(value, |(before, _)| before.trim_end())
}

fn steers_layout(character: char) -> bool {
    matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape_bytes(bytes: &[u8], text: &mut String) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

/// A path, escaped like any other name.
pub fn path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// The text of a file that a person has typed. Some editors start it with a byte-order mark, or
/// save it as UTF-16.
pub fn decode_file(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into(),
    }
}

/// A size in binary units, such as `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// `word` as a shell must be given it.
pub fn quote(word: &[u8]) -> String {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+:,@%".contains(byte);
    let escaped = escape(word);
    if !word.is_empty() && word.iter().all(plain) {
        escaped
    } else if escaped.as_bytes() == word {
        format!("'{}'", escaped.replace('\'', r"'\''"))
    } else {
        format!("$'{}'", escaped.replace('\'', r"\'"))
    }
}

/// The same for a path.
pub fn quote_path(path: &Path) -> String {
    quote(path.as_os_str().as_bytes())
}

/// The same for several, with spaces between them.
pub fn quote_paths(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> String {
    paths.into_iter().map(|path| quote_path(path.as_ref())).collect::<Vec<_>>().join(" ")
}

/// Seconds since 1970 as a date and time in UTC, as RFC 3339 has it. A time that it cannot write,
/// such as one after the year 9999, becomes the nearest that it can.
pub fn date(seconds: i64) -> String {
    let nearest = if seconds < 0 { Timestamp::MIN } else { Timestamp::MAX };
    format!("{:.0}", Timestamp::from_second(seconds).unwrap_or(nearest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_names_stay_on_one_harmless_line() {
        assert_eq!(escape("naïve file".as_bytes()), "naïve file");
        assert_eq!(escape(b"a\n\x1b[2J\xff"), "a\\x0a\\x1b[2J\\xff");
        assert_eq!(escape(b"\\xff"), "\\\\xff");
        assert_eq!(escape("\u{202e}".as_bytes()), "\\xe2\\x80\\xae");
    }

    #[test]
    fn a_comment_is_told_from_a_path() {
        for value in ["/disk #1", "/a#b", "\"/a # b\"", "'# '"] {
            assert_eq!(without_comment(value), value);
            assert_eq!(without_comment(&format!("{value}\t# it's \"mine\"")), value);
        }
    }

    #[test]
    fn sizes_use_binary_units() {
        assert_eq!(size(1023), "1023 B");
        assert_eq!(size(1024), "1.0 KiB");
        assert_eq!(size(1 << 30), "1.0 GiB");
        assert_eq!(size(1536), "1.5 KiB");
        assert_eq!(size(u64::MAX), "16.0 EiB");
    }

    #[test]
    fn a_shell_reads_quoted_words_back_exactly() {
        let words: [&[u8]; 6] = [b"/a/b", b"", b"a b$x~", b"it's", b"\xffa\n'\\", "é*".as_bytes()];
        for word in words {
            let script = format!("printf %s {}", quote(word));
            let output = std::process::Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, word, "{script}");
        }
    }

    #[test]
    fn only_a_pair_of_the_given_quotes_is_taken_off() {
        assert_eq!(["'é'", "\"\"", "\"", "'a\""].map(unquote), ["é", "", "\"", "'a\""]);
        assert_eq!(unquote_bytes(b"'a'", b"\""), b"'a'");
    }

    #[test]
    fn dates_are_in_utc() {
        assert_eq!(date(951_827_696), "2000-02-29T12:34:56Z");
        assert_eq!(date(-1), "1969-12-31T23:59:59Z");
        assert!(date(i64::MAX).starts_with("9999-12-3"));
    }
}
