//! TLS for listeners and trunks, from one version of the cluster key and the site's certificate.

use std::{io, sync::Arc};

use anyhow::{Result, ensure};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    client::TlsStream,
    rustls::{
        CipherSuite, ClientConfig, DEFAULT_VERSIONS, RootCertStore, ServerConfig,
        crypto::{CryptoProvider, ring},
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
        server::{
            ClientHello, ResolvesServerCert, WebPkiClientVerifier, danger::ClientCertVerifier,
        },
        sign::{CertifiedKey, SingleCertAndKey},
        version::TLS13,
    },
};
use trunkline_key::{ClusterKey, SERVER_NAME};

use crate::base::transport::SEALED_BYTES;

/// Who connects to a listener.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Audience {
    /// They must show a certificate of this cluster.
    Nodes,
    Grpc,
    Http,
}

pub(crate) struct Keys {
    pub(crate) cluster: ClusterKey,
    /// In PEM.
    pub(crate) authorities: String,
    verifier: Arc<dyn ClientCertVerifier>,
    /// By audience.
    acceptors: [TlsAcceptor; 3],
    connector: TlsConnector,
}

/// A client that knows the cluster's authority asks for its name, and any other gets the site's.
#[derive(Debug)]
struct ByName {
    cluster: Arc<CertifiedKey>,
    site: Option<Arc<CertifiedKey>>,
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let site = self.site.as_ref().filter(|_| hello.server_name() != Some(SERVER_NAME));
        Some(site.unwrap_or(&self.cluster).clone())
    }
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "tonic's side uses ring too, which builds without cmake")]
    let mut provider = ring::default_provider();
    // It is the suite that TLS 1.3 requires of all, and takes less time for each byte than AES-256.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// A chain and its key, from PEM, if they belong together.
pub(super) fn certified(chain: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>> {
    // A PEM error would quote the file, which is secret.
    let unreadable = |_| anyhow::anyhow!("one of them cannot be read as PEM");
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>();
    let (chain, key) = (chain.map_err(unreadable)?, PrivateKeyDer::from_pem_slice(key));
    ensure!(!chain.is_empty(), "the first holds no certificate");
    Ok(CertifiedKey::from_der(chain, key.map_err(unreadable)?, &provider())?.into())
}

impl Keys {
    pub(super) fn new(
        cluster: ClusterKey,
        site: Option<Arc<CertifiedKey>>,
        node: &str,
        hosts: &[String],
    ) -> Result<Self> {
        let (authorities, own) = (cluster.authorities()?, cluster.certify(node, hosts)?);
        let own = certified(own.certificate.as_bytes(), own.private_key.as_bytes())?;
        let mut roots = RootCertStore::empty();
        for authority in CertificateDer::pem_slice_iter(authorities.as_bytes()) {
            roots.add(authority?)?;
        }
        let roots = Arc::new(roots);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build()?;

        let acceptor = |audience| -> Result<TlsAcceptor> {
            let builder = ServerConfig::builder_with_provider(provider());
            let (builder, site) = match audience {
                Audience::Nodes => {
                    let builder = builder.with_protocol_versions(&[&TLS13])?;
                    (builder.with_client_cert_verifier(verifier.clone()), None)
                }
                _ => (
                    builder.with_protocol_versions(DEFAULT_VERSIONS)?.with_no_client_auth(),
                    site.clone(),
                ),
            };
            let mut config =
                builder.with_cert_resolver(Arc::new(ByName { cluster: own.clone(), site }));
            config.alpn_protocols =
                vec![if audience == Audience::Http { "http/1.1" } else { "h2" }.into()];
            Ok(Arc::new(config).into())
        };
        let acceptors =
            [acceptor(Audience::Nodes)?, acceptor(Audience::Grpc)?, acceptor(Audience::Http)?];

        let mut dialling = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own)));
        dialling.alpn_protocols = vec!["h2".into()];
        Ok(Self { cluster, authorities, verifier, acceptors, connector: Arc::new(dialling).into() })
    }

    pub(crate) fn acceptor(&self, audience: Audience) -> &TlsAcceptor {
        &self.acceptors[audience as usize]
    }

    pub(crate) async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        socket: S,
    ) -> io::Result<TlsStream<S>> {
        let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
        self.connector
            .connect_with(name, socket, |tls| tls.set_buffer_limit(Some(SEALED_BYTES)))
            .await
    }

    pub(super) fn trusts(&self, node: &CertificateDer<'_>) -> bool {
        self.verifier.verify_client_cert(node, &[], UnixTime::now()).is_ok()
    }
}
