//! Where the nodes are, and how to be let in.

use std::{env, fmt, fs, net::IpAddr, net::Ipv6Addr, path::Path, time::Duration};

use tonic::{
    Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Uri},
};
use trunkline_key::{ClusterKey, SERVER_NAME};
use trunkline_proto::v1::{HostTypeRequest, switch_service_client::SwitchServiceClient};

use crate::{Client, Disposition, Error, Replay, error::root_cause};

const DEFAULT_PORT: u16 = 7400;

const PEM_START: &str = "-----BEGIN CERTIFICATE-----";

/// Flow control is in band and the stream is always read, so HTTP/2's should never bind.
const WINDOW_BYTES: u32 = 16 << 20;
const FRAME_BYTES: u32 = 1 << 20;

/// A frozen node is noticed after the sum of these two, at the latest.
const PING_INTERVAL: Duration = Duration::from_secs(3);
const PING_TIMEOUT: Duration = Duration::from_secs(6);

/// A gRPC channel to one node that adds the credential to each request. It is cheap to clone.
///
/// Give it to a generated client: `ControlServiceClient::new(transport)`.
pub type Transport = InterceptedService<Channel, Credential>;

/// The part of a [`Transport`] that adds the credential.
#[derive(Debug, Clone)]
pub struct Credential(Option<AsciiMetadataValue>);

impl Interceptor for Credential {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, Status> {
        if let Some(bearer) = &self.0 {
            request.metadata_mut().insert("authorization", bearer.clone());
        }
        Ok(request)
    }
}

/// How to reach a cluster.
///
/// ```no_run
/// # async fn example() -> Result<(), trunkline_client::Error> {
/// use trunkline_client::Options;
///
/// let client = Options::new("n1.example:7400,n2.example:7400").key_file("key")?.connect().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Options {
    servers: Vec<String>,
    token: Option<String>,
    authorities: Vec<Certificate>,
    connect_timeout: Duration,
    pub(crate) reconnect: bool,
}

impl Options {
    /// Options for the comma-separated `servers`, each `host:port`; the port defaults to 7400.
    ///
    /// Loopback addresses and `localhost` get plain text, and all others TLS, unless the address
    /// starts with `http://` or `https://`.
    pub fn new(servers: impl AsRef<str>) -> Self {
        let servers = servers.as_ref().split(',').map(str::trim).filter(|text| !text.is_empty());
        Self {
            servers: servers.map(String::from).collect(),
            token: None,
            authorities: Vec::new(),
            connect_timeout: Duration::from_secs(4),
            reconnect: true,
        }
    }

    /// Options from `TRUNKLINE_SERVER` (by default `127.0.0.1:7400`), `TRUNKLINE_KEY` (a path),
    /// `TRUNKLINE_TOKEN` and `TRUNKLINE_CA` (a path, or PEM text). A token takes precedence over
    /// a key's.
    pub fn from_env() -> Result<Self, Error> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let mut options = match variable("TRUNKLINE_SERVER") {
            Some(servers) => Self::new(servers.to_string_lossy()),
            None => Self::default(),
        };
        if let Some(path) = variable("TRUNKLINE_KEY") {
            options = options.key_file(path)?;
        }
        if let Some(path) = variable("TRUNKLINE_CA") {
            options = options.ca_file(path)?;
        }
        if let Some(token) = variable("TRUNKLINE_TOKEN") {
            options = options.token(token.to_string_lossy());
        }
        Ok(options)
    }

    /// Presents this bearer token.
    #[must_use]
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Acts as `admin`, and trusts the authorities, of the cluster key in this file.
    pub fn key_file(self, path: impl AsRef<Path>) -> Result<Self, Error> {
        let unusable = |error: trunkline_key::Error| {
            Error::refused(Disposition::NotPermitted, error.to_string())
        };
        let key = ClusterKey::read(path).map_err(unusable)?;
        Ok(self.token(key.admin_token()).ca_pem(key.authorities().map_err(unusable)?))
    }

    /// Also trusts the certificate authorities in this PEM text: what `trunkline ca` prints, or a
    /// site's own. With none at all, those of the operating system are trusted.
    #[must_use]
    pub fn ca_pem(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.authorities.push(Certificate::from_pem(pem));
        self
    }

    /// Also trusts the certificate authorities in this PEM file. As in `TRUNKLINE_CA`, the PEM
    /// text itself may stand for the path: a node gives it so to the programs that it starts.
    pub fn ca_file(self, path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        if let Some(pem) = path.to_str().filter(|text| text.starts_with(PEM_START)) {
            return Ok(self.ca_pem(pem));
        }
        let unusable = |cause: &dyn fmt::Display| {
            let message = format!(
                "cannot read the authority in {path:?}: {cause}; name a PEM file that holds the \
                 certificate of the cluster's authority"
            );
            Error::refused(Disposition::NotPermitted, message)
        };
        let pem = fs::read_to_string(path).map_err(|cause| unusable(&cause))?;
        if !pem.contains(PEM_START) {
            return Err(unusable(&"it holds no certificate"));
        }
        Ok(self.ca_pem(pem.trim_start_matches('\u{feff}')))
    }

    /// Whether to find another node when the stream breaks, as by default, or to end for good.
    #[must_use]
    pub fn reconnect(mut self, reconnect: bool) -> Self {
        self.reconnect = reconnect;
        self
    }

    /// How long each server has to answer before the next is tried: 4 seconds by default.
    #[must_use]
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// The servers, in the order in which they are tried.
    pub fn servers(&self) -> &[String] {
        &self.servers
    }

    /// Attaches to the first server that answers. Each is tried once; then it is `NO_PATH`.
    pub async fn connect(&self) -> Result<Client, Error> {
        Client::connect(self.clone()).await
    }

    /// As [`Client::replay`], for a program that needs no client.
    pub fn replay(&self, class: impl Into<String>) -> Replay {
        Replay::new(self.clone(), class.into())
    }

    /// A channel to the first server that answers, and is neither starting nor stopping.
    pub async fn channel(&self) -> Result<Transport, Error> {
        let probe = |transport: Transport| async move {
            let mut switch = SwitchServiceClient::new(transport.clone());
            match switch.host_type(HostTypeRequest::default()).await.map_err(Error::from) {
                // A lasting refusal is an answer too: the caller's own request may be allowed.
                Err(error) if error.is_retryable() => Err(error),
                _ => Ok(transport),
            }
        };
        Ok(self.first_to_answer(0, probe).await?.1)
    }

    /// A channel to one server, which need not be among [`servers`](Self::servers).
    pub async fn channel_to(&self, server: impl AsRef<str>) -> Result<Transport, Error> {
        let only = Self { servers: vec![server.as_ref().trim().into()], ..self.clone() };
        Ok(only.first_to_answer(0, |transport| async { Ok(transport) }).await?.1)
    }

    /// Tries each server once, from the one at `start`, and says which one passed `greet`.
    pub(crate) async fn first_to_answer<T, F: Future<Output = Result<T, Error>>>(
        &self,
        start: usize,
        greet: impl Fn(Transport) -> F,
    ) -> Result<(usize, T), Error> {
        let credential = self.credential()?;
        let endpoints = self.servers.iter().map(|server| self.endpoint(server));
        let endpoints = endpoints.collect::<Result<Vec<_>, _>>()?;
        if endpoints.is_empty() {
            let message = "no server is named; give one as host:port, such as 127.0.0.1:7400";
            return Err(Error::refused(Disposition::BadHost, message));
        }
        let (mut causes, mut full) = (Vec::new(), None);
        for index in (start..start + endpoints.len()).map(|index| index % endpoints.len()) {
            let attempt = async {
                let channel = endpoints[index].connect().await;
                let channel =
                    channel.map_err(|e| Error::refused(Disposition::NoPath, root_cause(&e)))?;
                greet(InterceptedService::new(channel, credential.clone())).await
            };
            let cause = match tokio::time::timeout(self.connect_timeout, attempt).await {
                Ok(Ok(answer)) => return Ok((index, answer)),
                Ok(Err(error)) if error.disposition() == Disposition::NotPermitted => {
                    return Err(error);
                }
                Ok(Err(error)) if error.disposition() == Disposition::LimitReached => {
                    full.insert(error).message().into()
                }
                Ok(Err(error)) if error.message().contains("peer certificate") => {
                    let hint = match self.authorities.is_empty() {
                        true => "so give --ca or TRUNKLINE_CA what `trunkline ca` prints",
                        false => "so the key or authority may be another cluster's",
                    };
                    format!("{}, {hint}", error.message())
                }
                Ok(Err(error)) => error.message().into(),
                Err(_) => format!("no answer in {:?}", self.connect_timeout),
            };
            causes.push(format!("{}: {cause}", self.servers[index]));
        }
        let message = format!(
            "cannot reach a node ({}); check the address, or start one with `trunkline dev`",
            causes.join("; ")
        );
        Err(full.unwrap_or_else(|| Error::refused(Disposition::NoPath, message)))
    }

    fn credential(&self) -> Result<Credential, Error> {
        let Some(token) = &self.token else { return Ok(Credential(None)) };
        let mut bearer: AsciiMetadataValue =
            format!("Bearer {}", token.trim()).parse().map_err(|_| {
                let message = "the token holds characters that no token has; copy it again";
                Error::refused(Disposition::NotPermitted, message)
            })?;
        bearer.set_sensitive(true);
        Ok(Credential(Some(bearer)))
    }

    fn endpoint(&self, server: &str) -> Result<Endpoint, Error> {
        let uri = uri(server).ok_or_else(|| {
            let message = format!(
                "{server:?} is not a server's address; write host:port, such as 127.0.0.1:7400 \
                 or [::1]:7400"
            );
            Error::refused(Disposition::BadHost, message)
        })?;
        let secure = uri.scheme_str() == Some("https");
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let endpoint = Endpoint::from(uri)
            .tcp_nodelay(true)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(2 * WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES);
        if !secure {
            return Ok(endpoint);
        }
        let untrusted = |cause: &str| {
            let message = format!(
                "{server} is reached over TLS, but {cause}; give the cluster key or its authority \
                 (TRUNKLINE_KEY, TRUNKLINE_CA), or put http:// before the address of an insecure node"
            );
            Error::refused(Disposition::NotPermitted, message)
        };
        // A cluster's authority vouches for its nodes alike, and a site's for each by its name.
        let is_ours = |pem: &Certificate| trunkline_key::are_cluster_authorities(pem.as_ref());
        let tls = match &self.authorities[..] {
            [] => ClientTlsConfig::new().domain_name(host).with_native_roots(),
            all if all.iter().all(is_ours) => ClientTlsConfig::new().domain_name(SERVER_NAME),
            _ => ClientTlsConfig::new().domain_name(host),
        };
        endpoint.tls_config(tls.ca_certificates(self.authorities.clone())).map_err(|error| {
            untrusted(&format!("no usable authority is trusted ({})", root_cause(&error)))
        })
    }
}

impl Default for Options {
    /// Options for `127.0.0.1:7400`, with no credential.
    fn default() -> Self {
        Self::new(format!("127.0.0.1:{DEFAULT_PORT}"))
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("servers", &self.servers).finish_non_exhaustive()
    }
}

/// A server's address with its scheme and port filled in.
fn uri(server: &str) -> Option<Uri> {
    let (scheme, rest) = match server.split_once("://") {
        Some((scheme, rest)) => (Some(scheme.to_ascii_lowercase()), rest.trim_end_matches('/')),
        None => (None, server),
    };
    let (host, port) = match rest.rsplit_once(':') {
        Some((host, port)) if !rest.ends_with(']') => (host, port.parse().ok()?),
        _ => (rest, DEFAULT_PORT),
    };
    let ip = match host.strip_prefix('[') {
        Some(inner) => Some(IpAddr::V6(inner.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?)),
        None if host.is_empty() || host.contains([':', '/', '@', '?', '#']) => return None,
        None => host.parse().ok(),
    };
    let local = host.eq_ignore_ascii_case("localhost")
        || ip.is_some_and(|ip| ip.to_canonical().is_loopback());
    let scheme = match scheme.as_deref() {
        Some(scheme @ ("http" | "https")) => scheme,
        Some(_) => return None,
        None if local => "http",
        None => "https",
    };
    format!("{scheme}://{host}:{port}").parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_plain_by_default() {
        for (server, expected) in [
            ("127.0.0.2:1", "http://127.0.0.2:1/"),
            ("localhost", "http://localhost:7400/"),
            ("[::1]:1", "http://[::1]:1/"),
            ("[2001:db8::1]", "https://[2001:db8::1]:7400/"),
            ("localhost.example:1", "https://localhost.example:1/"),
            ("http://n1.example:1/", "http://n1.example:1/"),
            ("HTTPS://127.0.0.1:1", "https://127.0.0.1:1/"),
        ] {
            assert_eq!(uri(server).unwrap().to_string(), expected);
        }
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        })]

        #[test]
        fn no_spelling_sends_a_token_to_another_host_in_plain_text(
            server in "(localhost|127\\.0\\.0\\.1|\\[::1\\])?[.@:/#?%\\[\\]]{0,2}(a|1|localhost)?(:[0-9]{0,6})?",
        ) {
            if let Some(uri) = uri(&server).filter(|uri| uri.scheme_str() == Some("http")) {
                assert!(matches!(uri.host(), Some("localhost" | "[::1]")) || uri.host().unwrap().starts_with("127.0.0.1"));
                assert!(!uri.host().unwrap().contains(".a"), "{server}");
            }
        }
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for server in [":1", "a:b", "a:70000", "::1", "a b:1", "ftp://a:1", "a/b:1", "u@a:1"] {
            assert_eq!(uri(server), None, "{server}");
        }
    }
}
