//! Downloads from servers on loopback.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustls::pki_types::PrivateKeyDer;
use tempfile::TempDir;

use crate::data::download::client::{Client, local_certificates};
use crate::data::download::proxy::Proxies;
use crate::data::download::{Checksum, Remote};

/// The checksums of `abc`, which is the file in every test.
const MD5: Checksum = Checksum::Md5("900150983cd24fb0d6963f7d28e17f72");
const SHA256: Checksum = Checksum::Sha256("ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");

const WHOLE: &str = "200 OK\r\nContent-Length: 3\r\n\r\nabc";
const WRONG: &str = "200 OK\r\nContent-Length: 3\r\n\r\nabd";
const CUT_AFTER_A: &str = "200 OK\r\nContent-Length: 3\r\n\r\na";
const FROM_B: &str = "206 Partial Content\r\nContent-Range: bytes 1-2/3\r\nContent-Length: 2\r\n\r\nbc";
const ONLY_B: &str = "206 Partial Content\r\nContent-Range: bytes 1-1/3\r\nContent-Length: 1\r\n\r\nb";
const FROM_C: &str = "206 Partial Content\r\nContent-Range: bytes 2-2/3\r\nContent-Length: 1\r\n\r\nc";
const NO_SUCH_RANGE: &str = "416 Range Not Satisfiable\r\nContent-Length: 0\r\n\r\n";
const BUSY: &str = "503 Service Unavailable\r\nContent-Length: 0\r\n\r\n";
const MISSING: &str = "404 Not Found\r\nContent-Length: 0\r\n\r\n";
/// The server closes the connection without a word.
const HANG_UP: &str = "";
/// At the end of a response, this keeps the connection open and silent.
const STALL: char = '…';

/// A server that gives its responses in turn, one to a connection, and 404 after those.
struct Server {
    url: String,
    /// The first byte that each request asked for.
    starts: Arc<Mutex<Vec<u64>>>,
}

fn read_head(stream: impl Read) -> Vec<String> {
    BufReader::new(stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect()
}

impl Server {
    fn new(responses: &[&'static str]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/file.bin", listener.local_addr().unwrap());
        let starts = Arc::<Mutex<Vec<u64>>>::default();
        let record = Arc::clone(&starts);
        let responses = Vec::from(responses).into_iter().chain([MISSING]);
        std::thread::spawn(move || {
            for (response, stream) in responses.zip(listener.incoming()) {
                let mut stream = stream.unwrap();
                let start = read_head(&stream).iter().find_map(|line| {
                    line.to_lowercase().strip_prefix("range: bytes=")?.strip_suffix('-')?.parse().ok()
                });
                record.lock().unwrap().push(start.unwrap_or(0));
                if response != HANG_UP {
                    stream
                        .write_all(format!("HTTP/1.1 {}", response.trim_end_matches(STALL)).as_bytes())
                        .unwrap();
                }
                if response.ends_with(STALL) {
                    std::thread::spawn(move || io::copy(&mut stream, &mut io::sink()));
                }
            }
        });
        Self { url, starts }
    }

    fn starts(&self) -> Vec<u64> {
        self.starts.lock().unwrap().clone()
    }
}

fn client() -> Client {
    Client {
        proxies: Proxies::default(),
        certificates: Vec::new(),
        stall: Duration::from_secs(60),
        first_pause: Duration::from_millis(1),
        credential: None,
    }
}

struct Cache(TempDir);

impl Cache {
    /// A cache in which an earlier command left these bytes.
    fn holding(bytes: &str) -> Self {
        let cache = Self(TempDir::new().unwrap());
        if !bytes.is_empty() {
            fs::write(cache.0.path().join(".file.bin.partial"), bytes).unwrap();
        }
        cache
    }

    fn fetch(&self, url: &str, client: Client) -> Result<PathBuf> {
        Remote { url, checksum: MD5 }.fetch_into(self.0.path(), Some(url), || client)
    }

    fn failure(&self, url: &str, client: Client) -> String {
        format!("{:#}", self.fetch(url, client).unwrap_err())
    }

    /// Each file as `NAME: CONTENTS`.
    fn files(&self) -> Vec<String> {
        let show = |entry: fs::DirEntry| {
            format!("{}: {}", entry.file_name().display(), fs::read_to_string(entry.path()).unwrap())
        };
        fs::read_dir(&self.0).unwrap().map(|entry| show(entry.unwrap())).collect()
    }
}

#[test]
fn every_mishap_ends_in_the_right_file() {
    let moved = "302 Found\r\nLocation: /v2/file.bin\r\nContent-Length: 0\r\n\r\n";
    let login_page = "200 OK\r\nContent-Length: 1\r\n\r\n?";
    let cases: [(&str, &[&str], &[u64]); 17] = [
        ("", &[WHOLE], &[0]),
        ("", &[BUSY, HANG_UP, "429 Too Many Requests\r\n\r\n", WHOLE], &[0, 0, 0, 0]),
        ("", &[CUT_AFTER_A, BUSY, FROM_B], &[0, 1, 1]),
        ("", &[CUT_AFTER_A, ONLY_B, FROM_C], &[0, 1, 2]),
        // Responses with no length can be cut unseen.
        ("", &["200 OK\r\n\r\na", FROM_B], &[0, 1]),
        ("", &["200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n", FROM_B], &[0, 1]),
        // New bytes start the count of failures again.
        ("", &[BUSY, BUSY, BUSY, BUSY, BUSY, BUSY, CUT_AFTER_A, BUSY, FROM_B], &[0, 0, 0, 0, 0, 0, 0, 1, 1]),
        ("a", &[FROM_B], &[1]),
        ("a", &[moved, FROM_B], &[1, 1]),
        ("abc", &[], &[]),
        // The server ignores the range, or starts before it.
        ("a", &[WHOLE], &[1]),
        ("ab", &[FROM_B], &[2]),
        ("ab", &[CUT_AFTER_A, login_page, FROM_C], &[2, 2, 2]),
        // What is held is not the start of this file.
        ("x", &[FROM_B, WHOLE], &[1, 0]),
        ("xyz", &[NO_SUCH_RANGE, WHOLE], &[3, 0]),
        ("abcd", &[NO_SUCH_RANGE, WHOLE], &[4, 0]),
        ("abcd", &[WHOLE, WHOLE], &[4, 0]),
    ];
    for (held, responses, starts) in cases {
        let cache = Cache::holding(held);
        let server = Server::new(responses);
        let outcome = cache.fetch(&server.url, client());
        assert_eq!(cache.files(), ["file.bin: abc"], "{held:?}, {responses:?}: {outcome:?}");
        assert_eq!(server.starts(), starts, "{held:?}, {responses:?}");
    }
}

#[test]
fn a_stall_is_given_up_and_its_bytes_are_kept() {
    let cache = Cache::holding("");
    let server = Server::new(&["…", "200 OK\r\nContent-Length: 3\r\n\r\na…", FROM_B]);
    cache.fetch(&server.url, Client { stall: Duration::from_millis(700), ..client() }).unwrap();
    assert_eq!(cache.files(), ["file.bin: abc"]);
    assert_eq!(server.starts(), [0, 0, 1]);
}

#[test]
fn pauses_double_and_follow_retry_after() {
    let wait_a_second = "429 Too Many Requests\r\nRetry-After: 1\r\n\r\n";
    let server = Server::new(&[wait_a_second, BUSY, BUSY, BUSY, WHOLE]);
    let started = Instant::now();
    Cache::holding("")
        .fetch(&server.url, Client { first_pause: Duration::from_millis(20), ..client() })
        .unwrap();
    assert!(started.elapsed() >= Duration::from_millis(1000 + 40 + 80 + 160));
}

#[test]
fn the_next_command_goes_on_where_one_gave_up() {
    let cache = Cache::holding("");
    let server = Server::new(&[CUT_AFTER_A, BUSY, BUSY, BUSY, BUSY, BUSY, BUSY, FROM_B]);
    let message = cache.failure(&server.url, client());
    assert!(message.contains("503") && message.contains("1 B fetched so far"), "{message}");
    assert_eq!(cache.files(), [".file.bin.partial: a"]);
    cache.fetch(&server.url, client()).unwrap();
    assert_eq!(cache.files(), ["file.bin: abc"]);
    assert_eq!(server.starts(), [0, 1, 1, 1, 1, 1, 1, 1]);
}

#[test]
fn a_lasting_failure_is_not_repeated_and_leaves_nothing() {
    let cases: [(&str, &[&str], &str); 6] = [
        ("", &[WRONG], "MD5 checksum"),
        ("x", &[FROM_B, WRONG], "MD5 checksum"),
        ("", &[MISSING], "404 Not Found"),
        ("", &[FROM_B], "another part"),
        ("", &["200 OK\r\nContent-Length: 9000000000\r\n\r\n"], "larger than the limit"),
        ("", &["302 Found\r\nLocation: file.bin\r\n\r\n"; 11], "redirects more than 10"),
    ];
    for (held, responses, cause) in cases {
        let cache = Cache::holding(held);
        let server = Server::new(responses);
        let message = cache.failure(&server.url, client());
        assert!(message.contains(cause), "{message}");
        assert_eq!(server.starts().len(), responses.len(), "{message}");
        assert!(cache.files().is_empty(), "{message}");
    }
    assert!(Cache::holding("").failure("mirror/file.bin", client()).contains("FLEXTRAIN_MIRROR"));
}

#[test]
fn racing_downloads_fetch_once_and_leave_one_checked_file() {
    for checksum in [MD5, SHA256] {
        let cache = Cache::holding("");
        let folder = cache.0.path();
        let server = Server::new(&[CUT_AFTER_A, BUSY, FROM_B]);
        fs::write(folder.join("file.bin"), "damaged").unwrap();
        let remote = Remote { url: &server.url, checksum };
        assert!(remote.fetch_into(folder, None, client).unwrap_err().to_string().contains("is damaged"));
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| remote.fetch_into(folder, Some(&server.url), client).unwrap());
            }
        });
        assert_eq!(remote.fetch_into(folder, None, client).unwrap(), folder.join("file.bin"));
        assert_eq!(cache.files(), ["file.bin: abc"]);
        assert_eq!(server.starts(), [0, 1, 1]);
    }
}

#[test]
fn a_proxy_is_asked_for_a_tunnel_and_named_when_it_refuses() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let proxy = std::thread::spawn(move || {
        let answer = |status: &str| {
            let mut stream = listener.accept().unwrap().0;
            let head = read_head(&stream);
            stream.write_all(format!("HTTP/1.1 {status}\r\n\r\n").as_bytes()).unwrap();
            (stream, head)
        };
        answer("407 Proxy Authentication Required");
        answer("502 Bad Gateway");
        let (mut tunnel, head) = answer("200 OK");
        read_head(&tunnel);
        tunnel.write_all(format!("HTTP/1.1 {WHOLE}").as_bytes()).unwrap();
        head
    });
    let through_proxy = || {
        let mut proxies = Proxies::read(|name| (name == "http_proxy").then(|| format!("me:pw@{address}")));
        proxies.direct.clear();
        Client { proxies, ..client() }
    };
    let cache = Cache::holding("");
    let origin = Server::new(&[]);
    let message = cache.failure(&origin.url, through_proxy());
    assert!(message.contains("the proxy in http_proxy") && message.contains("407"), "{message}");
    cache.fetch(&origin.url, through_proxy()).unwrap();
    assert_eq!(cache.files(), ["file.bin: abc"]);
    assert!(origin.starts().is_empty());
    let head = proxy.join().unwrap();
    assert!(head[0].starts_with("CONNECT 127.0.0.1:"), "{head:?}");
    assert!(head.iter().any(|line| line.ends_with("Basic bWU6cHc=")), "{head:?}");
}

fn tls_fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/tls").join(name)
}

/// The address of an HTTPS server whose certificate comes from the fixtures' own authority.
#[allow(deprecated, reason = "the client uses ring too")]
fn serve_over_tls() -> String {
    let certificate = fs::read(tls_fixture("server.der")).unwrap();
    let key = PrivateKeyDer::try_from(fs::read(tls_fixture("server-key.der")).unwrap()).unwrap();
    let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], key)
        .unwrap();
    let config = Arc::new(config);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/file.bin", listener.local_addr().unwrap());
    let answer = move |socket: TcpStream| {
        let connection = rustls::ServerConnection::new(Arc::clone(&config)).unwrap();
        let mut stream = rustls::StreamOwned::new(connection, socket);
        if !read_head(&mut stream).is_empty() {
            stream.write_all(format!("HTTP/1.1 {WHOLE}").as_bytes()).unwrap();
        }
    };
    std::thread::spawn(move || listener.incoming().map_while(Result::ok).for_each(answer));
    url
}

#[test]
fn a_private_authority_is_trusted_only_from_its_file() {
    let url = serve_over_tls();
    let cache = Cache::holding("");
    let trusting = |file: Option<&Path>| Client { certificates: local_certificates(file), ..client() };
    for client in [client(), trusting(None), trusting(Some(&tls_fixture("absent.pem")))] {
        let message = cache.failure(&url, client);
        assert!(message.contains("not trusted") && message.contains("SSL_CERT_FILE"), "{message}");
    }
    cache.fetch(&url, trusting(Some(&tls_fixture("authority.pem")))).unwrap();
    assert_eq!(cache.files(), ["file.bin: abc"]);
}
