//! Weights by name, against a hub on loopback. No test here reaches another host.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use safetensors::Dtype;
use safetensors::tensor::TensorView;

use crate::study::{Output, Study, assert_contains, files_below, finish, in_repository};
use crate::texts::{ANSWERS, answers};

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
const TOKEN: &str = "test-token-5e1d";

/// What happens to files of tensors.
#[derive(Clone, Copy, Default, PartialEq)]
enum Fault {
    #[default]
    None,
    CutOff,
    /// Cut off, and nothing says how long they should be.
    CutOffUnsaid,
}

#[derive(Default)]
struct State {
    /// By `owner/model/file`.
    files: HashMap<String, Vec<u8>>,
    fault: Fault,
    /// Whether it names the commit only in answer to HEAD.
    is_mirror: bool,
    /// The head of each request.
    requests: Vec<String>,
}

/// Answers as the real one does: tensors are on another host, behind a redirect.
struct Hub {
    address: String,
    state: Arc<Mutex<State>>,
}

impl State {
    fn answer(&self, path: &str, storage: &str) -> (String, &[u8]) {
        let whole = |content: &[u8]| format!("200 OK\r\ncontent-length: {}", content.len());
        if let Some(key) = path.strip_prefix("/storage/") {
            let content = &self.files[key];
            return match self.fault {
                Fault::None => (whole(content), content),
                Fault::CutOff => (whole(content), &content[..content.len() / 2]),
                Fault::CutOffUnsaid => ("200 OK".to_owned(), &content[..content.len() / 2]),
            };
        }

        let (model, rest) = path[1..].split_once("/resolve/").unwrap();
        let key = format!("{model}/{}", rest.split_once('/').unwrap().1);
        if !self.files.keys().any(|key| key.starts_with(&format!("{model}/"))) {
            return ("401 Unauthorized\r\nx-error-code: RepoNotFound".to_owned(), b"");
        }
        let commit = format!("x-repo-commit: {COMMIT}");
        let Some(content) = self.files.get(&key) else {
            return (format!("404 Not Found\r\nx-error-code: EntryNotFound\r\n{commit}"), b"");
        };

        let etag = format!("etag: \"{}\"", blake3::hash(content));
        if key.ends_with(".safetensors") {
            let location = format!("location: {storage}/storage/{key}");
            return (format!("302 Found\r\n{location}\r\n{commit}\r\nx-linked-{etag}"), b"");
        }
        (format!("{}\r\n{commit}\r\n{etag}", whole(content)), content)
    }

    fn serve(&mut self, mut stream: TcpStream, storage: &str) {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let request = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");

        let (head, body) = self.answer(request.split(' ').nth(1).unwrap(), storage);
        let is_get = request.starts_with("GET");
        let head =
            if self.is_mirror && is_get { head.replace("x-repo-commit", "x-other") } else { head };
        let body = if is_get { body } else { b"" };
        let head = format!("HTTP/1.1 {head}\r\nconnection: close\r\n\r\n");
        let _ = stream.write_all(&[head.as_bytes(), body].concat());
        self.requests.push(request);
    }
}

impl Hub {
    /// It has the tiny sentence encoder as `lab/tiny`.
    fn start() -> Self {
        let mut state = State::default();
        let folder = in_repository("tests/reference/tiny-bert");
        for path in files_below(&folder) {
            let key = format!("lab/tiny/{}", path.strip_prefix(&folder).unwrap().display());
            state.files.insert(key, std::fs::read(path).unwrap());
        }

        let state = Arc::new(Mutex::new(state));
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [address, storage] =
            listeners.each_ref().map(|own| format!("http://{}", own.local_addr().unwrap()));
        for listener in listeners {
            let state = state.clone();
            let storage = storage.clone();
            std::thread::spawn(move || {
                for stream in listener.incoming() {
                    state.lock().unwrap().serve(stream.unwrap(), &storage);
                }
            });
        }
        Self { address, state }
    }

    fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().unwrap().requests)
    }
}

/// Runs `p.yaml` with a cache of the study's own, and none of the caller's variables.
fn run(study: &Study, endpoint: &str, weights: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = study.command(&["run", "p.yaml", "--set", &format!("weights={weights}")]);
    for (name, _) in std::env::vars() {
        let of_hub =
            ["HF_", "HUGGINGFACE_", "TRANSFORMERS_"].iter().any(|own| name.starts_with(own));
        if of_hub || name.to_lowercase().ends_with("_proxy") {
            command.env_remove(name);
        }
    }
    command.env("HF_ENDPOINT", endpoint).env("HF_HOME", study.path("hf"));
    finish(command.envs(variables.iter().copied()).spawn().unwrap())
}

#[track_caller]
fn assert_ran(output: Output) -> String {
    assert_eq!(output.code, Some(0), "{}", output.err);
    output.out
}

#[test]
fn a_name_is_downloaded_once_and_is_the_same_model_as_its_folder() {
    const VERSION: &str = "SELECT DISTINCT version FROM models";
    let hub = Hub::start();
    hub.state.lock().unwrap().files.remove("lab/tiny/sentence_bert_config.json");
    let study = answers(8, ANSWERS);
    study.remove("tiny-bert/sentence_bert_config.json");

    assert_ran(run(&study, &hub.address, "lab/tiny", &[("HF_TOKEN", TOKEN)]));
    let requests = hub.take_requests();
    assert_eq!(requests.len(), 7, "{requests:?}");
    for request in requests {
        assert_eq!(request.contains(TOKEN), !request.contains("/storage/"), "{request}");
    }
    assert_eq!(study.text("hf/hub/models--lab--tiny/refs/main"), COMMIT);
    let cached = format!("hf/hub/models--lab--tiny/snapshots/{COMMIT}/1_Pooling/config.json");
    assert_eq!(study.read(&cached), study.read("tiny-bert/1_Pooling/config.json"));
    assert!(study.files_with("lake", TOKEN).is_empty());

    let version = study.sql(VERSION);
    assert_ran(run(&study, &hub.address, "lab/tiny", &[]));
    assert_ran(run(
        &study,
        &hub.address,
        &format!("lab/tiny@{COMMIT}"),
        &[("HF_HUB_OFFLINE", "1")],
    ));
    assert_ran(run(&study, &hub.address, "tiny-bert", &[]));
    assert_eq!(hub.take_requests(), [""; 0]);
    assert_eq!(study.sql(VERSION), version);
}

#[test]
fn each_failure_is_explained_and_leaves_no_bad_cache() {
    let hub = Hub::start();
    let study = answers(8, ANSWERS);

    // This one takes the connection, and never answers.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let nowhere = format!("http://{}", silent.local_addr().unwrap());
    let impatient = [("HF_HUB_DOWNLOAD_TIMEOUT", "1")];
    run(&study, &nowhere, "lab/tiny", &impatient).assert_failed(1, "cannot be reached");
    let offline = run(&study, &hub.address, "lab/tiny", &[("HF_HUB_OFFLINE", "1")]);
    offline.assert_failed(1, "lab/tiny: `config.json` is not in the cache, and HF_HUB_OFFLINE");
    assert_eq!(hub.take_requests(), [""; 0]);
    run(&study, &hub.address, "lab/tinny", &[]).assert_failed(1, "has no such model");
    run(&study, &hub.address, "./tinny", &[]).assert_failed(1, "./tinny: no such file or folder");
    assert!(!study.path("hf").exists());

    for (fault, says) in [(Fault::CutOff, "was cut off after"), (Fault::CutOffUnsaid, "is damaged")]
    {
        hub.state.lock().unwrap().fault = fault;
        run(&study, &hub.address, "lab/tiny", &[]).assert_failed(1, says);
        // The five small files and the reference.
        assert_eq!(study.files("hf").len(), 6);
    }

    hub.state.lock().unwrap().fault = Fault::None;
    hub.state.lock().unwrap().is_mirror = true;
    assert_ran(run(&study, &hub.address, "lab/tiny", &[]));
    assert_eq!(study.sql("SELECT count(*) FROM vectors"), "8");
}

#[test]
fn a_cached_model_needs_no_hub_whichever_name_its_tensors_have() {
    let hub = Hub::start();
    let study = answers(8, ANSWERS);

    // As `hf download` leaves it: with no note of the files that the model lacks.
    let snapshot = format!("hf/hub/models--lab--old/snapshots/{COMMIT}");
    study.write("hf/hub/models--lab--old/refs/main", COMMIT);
    for (key, content) in &hub.state.lock().unwrap().files {
        let path = key.replace("lab/tiny", &snapshot);
        study.write(&path.replace("model.safetensors", "pytorch_model.bin"), content);
    }

    assert_ran(run(&study, &hub.address, "lab/old", &[("HF_HUB_OFFLINE", "1")]));
    assert_eq!(study.sql("SELECT count(*) FROM vectors"), "8");
}

/// A file with the names and shapes of timm's DenseNet-121. Only its last norm is not zero, so all its
/// features are `bias`.
fn densenet(bias: f32) -> Vec<u8> {
    let mut tensors = Vec::new();
    for line in include_str!("../reference/densenet121.txt").lines() {
        let (name, shape) = line.split_once(' ').unwrap();
        let shape: Vec<usize> = shape.split(' ').map(|size| size.parse().unwrap()).collect();
        let value = if name == "features.norm5.bias" { bias } else { 0.0 };
        tensors.push((name, value.to_le_bytes().repeat(shape.iter().product()), shape));
    }
    let views = tensors.iter().map(|(name, bytes, shape)| {
        (*name, TensorView::new(Dtype::F32, shape.clone(), bytes).unwrap())
    });
    safetensors::serialize(views, None).unwrap()
}

#[test]
fn timms_densenet_loads_by_name_and_is_no_resnet() {
    const NAME: &str = "timm/densenet121.tv_in1k";
    let hub = Hub::start();
    hub.state.lock().unwrap().files.insert(format!("{NAME}/model.safetensors"), densenet(0.25));
    let study = Study::new(1);
    let pipeline = r"
lake: lake
vars: {weights: random}
sources: {audio: {root: speech, match: '(?<subject>sub-\d+)_.*\.wav$'}}
stages:
  windows: {kind: windows, length: 1s, stride: 1min}
  images: {kind: densenet, input: windows, weights: '${weights}'}
";
    study.write("p.yaml", pipeline);

    assert_ran(run(&study, &hub.address, NAME, &[]));
    assert_eq!(study.sql("SELECT cardinality(embedding), embedding[9] FROM images"), "1024,0.25");

    study.edit("p.yaml", "kind: densenet", "kind: resnet");
    assert_contains(&run(&study, &hub.address, NAME, &[]).err, "as ResNet-18 has");
}
