//! A server's address, kept apart from the password, token or query that opens it.

use std::fmt;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ureq::http::Uri;

/// So many characters of a secret in a row are taken for an echo of it.
const ECHO_CHARACTERS: usize = 6;

/// It is displayed as `SCHEME://HOST[:PORT]`, since any other part of an address can hold a secret.
pub struct Server {
    /// With no user and no query.
    pub uri: Uri,
    /// Empty, or with its `?`.
    query: String,
    /// The value of the `Authorization` header.
    authorization: Option<String>,
    secrets: Vec<String>,
}

impl Server {
    /// `variable` is where the user wrote the address. Errors name it, and never repeat the address.
    pub fn parse(address: &str, variable: &str) -> Result<Self> {
        let malformed = || {
            format!(
                "{variable} is not of the form https://[USER:PASSWORD@]HOST[:PORT][/PATH]; write any `/`, `?`, `#`, \
                 `@` or blank in a password percent-encoded"
            )
        };
        let whole = parse_address(address.trim()).with_context(malformed)?;
        let scheme = whole.scheme_str().filter(|&scheme| scheme == "http" || scheme == "https");
        let scheme = scheme.with_context(malformed)?;
        let authority = whole.authority().with_context(malformed)?.as_str();
        let (login, host) = authority.rsplit_once('@').unwrap_or(("", authority));
        let mut server = Self {
            uri: format!("{scheme}://{host}{}", whole.path()).parse().ok().with_context(malformed)?,
            query: whole.query().map_or(String::new(), |query| format!("?{query}")),
            authorization: None,
            secrets: query_values(&whole).collect(),
        };
        ensure!(
            is_private(&server.uri) || (login.is_empty() && server.query.is_empty()),
            "the password or query in {variable} would be sent unencrypted; use an https:// address"
        );
        if !login.is_empty() {
            let (user, password) = login.split_once(':').unwrap_or((login, ""));
            // With no password, the user's name is a token.
            let secret = if password.is_empty() { user } else { password };
            let encoded = BASE64_STANDARD.encode(format!("{}:{}", decode(user), decode(password)));
            server.authorization = Some(format!("Basic {encoded}"));
            server.secrets.extend([secret.to_owned(), decode(secret), encoded]);
        }
        Ok(server)
    }

    /// The token is held back if it would travel unencrypted, or if the address has a password of its own.
    pub fn offer_token(&mut self, token: &str) {
        if is_private(&self.uri) {
            self.authorization.get_or_insert_with(|| format!("Bearer {token}"));
        }
        self.secrets.push(token.to_owned());
    }

    /// The address of `path` below the server's own. It is for requests, and never for messages.
    pub fn url(&self, path: &str) -> Result<Uri> {
        let url = format!("{self}{}/{path}{}", self.uri.path().trim_end_matches('/'), self.query);
        url.parse().with_context(|| format!("cannot ask {self} for {path}"))
    }

    /// Another port is another server, and another scheme could send a secret unencrypted.
    pub fn holds(&self, url: &Uri) -> bool {
        self.uri.scheme() == url.scheme() && self.uri.authority() == url.authority()
    }

    pub fn authorization_for(&self, url: &Uri) -> Option<&str> {
        self.authorization.as_deref().filter(|_| self.holds(url))
    }

    /// What the server said when asked for `url`, on one line and without the words that echo a secret.
    pub fn without_secrets(&self, text: &str, url: &Uri) -> String {
        let secrets = Vec::from_iter(self.secrets.iter().cloned().chain(query_values(url)));
        let mut pieces = Vec::new();
        for part in secrets.iter().flat_map(|secret| secret.split_whitespace()) {
            let letters = Vec::from_iter(part.chars());
            pieces.extend(letters.windows(ECHO_CHARACTERS.min(letters.len())).map(String::from_iter));
        }
        let is_echo = |word: &str| pieces.iter().any(|piece| word.contains(piece));
        let words = text.split_whitespace().map(|word| if is_echo(word) { "***" } else { word });
        crate::support::secrets::hidden(&Vec::from_iter(words).join(" "))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let authority = self.uri.authority().map_or("", |authority| authority.as_str());
        write!(out, "{}://{authority}", self.uri.scheme_str().unwrap_or_default())
    }
}

/// `None` also where a `/`, `?` or `#` in a password would make its start pass for the host and the port.
pub fn parse_address(address: &str) -> Option<Uri> {
    let uri: Uri = address.parse().ok()?;
    let authority = uri.authority()?.as_str();
    let host_and_port = authority.rsplit('@').next()?;
    let has_port = host_and_port != uri.host()?;
    let has_later_at = address.matches('@').count() > authority.matches('@').count();
    let is_cut = has_later_at && authority.contains(':') || has_port && uri.port_u16().is_none();
    (!is_cut).then_some(uri)
}

pub fn is_loopback(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default();
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Whether nobody between here and there can read what is sent.
pub fn is_private(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https") || is_loopback(uri)
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Those that are long enough to be a key or a signature, as written and as decoded.
fn query_values(url: &Uri) -> impl Iterator<Item = String> {
    let pairs = url.query().unwrap_or_default().split('&');
    let values = pairs.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
    values.filter(|value| value.len() >= ECHO_CHARACTERS).flat_map(|value| [value.to_owned(), decode(value)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_travels_only_encrypted_or_on_this_machine() {
        for (host, is_allowed) in [
            ("https://a.test", true),
            ("http://LocalHost:81", true),
            ("http://127.3.2.1", true),
            ("http://[::1]:81", true),
            ("http://a.test", false),
            ("http://10.0.0.1", false),
            ("http://localhost.a.test", false),
            ("http://127.0.0.1.a.test", false),
        ] {
            for address in [host.replace("//", "//me:pw@"), host.replace("//", "//key@"), format!("{host}?k")]
            {
                assert_eq!(Server::parse(&address, "X").is_ok(), is_allowed, "{address}");
            }
            let mut server = Server::parse(host, "X").unwrap();
            server.offer_token("key");
            assert_eq!(server.authorization_for(&server.uri), is_allowed.then_some("Bearer key"));
        }
    }

    #[test]
    fn an_address_is_taken_apart_or_refused_unrepeated() {
        let server = Server::parse(" https://me:p%40ss@a.test:8/sets/?sig=x ", "X").unwrap();
        let url = server.url("file").unwrap();
        assert_eq!(server.to_string(), "https://a.test:8");
        assert_eq!(url, "https://a.test:8/sets/file?sig=x");
        assert_eq!(server.authorization_for(&url), Some("Basic bWU6cEBzcw=="));
        for other in ["https://a.test/", "http://a.test:8/", "https://b.test:8/"] {
            assert_eq!(server.authorization_for(&other.parse().unwrap()), None);
        }
        assert!(Server::parse("https://a.test/project@v1", "X").is_ok());
        for login in ["me:77/x@", "me:77#x@", "me:77?x@", "me:77 x@", "me:77x"] {
            let error = Server::parse(&format!("https://{login}a.test"), "X").err().unwrap();
            assert!(!format!("{error:#}").contains("77"), "{error:#}");
        }
    }
}
