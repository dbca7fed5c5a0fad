//! Downloads from a server on loopback.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use tempfile::TempDir;

use crate::data::download::{Checksum, Remote};

const ABC_MD5: Checksum = Checksum::Md5("900150983cd24fb0d6963f7d28e17f72");
const ABC_SHA256: Checksum =
    Checksum::Sha256("ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
const ABC: &str = "200 OK\r\nContent-Length: 3\r\n\r\nabc";

/// The address of a server that answers one request and then goes away.
fn serve_once(response: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/file.bin", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
        write!(stream, "HTTP/1.1 {response}").unwrap();
    });
    url
}

#[test]
fn racing_downloads_leave_one_checked_file() {
    for checksum in [ABC_MD5, ABC_SHA256] {
        let (cache, url) = (TempDir::new().unwrap(), serve_once(ABC));
        fs::write(cache.path().join("file.bin"), "damaged").unwrap();
        let remote = Remote { url: &url, checksum };
        assert!(remote.fetch_into(cache.path(), None).unwrap_err().to_string().contains("is damaged"));
        std::thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| remote.fetch_into(cache.path(), Some(&url)).unwrap());
            }
        });
        assert_eq!(fs::read(remote.fetch_into(cache.path(), None).unwrap()).unwrap(), b"abc");
        assert_eq!(fs::read_dir(&cache).unwrap().count(), 1);
    }
}

#[test]
fn a_failed_download_leaves_nothing() {
    let cases = [
        ("200 OK\r\nContent-Length: 3\r\n\r\nabd", "MD5 checksum"),
        ("200 OK\r\nContent-Length: 9\r\n\r\nab", "cannot download"),
        ("404 Not Found\r\nContent-Length: 0\r\n\r\n", "404"),
    ];
    for (response, cause) in cases {
        let (cache, url) = (TempDir::new().unwrap(), serve_once(response));
        let error = Remote { url: &url, checksum: ABC_MD5 }.fetch_into(cache.path(), Some(&url)).unwrap_err();
        assert!(format!("{error:#}").contains(cause), "{error:#}");
        assert_eq!(fs::read_dir(&cache).unwrap().count(), 0);
    }
}
