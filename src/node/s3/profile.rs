//! A node's server, region and keys, from its profile or from the `AWS_*` variables.
//!
//! A node that names a profile takes none of these from the variables, which would send every node
//! to one provider. No other source of keys is ever asked, such as an instance's metadata service.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use object_store::aws::AwsCredential;
use reqwest::Url;

use super::ini::{self, Section};
use crate::base::text;
use crate::node::remote::url;

const DEFAULT_REGION: &str = "us-east-1";
/// Each variable, with the key of a profile that it stands in for. The later of two counts.
const VARIABLES: [(&str, &str); 7] = [
    ("AWS_ACCESS_KEY_ID", "aws_access_key_id"),
    ("AWS_SECRET_ACCESS_KEY", "aws_secret_access_key"),
    ("AWS_SESSION_TOKEN", "aws_session_token"),
    ("AWS_DEFAULT_REGION", "region"),
    ("AWS_REGION", "region"),
    ("AWS_ENDPOINT_URL", "s3.endpoint_url"),
    ("AWS_ENDPOINT_URL_S3", "s3.endpoint_url"),
];

pub struct Settings {
    /// Such as `the profile work`, for messages.
    pub origin: String,
    /// Without a slash at its end. A key's URL is this, a slash and the key.
    pub bucket_url: String,
    /// The server's name and port, or one name for all of Amazon's.
    pub provider: String,
    pub region: String,
    pub credential: AwsCredential,
    pub ca_bundle: Option<PathBuf>,
}

/// Where settings are looked for. It is noted early, since a daemon leaves its working directory.
pub struct SettingsSources {
    config: PathBuf,
    credentials: PathBuf,
    ca_bundle: Option<PathBuf>,
    default_profile: Option<String>,
    variables: Section,
}

impl SettingsSources {
    pub fn of_this_process() -> Self {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let path = |name| variable(name).map(|value| expand(&value));
        let variables = VARIABLES.iter().filter_map(|it| Some((it.1.into(), variable(it.0)?)));
        Self {
            config: path("AWS_CONFIG_FILE").unwrap_or_else(|| expand("~/.aws/config")),
            credentials: path("AWS_SHARED_CREDENTIALS_FILE")
                .unwrap_or_else(|| expand("~/.aws/credentials")),
            ca_bundle: path("AWS_CA_BUNDLE"),
            default_profile: variable("AWS_PROFILE"),
            variables: variables.collect(),
        }
    }

    /// Reads the files anew. The error names the cause and the next step, and quotes no key.
    pub fn settings(&self, profile: Option<&str>, bucket: &str) -> Result<Settings, String> {
        let named = profile.or(self.default_profile.as_deref());
        let name = text::escape(named.unwrap_or("default").as_bytes());
        let found = self.profile(named.unwrap_or("default"))?;
        if found.is_none() && named.is_some() {
            return Err(format!(
                "there is no profile {name} in {} or {}. Add it there, or correct the name",
                text::path(&self.config),
                text::path(&self.credentials)
            ));
        }
        let mut values = found.unwrap_or_default();
        let mut origin = format!("the profile {name}");
        if profile.is_none() {
            if self.variables.contains_key("aws_access_key_id") {
                values.retain(|key, _| !key.starts_with("aws_"));
                origin = "the AWS_* variables".into();
            }
            values.extend(self.variables.clone());
        }
        let credential = credential(&values, &origin, &self.credentials)?;
        let region = values.get("region").map_or(DEFAULT_REGION, String::as_str);
        if !url::is_plain(region, "-._") || !region.is_ascii() {
            return Err(format!("the region in {origin} is no plain word. Correct it"));
        }
        let (bucket_url, provider) = locate(&values, region, bucket).ok_or_else(|| {
            format!(
                "the endpoint_url in {origin} is no server's address. Write it as https://HOST or \
                 https://HOST:PORT, with no password in it"
            )
        })?;
        let ca_bundle = values.get("ca_bundle").map(|it| expand(it)).or(self.ca_bundle.clone());
        Ok(Settings { origin, bucket_url, provider, region: region.into(), credential, ca_bundle })
    }

    /// What both files say of a profile, unless neither knows it.
    fn profile(&self, name: &str) -> Result<Option<Section>, String> {
        let config = read(&self.config)?;
        let credentials = read(&self.credentials)?;
        // People mix up which of the files wants the word `profile`.
        let long = format!("profile {name}");
        let sections = [&config, &credentials].map(|file| [file.get(name), file.get(&long)]);
        let sections: Vec<&Section> = sections.into_iter().flatten().flatten().collect();
        let mut values: Section = sections.iter().flat_map(|it| Section::clone(it)).collect();
        let services = values.get("services").and_then(|it| config.get(&format!("services {it}")));
        values.extend(services.cloned().unwrap_or_default());
        Ok((!sections.is_empty()).then_some(values))
    }
}

fn expand(path: &str) -> PathBuf {
    let home = || std::env::home_dir().unwrap_or_else(|| "/".into());
    let path = path.strip_prefix("~/").map_or_else(|| path.into(), |rest| home().join(rest));
    std::path::absolute(&path).unwrap_or(path)
}

fn read(path: &Path) -> Result<BTreeMap<String, Section>, String> {
    match std::fs::read(path) {
        Ok(bytes) => Ok(ini::parse(&text::decode_file(&bytes))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(BTreeMap::new()),
        Err(error) => Err(format!("cannot read {}: {error}. Mend that", text::path(path))),
    }
}

fn credential(values: &Section, origin: &str, file: &Path) -> Result<AwsCredential, String> {
    let value = |key: &str| match values.get(key).map(|value| value.trim()) {
        Some(value) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err(format!("the {key} in {origin} holds a space or an odd character. Copy it again"))
        }
        value => Ok(value.map(String::from)),
    };
    let token = value("aws_session_token")?;
    match (value("aws_access_key_id")?, value("aws_secret_access_key")?) {
        (Some(key_id), Some(secret_key)) => Ok(AwsCredential { key_id, secret_key, token }),
        _ => Err(format!(
            "{origin} has no keys, and secfs asks no role, single sign-on or program for any. Put \
             aws_access_key_id and aws_secret_access_key into a profile in {}, and name it with \
             ?profile=NAME",
            text::path(file)
        )),
    }
}

/// The bucket's URL, and its provider.
fn locate(values: &Section, region: &str, bucket: &str) -> Option<(String, String)> {
    let given = values.get("s3.endpoint_url").or(values.get("endpoint_url"));
    let endpoint = match given {
        Some(given) if given.contains("://") => given.clone(),
        Some(host) => format!("https://{host}"),
        None if region.starts_with("cn-") => format!("https://s3.{region}.amazonaws.com.cn"),
        None => format!("https://s3.{region}.amazonaws.com"),
    };
    let endpoint = Url::parse(&endpoint).ok()?;
    let is_plain = endpoint.username().is_empty() && endpoint.password().is_none();
    if !is_plain || endpoint.query().is_some() || !["http", "https"].contains(&endpoint.scheme()) {
        return None;
    }
    let is_amazon = endpoint.host_str()?.ends_with(".amazonaws.com");
    let is_label = bucket.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    let is_virtual = match values.get("s3.addressing_style").map(String::as_str) {
        Some("virtual") => true,
        Some("path") => false,
        _ => is_amazon && is_label,
    };
    let (scheme, server) = (endpoint.scheme(), endpoint.authority());
    let base = endpoint.path().trim_end_matches('/');
    let bucket_url = match is_virtual {
        true => format!("{scheme}://{bucket}.{server}{base}"),
        false => format!("{scheme}://{server}{base}/{bucket}"),
    };
    // The signer gives up on a URL that either of these cannot parse.
    let is_valid = Url::parse(&bucket_url).is_ok() && bucket_url.parse::<http::Uri>().is_ok();
    is_valid.then(|| (bucket_url, if is_amazon { "amazonaws.com" } else { server }.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: &str = "[profile a]\nendpoint_url = http://one:9000/\n[profile b]\n\
        region = eu-west-1\n[profile c]\nservices = s\n[services s]\ns3 =\n  endpoint_url = two\n  \
        addressing_style = virtual\n[profile role]\nrole_arn = x\n[profile bad]\n\
        endpoint_url = https://u:hunter2@h\n";

    fn settings(profile: Option<&str>, variables: &[(&str, &str)]) -> Result<Settings, String> {
        let folder = tempfile::tempdir().unwrap();
        let keys = |name| format!("[{name}]\naws_access_key_id={name}\naws_secret_access_key=s\n");
        let sources = SettingsSources {
            config: folder.path().join("config"),
            credentials: folder.path().join("credentials"),
            ca_bundle: None,
            default_profile: None,
            variables: variables.iter().map(|it| (it.0.into(), it.1.into())).collect(),
        };
        std::fs::write(&sources.config, CONFIG).unwrap();
        std::fs::write(&sources.credentials, ["a", "b", "c", "bad"].map(keys).concat()).unwrap();
        sources.settings(profile, "bucket")
    }

    #[test]
    fn each_profile_has_its_own_server_and_keys_whatever_the_variables_say() {
        let variables =
            [("aws_access_key_id", "v"), ("aws_secret_access_key", "s"), ("s3.endpoint_url", "v")];
        for (profile, url) in [
            (Some("a"), "http://one:9000/bucket"),
            (Some("b"), "https://bucket.s3.eu-west-1.amazonaws.com"),
            (Some("c"), "https://bucket.two"),
            (None, "https://v/bucket"),
        ] {
            let settings = settings(profile, &variables).unwrap();
            assert_eq!(settings.bucket_url, url);
            assert_eq!(settings.credential.key_id, profile.unwrap_or("v"));
        }
    }

    #[test]
    fn what_is_lacking_is_named() {
        for (profile, cause) in [
            (Some("d"), "no profile d in"),
            (Some("role"), "has no keys"),
            (Some("bad"), "endpoint_url in the profile bad"),
            (None, "has no keys"),
        ] {
            let Err(error) = settings(profile, &[]) else { panic!("{profile:?} is taken") };
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
