//! Redis, alone or as a cluster, and the names of freshet's keys in it. Every command touches one
//! key. It touches only Redis.

pub(crate) mod own_keys;
pub(crate) mod server;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures::future::join_all;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, FromRedisValue, RedisResult,
    TlsCertificates,
};
pub use redis::{Cmd, Value, cmd};
use tokio::sync::Mutex;

use crate::variables::Variables;
use crate::{tls, usage};

/// Every marker is set with this expiry, so what is left of it tells its age without a shared
/// clock.
pub const MARKER_LIFETIME: Duration = Duration::from_secs(300);

const TIMEOUT: Duration = Duration::from_secs(2);

/// After one of these, the address may lead to another server than the connection does.
const NO_LONGER_PRIMARY: [&str; 3] = ["READONLY", "MASTERDOWN", "LOADING"];

/// The Redis client. It connects on first use, and again after a failure.
pub struct Cache {
    /// The names of freshet's keys, under the settings' prefix.
    pub keys: Keys,
    address: ConnectionInfo,
    certificates: Option<TlsCertificates>,
    connection: Mutex<Option<Connection>>,
    /// Each may lead to another server than the last.
    connections_made: AtomicU64,
    facts: Mutex<Option<server::KeptFacts>>,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// The names of freshet's keys in Redis. Applications rely on them, so they must not change.
pub struct Keys {
    prefix: String,
}

impl Keys {
    /// What every document's set of response keys starts with.
    pub fn sets(&self) -> String {
        format!("{}rescachekeys:", self.prefix)
    }

    /// The sorted set of the response keys that hold one document.
    pub fn set_of(&self, identifier: &str) -> String {
        format!("{}{}", self.sets(), identifier.replace('-', ""))
    }

    /// What a collection's response keys start with.
    pub fn responses(&self, collection: &str) -> String {
        format!("{}rescache:{collection}:", self.prefix)
    }

    /// Set when one document is invalidated.
    pub fn work_marker(&self, identifier: &str) -> String {
        format!(
            "{}rescachemark:work:{}",
            self.prefix,
            identifier.replace('-', "")
        )
    }

    /// Set when a collection is flushed.
    pub fn collection_marker(&self, collection: &str) -> String {
        format!("{}rescachemark:collection:{collection}", self.prefix)
    }
}

impl Cache {
    pub(crate) fn new(url: &str, variables: &Variables, prefix: &str) -> Result<Self> {
        let Ok(address) = url.parse() else {
            return Err(usage!(
                "REDIS_URL is not a URL; write it like rediss://:password@host:6379/0"
            ));
        };
        let certificates = match variables.get("REDIS_CA_CERT") {
            Some(value) => Some(TlsCertificates {
                client_tls: None,
                root_cert: Some(tls::read_pem("REDIS_CA_CERT", value)?),
            }),
            None => None,
        };
        Ok(Cache {
            keys: Keys {
                prefix: prefix.to_owned(),
            },
            address,
            certificates,
            connection: Mutex::default(),
            connections_made: AtomicU64::default(),
            facts: Mutex::default(),
        })
    }

    /// Pipelines commands that are safe to repeat and need no order. A command's own error comes
    /// back as its value.
    pub async fn try_all(&self, commands: &[Cmd]) -> Result<Vec<Value>> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        self.with_connection(|connection| async move {
            match connection {
                Connection::Single(single) => send_as_pipeline(single, commands).await,
                Connection::Cluster(cluster) => send_side_by_side(&cluster, commands).await,
            }
        })
        .await
    }
    /// As `try_all`, where any command's error is an error.
    pub async fn all<T: FromRedisValue>(&self, commands: &[Cmd]) -> Result<Vec<T>> {
        self.try_all(commands)
            .await?
            .into_iter()
            .map(read)
            .collect()
    }

    /// The primaries, in a stable order. A single server has one, with no name.
    pub async fn nodes(&self) -> Result<Vec<Option<String>>> {
        let listing = self.with_connection(|connection| async move {
            let Connection::Cluster(mut cluster) = connection else {
                return Ok(None);
            };
            cmd("CLUSTER")
                .arg("SLOTS")
                .query_async::<Vec<Vec<Value>>>(&mut cluster)
                .await
                .map(Some)
        });
        let Some(slot_ranges) = listing.await? else {
            return Ok(vec![None]);
        };
        let primaries = slot_ranges
            .iter()
            .map(|range| self.primary_of(range).map(Some));
        Ok(Vec::from_iter(primaries.collect::<Result<BTreeSet<_>>>()?))
    }

    /// Spelled as in `CLUSTER SLOTS`, which is how the client files its connections.
    fn primary_of(&self, slot_range: &[Value]) -> Result<String> {
        let Some(Value::Array(node)) = slot_range.get(2) else {
            bail!("Redis: CLUSTER SLOTS names no primary")
        };
        let [host, port, ..] = node.as_slice() else {
            bail!("Redis: CLUSTER SLOTS names no address")
        };
        let port: u16 = read(port.clone())?;
        // A node that does not know its own address leaves it empty.
        let host = read::<Option<String>>(host.clone())?.filter(|host| !host.is_empty());
        match (host, self.address.addr()) {
            (Some(host), _) => Ok(format!("{host}:{port}")),
            (None, ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. }) => {
                Ok(format!("{host}:{port}"))
            }
            (None, _) => bail!("Redis: CLUSTER SLOTS names no host"),
        }
    }

    /// One step of `SCAN` on one node, for the keys that start with `prefix`.
    pub async fn scan(
        &self,
        node: Option<&str>,
        position: u64,
        prefix: &str,
    ) -> Result<(u64, Vec<Vec<u8>>)> {
        let escape = |character| {
            if "*?[]\\".contains(character) {
                vec!['\\', character]
            } else {
                vec![character]
            }
        };
        let pattern: String = prefix.chars().flat_map(escape).chain(['*']).collect();
        let command = &cmd("SCAN")
            .arg(position)
            .arg("MATCH")
            .arg(pattern)
            .arg("COUNT")
            .arg(2000)
            .clone();
        read(self.ask_node(node, command).await?)
    }

    /// A command's own error comes back as its value.
    async fn ask_node(&self, node: Option<&str>, command: &Cmd) -> Result<Value> {
        let address = node
            .and_then(|node| node.rsplit_once(':'))
            .and_then(|(host, port)| Some((host, port.parse().ok()?)));
        self.with_connection(|connection| async move {
            let reply = match connection {
                Connection::Single(mut single) => single.send_packed_command(command).await,
                Connection::Cluster(mut cluster) => {
                    let by_address = |(host, port): (&str, u16)| SingleNodeRoutingInfo::ByAddress {
                        host: host.into(),
                        port,
                    };
                    let route = address.map_or(SingleNodeRoutingInfo::Random, by_address);
                    cluster
                        .route_command(command.clone(), RoutingInfo::SingleNode(route))
                        .await
                }
            };
            match reply {
                Err(error) if matches!(error.code(), Some("NOPERM" | "ERR")) => {
                    redis::ServerError::try_from(error).map(Value::ServerError)
                }
                other => from_a_primary(other?),
            }
        })
        .await
    }

    /// A kept connection may have died while the function was frozen, or lead to a server that has
    /// become a replica. So a failure on one gets a fresh one.
    async fn with_connection<T, F>(&self, operation: impl Fn(Connection) -> F) -> Result<T>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let kept = self.connection.lock().await.clone();
        if let Some(connection) = kept {
            match operation(connection).await {
                Ok(value) => return Ok(value),
                Err(_) => *self.connection.lock().await = None,
            }
        }
        let connection = self
            .connect()
            .await
            .context("cannot connect to Redis; check REDIS_URL")?;
        self.connections_made.fetch_add(1, Ordering::SeqCst);
        *self.connection.lock().await = Some(connection.clone());
        operation(connection).await.context("Redis")
    }

    async fn connect(&self) -> RedisResult<Connection> {
        let certificates = self
            .certificates
            .clone()
            .filter(|_| matches!(self.address.addr(), ConnectionAddr::TcpTls { .. }));
        let client = match certificates.clone() {
            Some(certificates) => Client::build_with_tls(self.address.clone(), certificates)?,
            None => Client::open(self.address.clone())?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        let mut single = client
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        if let Value::ServerError(_) = single
            .send_packed_command(cmd("CLUSTER").arg("INFO"))
            .await?
        {
            return Ok(Connection::Single(single));
        }
        let builder = ClusterClient::builder([self.address.clone()])
            .connection_timeout(TIMEOUT)
            .response_timeout(TIMEOUT)
            .retries(3);
        let builder = certificates
            .into_iter()
            .fold(builder, |builder, certificates| builder.certs(certificates));
        Ok(Connection::Cluster(
            builder.build()?.get_async_connection().await?,
        ))
    }
}

async fn send_as_pipeline(
    mut connection: MultiplexedConnection,
    commands: &[Cmd],
) -> RedisResult<Vec<Value>> {
    let mut pipeline = redis::Pipeline::with_capacity(commands.len());
    for command in commands {
        pipeline.add_command(command.clone());
    }
    let replies = connection
        .req_packed_commands(&pipeline, 0, commands.len())
        .await?;
    replies.into_iter().map(from_a_primary).collect()
}

fn from_a_primary(reply: Value) -> RedisResult<Value> {
    match reply {
        Value::ServerError(error) if NO_LONGER_PRIMARY.contains(&error.code()) => Err(error.into()),
        other => Ok(other),
    }
}

/// A cluster takes no pipeline whose keys lie on several nodes.
async fn send_side_by_side(
    cluster: &ClusterConnection,
    commands: &[Cmd],
) -> RedisResult<Vec<Value>> {
    let send = |command| async move {
        match cluster.clone().req_packed_command(command).await {
            Err(error) if matches!(error.code(), Some("WRONGTYPE" | "OOM")) => {
                redis::ServerError::try_from(error).map(Value::ServerError)
            }
            other => other,
        }
    };
    join_all(commands.iter().map(send))
        .await
        .into_iter()
        .collect()
}

/// One reply of `Cache::try_all`, with a command's own error as an error.
pub fn read<T: FromRedisValue>(value: Value) -> Result<T> {
    if let Value::ServerError(error) = value {
        return Err(anyhow!("Redis: {error}"));
    }
    Ok(T::from_redis_value(value)?)
}

/// Whether a reply says that its key holds another type of value.
pub fn is_wrong_type(value: &Value) -> bool {
    matches!(value, Value::ServerError(error) if error.code() == "WRONGTYPE")
}
