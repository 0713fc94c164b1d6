//! What an `s3://` URL says.

use std::fmt;

use object_store::path::Path;

use crate::node::remote::url;

pub struct Address {
    pub bucket: String,
    /// As it was written.
    written_prefix: String,
    /// Empty, or with a slash at its end.
    pub prefix: String,
    pub profile: Option<String>,
}

impl Address {
    /// Takes the text after `s3://`.
    pub fn parse(rest: &str) -> Result<Self, String> {
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, written_prefix) = place.split_once('/').unwrap_or((place, ""));
        if url::has_password(place) || bucket.contains('@') {
            return Err("a URL must not hold keys, since others can see it. Put them into a \
                        profile in ~/.aws/credentials, and add ?profile=NAME"
                .into());
        }
        if !url::is_plain(bucket, "-._") || !bucket.is_ascii() {
            return Err("it names no bucket. Write s3://BUCKET/PREFIX?profile=NAME, and give the \
                        server as endpoint_url in that profile"
                .into());
        }
        let written_prefix = written_prefix.trim_end_matches('/');
        let mut prefix = url::decode(written_prefix)?;
        if prefix.starts_with('/') || prefix.ends_with('/') || Path::parse(&prefix).is_err() {
            return Err("its prefix has an empty part, `.` or `..`. Leave that out".into());
        }
        if !prefix.is_empty() {
            prefix.push('/');
        }
        let profile = match query.strip_prefix("profile=") {
            None if query.is_empty() => None,
            Some(name) if url::is_plain(name, "-._+@%") => Some(name.into()),
            _ => {
                return Err("its only parameter is ?profile=NAME. The server, the region and \
                            the keys go into that profile"
                    .into());
            }
        };
        Ok(Self { bucket: bucket.into(), written_prefix: written_prefix.into(), prefix, profile })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.bucket)?;
        if !self.written_prefix.is_empty() {
            write!(formatter, "/{}", self.written_prefix)?;
        }
        match &self.profile {
            Some(profile) => write!(formatter, "?profile={profile}"),
            None => Ok(()),
        }
    }
}
