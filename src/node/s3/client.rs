//! The five requests that we make of a bucket, each tried once.
//!
//! They are the plainest that S3 has: no condition, checksum header, multipart upload or bulk delete.

use std::error::Error;
use std::io::ErrorKind;
use std::sync::Arc;

use futures_util::StreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsAuthorizer};
use object_store::client::HttpRequestBody;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutOptions, RetryConfig};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::profile::Settings;
use super::transport::{SILENCE, Transport};
use crate::node::backend::Requests;
use crate::node::remote::retry::{Failure, Retryability};
use crate::node::transfer::Transfer;

/// A page has a thousand keys of up to 1 KiB, each of which may be escaped.
const MAX_PAGE_BYTES: usize = 8 << 20;
const MAX_TOKEN_BYTES: usize = 8 << 10;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Page {
    /// It must be there, so that some other document cannot pass for an empty listing.
    pub is_truncated: bool,
    pub next_continuation_token: Option<String>,
    #[serde(default)]
    pub contents: Vec<Listed>,
    #[serde(default)]
    pub common_prefixes: Vec<CommonPrefix>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Listed {
    pub key: String,
    pub size: u64,
    #[serde(rename = "ETag")]
    pub version: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct CommonPrefix {
    pub prefix: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Versioning {
    status: Option<String>,
}

pub struct Client {
    pub settings: Settings,
    store: AmazonS3,
    transport: Transport,
}

impl Client {
    pub fn new(settings: Settings, requests: Arc<Mutex<Requests>>) -> Result<Self, Failure> {
        let transport = Transport::new(&settings, requests)?;
        let credential = &settings.credential;
        let mut builder = AmazonS3Builder::new()
            // The endpoint has the bucket in it already, in one style or the other.
            .with_bucket_name("")
            .with_virtual_hosted_style_request(true)
            .with_endpoint(&settings.bucket_url)
            .with_region(&settings.region)
            .with_access_key_id(&credential.key_id)
            .with_secret_access_key(&credential.secret_key)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_http_connector(transport.clone());
        if let Some(token) = &credential.token {
            builder = builder.with_token(token);
        }
        let store = builder.build().map_err(|error| failure_in(&error))?;
        Ok(Self { settings, store, transport })
    }

    pub async fn put(&self, key: &Path, transfer: &Transfer) -> Result<(), Failure> {
        let mut options = PutOptions::default();
        options.extensions.insert(transfer.clone());
        let outcome = self.store.put_opts(key, transfer.bytes.clone().into(), options).await;
        outcome.map(drop).map_err(|error| failure_in(&error))
    }

    /// Reads on into `buffer` behind the `filled` bytes, and counts what arrives there.
    pub async fn get(
        &self,
        key: &Path,
        offset: u64,
        buffer: &mut [u8],
        filled: &mut usize,
        progress: &dyn Fn(),
    ) -> Result<(), Failure> {
        let range = offset + *filled as u64..offset + buffer.len() as u64;
        let options = GetOptions { range: Some(range.into()), ..GetOptions::default() };
        let answer = match self.store.get_opts(key, options).await.map_err(|it| failure_in(&it)) {
            Err(failure) if failure.kind == ErrorKind::UnexpectedEof => return Ok(()),
            answer => answer?,
        };
        let mut pieces = answer.into_stream();
        let silent = |_| self.transport.silent();
        while let Some(piece) = timeout(SILENCE, pieces.next()).await.map_err(silent)? {
            let piece = piece.map_err(|error| self.transport.broken(&error))?;
            let room = buffer.get_mut(*filled..*filled + piece.len()).ok_or_else(not_s3)?;
            room.copy_from_slice(&piece);
            *filled += piece.len();
            progress();
        }
        Ok(())
    }

    pub async fn delete(&self, key: &Path) -> Result<(), Failure> {
        match self.store.delete(key).await.map_err(|error| failure_in(&error)) {
            Err(failure) if failure.kind == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// `object_store` would fail a whole listing for one foreign key that it dislikes, such as `a//b`.
    pub async fn list(&self, prefix: &str, token: Option<&str>) -> Result<Page, Failure> {
        let escape = |text| utf8_percent_encode(text, ESCAPED);
        let token = match token {
            Some(token) if token.len() > MAX_TOKEN_BYTES => return Err(not_s3()),
            Some(token) => format!("continuation-token={}&", escape(token)),
            None => String::new(),
        };
        self.query(&format!("{token}delimiter=%2F&list-type=2&prefix={}", escape(prefix))).await
    }

    pub async fn keeps_versions(&self) -> Result<bool, Failure> {
        let versioning: Versioning = self.query("versioning=").await?;
        Ok(versioning.status.as_deref() == Some("Enabled"))
    }

    async fn query<T: DeserializeOwned>(&self, query: &str) -> Result<T, Failure> {
        let Settings { bucket_url, region, credential, .. } = &self.settings;
        let request = http::Request::get(format!("{bucket_url}?{query}"));
        let mut request = request.body(HttpRequestBody::empty()).map_err(|_| not_s3())?;
        let signer = AwsAuthorizer::new(credential, "s3", region);
        signer.try_authorize(&mut request, None).map_err(|error| failure_in(&error))?;
        let answer = self.transport.send(request).await?;
        let body = self.transport.read_all(answer.into_body(), MAX_PAGE_BYTES).await?;
        quick_xml::de::from_reader(&body[..]).map_err(|_| not_s3())
    }
}

/// What our transport has reported through `object_store`.
fn failure_in(error: &(dyn Error + 'static)) -> Failure {
    let mut causes = std::iter::successors(Some(error), |error| (*error).source());
    causes.find_map(|cause| cause.downcast_ref().cloned()).unwrap_or_else(not_s3)
}

pub fn not_s3() -> Failure {
    let message = "the server's answer is not that of an S3 service. Check the endpoint_url";
    Failure::new(Retryability::Final, message)
}
