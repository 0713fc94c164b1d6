//! Where a node is: a directory's path, or a URL.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backend::{Backend, Review};
use super::directory::Directory;
use super::remote::url;
use super::s3::{self, S3};
use super::sftp::{Server, Sftp};
use crate::base::text;

/// A place that may hold a node.
#[derive(Clone)]
pub struct Site {
    /// An absolute path or a URL, for messages. A node is known by its header, never by this.
    pub path: PathBuf,
    pub backend: Arc<dyn Backend>,
}

impl Site {
    /// A real directory, which is not touched yet. `path` should be absolute.
    pub fn directory(path: PathBuf) -> Self {
        Self { backend: Arc::new(Directory::new(path.clone())), path }
    }

    /// No connection is made yet.
    pub fn remote(url: Url) -> Self {
        let backend: Arc<dyn Backend> = match url.kind {
            UrlKind::S3(address) => Arc::new(S3::new(address)),
            UrlKind::Sftp(server) => Arc::new(Sftp::new(server)),
        };
        Self { path: url.text.into(), backend }
    }

    /// For a path as a volume has stored it. `None` if it is neither absolute nor a URL.
    pub fn at(path: &Path) -> Option<Self> {
        if path.is_absolute() {
            Some(Self::directory(path.into()))
        } else {
            Url::parse(path).ok().map(Self::remote)
        }
    }

    /// What the user should know of its server, if it has one. It may make a request.
    pub fn review(&self) -> Option<Review> {
        self.backend.review()
    }
}

/// A node that secfs connects to by itself. It holds no secret.
pub struct Url {
    text: String,
    kind: UrlKind,
}

enum UrlKind {
    S3(s3::Address),
    Sftp(Server),
}

impl Url {
    /// Whether `word` is meant as a URL, valid or not.
    pub fn is_meant(word: &Path) -> bool {
        let word = word.as_os_str().as_bytes();
        let scheme = word.split(|byte| *byte == b':').next().unwrap_or_default();
        let rest = &word[scheme.len()..];
        is_scheme(scheme) && (rest.starts_with(b"://") || (is_rclone(scheme) && !rest.is_empty()))
    }

    /// The error names the URL without any secret in it, the cause, and the next step.
    pub fn parse(word: &Path) -> Result<Self, String> {
        let shown = text::escape(url::without_secrets(&word.to_string_lossy()).as_bytes());
        Self::parse_text(word.to_str()).map_err(|problem| format!("{shown}: {problem}"))
    }

    fn parse_text(word: Option<&str>) -> Result<Self, String> {
        let word = word.filter(|word| !word.contains(char::is_control)).ok_or(
            "it holds a control character, or bytes that are not UTF-8. Type it again without them",
        )?;
        let (scheme, rest) = word.split_once(':').unwrap_or((word, ""));
        let scheme = scheme.to_ascii_lowercase();
        let (rest, kind) = match (scheme.as_str(), rest.strip_prefix("//")) {
            ("s3", Some(rest)) => {
                let address = s3::Address::parse(rest)?;
                (format!("//{address}"), UrlKind::S3(address))
            }
            ("sftp", Some(rest)) => {
                (format!("//{}", url::trim_slashes(rest)), UrlKind::Sftp(Server::over_ssh(rest)?))
            }
            ("rclone", _) => {
                (url::trim_slashes(rest).into(), UrlKind::Sftp(Server::of_rclone(rest)?))
            }
            _ => {
                return Err(format!(
                    "secfs knows no scheme `{scheme}`. Give a directory, s3://BUCKET/PREFIX, \
                     sftp://HOST/PATH, or rclone:REMOTE:PATH for any other provider"
                ));
            }
        };
        Ok(Self { text: format!("{scheme}:{rest}"), kind })
    }

    /// Spellings that differ only in the scheme's case or a last slash give the same text.
    pub fn as_path(&self) -> &Path {
        Path::new(&self.text)
    }
}

/// A place as a path from its widest part to its narrowest: the account or the server comes first,
/// so that nodes in the same hands start alike. That all directories lie under `/` says nothing.
pub fn by_owner(place: &Path) -> PathBuf {
    match (place.strip_prefix("/"), Url::parse(place).map(|url| url.kind)) {
        (Ok(folders), _) => folders.into(),
        (_, Ok(UrlKind::S3(s3::Address { profile, bucket, prefix, .. }))) => {
            format!("s3:{}/{bucket}/{prefix}", profile.unwrap_or_default()).into()
        }
        (_, Ok(UrlKind::Sftp(server))) => server.place(),
        (_, Err(_)) => place.into(),
    }
}

fn is_scheme(word: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-".contains(byte);
    word.first().is_some_and(u8::is_ascii_alphabetic) && word.iter().all(is_allowed)
}

fn is_rclone(word: &[u8]) -> bool {
    word.eq_ignore_ascii_case(b"rclone")
}

/// Splits a list at its colons, except for those inside URLs. A word that occurs once, and for which
/// `is_directory` holds, is that directory although it looks like the start of a URL.
pub fn split_list(list: &[u8], is_directory: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
    let words: Vec<&[u8]> = list.split(|byte| *byte == b':').collect();
    let is_plain = |word| words.iter().filter(|it| **it == word).count() == 1 && is_directory(word);
    let mut parts = Vec::new();
    let mut rest = &words[..];
    while let [first, ..] = rest {
        let count = words_of_url(rest).filter(|_| !is_plain(*first)).unwrap_or(1);
        parts.push(rest[..count].join(&b':'));
        rest = &rest[count..];
    }
    parts.retain(|part| !part.is_empty());
    parts
}

/// How many of `words` make up the URL that they start with, if they do.
fn words_of_url(words: &[&[u8]]) -> Option<usize> {
    let authority = match words {
        [scheme, _, _, ..] if is_rclone(scheme) => return Some(3),
        [scheme, rest, ..] if is_scheme(scheme) => rest.strip_prefix(b"//")?,
        _ => return None,
    };
    // A colon before the path is that of a port, an IPv6 address or a password.
    let mut has_path = authority.contains(&b'/') || authority.contains(&b'?');
    let mut count = 2;
    while let Some(next) = words.get(count).filter(|_| !has_path) {
        let starts_another = words_of_url(&words[count..]).is_some()
            || (next.starts_with(b"/") && !next.contains(&b'@'));
        if starts_another {
            break;
        }
        has_path = next.contains(&b'/');
        count += 1;
    }
    Some(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(list: &str, directory: &str) -> Vec<String> {
        let parts = split_list(list.as_bytes(), |word| word == directory.as_bytes());
        parts.into_iter().map(|part| String::from_utf8(part).unwrap()).collect()
    }

    #[test]
    fn a_list_keeps_the_colons_of_its_urls() {
        let parts = [
            "s3://a",
            "s3://b/x?profile=p",
            "disk",
            "sftp://u@host:22/x",
            "sftp://[::1]:22/~/x",
            "rclone:drive:",
            "rclone:box:/a/b",
            "s3://c",
            "/mnt/disk",
            "s3://key:/se/cret@bucket",
        ];
        assert_eq!(split(&parts.join(":"), ""), parts);
    }

    #[test]
    fn a_list_of_directories_means_what_it_always_did() {
        assert_eq!(split(":/a::b:s3:rclone:c:", "rclone"), ["/a", "b", "s3", "rclone", "c"]);
        assert_eq!(split("a:rclone:b", ""), ["a", "rclone", "b"]);
        assert_eq!(split("s3://a:s3://b", "s3"), ["s3://a", "s3://b"]);
    }

    #[test]
    fn spellings_of_one_url_are_one_text() {
        for (given, text) in [
            ("S3://b/x/y/?profile=p", "s3://b/x/y?profile=p"),
            ("s3://b/", "s3://b"),
            ("sftp://u@h:22/x/", "sftp://u@h:22/x"),
            ("sftp://h/", "sftp://h/"),
            ("rclone:r:x/", "rclone:r:x"),
            ("rclone:r:/", "rclone:r:/"),
        ] {
            assert!(Url::is_meant(Path::new(given)));
            assert_eq!(Url::parse(Path::new(given)).unwrap().text, text);
        }
        for directory in ["s3", "rclone", "./s3://b", "/s3://b", "remote:path", "a b://c"] {
            assert!(!Url::is_meant(Path::new(directory)), "{directory}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause_and_without_its_secret() {
        for (given, cause) in [
            ("gs://b/x", "no scheme `gs`"),
            ("https://u:hunter2@h/x", "no scheme `https`"),
            ("s3://", "names no bucket"),
            ("s3://id:hunter2@b/x", "must not hold"),
            ("s3://id:hun/hunter2@b/x", "must not hold"),
            ("s3://b/x?secret=hunter2", "only parameter"),
            ("s3://b/x?profile=", "only parameter"),
            ("s3://b//x", "empty part"),
            ("s3://b/../x", "empty part"),
            ("s3://host:9000/b", "endpoint_url"),
            ("s3://b/x\r", "control character"),
            ("sftp://u:hunter2@h/x", "must not hold"),
            ("sftp://u:hun/hunter2@h/x", "must not hold"),
            ("sftp://h", "names no path"),
            ("sftp://h:x/y", "port"),
            ("sftp://-oProxyCommand=x/y", "host"),
            ("sftp://a;b@h/y", "user"),
            ("rclone:remote", "rclone:REMOTE:PATH"),
            ("rclone::s3,secret_access_key=hunter2:b", "rclone config"),
            ("rclone:r,pass=hunter2:b", "rclone config"),
            ("rclone:--config=x:b", "rclone config"),
        ] {
            let Err(error) = Url::parse(Path::new(given)) else { panic!("{given} is taken") };
            assert!(error.contains(cause) && !error.contains("hunter2"), "{given}: {error}");
        }
    }
}
