//! What a store's error means for us, in words that name the next step.
//!
//! Only the error's code is ever quoted. The rest of it may repeat a key.

use std::error::Error;
use std::io::ErrorKind;

use http::StatusCode;
use serde::Deserialize;

use crate::base::text;
use crate::node::remote::retry::{Failure, Retryability};
use crate::node::remote::url;

/// Stores refuse a request whose time is off by 15 minutes.
const SKEW_SECONDS: u64 = 14 * 60;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ErrorBody {
    code: String,
    message: String,
    region: String,
}

/// Who was asked, and with whose keys.
#[derive(Debug)]
pub struct Parties {
    pub provider: String,
    pub origin: String,
}

/// For an answer that is no success. `skew` is how many seconds the server's clock is from ours.
pub fn of_answer(status: StatusCode, body: &[u8], skew: u64, parties: &Parties) -> Failure {
    let Parties { provider, origin } = parties;
    let body: ErrorBody = quick_xml::de::from_reader(body).unwrap_or_default();
    let is_word = |word: &str| word.len() <= 64 && url::is_plain(word, "-._");
    let code = if is_word(&body.code) { &body.code[..] } else { status.as_str() };
    let says = |word| format!("{code} {}", body.message).to_lowercase().contains(word);
    let denied = |message| Failure::of_kind(ErrorKind::PermissionDenied, message);
    match (code, status.as_u16()) {
        ("NoSuchBucket", _) => Failure::new(
            Retryability::Final,
            format!(
                "{provider} has no such bucket. Correct its name, or make it with the provider's \
                 tools"
            ),
        ),
        ("NoSuchKey", _) => Failure::of_kind(ErrorKind::NotFound, "there is no such object"),
        (_, 416) => Failure::of_kind(ErrorKind::UnexpectedEof, "the object ends before that"),
        (_, number)
            if number == 507 || says("quota") || says("storagefull") || says("cap exceeded") =>
        {
            Failure::of_kind(ErrorKind::StorageFull, "the bucket is full, or over its quota")
        }
        ("SlowDown" | "RequestTimeout" | "OperationAborted", _) | (_, 408 | 429 | 500 | 502..) => {
            let message = format!("{provider} is busy or failing ({code}). Try again later");
            Failure::new(Retryability::Busy, message)
        }
        (_, 400..=403) if code == "RequestTimeTooSkewed" || skew >= SKEW_SECONDS => {
            denied(format!(
                "{provider} refuses requests because this machine's clock is {} minutes from its own. \
             Set the clock",
                skew / 60
            ))
        }
        ("AuthorizationHeaderMalformed" | "InvalidRegion", _) | (_, 301 | 307) => {
            let region = if is_word(&body.region) { &body.region } else { "the bucket's" };
            denied(format!(
                "the bucket is in another region ({code}). Set the region in {origin} to {region}"
            ))
        }
        ("InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken", _) => {
            denied(format!(
                "{provider} does not accept the keys ({code}). Correct them in {origin}"
            ))
        }
        (_, 401 | 403) => denied(format!(
            "{provider} denies access ({code}). Check the keys in {origin}, and that they may \
             list, read, write and delete under this prefix"
        )),
        _ => Failure::new(
            Retryability::Final,
            format!(
                "{provider} refuses the request ({code}). Check that the endpoint_url in {origin} \
                 is that of an S3 service"
            ),
        ),
    }
}

/// For a request that got no answer, or only a part of one.
pub fn of_connection(error: &(dyn Error + 'static), parties: &Parties) -> Failure {
    let Parties { provider, origin } = parties;
    let innermost = std::iter::successors(Some(error), |error| (*error).source()).last();
    let cause = text::escape(innermost.unwrap_or(error).to_string().as_bytes());
    if cause.contains("certificate") {
        let message = format!(
            "the certificate of {provider} is not trusted ({cause}). Check the endpoint_url in \
             {origin} and this machine's clock. For an authority of your own, give ca_bundle there"
        );
        return Failure::of_kind(ErrorKind::PermissionDenied, message);
    }
    let message = format!(
        "cannot reach {provider} ({cause}). Check the network, and the endpoint_url in {origin}"
    );
    Failure::new(Retryability::Unreachable, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning(status: u16, code: &str, skew: u64) -> Failure {
        let body = format!("<Error><Code>{code}</Code><Message>key hunter2</Message></Error>");
        let parties = Parties { provider: "host".into(), origin: "the profile p".into() };
        let status = StatusCode::from_u16(status).unwrap();
        let failure = of_answer(status, body.as_bytes(), skew, &parties);
        assert!(!failure.message.contains("hunter2"));
        failure
    }

    #[test]
    fn only_a_missing_key_is_a_missing_file() {
        assert_eq!(meaning(404, "NoSuchKey", 0).kind, ErrorKind::NotFound);
        for code in ["NoSuchBucket", "", "a proxy's page\x1b"] {
            let failure = meaning(404, code, 0);
            assert!(failure.kind == ErrorKind::Other && !failure.message.contains('\x1b'));
        }
    }

    #[test]
    fn throttling_and_server_errors_pass_and_refusals_do_not() {
        for (status, code) in [(503, "SlowDown"), (429, ""), (500, ""), (400, "RequestTimeout")] {
            assert_eq!(meaning(status, code, 0).retryability, Retryability::Busy);
        }
        for (status, code) in [(501, "NotImplemented"), (403, ""), (507, "XMinioStorageFull")] {
            assert_eq!(meaning(status, code, 0).retryability, Retryability::Final);
        }
        assert_eq!(meaning(400, "XMinioAdminBucketQuotaExceeded", 0).kind, ErrorKind::StorageFull);
    }

    #[test]
    fn a_clock_that_is_off_is_named_whatever_the_store_calls_it() {
        assert!(meaning(400, "InvalidRequest", 7200).message.contains("clock is 120 minutes"));
        assert!(meaning(403, "AccessDenied", 5).message.contains("Check the keys"));
    }
}
