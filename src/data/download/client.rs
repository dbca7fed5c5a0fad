//! One HTTP request. Proxies, redirects and certificates are ureq's.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use ureq::http::{Response, Uri};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::typestate::WithoutBody;
use ureq::{Agent, Body, Error, Proxy, RequestBuilder, ResponseExt, Timeout};

use super::environment;
use super::server::{Server, is_loopback, is_private, parse_address};

/// How long a connection may be silent, unless the user allows more.
pub const STALL: Duration = Duration::from_secs(30);
/// In ureq's order. The first that is set counts.
const PROXY_VARIABLES: [&str; 6] =
    ["ALL_PROXY", "all_proxy", "HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"];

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

/// How one server is asked.
pub struct Client {
    pub server: Server,
    /// The pause after the first failure. It doubles with each further failure in a row.
    pub first_pause: Duration,
    agent: Agent,
    proxy_variable: Option<&'static str>,
}

impl Client {
    /// A connection that is silent for `stall` is given up.
    #[allow(
        deprecated,
        reason = "ring lacks only post-quantum key exchange, and builds in a fraction of the time"
    )]
    pub fn new(server: Server, stall: Duration) -> Result<Self> {
        let (proxy_variable, proxy) = proxy_for(&server.uri)?.unzip();
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(RootCerts::PlatformVerifier)
            .build();
        let config = Agent::config_builder()
            .tls_config(tls)
            .proxy(proxy)
            // A redirect's address is often signed, and must not leave an encrypted connection for a plain one.
            .https_only(server.uri.scheme_str() == Some("https"))
            .http_status_as_error(false)
            .max_idle_connections(0)
            .timeout_resolve(Some(stall))
            .timeout_connect(Some(stall))
            .timeout_per_write(Some(stall))
            .timeout_per_read(Some(stall))
            .build();
        Ok(Self { server, first_pause: Duration::from_secs(1), agent: config.new_agent(), proxy_variable })
    }

    /// Asks for `url` from byte `first` on, and follows redirects.
    pub fn get(&self, url: &Uri, first: u64) -> Result<Response<Body>, Failure> {
        let get = |url: &Uri| match first {
            0 => self.send(self.agent.get(url), url),
            _ => self.send(self.agent.get(url).header("Range", format!("bytes={first}-")), url),
        };
        let response = get(url)?;
        // ureq drops the password at every redirect, so one within the same server may need it again.
        let reached = response.get_uri();
        let needs_password = response.status().is_client_error()
            && reached != url
            && self.server.authorization_for(reached).is_some();
        if needs_password { get(reached) } else { Ok(response) }
    }

    /// Asks for the headers of `url`. The answer may be a redirect.
    pub fn head(&self, url: &Uri) -> Result<Response<Body>, Failure> {
        self.send(self.agent.head(url).config().max_redirects(0).build(), url)
    }

    fn send(&self, mut request: RequestBuilder<WithoutBody>, url: &Uri) -> Result<Response<Body>, Failure> {
        if let Some(authorization) = self.server.authorization_for(url) {
            request = request.header("Authorization", authorization);
        }
        request.call().map_err(|error| {
            let route =
                self.proxy_variable.map_or(String::new(), |name| format!("with the proxy in {name}: "));
            Failure { cause: anyhow!("{route}{}", describe(&error)), kind: classify(&error) }
        })
    }
}

/// The environment's proxy, and its variable. A proxy could not reach a server on this machine.
fn proxy_for(server: &Uri) -> Result<Option<(&'static str, Proxy)>> {
    let setting = PROXY_VARIABLES.into_iter().find_map(|name| Some((name, environment::variable(name)?)));
    let Some((variable, address)) = setting.filter(|_| !is_loopback(server)) else { return Ok(None) };
    // ureq would pass over a malformed address in silence.
    let uri = address.to_str().and_then(parse_address);
    let proxy = Proxy::try_from_env()
        .filter(|proxy| uri.is_some_and(|uri| uri.authority() == proxy.uri().authority()));
    let proxy = proxy.with_context(|| {
        format!(
            "{variable} is not a proxy's address; write http://HOST:PORT or socks5h://HOST:PORT, with any password \
             percent-encoded"
        )
    })?;
    if is_safe(&proxy) {
        return Ok(Some((variable, proxy)));
    }
    ensure!(
        proxy.is_no_proxy(server),
        "the password in {variable} would be sent to the proxy unencrypted; give the proxy as https://, or through a \
         relay on localhost"
    );
    Ok(None)
}

/// Whether the proxy's password, if it has one, travels where nobody can read it.
fn is_safe(proxy: &Proxy) -> bool {
    proxy.username().is_none() || is_private(proxy.uri())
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

/// The error in a user's words. Some of ureq's own quote an address or a header, which can hold a secret.
pub fn describe(error: &Error) -> String {
    if let Some(fault) = tls_error(error) {
        return format!(
            "the connection is not trusted ({fault}); if the system lacks the server's authority, set SSL_CERT_FILE \
             to a PEM file that holds it"
        );
    }
    match error {
        Error::Timeout(Timeout::Resolve | Timeout::Connect) => "no connection was made in time".into(),
        Error::Timeout(_) => "the connection stalled".into(),
        Error::Io(error) if error.kind() == ErrorKind::UnexpectedEof => "the connection was cut".into(),
        Error::Io(error) => error.to_string(),
        Error::RequireHttpsOnly(_) => "the server redirects from https:// to an unencrypted address".into(),
        Error::BadUri(_) | Error::Protocol(_) => "the server's answer or its redirect is malformed".into(),
        _ => error.to_string(),
    }
}

#[test]
fn a_proxy_gets_a_password_only_encrypted_or_on_this_machine() {
    let is_allowed = |address: &str| is_safe(&Proxy::new(address).unwrap());
    assert!(["a.test:1", "https://me:pw@a.test", "socks5h://me:pw@localhost"].into_iter().all(is_allowed));
    assert!(!["me:pw@a.test:1", "http://key@a.test", "socks5://me:pw@10.0.0.1"].into_iter().any(is_allowed));
}
