//! Carries the requests that `object_store` has signed.
//!
//! Its own transport would send a body in one piece, give a whole request one time limit, and read
//! an answer of any size. This one paces an upload, gives up only on silence, and bounds what it keeps.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::header::{CONTENT_LENGTH, DATE};
use http::{HeaderMap, Method};
use http_body_util::{BodyExt, Limited};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use parking_lot::Mutex;
use reqwest::Certificate;
use tokio::time::timeout;

use super::profile::Settings;
use super::refusal::{self, Parties};
use crate::base::text;
use crate::node::backend::Requests;
use crate::node::remote::pace;
use crate::node::remote::retry::{Failure, Retryability};
use crate::node::transfer::{PIECE_BYTES, Transfer};

/// How long a connection may carry nothing before the request is made anew.
pub const SILENCE: Duration = Duration::from_secs(30);
/// The system takes up to this much of an upload at once, and sends it unseen.
const BUFFERED_BYTES: usize = 4 << 20;
/// The slowest link for which that is waited for, in bytes a second.
const SLOWEST_LINK: usize = 16 << 10;
const MAX_ERROR_BYTES: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    parties: Arc<Parties>,
    requests: Arc<Mutex<Requests>>,
}

impl Transport {
    pub fn new(settings: &Settings, requests: Arc<Mutex<Requests>>) -> Result<Self, Failure> {
        let mut builder = reqwest::Client::builder()
            .user_agent("secfs")
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(SILENCE / 3)
            .pool_idle_timeout(SILENCE);
        if settings.bucket_url.starts_with("http:") {
            // A machine without any authority's certificate can still use such a server.
            builder = builder.tls_certs_only([]);
        } else if let Some(path) = &settings.ca_bundle {
            builder = builder.tls_certs_only(authorities(path)?);
        }
        let client = builder.build().map_err(|_| {
            let advice = "Install ca-certificates, or give a valid ca_bundle in the profile";
            Failure::new(Retryability::Final, format!("no certificate can be checked. {advice}"))
        })?;
        let parties =
            Parties { provider: settings.provider.clone(), origin: settings.origin.clone() };
        Ok(Self { client, parties: Arc::new(parties), requests })
    }

    /// Any answer but a success is a failure.
    pub async fn send(&self, request: HttpRequest) -> Result<HttpResponse, Failure> {
        self.count(&request);
        let (mut head, body) = request.into_parts();
        let bytes = body.collect().await.map_err(|error| self.broken(&error))?.to_bytes();
        let buffered = bytes.len().min(BUFFERED_BYTES) / SLOWEST_LINK;
        let patience = SILENCE + Duration::from_secs(buffered as u64);
        let last_sent = Arc::new(Mutex::new(Instant::now()));
        if head.method == Method::PUT {
            head.headers.insert(CONTENT_LENGTH, bytes.len().into());
        }
        let mut request = self.client.request(head.method, head.uri.to_string());
        if !bytes.is_empty() {
            let transfer = head.extensions.remove().unwrap_or_default();
            let pieces = pieces(bytes, transfer, last_sent.clone());
            request = request.body(reqwest::Body::wrap_stream(pieces));
        }
        let mut sending = std::pin::pin!(request.headers(head.headers).send());
        let response = loop {
            let left = patience.saturating_sub(last_sent.lock().elapsed());
            match timeout(left, &mut sending).await {
                Ok(response) => break response.map_err(|error| self.broken(&error))?,
                Err(_) if left.is_zero() => return Err(self.silent()),
                Err(_) => {}
            }
        };
        let (head, body) = http::Response::from(response).into_parts();
        let body = body.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error));
        let body = HttpResponseBody::new(body);
        if head.status.is_success() {
            return Ok(HttpResponse::from_parts(head, body));
        }
        let body = self.read_all(body, MAX_ERROR_BYTES).await.unwrap_or_default();
        Err(refusal::of_answer(head.status, &body, skew(&head.headers), &self.parties))
    }

    pub async fn read_all(&self, body: HttpResponseBody, most: usize) -> Result<Bytes, Failure> {
        match timeout(4 * SILENCE, Limited::new(body, most).collect()).await {
            Ok(Ok(collected)) => Ok(collected.to_bytes()),
            Ok(Err(error)) => Err(self.broken(&*error)),
            Err(_) => Err(self.silent()),
        }
    }

    pub fn broken(&self, error: &(dyn std::error::Error + 'static)) -> Failure {
        refusal::of_connection(error, &self.parties)
    }

    pub fn silent(&self) -> Failure {
        self.broken(&io::Error::other("it does not answer"))
    }

    fn count(&self, request: &HttpRequest) {
        let requests = &mut *self.requests.lock();
        let count = match *request.method() {
            Method::PUT => &mut requests.writes,
            Method::DELETE => &mut requests.removals,
            _ if request.uri().query().is_some() => &mut requests.listings,
            _ => &mut requests.reads,
        };
        *count += 1;
    }
}

fn authorities(path: &std::path::Path) -> Result<Vec<Certificate>, Failure> {
    let found = std::fs::read(path).ok().and_then(|pem| Certificate::from_pem_bundle(&pem).ok());
    found.filter(|found| !found.is_empty()).ok_or_else(|| {
        let path = text::path(path);
        let message = format!("no certificate can be read from the ca_bundle {path}. Correct it");
        Failure::new(Retryability::Final, message)
    })
}

/// The connection asks for the next piece when it has room, which shows that it is getting on.
fn pieces(
    bytes: Bytes,
    transfer: Transfer,
    last_sent: Arc<Mutex<Instant>>,
) -> impl Stream<Item = Result<Bytes, Infallible>> {
    stream::iter((0..bytes.len()).step_by(PIECE_BYTES)).then(move |start| {
        let piece = bytes.slice(start..bytes.len().min(start + PIECE_BYTES));
        let transfer = transfer.clone();
        let last_sent = last_sent.clone();
        async move {
            pace(&transfer, piece.len()).await;
            // The first piece fits into any connection, even one to a server that hangs.
            if start > 0 {
                transfer.note_progress();
            }
            *last_sent.lock() = Instant::now();
            Ok(piece)
        }
    })
}

/// How many seconds the server's clock is from ours, or 0 if it does not say.
fn skew(headers: &HeaderMap) -> u64 {
    let date = headers.get(DATE).and_then(|date| date.to_str().ok());
    let theirs = date.and_then(|date| jiff::fmt::rfc2822::parse(date).ok());
    let ours = jiff::Timestamp::now().as_second();
    theirs.map_or(0, |theirs| theirs.timestamp().as_second().abs_diff(ours))
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.send(request).await.map_err(|failure| HttpError::new(HttpErrorKind::Unknown, failure))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
