//! A hub and its storage, both on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::*;
use crate::pretrained::source::Source;
use crate::support::hex;

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
const MODEL: &str = "owner/tiny";

/// A status with its headers, and a body.
type Reply = (String, Vec<u8>);

struct Server {
    url: String,
    /// The lines of each request, joined and in lower case.
    requests: Arc<Mutex<Vec<String>>>,
}

impl Server {
    /// `reply` gets the path that is asked for.
    fn new(reply: impl Fn(&str) -> Reply + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let record = Arc::clone(&requests);
        std::thread::spawn(move || {
            for mut stream in listener.incoming().map_while(Result::ok) {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let request = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
                record.lock().unwrap().push(request.to_lowercase());
                let (head, body) = reply(request.split(' ').nth(1).unwrap());
                write!(stream, "HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n", body.len()).unwrap();
                if request.starts_with("GET") {
                    stream.write_all(&body).unwrap();
                }
            }
        });
        Self { url, requests }
    }

    fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

/// Answers as Hugging Face does: a small file after a relative redirect, and a large one from another server.
struct Hub {
    server: Server,
    storage: Server,
    home: TempDir,
}

fn weights() -> Vec<u8> {
    safetensors_bytes("wte.weight", Dtype::F32)
}

impl Hub {
    fn new(config: Value, stored_weights: Vec<u8>) -> Self {
        let storage = Server::new(move |_| ("200 OK\r\nETag: \"other\"".into(), stored_weights.clone()));
        let weights_redirect = format!(
            "302 Found\r\nLocation: {}/blob\r\nX-Linked-Etag: \"{}\"\r\nX-Linked-Size: {}",
            storage.url,
            hex(&Sha256::digest(weights())),
            weights().len()
        );
        let server = Server::new(move |path| {
            let (head, body) = match path.rsplit('/').next().unwrap() {
                _ if path.starts_with("/owner/private") => {
                    ("401 Unauthorized\r\nX-Error-Message: hf_made_up has expired", Vec::new())
                }
                _ if path.starts_with("/owner/old") => {
                    ("301 Moved\r\nLocation: /owner/tiny/config.json", Vec::new())
                }
                "lost.json" => ("307 Temporary Redirect\r\nLocation: /api/lost", Vec::new()),
                "config.json" => ("307 Temporary Redirect\r\nLocation: /api/small", Vec::new()),
                "small" => ("200 OK\r\nETag: W/\"c0ffee\"", config.to_string().into_bytes()),
                "model.safetensors" => (weights_redirect.as_str(), Vec::new()),
                _ => ("404 Not Found", Vec::new()),
            };
            let asked = path.split('/').nth(4).filter(|revision| revision.len() >= COMMIT.len());
            (format!("{head}\r\nX-Repo-Commit: {}", asked.unwrap_or(COMMIT)), body)
        });
        Self { server, storage, home: TempDir::new().unwrap() }
    }

    fn settings(&self, variables: &[(&str, &str)]) -> Result<HubSettings> {
        let usual =
            [("HF_ENDPOINT", self.server.url.as_str()), ("HF_HOME", self.home.path().to_str().unwrap())];
        HubSettings::read(|name| Some(variables.iter().chain(&usual).find(|(key, _)| *key == name)?.1.into()))
    }

    fn open(&self, name: &str, variables: &[(&str, &str)]) -> Result<Gpt2> {
        Gpt2::open_with(name, || self.settings(variables))
    }

    fn source(&self, name: &str, variables: &[(&str, &str)]) -> Source {
        Source::open(name, || self.settings(variables)).unwrap()
    }

    fn cached(&self, path: &str) -> std::path::PathBuf {
        self.home.path().join("hub/models--owner--tiny").join(path)
    }
}

#[test]
fn a_download_fills_the_shared_cache_and_shows_the_token_only_to_the_hub() {
    let hub = Hub::new(config(), weights());
    let model = hub.open(MODEL, &[("HF_TOKEN", "hf_made_up")]).unwrap();
    assert_eq!(model.tensor("wte.weight", &SHAPE).unwrap(), VALUES);
    assert!(
        hub.server.take_requests().iter().all(|request| request.contains("authorization: bearer hf_made_up"))
    );
    let [download] = &hub.storage.take_requests()[..] else { panic!("the storage must be asked once") };
    assert!(!download.contains("hf_made_up"), "{download}");

    assert_eq!(fs::read_to_string(hub.cached("refs/main")).unwrap(), COMMIT);
    assert_eq!(fs::read(hub.cached("blobs").join(hex(&Sha256::digest(weights())))).unwrap(), weights());
    assert_eq!(fs::read_dir(hub.cached("blobs")).unwrap().count(), 2);
    #[cfg(unix)]
    assert_eq!(
        fs::read_link(hub.cached(&format!("snapshots/{COMMIT}/config.json"))).unwrap(),
        Path::new("../../blobs/c0ffee")
    );
    assert_eq!(open_folder(hub.cached("")).unwrap().sizes, model.sizes);
    assert!(failure(model.vocabulary()).contains("owner/tiny@main on the hub has no tokenizer.json"));
    assert!(hub.cached(&format!(".no_exist/{COMMIT}/tokenizer.json")).exists());
}

#[test]
fn a_cached_model_needs_no_download() {
    let hub = Hub::new(config(), weights());
    let use_model =
        |name: &str, variables: &[(&str, &str)]| hub.open(name, variables)?.tensor("wte.weight", &SHAPE);
    for variable in ["HF_HUB_OFFLINE", "FLEXTRAIN_OFFLINE"] {
        assert!(failure(use_model(MODEL, &[(variable, "1")])).contains(&format!("{variable} forbids")));
    }
    assert!(hub.server.take_requests().is_empty());

    use_model(MODEL, &[]).unwrap();
    hub.server.take_requests();
    use_model(MODEL, &[("HF_HUB_OFFLINE", "True")]).unwrap();
    use_model(&format!("{MODEL}@{COMMIT}"), &[]).unwrap();
    assert!(hub.server.take_requests().is_empty());

    let broken = Server::new(|_| ("503 Service Unavailable".into(), Vec::new()));
    use_model(MODEL, &[("HF_ENDPOINT", &broken.url)]).unwrap();
    assert_eq!(broken.take_requests().len(), 1);

    fs::write(hub.cached("refs/main"), "f".repeat(COMMIT.len())).unwrap();
    use_model(MODEL, &[]).unwrap();
    assert!(hub.server.take_requests().iter().all(|request| request.starts_with("head")));
    assert_eq!(fs::read_to_string(hub.cached("refs/main")).unwrap(), COMMIT);
}

#[test]
fn a_name_is_resolved_to_its_commit() {
    let hub = Hub::new(config(), weights());
    assert_eq!(hub.source(MODEL, &[]).pinned_name().unwrap(), format!("{MODEL}@{COMMIT}"));
    assert_eq!(hub.source("owner/old", &[]).pinned_name().unwrap(), format!("owner/old@{COMMIT}"));
    let long = format!("{MODEL}@{}", "a".repeat(64));
    assert_eq!(hub.source(&long, &[]).pinned_name().unwrap(), long);
}

#[test]
fn a_passing_failure_does_not_make_a_file_missing() {
    let hub = Hub::new(config(), weights());
    assert!(failure(hub.source(MODEL, &[]).find("lost.json")).contains("404"));
    assert!(!hub.cached(".no_exist").exists());

    let real = hub.server.url.clone();
    let is_first = Mutex::new(true);
    let flaky = Server::new(move |path| match std::mem::take(&mut *is_first.lock().unwrap()) {
        true => ("503 Service Unavailable".into(), Vec::new()),
        false => (format!("308 Permanent Redirect\r\nLocation: {real}{path}"), Vec::new()),
    });
    let source = hub.source(MODEL, &[("HF_ENDPOINT", &flaky.url)]);
    assert_eq!(fs::read(source.require("model.safetensors").unwrap()).unwrap(), weights());
}

#[test]
fn another_file_in_a_blobs_place_is_kept() {
    let hub = Hub::new(config(), weights());
    fs::create_dir_all(hub.cached("blobs")).unwrap();
    fs::write(hub.cached("blobs/c0ffee"), "mine").unwrap();
    assert!(failure(hub.open(MODEL, &[])).contains("will not replace it"));
    assert_eq!(fs::read_to_string(hub.cached("blobs/c0ffee")).unwrap(), "mine");
}

#[test]
fn another_architecture_is_refused_before_its_weights_are_asked_for() {
    let hub = Hub::new(json!({"model_type": "bert"}), weights());
    assert!(failure(hub.open(MODEL, &[])).contains("`bert`"));
    assert!(!hub.server.take_requests().concat().contains("safetensors"));
}

#[test]
fn weights_with_the_wrong_hash_are_not_kept() {
    let hub = Hub::new(config(), vec![0; weights().len()]);
    assert!(failure(hub.open(MODEL, &[]).unwrap().tensor("wte.weight", &SHAPE)).contains("SHA-256"));
    assert_eq!(fs::read_dir(hub.cached("blobs")).unwrap().count(), 1);
}

#[test]
fn a_wrong_name_gets_its_remedy() {
    let hub = Hub::new(config(), weights());
    for path in ["./absent", "/absent", "a/b/c", "owner/tiny@..", ""] {
        assert!(failure(hub.open(path, &[])).contains("there is no folder"));
    }
    assert!(hub.server.take_requests().is_empty());
    let refusal = failure(hub.open("owner/private", &[("HF_TOKEN", "hf_made_up")]));
    assert!(refusal.contains("(*** has expired)") && refusal.contains("HF_TOKEN"), "{refusal}");
    assert!(failure(hub.open(MODEL, &[("HF_ENDPOINT", "mirror")])).contains("HF_ENDPOINT"));
}
