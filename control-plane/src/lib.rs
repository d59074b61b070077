//! Trunkline's replicated tables: the interface, ahead of its implementation.

use std::{path::PathBuf, sync::Arc};

use tonic::service::{Interceptor, Routes};
use trunkline_proto::v1::Tables;

mod error;
pub use error::Error;

pub type Dialer = Arc<dyn Fn(&str) -> tonic::transport::Channel + Send + Sync>;
pub const SNAPSHOT_EVERY: u64 = 1024;

pub struct Config {
    pub name: String,
    pub data: PathBuf,
    pub bootstrap: bool,
    pub join: Vec<String>,
    pub nads: Vec<String>,
    pub dialer: Dialer,
    pub snapshot_every: u64,
}

#[derive(Debug, Clone)]
pub struct Identity {
    pub cluster_id: String,
    pub incarnation: u64,
}

#[derive(Clone)]
pub struct ControlPlane;

impl ControlPlane {
    pub async fn open(config: Config) -> Result<Self, Error> {
        Err(Error::disk(&config.data, "storage is not built"))
    }
    pub fn peer_routes(&self, routes: Routes) -> Routes {
        routes
    }
    pub fn control_routes(&self, routes: Routes, _: impl Interceptor + Clone + Send + Sync + 'static) -> Routes {
        routes
    }
    pub async fn start(&self) -> Result<Identity, Error> {
        Err(Error::damaged("".as_ref(), "storage is not built"))
    }
    pub fn on_tables(&self, f: impl Fn(&Arc<Tables>) + Send + Sync + 'static) {
        f(&self.tables())
    }
    pub fn tables(&self) -> Arc<Tables> {
        Arc::default()
    }
    pub fn leader(&self) -> Option<String> {
        None
    }
    pub async fn failed(&self) -> Error {
        Error::internal("the driver is not built")
    }
    pub async fn shutdown(&self) {}
}
