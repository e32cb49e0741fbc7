//! Carries one request to the search engine and its answer back. It touches nothing else.
//!
//! The `elasticsearch` crate does that, but takes no ready HTTP client. So this file adds the two
//! timeouts that the crate cannot be given, and keeps a plain client for `ELASTICSEARCH_CA_CERT`,
//! because the crate could only add that authority to the system's.

use std::error::Error;
use std::sync::{Mutex, PoisonError};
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
use crate::http;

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
pub(super) struct NoAnswer(String);

pub(super) struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub(super) enum Transport {
    Official(Official),
    WithOwnAuthority(reqwest::Client),
}

pub(super) struct Official {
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
        let Some(roots) = own_authority else {
            return Ok(Self::Official(Official {
                base: base.clone(),
                kept: Mutex::default(),
            }));
        };
        let client = http::builder(roots)?.timeout(REQUEST_TIMEOUT).build()?;
        Ok(Self::WithOwnAuthority(client))
    }

    pub async fn send(&self, request: Request) -> Result<Reply> {
        match self {
            Self::Official(official) => tokio::select! {
                reply = official.send(request) => reply,
                no_answer = official.connection_timeout() => Err(no_answer.into()),
            },
            Self::WithOwnAuthority(client) => {
                let reply = send_plainly(client, request).await;
                Ok(reply.map_err(|error| NoAnswer::because_of(&error))?)
            }
        }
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
        let may_use_proxy = PROXY_VARIABLES
            .iter()
            .any(|name| std::env::var_os(name).is_some());
        if !may_use_proxy {
            let host = self.base.host_str().unwrap_or_default();
            let port = self.base.port_or_known_default().unwrap_or_default();
            let connecting = TcpStream::connect(format!("{host}:{port}"));
            let allowed = http::CONNECT_TIMEOUT - SILENCE_BEFORE_CHECK;
            if timeout(allowed, connecting).await.is_err() {
                return NoAnswer("connecting timed out".into());
            }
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

async fn send_plainly(client: &reqwest::Client, request: Request) -> reqwest::Result<Reply> {
    let response = client
        .request(request.method, request.url)
        .headers(request.headers)
        .body(request.body)
        .send()
        .await?;
    Ok(Reply {
        status: response.status().as_u16(),
        body: response.bytes().await?,
    })
}

impl NoAnswer {
    /// The HTTP client's own message holds the URL, so only its causes are kept.
    fn because_of(error: &dyn Error) -> Self {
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
