//! TLS for listeners and trunks, all from the cluster key.

use std::{io, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        RootCertStore, ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        server::WebPkiClientVerifier,
        version::TLS13,
    },
};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use trunkline_key::{ClusterKey, NodeCertificate, SERVER_NAME};

use crate::listener::{CONNECTION_WINDOW, FRAME_BYTES, STREAM_WINDOW, beneath_tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Finds a connection that has gone dead while others to the same node still work.
const KEEPALIVE: Duration = Duration::from_secs(5);

pub(crate) enum Security {
    Insecure,
    Keyed { key: ClusterKey, authorities: String, own: NodeCertificate },
}

/// Who connects to a listener.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Audience {
    /// They must show a certificate of this cluster.
    Nodes,
    Grpc,
    Http,
}

impl Security {
    /// `hosts` are the names and addresses by which outside clients may know the node.
    pub(crate) fn keyed(key: ClusterKey, node: &str, hosts: &[String]) -> anyhow::Result<Self> {
        Ok(Self::Keyed { authorities: key.authorities()?, own: key.certify(node, hosts)?, key })
    }

    pub(crate) fn key(&self) -> Option<&ClusterKey> {
        match self {
            Self::Insecure => None,
            Self::Keyed { key, .. } => Some(key),
        }
    }

    pub(crate) fn acceptor(&self, audience: Audience) -> anyhow::Result<Option<TlsAcceptor>> {
        let Self::Keyed { authorities, own, .. } = self else { return Ok(None) };
        #[expect(deprecated, reason = "tonic's side uses ring too, which builds without cmake")]
        let provider = Arc::new(ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?;
        let builder = if audience == Audience::Nodes {
            let mut roots = RootCertStore::empty();
            for authority in CertificateDer::pem_slice_iter(authorities.as_bytes()) {
                roots.add(authority?)?;
            }
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build()?;
            builder.with_client_cert_verifier(verifier)
        } else {
            builder.with_no_client_auth()
        };
        let mut config = builder.with_single_cert(
            vec![CertificateDer::from_pem_slice(own.certificate.as_bytes())?],
            PrivateKeyDer::from_pem_slice(own.private_key.as_bytes())?,
        )?;
        config.alpn_protocols =
            vec![if audience == Audience::Http { "http/1.1" } else { "h2" }.into()];
        Ok(Some(Arc::new(config).into()))
    }

    /// A connection of its own to another node's NAD, made when first used.
    pub(crate) fn dial(&self, address: &str) -> Channel {
        // A bad address then shows where every other failure to connect does.
        let (endpoint, target) = match self.endpoint(address) {
            Ok(endpoint) => (endpoint, Ok(address.to_owned())),
            Err(error) => (
                Endpoint::from_static("http://localhost"),
                Err(format!("{address:?} cannot be dialled: {error}")),
            ),
        };
        endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let target = target.clone();
            async move {
                let socket = TcpStream::connect(target.map_err(io::Error::other)?).await?;
                socket.set_nodelay(true)?;
                io::Result::Ok(TokioIo::new(beneath_tls(socket)))
            }
        }))
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint, tonic::transport::Error> {
        let endpoint = match self {
            Self::Insecure => Endpoint::from_shared(format!("http://{address}"))?,
            Self::Keyed { authorities, own, .. } => {
                Endpoint::from_shared(format!("https://{address}"))?.tls_config(
                    ClientTlsConfig::new()
                        .domain_name(SERVER_NAME)
                        .ca_certificate(Certificate::from_pem(authorities))
                        .identity(Identity::from_pem(&own.certificate, &own.private_key))
                        .timeout(CONNECT_TIMEOUT),
                )?
            }
        };
        Ok(endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES))
    }
}
