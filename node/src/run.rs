//! A node's life: it listens, joins, serves, and stops.

use std::{
    io::Write,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    sync::{SetOnce, watch},
    task::JoinSet,
};
use tonic::service::{Routes, interceptor::InterceptedService};
use tonic_health::{ServingStatus, server::HealthReporter};
use trunkline_cli::{Signals, Usage};
use trunkline_control_plane::{ControlPlane, Error};
use trunkline_key::ClusterKey;
use trunkline_switch::Limits;

use crate::{
    attach,
    drain::drain,
    events::Events,
    http,
    hub::Hub,
    inspect, launcher,
    listener::Listener,
    node::{Node, Phase},
    security::{Audience, Security},
    settings::Settings,
    trunks,
};

/// How long a starting node waits for its trunks, so that its first calls find every worker.
const TRUNK_PATIENCE: Duration = Duration::from_secs(1);

/// How long a node that has drained stays, so that its last answers are written.
const FAREWELL: Duration = Duration::from_millis(50);

pub(crate) async fn run(settings: Settings) -> anyhow::Result<()> {
    let limits = settings.limits()?;
    let events = Events::start_logging(&settings.name);
    // Every client, trunk and child takes descriptors, and the usual soft limit is 1024.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 16), hard);
    }
    let mut signals = Signals::catch()?;
    let security = Arc::new(security(&settings)?);
    let listen = Listener::bind("--listen", &settings.listen, Audience::Grpc, &security).await?;
    let http = Listener::bind("--http", &settings.http, Audience::Http, &security).await?;
    let mut nads = Vec::new();
    for address in &settings.nad {
        nads.push(Listener::bind("--nad", address, Audience::Nodes, &security).await?);
    }
    let advertised = advertised(&settings, &nads)?;
    let banner = format!(
        "ready listen={} http={} nad={}",
        listen.address,
        http.address,
        advertised.join(",")
    );

    let dialling = security.clone();
    let plane = ControlPlane::open(trunkline_control_plane::Config {
        name: settings.name.clone(),
        data: settings.data.clone(),
        bootstrap: settings.bootstrap,
        join: settings.join.clone(),
        nads: advertised,
        dialer: Arc::new(move |address| dialling.dial(address)),
        snapshot_every: settings.snapshot_every,
    })
    .await?;
    let launching = launching(&settings.name, &security, listen.address);
    let node = Arc::new(Node {
        settings: format!("{settings:?}"),
        name: settings.name,
        listen: listen.address.to_string(),
        body_bytes: limits.body_bytes,
        security,
        plane,
        hub: SetOnce::new(),
        phase: watch::Sender::new(Phase::Starting),
        events,
        paths: trunks::Records::default(),
        drain_timeout: settings.drain_timeout,
        drain: SetOnce::new(),
        drained: SetOnce::new(),
    });

    let mut tasks = JoinSet::new();
    let health = HealthReporter::new();
    health.set_service_status("", ServingStatus::NotServing).await;
    tasks.spawn(listen.serve_grpc(client_routes(&node, &health)?));
    tasks.spawn(http::serve(http, node.clone()));
    for nad in nads {
        let routes = Routes::new(trunks::service(&node)).add_service(inspect::service(&node));
        tasks.spawn(nad.serve_grpc(node.plane.peer_routes(routes)));
    }

    let serving = async {
        start(&node, limits, launching, &mut tasks).await?;
        node.phase.send_replace(Phase::Ready);
        health.set_service_status("", ServingStatus::Serving).await;
        tracing::info!(event = "node", "{} is {banner}", node.name);
        // Nobody need be reading it.
        _ = writeln!(std::io::stdout(), "{banner}");
        match node.plane.failed().await {
            removed @ Error::Removed => tracing::warn!(event = "member", "{removed}"),
            error => return Err(error.into()),
        }
        Ok(())
    };
    let ended: anyhow::Result<()> = tokio::select! {
        ended = serving => ended,
        () = signals.next() => Ok(()),
        _ = node.drain.wait() => Ok(()),
    };
    health.set_service_status("", ServingStatus::NotServing).await;
    let stop = async {
        let report = drain(&node).await;
        // Whoever waits for the report may start the node again at once, on the same ports.
        tasks.shutdown().await;
        _ = node.drained.set(report);
        tokio::time::sleep(FAREWELL).await;
    };
    tokio::select! {
        () = stop => {}
        () = signals.next() => tracing::warn!("stopping at once"),
    }
    ended
}

fn security(settings: &Settings) -> anyhow::Result<Security> {
    if settings.insecure {
        tracing::warn!("--insecure: whoever can connect to this node can run commands on it");
        return Ok(Security::Insecure);
    }
    let keyless = "the node has no key; give --key FILE, made by `trunkline keygen`, or --insecure";
    let path = settings.key.as_ref().ok_or_else(|| Usage(keyless.into()))?;
    let key = ClusterKey::read(path).map_err(|error| Usage(error.to_string()))?;
    let addresses = [&settings.listen, &settings.http]
        .into_iter()
        .chain(&settings.nad)
        .chain(&settings.advertise);
    let hosts =
        addresses.filter_map(|address| Some(address.rsplit_once(':')?.0.trim_matches(['[', ']'])));
    let hosts: Vec<_> = hosts.chain(["localhost", "127.0.0.1", "::1"]).map(String::from).collect();
    Security::keyed(key, &settings.name, &hosts)
}

/// The addresses that other nodes dial.
fn advertised(settings: &Settings, nads: &[Listener]) -> Result<Vec<String>, Usage> {
    if settings.advertise.len() == nads.len() {
        return Ok(settings.advertise.clone());
    }
    if !settings.advertise.is_empty() {
        return Err(Usage(format!(
            "there are {} --nad and {} --advertise; give one --advertise for each --nad, or none",
            nads.len(),
            settings.advertise.len()
        )));
    }
    let addresses =
        settings.nad.iter().zip(nads).map(|(given, nad)| match given.rsplit_once(':') {
            Some((host, _)) if !nad.address.ip().is_unspecified() => {
                Ok(format!("{host}:{}", nad.address.port()))
            }
            _ => Err(Usage(format!(
                "other nodes cannot dial --nad {given}; add --advertise HOST:PORT"
            ))),
        });
    addresses.collect()
}

/// How the programs that this node starts find and trust it.
fn launching(node: &str, security: &Security, mut listen: SocketAddr) -> launcher::Config {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let (server, ca) = match security {
        _ if listen.ip().is_loopback() => (listen.to_string(), None),
        Security::Keyed { authorities, .. } => (listen.to_string(), Some(authorities.clone())),
        Security::Insecure => (format!("http://{listen}"), None),
    };
    launcher::Config { node: node.into(), server, ca }
}

fn client_routes(node: &Arc<Node>, health: &HealthReporter) -> anyhow::Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(trunkline_proto::DESCRIPTOR)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let guarding = node.clone();
    let guard = move |request| guarding.admit_admin(request);
    let health = tonic_health::server::HealthService::from_health_reporter(health.clone());
    let routes = attach::routes(node)
        .add_service(InterceptedService::new(inspect::service(node), guard.clone()))
        .add_service(tonic_health::pb::health_server::HealthServer::new(health))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok(node.plane.control_routes(routes, guard))
}

/// Joins the cluster, and brings up the switch and its trunks.
async fn start(
    node: &Arc<Node>,
    limits: Limits,
    launching: launcher::Config,
    tasks: &mut JoinSet<()>,
) -> anyhow::Result<()> {
    let identity = node.plane.start().await?;
    let (cluster_id, incarnation) = (identity.cluster_id, identity.incarnation);
    let config =
        trunkline_switch::Config { node: node.name.clone(), incarnation, cluster_id, limits };
    let hub = Hub::new(config, launching);
    let (publish, tables) = watch::channel(node.plane.tables());
    let routing = hub.clone();
    node.plane.on_tables(move |tables| {
        routing.with(|switch, now| switch.set_tables(now, tables));
        publish.send_replace(tables.clone());
    });
    _ = node.hub.set(hub.clone());
    tasks.spawn(hub.clone().keep_time());
    tasks.spawn(trunks::dial_all(node.clone(), hub.clone(), tables));
    hub.until(TRUNK_PATIENCE, |switch| switch.unreachable().next().is_none()).await;
    Ok(())
}
