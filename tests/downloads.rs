//! Passwords, proxies and certificates, as the command line meets them. Every server and proxy is on loopback.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use rustls::pki_types::PrivateKeyDer;
use tempfile::TempDir;

const SECRET: &str = "s3cr3tW0rd";
/// The header for `me:s3cr3tW0rd`.
const BASIC: &str = "Basic bWU6czNjcjN0VzByZA==";
/// A whole answer. That flextrain faults its checksum shows that it arrived.
const FILE: &str = "200 OK\r\nContent-Length: 3\r\n\r\nabc";
const ARRIVED: &str = "MD5 checksum";

struct Server {
    /// `HOST:PORT`
    address: String,
    requests: Arc<Mutex<Vec<String>>>,
}

/// Answers one request, and returns it.
fn answer(mut stream: impl Read + Write, reply: impl Fn(&str) -> String, log: &Mutex<Vec<String>>) -> String {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    let request = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join(" ");
    if !request.is_empty() {
        log.lock().unwrap().push(request.clone());
        stream.write_all(format!("HTTP/1.1 {}", reply(&request)).as_bytes()).unwrap();
    }
    request
}

impl Server {
    fn serving(serve: impl Fn(TcpStream, &Mutex<Vec<String>>) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { address: listener.local_addr().unwrap().to_string(), requests: Arc::default() };
        let log = Arc::clone(&server.requests);
        std::thread::spawn(move || listener.incoming().for_each(|stream| serve(stream.unwrap(), &log)));
        server
    }

    fn new(reply: impl Fn(&str) -> String + Send + 'static) -> Self {
        Self::serving(move |stream, log| drop(answer(stream, &reply, log)))
    }

    /// Its certificate comes from the fixtures' own authority.
    #[allow(deprecated, reason = "the client uses ring too")]
    fn over_tls(reply: String) -> Self {
        let certificate = fs::read(tls_fixture("server.der")).unwrap();
        let key = PrivateKeyDer::try_from(fs::read(tls_fixture("server-key.der")).unwrap()).unwrap();
        let config =
            rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(vec![certificate.into()], key);
        let config = Arc::new(config.unwrap());
        Self::serving(move |stream, log| {
            let connection = rustls::ServerConnection::new(Arc::clone(&config)).unwrap();
            answer(rustls::StreamOwned::new(connection, stream), |_| reply.clone(), log);
        })
    }

    /// A proxy that opens each tunnel, and answers in it for the server.
    fn proxy(reply: &'static str) -> Self {
        Self::serving(move |stream, log| {
            answer(&stream, |_| "200 OK\r\n\r\n".into(), log);
            answer(&stream, |_| reply.into(), log);
        })
    }

    fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

fn tls_fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/tls").join(name)
}

fn redirect(location: &str) -> String {
    format!("302 Found\r\nLocation: {location}\r\nContent-Length: 0\r\n\r\n")
}

fn names_and_contents(folder: &Path) -> String {
    let show = |path: PathBuf| match fs::read(&path) {
        Ok(bytes) => format!("{} {}", path.display(), String::from_utf8_lossy(&bytes)),
        Err(_) => format!("{} {}", path.display(), names_and_contents(&path)),
    };
    fs::read_dir(folder).unwrap().map(|entry| show(entry.unwrap().path())).collect()
}

/// The messages of a command that must fail, and must leave the secret in no message and no file.
fn failure(arguments: &str, variables: &[(&str, &str)]) -> String {
    let folder = TempDir::new().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_flextrain"))
        .args(arguments.split(' '))
        .current_dir(&folder)
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name.to_string_lossy().ends_with("LIBRARY_PATH")))
        .envs([("FLEXTRAIN_CACHE", "cache"), ("HF_HOME", "hub")])
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let message = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{message}");
    for text in [&message, &names_and_contents(folder.path())] {
        assert!(!text.contains(SECRET) && !text.contains(&BASIC[6..]), "{arguments}: {text}");
    }
    message
}

fn from_mirror(mirror: &str, variables: &[(&str, &str)]) -> String {
    failure("data cifar10", &[variables, &[("FLEXTRAIN_MIRROR", mirror)]].concat())
}

#[test]
fn a_server_that_echoes_its_request_gets_no_secret_into_a_sweep() {
    let server = Server::new(|request| format!("400 Bad Request\r\nX-Error-Message: odd {request}\r\n\r\n"));
    let sweep = "sweep gpt --max-steps 1 --seed 0,1 --out sweep --set gpt.blocks=1";
    for address in
        [format!("http://me:{SECRET}@{}", server.address), format!("http://{}?key={SECRET}", server.address)]
    {
        assert!(failure(sweep, &[("FLEXTRAIN_MIRROR", &address)]).contains("400 Bad Request (odd GET"));
        let message = failure("gpt --set gpt.weights=owner/name", &[("HF_ENDPOINT", &address)]);
        assert!(message.contains("400 Bad Request (odd HEAD"), "{message}");
    }
    let requests = server.requests();
    assert!(
        requests[0].contains(BASIC)
            && requests.last().unwrap().contains(&format!("config.json?key={SECRET}"))
    );
}

#[test]
fn a_password_follows_a_redirect_only_within_its_server() {
    let storage = Server::new(|request| format!("403 Forbidden\r\n\r\n{request}"));
    let signed = format!("http://{}/blob?signature={SECRET}", storage.address);
    let mirror = Server::new(move |request| match request {
        _ if !request.contains(BASIC) => "401 Unauthorized\r\n\r\n".into(),
        _ if request.starts_with("GET /moved") => redirect(&signed),
        _ => redirect("/moved"),
    });
    assert!(from_mirror(&format!("http://me:{SECRET}@{}", mirror.address), &[]).contains("403 Forbidden"));
    let [request] = &storage.requests()[..] else { panic!("the storage must be asked once") };
    assert!(!request.to_lowercase().contains("authorization"), "{request}");
}

#[test]
fn no_secret_goes_unencrypted_to_another_machine() {
    let proxy = Server::proxy("401 Unauthorized\r\nContent-Length: 0\r\n\r\n");
    let through_proxy = ("ALL_PROXY", proxy.address.as_str());
    for mirror in [format!("http://me:{SECRET}@mirror.invalid"), format!("http://mirror.invalid/?{SECRET}")] {
        assert!(from_mirror(&mirror, &[through_proxy]).contains("unencrypted"));
    }
    assert!(proxy.requests().is_empty());

    let variables = [through_proxy, ("HF_ENDPOINT", "http://hub.invalid"), ("HF_TOKEN", SECRET)];
    assert!(failure("gpt --set gpt.weights=owner/name", &variables).contains("only to an https:// endpoint"));
    let requests = proxy.requests().concat();
    assert!(requests.contains("HEAD /owner/name") && !requests.contains(SECRET), "{requests}");
}

#[test]
fn a_proxy_carries_all_but_what_stays_on_this_machine() {
    let proxy = Server::proxy(FILE);
    let with_login = format!("http://me:{SECRET}@{}", proxy.address);
    let local = Server::new(|_| FILE.into());
    for mirror in ["http://mirror.invalid", &format!("http://{}", local.address)] {
        assert!(from_mirror(mirror, &[("https_proxy", &with_login)]).contains(ARRIVED));
    }
    let [tunnel, request] = &proxy.requests()[..] else { panic!("the proxy must be used once") };
    assert!(tunnel.starts_with("CONNECT mirror.invalid:80") && tunnel.contains(BASIC), "{tunnel}");
    assert!(!request.contains(BASIC), "{request}");

    let refusing = Server::new(|_| "407 Proxy Authentication Required\r\n\r\n".into());
    let message = from_mirror("http://mirror.invalid", &[("http_proxy", &refusing.address)]);
    assert!(message.contains("the proxy in http_proxy") && message.contains("407"), "{message}");
}

#[test]
fn a_private_authority_is_trusted_only_from_its_file_and_encryption_is_never_left() {
    let authority = tls_fixture("authority.pem");
    let trusting = [("SSL_CERT_FILE", authority.to_str().unwrap())];
    let mirror = format!("https://me:{SECRET}@{}", Server::over_tls(FILE.into()).address);
    for variables in [&[][..], &[("SSL_CERT_FILE", "absent.pem")]] {
        let message = from_mirror(&mirror, variables);
        assert!(message.contains("not trusted") && message.contains("SSL_CERT_FILE"), "{message}");
    }
    assert!(from_mirror(&mirror, &trusting).contains(ARRIVED));

    let plain = Server::new(|_| FILE.into());
    let mirror = Server::over_tls(redirect(&format!("http://{}/?signature={SECRET}", plain.address)));
    assert!(from_mirror(&format!("https://{}", mirror.address), &trusting).contains("unencrypted"));
    assert!(plain.requests().is_empty());
}

#[test]
fn a_password_in_a_stored_run_does_not_reach_its_report() {
    let folder = TempDir::new().unwrap();
    let flextrain = |line: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
        command.args(line.split(' ')).current_dir(&folder).output().unwrap()
    };
    flextrain("sweep mlp --seed 0,1 --data absent --out sweep");
    let record = folder.path().join("sweep/flex16+5_seed0/run.json");
    let mut fields: serde_json::Value = serde_json::from_slice(&fs::read(&record).unwrap()).unwrap();
    fields["message"] = format!("cannot download http://me:{SECRET}@a.test/f").into();
    fs::write(record, fields.to_string()).unwrap();
    flextrain("plot sweep --out plots");
    let report = fs::read_to_string(folder.path().join("plots/report.html")).unwrap();
    assert!(report.contains("cannot download http://***@a.test/f") && !report.contains(SECRET));
}

#[test]
fn a_malformed_or_misplaced_address_is_not_repeated() {
    for mirror in
        ["ftp://me:X@127.0.0.1", "me:X@127.0.0.1", "http://me:X/@127.0.0.1", "http//X", "http://me:X"]
    {
        assert!(from_mirror(&mirror.replace('X', SECRET), &[]).contains("FLEXTRAIN_MIRROR is not"));
    }
    for address in [format!("https://me:{SECRET}@127.0.0.1/f"), format!("https://127.0.0.1/f?key={SECRET}")] {
        for command in [
            "data X",
            "mlp --data X",
            "onnx X",
            "eval X",
            "fid X X",
            "mlp --seed X",
            "gpt --set gpt.weights=X",
            "sweep mlp --seed 0,1 --out sweep --data X",
        ] {
            failure(&command.replace('X', &address), &[("FLEXTRAIN_OFFLINE", "1")]);
        }
    }
}
