//! Reaching a single server, a Sentinel's master or a cluster.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, ScriptInvocation, TlsCertificates,
};
use tokio::time::timeout;

use crate::config::{self, Address, Problem, Topology, problem};
use crate::tls;

/// A store's settings, with the files that they name read.
#[derive(PartialEq)]
pub(crate) struct StoreClient {
    pub(super) settings: config::Store,
    password: Option<String>,
    authorities: Option<Vec<u8>>,
}

pub(super) enum Connection {
    Server(MultiplexedConnection, Address),
    Cluster(ClusterConnection),
}

impl StoreClient {
    pub(crate) fn new(settings: &config::Store) -> Result<Self, Problem> {
        let from_file = settings
            .password_file
            .as_deref()
            .map(config::read_secret)
            .transpose();
        let written = settings
            .password
            .as_ref()
            .or(settings.url.password.as_ref());
        let authorities = settings
            .ca
            .as_ref()
            .map(|file| tls::certificates(file).and_then(|_| config::read_secret(file)));
        Ok(Self {
            settings: settings.clone(),
            password: from_file
                .map_err(|cause| problem!(["password_file"], "{cause}"))?
                .or(written.map(|secret| secret.0.clone())),
            authorities: authorities
                .transpose()
                .map_err(|cause| problem!(["ca"], "{cause}"))?
                .map(String::into_bytes),
        })
    }

    pub(super) async fn connect(&self) -> Result<Connection, String> {
        let url = &self.settings.url;
        let connecting = async {
            let address = match &url.topology {
                Topology::Cluster => return self.connect_cluster().await.map(Connection::Cluster),
                Topology::Single => url.nodes[0].clone(),
                Topology::Sentinel { master } => self.find_master(master, None).await?,
            };
            Ok(Connection::Server(
                self.connect_server(&address, self.login()).await?,
                address,
            ))
        };
        match timeout(self.patience(), connecting).await {
            Ok(connected) => connected.map_err(|error| with_advice(error.to_string())),
            Err(_) => Err("connecting timed out".into()),
        }
    }

    pub(super) async fn has_other_master(&self, connection: &Connection) -> bool {
        let (Topology::Sentinel { master }, Connection::Server(_, used)) =
            (&self.settings.url.topology, connection)
        else {
            return false;
        };
        matches!(timeout(self.patience(), self.find_master(master, Some(used))).await, Ok(Ok(named)) if named != *used)
    }

    /// Asks every Sentinel at once, so that a silent one delays nothing. An answer counts only if
    /// it names the server in use, or one that agrees that it is a master.
    async fn find_master(&self, master: &str, used: Option<&Address>) -> RedisResult<Address> {
        let ask = async |sentinel: &Address| {
            let mut login = RedisConnectionInfo::default();
            if let Some(password) = &self.settings.sentinel_password {
                login = login.set_password(&password.0);
            }
            let mut connection = self.connect_server(sentinel, login).await?;
            let mut question = redis::cmd("SENTINEL");
            let named: Option<(String, u16)> = question
                .arg("get-master-addr-by-name")
                .arg(master)
                .query_async(&mut connection)
                .await?;
            let (host, port) = named.ok_or((
                redis::ErrorKind::Client,
                "Sentinel does not know this master's name",
            ))?;
            let address = Address::new(&host, port);
            if used == Some(&address) {
                return Ok(address);
            }
            let role: Vec<redis::Value> = redis::cmd("ROLE")
                .query_async(&mut self.connect_server(&address, self.login()).await?)
                .await?;
            match role.into_iter().next().map(String::from_redis_value) {
                Some(Ok(role)) if role == "master" => Ok(address),
                _ => Err((
                    redis::ErrorKind::Client,
                    "the server that Sentinel names is not a master",
                )
                    .into()),
            }
        };
        let answers = self
            .settings
            .url
            .nodes
            .iter()
            .map(|sentinel| ask(sentinel).boxed());
        select_ok(answers).await.map(|(address, _)| address)
    }

    async fn connect_server(
        &self,
        address: &Address,
        login: RedisConnectionInfo,
    ) -> RedisResult<MultiplexedConnection> {
        let info = self.node(address, login)?;
        let client = match self.certificates() {
            Some(certificates) => Client::build_with_tls(info, certificates)?,
            None => Client::open(info)?,
        };
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let mut connection = client
            .get_multiplexed_async_connection_with_config(&options)
            .await?;
        // A paused server still accepts connections.
        redis::cmd("PING").exec_async(&mut connection).await?;
        Ok(connection)
    }

    async fn connect_cluster(&self) -> RedisResult<ClusterConnection> {
        let nodes = self
            .settings
            .url
            .nodes
            .iter()
            .map(|address| self.node(address, self.login()));
        let mut builder = ClusterClientBuilder::new(nodes.collect::<RedisResult<Vec<_>>>()?)
            .connection_timeout(self.patience() / 2);
        if let Some(certificates) = self.certificates() {
            builder = builder.certs(certificates);
        }
        builder.build()?.get_async_connection().await
    }

    fn node(&self, address: &Address, login: RedisConnectionInfo) -> RedisResult<ConnectionInfo> {
        let (host, port) = (address.host.clone(), address.port);
        let address = match self.settings.url.tls {
            true => ConnectionAddr::TcpTls {
                host,
                port,
                insecure: false,
                tls_params: None,
            },
            false => ConnectionAddr::Tcp(host, port),
        };
        let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
        Ok(address
            .into_connection_info()?
            .set_redis_settings(login.set_skip_set_lib_name())
            .set_tcp_settings(tcp))
    }

    fn login(&self) -> RedisConnectionInfo {
        let mut login = RedisConnectionInfo::default().set_db(self.settings.url.database.into());
        if let Some(username) = self.settings.username.as_ref().or(self
            .settings
            .url
            .username
            .as_ref())
        {
            login = login.set_username(username);
        }
        self.password
            .iter()
            .fold(login, RedisConnectionInfo::set_password)
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        Some(TlsCertificates {
            client_tls: None,
            root_cert: Some(self.authorities.clone()?),
        })
    }

    /// Connecting takes several round trips.
    fn patience(&self) -> Duration {
        (self.settings.timeout() * 4).max(Duration::from_secs(2))
    }
}

impl Connection {
    pub(super) async fn invoke<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
    ) -> RedisResult<T> {
        match self {
            Self::Server(connection, _) => call.invoke_async(&mut connection.clone()).await,
            Self::Cluster(connection) => call.invoke_async(&mut connection.clone()).await,
        }
    }
}

/// The redis crate takes no verifier of ours, so it refuses what `openssl req -x509` makes by
/// default, and has only a code for it.
fn with_advice(cause: String) -> String {
    match cause.contains("CaUsedAsEndEntity") {
        true => cause + "; the store shows an authority's certificate, and needs one with CA:FALSE",
        false => cause,
    }
}

#[cfg(test)]
mod tests {
    use super::with_advice;

    #[test]
    fn only_an_authority_used_as_a_server_gets_advice() {
        let cause = "invalid peer certificate: Other(OtherError(CaUsedAsEndEntity))";
        assert!(with_advice(cause.into()).ends_with("CA:FALSE"));
        assert_eq!(with_advice("UnknownIssuer".into()), "UnknownIssuer");
    }
}
