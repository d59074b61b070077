//! The cluster key and the certificates, as their files have them now.

mod keys;

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use tokio::{signal::unix::Signal, sync::watch, time::timeout};
use tokio_rustls::rustls::pki_types::CertificateDer;
use trunkline_key::ClusterKey;

pub(crate) use self::keys::{Audience, Keys, provider};

/// How often the files are read again.
const RELOAD_EVERY: Duration = Duration::from_secs(1);

/// Where the keys come from.
pub(crate) struct Sources {
    pub(crate) key: PathBuf,
    /// The site's own certificate chain and private key, for clients.
    pub(crate) site: Option<[PathBuf; 2]>,
    pub(crate) node: String,
    /// The names and addresses by which outside clients may know the node.
    pub(crate) hosts: Vec<String>,
}

/// The bytes of the files, or why one could not be read.
type Contents = Result<Vec<Vec<u8>>, String>;

impl Sources {
    fn read(&self) -> Contents {
        let files = [&self.key].into_iter().chain(self.site.iter().flatten());
        files.map(|path| fs::read(path).map_err(|e| format!("cannot read {path:?}: {e}"))).collect()
    }

    fn keys(&self, contents: &Contents) -> Result<Keys> {
        let contents = contents.as_ref().map_err(|why| anyhow::anyhow!("{why}; check the path"))?;
        let cluster = ClusterKey::parse(&contents[0], &self.key)?;
        let site = self.site.as_ref().map(|[chain, key]| {
            keys::certified(&contents[1], &contents[2]).with_context(|| {
                format!("{chain:?} must be a certificate chain in PEM, and {key:?} its private key")
            })
        });
        Keys::new(cluster, site.transpose()?, &self.node, &self.hosts)
    }

    fn warn_if_exposed(&self) {
        for path in [&self.key].into_iter().chain(self.site.iter().map(|[_, key]| key)) {
            if fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o007 != 0) {
                tracing::warn!("{path:?} is secret, but open to every user here; chmod 600 it");
            }
        }
    }
}

/// There are no keys if the node is insecure.
pub(crate) struct Security(watch::Sender<Option<Arc<Keys>>>);

/// Follows the files that a [`Security`] was made from.
pub(crate) struct Reloader {
    security: Arc<Security>,
    sources: Arc<Sources>,
    seen: Contents,
}

impl Security {
    pub(crate) fn insecure() -> Arc<Self> {
        Arc::new(Self(watch::Sender::new(None)))
    }

    pub(crate) fn load(sources: Sources) -> Result<(Arc<Self>, Reloader)> {
        // For its error, which says how to make a key.
        ClusterKey::read(&sources.key)?;
        sources.warn_if_exposed();
        let seen = sources.read();
        let security = Arc::new(Self(watch::Sender::new(Some(sources.keys(&seen)?.into()))));
        Ok((security.clone(), Reloader { security, sources: sources.into(), seen }))
    }

    pub(crate) fn keys(&self) -> Option<Arc<Keys>> {
        self.0.borrow().clone()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Option<Arc<Keys>>> {
        self.0.subscribe()
    }

    /// Resolves when a node's certificate is no longer signed by any of the keys.
    pub(crate) async fn distrusts(&self, certificate: Option<&CertificateDer<'_>>) {
        let mut changes = self.changes();
        // The sender is in `self`, so the channel cannot close.
        while changes.changed().await.is_ok() {
            if self.keys().zip(certificate).is_some_and(|(keys, shown)| !keys.trusts(shown)) {
                return;
            }
        }
    }
}

impl Reloader {
    /// Takes up changed files, for ever. A bad file leaves the keys as they are.
    pub(crate) async fn run(mut self, mut hangup: Signal) {
        loop {
            _ = timeout(RELOAD_EVERY, hangup.recv()).await;
            let (sources, seen) = (self.sources.clone(), self.seen.clone());
            let reload = tokio::task::spawn_blocking(move || {
                let contents = sources.read();
                (contents != seen).then(|| (sources.keys(&contents), contents))
            });
            let Ok(Some((keys, contents))) = reload.await else { continue };
            self.seen = contents;
            match keys {
                Ok(keys) => {
                    self.security.0.send_replace(Some(keys.into()));
                    tracing::info!(event = "admin", "reloaded the cluster key and certificates");
                }
                Err(error) => tracing::warn!(event = "admin", "keeping the old keys: {error:#}"),
            }
        }
    }
}
