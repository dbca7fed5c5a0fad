//! One HTTP request, with its redirects, proxy and certificates.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustls_native_certs::{load_certs_from_paths, load_native_certs};
use ureq::http::{Method, Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Body, Error, Proxy, Timeout};

use super::proxy::Proxies;
use super::variable;
use crate::support::note;
use crate::support::paths::expand_home;

const MAX_REDIRECTS: usize = 10;
/// Where most Unix systems keep their certificates. OpenSSL reads it beside `SSL_CERT_FILE`.
const SYSTEM_CERTIFICATES: &str = "/etc/ssl/certs";

/// Why a request failed, and whether another may do better.
pub struct Failure {
    pub cause: anyhow::Error,
    pub kind: FailureKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FailureKind {
    /// The same request would fail again.
    Permanent,
    /// No connection was made, as on a machine with no network.
    Unreachable,
    /// The connection stalled or broke, or the server is busy.
    Transient {
        /// The pause that the server asked for, or zero.
        retry_after: Duration,
    },
}

impl FailureKind {
    pub const TRANSIENT: Self = Self::Transient { retry_after: Duration::ZERO };
}

impl From<anyhow::Error> for Failure {
    fn from(cause: anyhow::Error) -> Self {
        Self { cause, kind: FailureKind::Permanent }
    }
}

/// How requests are made.
pub struct Client {
    pub proxies: Proxies,
    /// The authorities that are trusted beside the bundled ones.
    pub certificates: Vec<Certificate<'static>>,
    /// How long a connection may be silent before it counts as stalled.
    pub stall: Duration,
    /// The pause after the first failure. It doubles with each further failure in a row.
    pub first_pause: Duration,
    pub credential: Option<Credential>,
}

/// A bearer token, and the only server that may see it.
pub struct Credential {
    pub server: Uri,
    pub token: String,
}

impl Credential {
    /// Another port is another server, and another scheme could send the token unencrypted.
    fn is_for(&self, target: &Uri) -> bool {
        self.server.scheme() == target.scheme() && self.server.authority() == target.authority()
    }
}

impl Client {
    pub fn from_environment() -> Self {
        Self {
            proxies: Proxies::read(|name| Some(variable(name)?.to_string_lossy().into_owned())),
            certificates: local_certificates(variable("SSL_CERT_FILE").map(expand_home).as_deref()),
            stall: Duration::from_secs(30),
            first_pause: Duration::from_secs(1),
            credential: None,
        }
    }

    /// Asks for `url` from byte `first` on. The response may have any status but a redirect.
    pub fn get(&self, url: &str, first: u64) -> Result<Response<Body>, Failure> {
        let mut target = parse_url(url).context("check FLEXTRAIN_MIRROR")?;
        // Redirects are followed here, since each host has its own answer to which proxy to use.
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send(&Method::GET, &target, first)?;
            match redirect(&target, &response)? {
                Some(next) => target = next,
                None => return Ok(response),
            }
        }
        Err(too_many_redirects())
    }

    /// Asks for the headers of `url`, and returns each response on the way, so at least one.
    ///
    /// A redirect that has the header `last_header` is not followed.
    pub fn head(&self, url: &str, last_header: &str) -> Result<Vec<Response<Body>>, Failure> {
        let mut target = parse_url(url)?;
        let mut responses = Vec::new();
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send(&Method::HEAD, &target, 0)?;
            let next =
                redirect(&target, &response)?.filter(|_| !response.headers().contains_key(last_header));
            responses.push(response);
            match next {
                Some(next) => target = next,
                None => return Ok(responses),
            }
        }
        Err(too_many_redirects())
    }

    fn send(&self, method: &Method, target: &Uri, first: u64) -> Result<Response<Body>, Failure> {
        let (variable, proxy) = self.proxies.choose(target)?.unzip();
        let send = |roots| {
            let agent = self.agent(proxy.clone(), roots);
            let mut request = if method == Method::HEAD { agent.head(target) } else { agent.get(target) };
            if let Some(credential) = self.credential.as_ref().filter(|credential| credential.is_for(target))
            {
                request = request.header("Authorization", format!("Bearer {}", credential.token));
            }
            if first > 0 {
                request = request.header("Range", format!("bytes={first}-"));
            }
            request.call()
        };
        // ureq takes either given roots or its bundled ones, so they are tried in turn.
        let outcome =
            send(RootCerts::new_with_certs(&self.certificates)).or_else(|error| match tls_error(&error) {
                Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
                    send(RootCerts::WebPki)
                }
                _ => Err(error),
            });
        outcome.map_err(|error| {
            let kind = classify(&error);
            let cause = describe(&error);
            let route = variable.map_or(String::new(), |name| format!("through the proxy in {name}: "));
            Failure { cause: anyhow!("{route}{cause}"), kind }
        })
    }

    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, which public, checksummed files do not need"
    )]
    fn agent(&self, proxy: Option<Proxy>, roots: RootCerts) -> ureq::Agent {
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(roots)
            .build();
        ureq::Agent::config_builder()
            .tls_config(tls)
            .proxy(proxy)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_resolve(Some(self.stall))
            .timeout_connect(Some(self.stall))
            .timeout_per_write(Some(self.stall))
            .timeout_per_read(Some(self.stall))
            .build()
            .new_agent()
    }
}

/// The system's certificates, and those in `file`, which is the value of `SSL_CERT_FILE`.
pub fn local_certificates(file: Option<&Path>) -> Vec<Certificate<'static>> {
    let mut found = load_native_certs().certs;
    if let Some(file) = file {
        let given = load_certs_from_paths(Some(file), None);
        if given.certs.is_empty() {
            let state =
                if file.is_file() { "holds no PEM certificate that can be read" } else { "is not a file" };
            note(format_args!("warning: SSL_CERT_FILE is {}, which {state}", file.display()));
        }
        found.extend(given.certs);
        // With the variable set, `load_native_certs` leaves the system's certificates out.
        found.extend(load_certs_from_paths(None, Some(Path::new(SYSTEM_CERTIFICATES))).certs);
    }
    found.iter().map(|der| Certificate::from_der(der).to_owned()).collect()
}

pub fn parse_url(url: &str) -> Result<Uri> {
    let is_web = |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some();
    url.parse().ok().filter(is_web).with_context(|| format!("`{url}` is not an http:// or https:// address"))
}

/// Where the response to a request for `target` sends the client, if it is a redirect.
fn redirect(target: &Uri, response: &Response<Body>) -> Result<Option<Uri>> {
    let location = response.headers().get("location").and_then(|value| value.to_str().ok());
    let location = location.filter(|_| response.status().is_redirection());
    location.map(|location| parse_url(&resolve(target, location)).context("bad redirect")).transpose()
}

fn too_many_redirects() -> Failure {
    anyhow!("the server redirects more than {MAX_REDIRECTS} times").into()
}

/// The address that a redirect from `base` to `location` leads to.
fn resolve(base: &Uri, location: &str) -> String {
    let scheme = base.scheme_str().unwrap_or_default();
    let authority = base.authority().map_or("", |authority| authority.as_str());
    let has_scheme = location.split(['/', '?', '#']).next().is_some_and(|start| start.ends_with(':'));
    if has_scheme {
        location.to_owned()
    } else if location.starts_with("//") {
        format!("{scheme}:{location}")
    } else if location.starts_with('/') {
        format!("{scheme}://{authority}{location}")
    } else if location.starts_with('?') {
        format!("{scheme}://{authority}{}{location}", base.path())
    } else {
        let folder = base.path().rsplit_once('/').map_or("", |(folder, _)| folder);
        format!("{scheme}://{authority}{folder}/{location}")
    }
}

fn tls_error(error: &Error) -> Option<&rustls::Error> {
    match error {
        Error::Rustls(error) => Some(error),
        Error::Io(error) => error.get_ref()?.downcast_ref(),
        _ => None,
    }
}

fn classify(error: &Error) -> FailureKind {
    match error {
        _ if tls_error(error).is_some() => FailureKind::Permanent,
        Error::HostNotFound
        | Error::ConnectionFailed
        | Error::Timeout(Timeout::Resolve | Timeout::Connect) => FailureKind::Unreachable,
        Error::Timeout(_) | Error::Protocol(_) => FailureKind::TRANSIENT,
        Error::Io(error) => match error.kind() {
            ErrorKind::ConnectionReset
            | ErrorKind::ConnectionAborted
            | ErrorKind::BrokenPipe
            | ErrorKind::UnexpectedEof
            | ErrorKind::Interrupted
            | ErrorKind::TimedOut => FailureKind::TRANSIENT,
            _ => FailureKind::Unreachable,
        },
        // ureq gives a proxy's status only in words. Of the 400s, only 408 and 429 pass with time.
        Error::ConnectProxyFailed(reason)
            if !reason.contains("responded 4") || reason.contains("408") || reason.contains("429") =>
        {
            FailureKind::TRANSIENT
        }
        _ => FailureKind::Permanent,
    }
}

/// The error in a user's words.
pub fn describe(error: &Error) -> String {
    match (error, tls_error(error)) {
        (_, Some(rustls::Error::InvalidCertificate(fault))) => format!(
            "the server's certificate is not trusted ({fault}); if your network has its own authority, set \
             SSL_CERT_FILE to its PEM file"
        ),
        (Error::Timeout(Timeout::Resolve | Timeout::Connect), _) => "no connection was made in time".into(),
        (Error::Timeout(_), _) => "the connection stalled".into(),
        (Error::Io(error), _) if error.kind() == ErrorKind::UnexpectedEof => "the connection was cut".into(),
        (Error::Io(error), _) => error.to_string(),
        _ => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_may_be_relative() {
        let base = "https://a.test:8/sets/file?old".parse().unwrap();
        for (location, expected) in [
            ("http://b.test/x", "http://b.test/x"),
            ("//b.test/x", "https://b.test/x"),
            ("/x?from=http://c.test", "https://a.test:8/x?from=http://c.test"),
            ("?new", "https://a.test:8/sets/file?new"),
            ("v2/file", "https://a.test:8/sets/v2/file"),
        ] {
            assert_eq!(resolve(&base, location), expected);
        }
    }
}
