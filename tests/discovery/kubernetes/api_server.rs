//! The part of a Kubernetes API server that lists and watches EndpointSlices, over TLS.
//!
//! It follows <https://kubernetes.io/docs/reference/using-api/api-concepts/>:
//! - The pages of a list share one snapshot and one `resourceVersion`, and may be shorter than `limit`.
//! - A watch gives the changes after its `resourceVersion`, and ends after `timeoutSeconds`.
//! - Bookmarks come only on request, hold a version alone, and need not come at all.
//! - A version or `continue` token whose history is gone gets 410. A watch gets it as an `ERROR`
//!   event in a 200 response, or as its status under [`Mode::GoneAsStatus`].
//! - Versions are opaque, so they are not plain numbers here.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

pub(crate) struct ApiServer {
    state: watch::Sender<State>,
    folder: TempDir,
    task: JoinHandle<()>,
}

#[derive(Default)]
pub(crate) struct State {
    /// The event at index i made version i + 1.
    history: Vec<(&'static str, Value)>,
    /// Earlier versions get 410.
    oldest: usize,
    /// Watches opened before this was last raised end.
    epoch: u64,
    pub(crate) mode: Mode,
    /// Lists begun, not counting further pages.
    pub(crate) lists: usize,
    pub(crate) watches: usize,
    pub(crate) open_watches: usize,
    token: String,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Mode {
    #[default]
    Serving,
    /// Cuts every connection.
    Away,
    /// Answers no request, and lets no open watch say anything or end.
    Hanging,
    /// Gives the first page of a list, and fails on the next.
    FailingMidList,
    /// Refuses a watch that starts too far back with the status 410.
    GoneAsStatus,
}

impl ApiServer {
    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let folder = TempDir::new().unwrap();
        let acceptor = write_credentials(&folder, listener.local_addr().unwrap());
        let state = watch::Sender::new(State::default());
        let shared = state.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                let (state, acceptor) = (shared.clone(), acceptor.clone());
                connections.spawn(async move {
                    let serve = async {
                        let socket = TokioIo::new(acceptor.accept(socket).await.ok()?);
                        let service = service_fn(|request| answer(request, state.clone()));
                        let builder = hyper::server::conn::http1::Builder::new();
                        builder.serve_connection(socket, service).await.ok()
                    };
                    tokio::select! {
                        biased;
                        () = until(&state, |mode| mode == Mode::Away) => {}
                        _ = serve => {}
                    }
                });
            }
        });
        let server = Self {
            state,
            folder,
            task,
        };
        server.accept_token("first");
        server.give_token("first");
        server
    }

    pub(crate) fn accept_token(&self, token: &str) {
        self.change(|state| state.token = token.into());
    }

    /// Writes the file from which the kubeconfig takes its token.
    pub(crate) fn give_token(&self, token: &str) {
        std::fs::write(self.folder.path().join("token"), token).unwrap();
    }

    /// Its context's namespace is `shop`.
    pub(crate) fn kubeconfig(&self) -> PathBuf {
        self.folder.path().join("kubeconfig")
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.state.borrow())
    }

    /// Makes changes that no request can see the middle of.
    pub(crate) fn change(&self, change: impl FnOnce(&mut State)) {
        self.state.send_modify(change);
    }

    pub(crate) fn put(&self, slice: Value) {
        self.change(|state| state.put(slice));
    }
}

impl Drop for ApiServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl State {
    pub(crate) fn put(&mut self, slice: Value) {
        let exists = self.at(self.history.len()).contains_key(&id(&slice));
        self.push(if exists { "MODIFIED" } else { "ADDED" }, slice);
    }

    pub(crate) fn delete(&mut self, name: &str) {
        let last_state = self.at(self.history.len())[&format!("shop/{name}")].clone();
        self.push("DELETED", last_state);
    }

    /// Ends open watches in good order, after a bookmark.
    pub(crate) fn end_watches(&mut self) {
        self.epoch += 1;
    }

    /// Forgets the history up to now.
    pub(crate) fn compact(&mut self) {
        self.oldest = self.history.len();
    }

    fn push(&mut self, kind: &'static str, mut slice: Value) {
        slice["metadata"]["resourceVersion"] = version_text(self.history.len() + 1).into();
        self.history.push((kind, slice));
    }

    fn at(&self, version: usize) -> BTreeMap<String, &Value> {
        let mut slices = BTreeMap::new();
        for (kind, slice) in &self.history[..version] {
            match *kind {
                "DELETED" => slices.remove(&id(slice)),
                _ => slices.insert(id(slice), slice),
            };
        }
        slices
    }
}

type Body = UnsyncBoxBody<Bytes, Infallible>;

async fn answer(
    request: Request<Incoming>,
    state: watch::Sender<State>,
) -> Result<Response<Body>, Infallible> {
    awake(&state).await;
    let token = request.headers().get("authorization");
    if token.is_none_or(|token| *token != format!("Bearer {}", state.borrow().token)) {
        return Ok(failure(401, "Unauthorized", "Unauthorized"));
    }
    let Some(query) = Query::read(&request) else {
        return Ok(failure(404, "NotFound", "no such resource"));
    };
    let is_watch = matches!(query.get("watch"), Some("true" | "1"));
    Ok(match is_watch {
        true => watch_from(query, state),
        false => list(&query, &state),
    })
}

fn list(query: &Query, state: &watch::Sender<State>) -> Response<Body> {
    let token = query.get("continue").and_then(|text| text.split_once('.'));
    state.send_modify(|state| state.lists += usize::from(token.is_none()));
    let state = state.borrow();
    let (version, offset) = match token {
        Some(_) if state.mode == Mode::FailingMidList => {
            return failure(500, "InternalError", "etcd is away");
        }
        Some((version, offset)) => (version_number(version), offset.parse().unwrap()),
        None => (state.history.len(), 0),
    };
    if version < state.oldest {
        return failure(410, "Expired", "the continue token is too old");
    }
    let mut items: Vec<_> = (state.at(version).into_values())
        .filter(|slice| query.selects(slice))
        .skip(offset)
        .cloned()
        .collect();
    let mut metadata = json!({"resourceVersion": version_text(version), "continue": ""});
    if query.get("limit").is_some() && items.len() > PAGE {
        items.truncate(PAGE);
        metadata["continue"] = format!("{}.{}", version_text(version), offset + PAGE).into();
    }
    let list = json!({
        "kind": "EndpointSliceList", "apiVersion": API_VERSION, "metadata": metadata, "items": items,
    });
    respond(200, Full::from(list.to_string()).boxed_unsync())
}

fn watch_from(query: Query, state: watch::Sender<State>) -> Response<Body> {
    let version = version_number(query.get("resourceVersion").unwrap());
    if state.borrow().mode == Mode::GoneAsStatus && version < state.borrow().oldest {
        return failure(410, "Expired", "too old resource version");
    }
    state.send_modify(|state| {
        state.watches += 1;
        state.open_watches += 1;
    });
    let seconds = query
        .get("timeoutSeconds")
        .map_or(1800, |text| text.parse().unwrap());
    let (epoch, shared) = (state.borrow().epoch, state.clone());
    let timeout = async move {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        awake(&shared).await;
    };
    let watch = Watch {
        version,
        epoch,
        ended: false,
        query,
        state,
    };
    let lines = stream::unfold(watch, |mut watch| async move {
        let line = format!("{}\n", watch.next().await?);
        awake(&watch.state).await;
        Some((Ok(Frame::data(Bytes::from(line))), watch))
    });
    respond(
        200,
        StreamBody::new(lines.take_until(timeout)).boxed_unsync(),
    )
}

async fn awake(state: &watch::Sender<State>) {
    until(state, |mode| mode != Mode::Hanging).await;
}

async fn until(state: &watch::Sender<State>, holds: impl Fn(Mode) -> bool) {
    let mut changes = state.subscribe();
    let _ = changes.wait_for(|state| holds(state.mode)).await;
}

struct Watch {
    query: Query,
    state: watch::Sender<State>,
    version: usize,
    epoch: u64,
    ended: bool,
}

impl Watch {
    async fn next(&mut self) -> Option<Value> {
        let mut changes = self.state.subscribe();
        while !self.ended {
            let has_news =
                |state: &State| state.history.len() > self.version || state.epoch != self.epoch;
            let state = changes.wait_for(has_news).await.ok()?;
            if self.version < state.oldest && state.mode == Mode::GoneAsStatus {
                return None;
            }
            if self.version < state.oldest {
                self.ended = true;
                let status = status(410, "Expired", "too old resource version");
                return Some(json!({"type": "ERROR", "object": status}));
            }
            let (kind, mut object) = match state.history.get(self.version) {
                Some(event) => {
                    self.version += 1;
                    if !self.query.selects(&event.1) {
                        continue;
                    }
                    event.clone()
                }
                None => {
                    self.ended = true;
                    self.query.get("allowWatchBookmarks")?;
                    let metadata = json!({"resourceVersion": version_text(self.version)});
                    ("BOOKMARK", json!({"metadata": metadata}))
                }
            };
            // Unlike the items of a list, the objects of events say what they are.
            object["kind"] = "EndpointSlice".into();
            object["apiVersion"] = API_VERSION.into();
            return Some(json!({"type": kind, "object": object}));
        }
        None
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.state.send_modify(|state| state.open_watches -= 1);
    }
}

struct Query {
    namespace: String,
    parameters: HashMap<String, String>,
}

impl Query {
    fn read(request: &Request<Incoming>) -> Option<Self> {
        let namespace = (request.uri().path())
            .strip_prefix("/apis/discovery.k8s.io/v1/namespaces/")?
            .strip_suffix("/endpointslices")?;
        let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        let parameters = (request.uri().query().unwrap_or_default().split('&'))
            .filter_map(|pair| pair.split_once('='))
            .map(|(name, value)| (name.to_owned(), decode(value).into_owned()));
        Some(Self {
            namespace: namespace.to_owned(),
            parameters: parameters.collect(),
        })
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    fn selects(&self, slice: &Value) -> bool {
        let metadata = &slice["metadata"];
        let selector = self
            .get("labelSelector")
            .and_then(|text| text.split_once('='));
        metadata["namespace"] == *self.namespace
            && selector.is_none_or(|(label, value)| metadata["labels"][label] == value)
    }
}

fn failure(code: u16, reason: &str, message: &str) -> Response<Body> {
    let body = status(code, reason, message).to_string();
    respond(code, Full::from(body).boxed_unsync())
}

fn status(code: u16, reason: &str, message: &str) -> Value {
    json!({
        "kind": "Status", "apiVersion": "v1", "metadata": {},
        "status": "Failure", "message": message, "reason": reason, "code": code,
    })
}

fn respond(code: u16, body: Body) -> Response<Body> {
    let head = Response::builder().status(code);
    head.header("content-type", "application/json")
        .body(body)
        .unwrap()
}

fn id(slice: &Value) -> String {
    let text = |field: &str| slice["metadata"][field].as_str().unwrap();
    format!("{}/{}", text("namespace"), text("name"))
}

fn version_text(version: usize) -> String {
    format!("v{version}")
}

fn version_number(text: &str) -> usize {
    text.strip_prefix('v').unwrap().parse().unwrap()
}

fn write_credentials(folder: &TempDir, address: SocketAddr) -> TlsAcceptor {
    let identity = rcgen::generate_simple_self_signed([address.ip().to_string()]).unwrap();
    let kubeconfig = format!(
        "
apiVersion: v1
kind: Config
current-context: test
contexts: [{{name: test, context: {{cluster: test, user: test, namespace: shop}}}}]
clusters: [{{name: test, cluster: {{server: 'https://{address}', certificate-authority: ca.crt}}}}]
users: [{{name: test, user: {{tokenFile: token}}}}]
"
    );
    std::fs::write(folder.path().join("ca.crt"), identity.cert.pem()).unwrap();
    std::fs::write(folder.path().join("kubeconfig"), kubeconfig).unwrap();
    let key = identity.signing_key.serialize_der().try_into().unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], key);
    TlsAcceptor::from(Arc::new(config.unwrap()))
}

const API_VERSION: &str = "discovery.k8s.io/v1";
/// Small, so that a few slices take several pages.
const PAGE: usize = 2;
