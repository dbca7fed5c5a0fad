//! Which proxy a request goes through, from the variables that curl reads.

use std::net::IpAddr;

use anyhow::{Result, anyhow};
use ureq::http::Uri;
use ureq::{Proxy, ProxyProtocol};

/// A proxy could not reach a mirror on this machine. This is the one departure from curl.
const THIS_MACHINE: &str = "localhost,127.0.0.1,::1";
/// The port that curl takes for a proxy that names none, unless the proxy itself speaks HTTPS.
const DEFAULT_PORT: u16 = 1080;

/// A proxy's address, and the variable that gave it.
#[derive(Clone)]
struct Setting {
    variable: &'static str,
    address: String,
}

/// The proxy variables of an environment.
#[derive(Default)]
pub struct Proxies {
    http: Option<Setting>,
    https: Option<Setting>,
    /// The hosts, domains and networks that are reached without a proxy.
    pub direct: Vec<String>,
}

impl Proxies {
    /// `lookup` gives a variable's value, unless it is unset or empty.
    pub fn read(lookup: impl Fn(&str) -> Option<String>) -> Self {
        let first = |names: &[&'static str]| {
            names.iter().find_map(|&variable| Some(Setting { variable, address: lookup(variable)? }))
        };
        let all = first(&["all_proxy", "ALL_PROXY"]);
        // HTTP_PROXY is left out because a web server sets it from a request's header.
        let http = first(&["http_proxy"]).or_else(|| all.clone());
        let https = first(&["https_proxy", "HTTPS_PROXY"]).or(all);
        let listed = lookup("no_proxy").or_else(|| lookup("NO_PROXY")).unwrap_or_default();
        let entries = listed.split([',', ' ', '\t']).chain(THIS_MACHINE.split(','));
        let direct = entries.filter(|entry| !entry.is_empty()).map(str::to_lowercase).collect();
        Self { http, https, direct }
    }

    /// The proxy for `target` with the variable that names it, or `None` for a direct connection.
    pub fn choose(&self, target: &Uri) -> Result<Option<(&'static str, Proxy)>> {
        let host = target.host().unwrap_or_default().trim_matches(['[', ']', '.']).to_lowercase();
        if self.direct.iter().any(|entry| covers(entry, &host)) {
            return Ok(None);
        }
        let setting = if target.scheme_str() == Some("https") { &self.https } else { &self.http };
        let Some(Setting { variable, address }) = setting else { return Ok(None) };
        // The address is not repeated, since it may hold a password.
        let proxy = parse(address.trim()).map_err(|_| {
            anyhow!(
                "{variable} is not a proxy's address; write http://HOST:PORT or socks5h://HOST:PORT, with any \
                 password percent-encoded"
            )
        })?;
        Ok(Some((*variable, proxy)))
    }
}

fn parse(address: &str) -> Result<Proxy, ureq::Error> {
    let proxy = Proxy::new(address)?;
    if proxy.uri().port().is_some() || proxy.protocol() == ProxyProtocol::Https {
        return Ok(proxy);
    }
    let scheme = proxy.uri().scheme_str().unwrap_or("http");
    let authority = proxy.uri().authority().ok_or(ureq::Error::InvalidProxyUrl)?;
    if !authority.as_str().ends_with(proxy.host()) {
        // What follows the host is not a port's number.
        return Err(ureq::Error::InvalidProxyUrl);
    }
    Proxy::new(&format!("{scheme}://{authority}:{DEFAULT_PORT}"))
}

/// Whether one entry of `no_proxy` covers `host`. A name covers its subdomains too.
fn covers(entry: &str, host: &str) -> bool {
    if entry == "*" {
        return true;
    }
    if let Ok(address) = host.parse() {
        return is_in_network(address, entry).unwrap_or(false);
    }
    let domain = entry.trim_start_matches("*.").trim_matches('.');
    host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Whether `address` lies in `network`, which is an address with or without a prefix length.
fn is_in_network(address: IpAddr, network: &str) -> Option<bool> {
    let (base, prefix) = match network.split_once('/') {
        Some((base, prefix)) => (base, Some(prefix.parse::<u32>().ok()?)),
        None => (network, None),
    };
    let (shared_bits, all_bits) = match (address, base.trim_matches(['[', ']']).parse().ok()?) {
        (IpAddr::V4(a), IpAddr::V4(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 32),
        (IpAddr::V6(a), IpAddr::V6(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 128),
        _ => return None,
    };
    Some(shared_bits >= prefix.unwrap_or(all_bits))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The proxy's host and port for `url`, under variables written as `NAME=VALUE;…`. Nothing is contacted.
    fn choice(variables: &str, url: &str) -> Result<String> {
        let lookup = |name: &str| {
            let mut pairs = variables.split(';').filter_map(|pair| pair.split_once('='));
            pairs.find(|pair| pair.0 == name).map(|pair| pair.1.to_owned())
        };
        let chosen = Proxies::read(lookup).choose(&url.parse()?)?;
        Ok(chosen.map_or("direct".into(), |(_, proxy)| format!("{}:{}", proxy.host(), proxy.port())))
    }

    #[test]
    fn the_scheme_picks_the_variable_and_lower_case_wins() {
        for (variables, http, https) in [
            ("", "direct", "direct"),
            ("http_proxy=a:1", "a:1", "direct"),
            ("HTTP_PROXY=a:1", "direct", "direct"),
            ("HTTPS_PROXY=http://user:p%40ss@a:1/", "direct", "a:1"),
            ("HTTPS_PROXY=a:1;https_proxy=b:2", "direct", "b:2"),
            ("ALL_PROXY=socks5h://a:1;HTTPS_PROXY=b:2", "a:1", "b:2"),
            ("ALL_PROXY=a:1;all_proxy=b:2", "b:2", "b:2"),
            ("http_proxy=http://a;https_proxy=https://b", "a:1080", "b:443"),
            ("all_proxy=a:1;NO_PROXY=files.test", "direct", "direct"),
            ("all_proxy=a:1;NO_PROXY=files.test;no_proxy=other.test", "a:1", "a:1"),
        ] {
            assert_eq!(choice(variables, "http://files.test/x").unwrap(), http, "{variables}");
            assert_eq!(choice(variables, "https://files.test/x").unwrap(), https, "{variables}");
        }
    }

    #[test]
    fn no_proxy_covers_domains_and_networks() {
        for (list, host, expected) in [
            ("*", "files.test", "direct"),
            ("other.test, Files.test", "www.files.test:8443", "direct"),
            (".files.test", "files.test.", "direct"),
            ("*.files.test", "www.files.test", "direct"),
            ("files.test", "myfiles.test", "a:1"),
            ("192.0.2.0/25", "192.0.2.127", "direct"),
            ("192.0.2.0/25", "192.0.2.128", "a:1"),
            ("2.1,192.0.2.10", "192.0.2.1", "a:1"),
            ("2001:db8::/32", "[2001:db8::5]", "direct"),
            ("other.test", "localhost:8000", "direct"),
            ("other.test", "[::1]", "direct"),
        ] {
            let chosen = choice(&format!("https_proxy=a:1;no_proxy={list}"), &format!("https://{host}/x"));
            assert_eq!(chosen.unwrap(), expected, "{list} and {host}");
        }
    }

    #[test]
    fn a_bad_address_is_named_by_its_variable_alone() {
        for address in ["ftp://user:secret@a:1", "http://user:secret@a:port", "http://user:secret word@a:1"] {
            let error = choice(&format!("HTTPS_PROXY={address}"), "https://files.test/x").unwrap_err();
            let message = format!("{error:#}");
            assert!(message.starts_with("HTTPS_PROXY is not") && !message.contains("secret"), "{message}");
        }
    }
}
