//! Downloads from the hub. The token goes to the hub alone, and to no host that it redirects to.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use reqwest::header::{HeaderMap, LOCATION};
use reqwest::{Method, Response, StatusCode, redirect};
use url::Url;

use super::cache::{home, path_variable, variable};
use super::name::is_commit;
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::progress::{Progress, log};
use crate::lake::block_on;

const ENDPOINT: &str = "https://huggingface.co";
/// How long the hub may be silent.
const TIMEOUT_S: u64 = 30;
const MAX_REDIRECTS: usize = 10;
const MEGABYTE: u64 = 1_000_000;

fn is_set(name: &str) -> bool {
    variable(name).is_some_and(|value| ["1", "ON", "YES", "TRUE"].contains(&&*value.to_uppercase()))
}

fn token() -> Option<String> {
    if is_set("HF_HUB_DISABLE_IMPLICIT_TOKEN") {
        return None;
    }
    let stored = || {
        let path = path_variable("HF_TOKEN_PATH").or_else(|| Some(home()?.join("token")))?;
        std::fs::read_to_string(path).ok()
    };
    let token = variable("HF_TOKEN").or_else(stored)?;
    Some(token.trim().to_owned()).filter(|token| !token.is_empty())
}

/// The innermost reason, which says most. The address is left out, since it may be signed.
fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut inner: &dyn std::error::Error = &error;
    while let Some(source) = inner.source() {
        inner = source;
    }
    inner.to_string()
}

pub enum Answer {
    File(Box<Download>),
    /// The model has no such file.
    Absent,
    /// A mirror has not found it, and does not say whether it has the model.
    NotFound,
}

/// A file whose content is yet to come.
pub struct Download {
    pub commit: String,
    /// Hexadecimal digits.
    pub etag: Option<String>,
    bytes: Option<u64>,
    label: String,
    response: Response,
}

/// The headers of each response on the way to a file. The hub's own come first.
#[derive(Default)]
struct Trail(Vec<HeaderMap>);

impl Trail {
    fn first(&self, name: &str) -> Option<&str> {
        self.0.iter().find_map(|headers| headers.get(name)?.to_str().ok())
    }

    fn etag(&self) -> Option<String> {
        let etag = self.first("x-linked-etag").or_else(|| self.first("etag"))?;
        let etag = etag.trim_start_matches("W/").trim_matches('"');
        let is_hash =
            (32..=64).contains(&etag.len()) && etag.chars().all(|c| c.is_ascii_hexdigit());
        is_hash.then(|| etag.to_owned())
    }
}

pub struct Client {
    http: reqwest::Client,
    endpoint: Url,
    token: Option<String>,
}

impl Client {
    /// Fails if the variables forbid the download of `file`.
    pub fn from_environment(file: &str) -> Result<Self> {
        for name in ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"] {
            if is_set(name) {
                let why = format!("`{file}` is not in the cache, and {name} forbids a download");
                return Err(Error::failed(why));
            }
        }

        let endpoint = variable("HF_ENDPOINT").unwrap_or_else(|| ENDPOINT.to_owned());
        let endpoint = Url::parse(&format!("{}/", endpoint.trim_end_matches('/'))).ok();
        let endpoint = endpoint
            .filter(|url| ["http", "https"].contains(&url.scheme()))
            .ok_or_else(|| Error::failed("HF_ENDPOINT is not an http:// or https:// address"))?;

        let timeout_s = variable("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|text| text.parse().ok());
        let timeout = Duration::from_secs(timeout_s.unwrap_or(TIMEOUT_S).clamp(1, 86_400));
        let http = reqwest::Client::builder()
            .user_agent(concat!("neurolake/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .connect_timeout(timeout)
            .read_timeout(timeout)
            .build()
            .map_err(|error| Error::failed(cause(error)))?;
        Ok(Self { http, endpoint, token: token() })
    }

    fn host(&self) -> String {
        self.endpoint.origin().ascii_serialization()
    }

    fn send(&self, method: &Method, url: &Url, file: &str) -> Result<Response> {
        let mut request =
            self.http.request(method.clone(), url.clone()).header("accept-encoding", "identity");
        if let Some(token) = &self.token
            && url.origin() == self.endpoint.origin()
        {
            request = request.bearer_auth(token);
        }

        block_on(async { request.send().await }).map_err(|error| {
            Error::failed(format!(
                "`{file}` is not in the cache, and {} cannot be reached ({}); run once with a \
                 network, or name a folder that has the model",
                url.origin().ascii_serialization(),
                cause(error)
            ))
        })
    }

    /// The response at the end of any redirects.
    fn follow(
        &self,
        method: Method,
        mut url: Url,
        file: &str,
        trail: &mut Trail,
    ) -> Result<Response> {
        for _ in 0..MAX_REDIRECTS {
            let response = self.send(&method, &url, file)?;
            trail.0.push(response.headers().clone());

            let location = response.headers().get(LOCATION);
            let next = location.and_then(|location| url.join(location.to_str().ok()?).ok());
            match next.filter(|_| response.status().is_redirection()) {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(Error::failed(format!("{} redirects `{file}` without end", self.host())))
    }

    pub fn get(&self, repository: &str, revision: &str, file: &str) -> Result<Answer> {
        let url = self.endpoint.join(&format!("{repository}/resolve/{revision}/{file}"));
        let url = url.map_err(Error::failed)?;
        let mut trail = Trail::default();
        let response = self.follow(Method::GET, url.clone(), file, &mut trail)?;

        let host = self.host();
        let status = response.status();
        // Only the hub can say that a file is absent, and not the storage behind it.
        let is_from_hub = response.url().origin() == self.endpoint.origin();
        let is_of_model =
            matches!(trail.first("x-error-code"), Some("RepoNotFound" | "RevisionNotFound"));
        if status == StatusCode::NOT_FOUND && is_from_hub && !is_of_model {
            let has_model = trail.first("x-repo-commit").is_some();
            return Ok(if has_model { Answer::Absent } else { Answer::NotFound });
        }
        if is_from_hub && [401, 403, 404].contains(&status.as_u16()) {
            return Err(Error::failed(format!(
                "there is no such folder, and {host} has no such model ({status}); check the name, \
                 or set HF_TOKEN if the model is private"
            )));
        }
        if status != StatusCode::OK {
            return Err(Error::failed(format!(
                "{host} answers {status} for `{file}`; run again later"
            )));
        }

        // Some mirrors describe a file only in answer to HEAD.
        if trail.first("x-repo-commit").is_none() {
            self.follow(Method::HEAD, url, file, &mut trail)?;
        }
        let commit = trail.first("x-repo-commit").filter(|commit| is_commit(commit));
        let commit = commit.ok_or_else(|| {
            Error::failed(format!(
                "{host} does not answer as a hub does; check HF_ENDPOINT and any proxy"
            ))
        })?;
        let stated_bytes = trail.first("x-linked-size").and_then(|size| size.parse().ok());
        Ok(Answer::File(Box::new(Download {
            commit: commit.to_owned(),
            etag: trail.etag(),
            bytes: stated_bytes.or(response.content_length()),
            label: format!("{repository}/{file}"),
            response,
        })))
    }
}

impl Download {
    /// Fails unless all of the file arrives.
    pub fn save(mut self, out: &mut File) -> Result<()> {
        let megabytes = self.bytes.unwrap_or(0) / MEGABYTE;
        if megabytes > 0 {
            log("info", format!("downloading {}, {megabytes} MB", self.label));
        }
        let progress = Progress::new(&self.label, megabytes as usize);
        let cut_off = |received: u64, why: String| {
            Error::failed(format!(
                "the download of {} was cut off after {received} bytes ({why}), and was not kept; \
                 run again",
                self.label
            ))
        };

        let mut received = 0;
        loop {
            interrupt::check()?;
            let chunk = block_on(self.response.chunk());
            let Some(chunk) = chunk.map_err(|error| cut_off(received, cause(error)))? else {
                break;
            };
            out.write_all(&chunk)?;

            let before = received / MEGABYTE;
            received += chunk.len() as u64;
            progress.advance((received / MEGABYTE - before) as usize);
        }

        match self.bytes {
            Some(bytes) if bytes != received => Err(cut_off(received, format!("it has {bytes}"))),
            _ => Ok(()),
        }
    }
}
