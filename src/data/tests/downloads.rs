//! Downloads from servers on loopback.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use tempfile::TempDir;

use crate::data::download::client::{Client, STALL as PATIENCE};
use crate::data::download::server;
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
        let url = format!("http://{}", listener.local_addr().unwrap());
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

    fn client(&self, stall: Duration) -> Client {
        let mut client = Client::new(server::Server::parse(&self.url, "URL").unwrap(), stall).unwrap();
        client.first_pause = Duration::from_millis(1);
        client
    }

    fn starts(&self) -> Vec<u64> {
        self.starts.lock().unwrap().clone()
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

    fn fetch_with(&self, client: Client) -> Result<PathBuf> {
        Remote { url: "file.bin", checksum: MD5 }.fetch_into(self.0.path(), || Ok(client))
    }

    fn fetch(&self, server: &Server) -> Result<PathBuf> {
        self.fetch_with(server.client(PATIENCE))
    }

    fn failure(&self, server: &Server) -> String {
        format!("{:#}", self.fetch(server).unwrap_err())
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
        let outcome = cache.fetch(&server);
        assert_eq!(cache.files(), ["file.bin: abc"], "{held:?}, {responses:?}: {outcome:?}");
        assert_eq!(server.starts(), starts, "{held:?}, {responses:?}");
    }
}

#[test]
fn a_stall_is_given_up_and_its_bytes_are_kept() {
    let cache = Cache::holding("");
    let server = Server::new(&["…", "200 OK\r\nContent-Length: 3\r\n\r\na…", FROM_B]);
    cache.fetch_with(server.client(Duration::from_millis(700))).unwrap();
    assert_eq!(cache.files(), ["file.bin: abc"]);
    assert_eq!(server.starts(), [0, 0, 1]);
}

#[test]
fn pauses_double_and_are_as_long_as_the_server_asks() {
    let retry_after = "503 Service Unavailable\r\nRetry-After: 1\r\n\r\n";
    let rate_limit = "429 Too Many Requests\r\nRateLimit: \"resolvers\";r=0;t=1\r\n\r\n";
    let server = Server::new(&[retry_after, rate_limit, BUSY, BUSY, WHOLE]);
    let mut client = server.client(PATIENCE);
    client.first_pause = Duration::from_millis(20);
    let started = Instant::now();
    Cache::holding("").fetch_with(client).unwrap();
    assert!(started.elapsed() >= Duration::from_millis(1000 + 1000 + 80 + 160));
}

#[test]
fn the_next_command_goes_on_where_one_gave_up() {
    let cache = Cache::holding("");
    let server = Server::new(&[CUT_AFTER_A, BUSY, BUSY, BUSY, BUSY, BUSY, BUSY, FROM_B]);
    let message = cache.failure(&server);
    assert!(message.contains("503") && message.contains("1 B fetched so far"), "{message}");
    assert_eq!(cache.files(), [".file.bin.partial: a"]);
    cache.fetch(&server).unwrap();
    assert_eq!(cache.files(), ["file.bin: abc"]);
    assert_eq!(server.starts(), [0, 1, 1, 1, 1, 1, 1, 1]);
}

#[test]
fn a_lasting_failure_is_not_repeated_and_leaves_nothing() {
    let cases: [(&str, &[&str], &str); 8] = [
        ("", &[WRONG], "MD5 checksum"),
        ("x", &[FROM_B, WRONG], "MD5 checksum"),
        ("", &[MISSING], "404 Not Found"),
        ("", &["403 Forbidden\r\n\r\nask the\nowner"], "403 Forbidden (ask the owner)"),
        ("", &["429 Too Many Requests\r\nRetry-After: 3600\r\n\r\n"], "3600 s"),
        ("", &[FROM_B], "another part"),
        ("", &["200 OK\r\nContent-Length: 9000000000\r\n\r\n"], "larger than the limit"),
        ("", &["302 Found\r\nLocation: file.bin\r\n\r\n"; 11], "too many redirects"),
    ];
    for (held, responses, cause) in cases {
        let cache = Cache::holding(held);
        let server = Server::new(responses);
        let message = cache.failure(&server);
        assert!(message.contains(cause), "{message}");
        assert_eq!(server.starts().len(), responses.len(), "{message}");
        assert!(cache.files().is_empty(), "{message}");
    }
}

#[test]
fn racing_downloads_fetch_once_and_leave_one_checked_file() {
    for checksum in [MD5, SHA256] {
        let cache = Cache::holding("");
        let folder = cache.0.path();
        let server = Server::new(&[CUT_AFTER_A, BUSY, FROM_B]);
        let fetch =
            || Remote { url: "file.bin", checksum }.fetch_into(folder, || Ok(server.client(PATIENCE)));
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| fetch().unwrap());
            }
        });
        assert_eq!(fetch().unwrap(), folder.join("file.bin"));
        assert_eq!(cache.files(), ["file.bin: abc"]);
        assert_eq!(server.starts(), [0, 1, 1]);
    }
}

#[test]
fn another_file_in_the_cache_is_never_replaced() {
    let server = Server::new(&[WHOLE]);
    let cache = Cache::holding("");
    fs::write(cache.0.path().join("file.bin"), "mine").unwrap();
    assert!(cache.failure(&server).contains("will not replace it"));
    assert_eq!(cache.files(), ["file.bin: mine"]);
    #[cfg(unix)]
    for name in ["file.bin", ".file.bin.partial"] {
        let linking = Cache::holding("");
        std::os::unix::fs::symlink(cache.0.path().join("file.bin"), linking.0.path().join(name)).unwrap();
        assert!(linking.failure(&server).contains("replace"));
        assert_eq!(linking.files(), [format!("{name}: mine")]);
    }
    assert!(server.starts().is_empty());
}
