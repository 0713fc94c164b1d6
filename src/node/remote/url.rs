//! Pieces of parsing that all kinds of URL need.

use percent_encoding::percent_decode_str;

/// Whether the text after `//` has a password in it. One may hold slashes, as keys of S3 do.
pub fn has_password(rest: &str) -> bool {
    let Some((before, _)) = rest.rsplit_once('@') else { return false };
    let Some((user, after)) = before.split_once(':') else { return false };
    let is_port = |text: &str| text.parse::<u16>().is_ok();
    let is_host = user.contains('[') || after.split_once('/').is_some_and(|it| is_port(it.0));
    !user.contains('/') && !is_host
}

/// `word` without the parts in which people put secrets.
pub fn without_secrets(word: &str) -> String {
    let (scheme, rest) = word.split_once(':').unwrap_or((word, ""));
    let rest = match rest.strip_prefix("//").filter(|rest| has_password(rest)) {
        Some(rest) => format!("//...@{}", rest.rsplit('@').next().unwrap_or_default()),
        None => rest.into(),
    };
    match rest.split_once('=') {
        Some((kept, _)) => format!("{scheme}:{kept}=..."),
        None => format!("{scheme}:{rest}"),
    }
}

/// Without its last slashes, unless the path is nothing else.
pub fn trim_slashes(rest: &str) -> &str {
    let trimmed = rest.trim_end_matches('/');
    let is_root = trimmed.ends_with(':') || !(trimmed.contains('/') || trimmed.contains(':'));
    let has_only_port = !trimmed.contains('/')
        && trimmed.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    if is_root || has_only_port { &rest[..rest.len().min(trimmed.len() + 1)] } else { trimmed }
}

/// Turns each `%XX` into its byte.
pub fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok();
    let decoded = decoded.filter(|text| !text.contains(char::is_control));
    Ok(decoded.ok_or("a %XX in it stands for no printable text. Write a plain % as %25")?.into())
}

/// Whether `word` has only letters, digits and `others`, and cannot be taken for a flag.
pub fn is_plain(word: &str, others: &str) -> bool {
    let is_allowed = |it: char| it.is_alphanumeric() || others.contains(it);
    !word.is_empty() && !word.starts_with('-') && word.chars().all(is_allowed)
}
