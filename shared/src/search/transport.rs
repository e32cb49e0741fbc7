//! Carries one request to the search engine and its answer back. It touches nothing else.
//!
//! The `elasticsearch` crate does that, but takes no ready HTTP client. So this file adds the two
//! timeouts that the crate cannot be given, and keeps a plain client for what the crate cannot do:
//! trust only `ELASTICSEARCH_CA_CERT`, give up on connecting to a proxy, and stop reading an answer
//! that is too large.

use std::error::Error;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use bytes::Bytes;
use elasticsearch::http::transport::{SingleNodeConnectionPool, TransportBuilder};
use reqwest::Method;
use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue, USER_AGENT};
use rustls::RootCertStore;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use url::Url;

use super::Reply;
use super::limited::{AnswerSize, LimitedBody};
use crate::{http, tls};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
/// A request that has had no answer for this long makes us check that the host takes connections.
const SILENCE_BEFORE_CHECK: Duration = Duration::from_secs(1);
const PROXY_VARIABLES: [&str; 6] = [
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "http_proxy",
    "https_proxy",
    "all_proxy",
];

/// The engine gave no answer. The text holds no URL.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct NoAnswer(pub String);

pub(super) struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub answer_size: AnswerSize,
}

pub(super) struct Transport {
    /// `None` where every request needs the plain client.
    official: Option<Official>,
    own_authority: Option<RootCertStore>,
    plain: OnceLock<reqwest::Client>,
}

struct Official {
    base: Url,
    kept: Mutex<Option<Kept>>,
}

/// The crate's client, with its open connections.
struct Kept {
    client: elasticsearch::http::transport::Transport,
    used_at: SystemTime,
}

impl Transport {
    /// Without `own_authority`, it trusts the system's.
    pub fn new(base: &Url, own_authority: Option<RootCertStore>) -> Result<Self> {
        let may_use_proxy = PROXY_VARIABLES
            .iter()
            .any(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()));
        let official = (own_authority.is_none() && !may_use_proxy).then(|| Official {
            base: base.clone(),
            kept: Mutex::default(),
        });
        Ok(Self {
            official,
            own_authority,
            plain: OnceLock::new(),
        })
    }

    pub async fn send(&self, request: Request) -> Result<Reply> {
        match &self.official {
            Some(official) if request.answer_size == AnswerSize::Any => tokio::select! {
                reply = official.send(request) => reply,
                no_answer = official.connection_timeout() => Err(no_answer.into()),
            },
            _ => send_plainly(self.plain_client()?, request).await,
        }
    }

    fn plain_client(&self) -> Result<&reqwest::Client> {
        if let Some(client) = self.plain.get() {
            return Ok(client);
        }
        let roots = match &self.own_authority {
            Some(roots) => roots.clone(),
            None => tls::roots("", None)?,
        };
        let client = http::builder(roots)?.timeout(REQUEST_TIMEOUT).build()?;
        Ok(self.plain.get_or_init(|| client))
    }
}

impl Official {
    async fn send(&self, mut request: Request) -> Result<Reply> {
        let method = official_method(&request.method)?;
        // Compressed answers would cost both sides more time than they save.
        let uncompressed = HeaderValue::from_static("identity");
        request.headers.insert(ACCEPT_ENCODING, uncompressed);
        let user_agent = HeaderValue::from_static(http::USER_AGENT);
        request.headers.insert(USER_AGENT, user_agent);

        let client = self.client()?;
        let exchange = async {
            // The whole URL in place of a path, so that what is sent is exactly what was signed.
            let url = request.url.as_str();
            let body = Some(request.body);
            let response = client
                .send(method, url, request.headers, None::<&()>, body, None)
                .await?;
            Ok::<_, elasticsearch::Error>(Reply {
                status: response.status_code().as_u16(),
                body: response.bytes().await?,
            })
        };
        let reply = exchange.await;
        Ok(reply.map_err(|error| NoAnswer::because_of(error.source().unwrap_or(&error)))?)
    }

    /// A new one after a pause, because a load balancer may have dropped the idle connections.
    fn client(&self) -> Result<elasticsearch::http::transport::Transport> {
        let mut kept = self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        let is_recent =
            |kept: &Kept| kept.used_at.elapsed().unwrap_or_default() < http::IDLE_TIMEOUT;
        let client = match kept.take().filter(is_recent) {
            Some(recent) => recent.client,
            None => TransportBuilder::new(SingleNodeConnectionPool::new(self.base.clone()))
                .enable_meta_header(false)
                .timeout(REQUEST_TIMEOUT)
                .build()?,
        };
        *kept = Some(Kept {
            client: client.clone(),
            used_at: SystemTime::now(),
        });
        Ok(client)
    }

    /// Returns only if the host neither takes nor refuses a connection, as behind a firewall.
    async fn connection_timeout(&self) -> NoAnswer {
        sleep(SILENCE_BEFORE_CHECK).await;
        let host = self.base.host_str().unwrap_or_default();
        let port = self.base.port_or_known_default().unwrap_or_default();
        let connecting = TcpStream::connect(format!("{host}:{port}"));
        let allowed = http::CONNECT_TIMEOUT - SILENCE_BEFORE_CHECK;
        if timeout(allowed, connecting).await.is_err() {
            return NoAnswer("connecting timed out".into());
        }
        std::future::pending().await
    }
}

fn official_method(method: &Method) -> Result<elasticsearch::http::Method> {
    use elasticsearch::http::Method as Official;
    Ok(match *method {
        Method::GET => Official::Get,
        Method::PUT => Official::Put,
        Method::POST => Official::Post,
        Method::DELETE => Official::Delete,
        Method::HEAD => Official::Head,
        _ => bail!("the search engine has no method {method}"),
    })
}

async fn send_plainly(client: &reqwest::Client, request: Request) -> Result<Reply> {
    let no_answer = |error: reqwest::Error| NoAnswer::because_of(&error);
    let sending = client
        .request(request.method, request.url)
        .headers(request.headers)
        .body(request.body)
        .send();
    let response = sending.await.map_err(no_answer)?;
    let status = response.status().as_u16();
    let body = match request.answer_size {
        AnswerSize::Any => response.bytes().await.map_err(no_answer)?,
        AnswerSize::Limited => Bytes::from_owner(LimitedBody::read(response).await?),
    };
    Ok(Reply { status, body })
}

impl NoAnswer {
    /// The HTTP client's own message holds the URL, so only its causes are kept.
    pub fn because_of(error: &dyn Error) -> Self {
        let causes = std::iter::successors(error.source(), |&cause| cause.source());
        let mut text = String::from("error sending request");
        for cause in causes {
            text.push_str(": ");
            text.push_str(&cause.to_string());
        }
        Self(text)
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpSocket;

    use super::*;

    async fn failure_at(address: std::net::SocketAddr) -> String {
        let base = Url::parse(&format!("http://{address}/hidden/")).unwrap();
        let request = Request {
            method: Method::GET,
            url: base.clone(),
            headers: HeaderMap::new(),
            body: Bytes::new(),
            answer_size: AnswerSize::Any,
        };
        let outcome = Transport::new(&base, None).unwrap().send(request).await;
        let error = outcome.err().unwrap();
        assert!(error.is::<NoAnswer>());
        format!("{error:#}")
    }

    #[tokio::test]
    async fn a_refused_connection_gives_its_cause_and_no_url() {
        let unused = TcpSocket::new_v4().unwrap();
        unused.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let failure = failure_at(unused.local_addr().unwrap()).await;
        assert!(
            failure.contains("refused") && !failure.contains("hidden"),
            "{failure}"
        );
    }

    #[tokio::test]
    async fn a_host_that_takes_no_connection_is_given_up_on() {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let listener = socket.listen(0).unwrap();
        let address = listener.local_addr().unwrap();
        // With its backlog full, the kernel ignores further connections.
        let _waiting = TcpStream::connect(address).await.unwrap();
        assert_eq!(failure_at(address).await, "connecting timed out");
    }
}
