//! A node's life: it listens, joins, serves, and stops.

use std::{
    io::Write,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    os::unix::process::CommandExt,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use axum::{
    Router,
    middleware::{from_fn, from_fn_with_state},
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{SetOnce, watch},
    task::JoinSet,
};
use tokio_util::task::TaskTracker;
use tonic::service::Routes;
use tonic_health::{ServingStatus, server::HealthReporter};
use trunkline_cli::{Signals, Usage};
use trunkline_control_plane::{ControlPlane, Error};

use crate::{
    access::{
        self,
        grpc::SMALL_REQUEST_BYTES,
        listener::{Listener, Server},
    },
    api::{attach, http, inspect, unknown_fields},
    base::{
        network::{Network, Traffic},
        security::{Audience, Reloader, Security, Sources},
        settings::{self, Settings},
        telemetry::{self, Telemetry},
        transport::{CLIENT_WINDOW, node_window},
    },
    bridges::{relay, trunks},
    commands::{drain::drain, systemd},
    driver::{hub::Hub, launcher},
    state::{Access, Node, Phase, Records},
};

/// How long a starting node waits for its trunks, so that its first calls find every worker.
const TRUNK_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a node that has drained stays, so that its last answers are written.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(50);

pub(crate) async fn run(settings: Settings) -> anyhow::Result<()> {
    let files = settings::open_files();
    let (limits, capacity) = (settings.limits(files)?, settings.capacity(files));
    let sampling = telemetry::sampling(settings.trace_rate)?;
    let (telemetry, exporter) =
        Telemetry::start(&settings.name, &settings.log, settings.log_format)?;
    let jobs = settings.jobs()?;
    let mut signals = Signals::catch()?;
    let (security, reloader) = security(&settings)?;
    let listen = Listener::bind("--listen", &settings.listen).await?;
    let http = Listener::bind("--http", &settings.http).await?;
    let mut nads = Vec::new();
    for address in &settings.nad {
        nads.push(Listener::bind("--nad", address).await?);
    }
    let mut telnets = Vec::new();
    for address in &settings.telnet {
        telnets.push(Listener::bind("--telnet", address).await?);
    }
    let advertised = advertised(&settings, &nads)?;
    let banner = format!(
        "ready listen={} http={} nad={}{}",
        listen.address,
        http.address,
        advertised.join(","),
        telnets.iter().map(|telnet| format!(" telnet={}", telnet.address)).collect::<String>()
    );

    let network = Network::new(security.clone(), node_window(&limits), &advertised);
    let dialling = network.clone();
    let opening = ControlPlane::open(trunkline_control_plane::Config {
        name: settings.name.clone(),
        data: settings.data.clone(),
        bootstrap: settings.bootstrap,
        join: settings.join.clone(),
        nads: advertised,
        dialer: Arc::new(move |address| dialling.dial(address, Traffic::Requests)),
        snapshot_every: settings.snapshot_every,
        tick: settings.raft_tick,
        max_level: settings.max_level,
    });
    let plane = tokio::select! {
        plane = opening => plane?,
        () = signals.next() => return Ok(()),
    };
    let launching = launching(&settings.name, &security, listen.address);
    let node = Arc::new(Node {
        settings: format!("{settings:?}"),
        access: Access::new(&capacity, &limits, settings.hosts()),
        name: settings.name,
        listen: listen.address.to_string(),
        limits,
        security,
        network,
        plane,
        hub: SetOnce::new(),
        services: SetOnce::new(),
        phase: watch::Sender::new(Phase::Starting),
        telemetry,
        paths: Records::default(),
        drain_timeout: settings.drain_timeout,
        drain: SetOnce::new(),
        drained: SetOnce::new(),
    });

    let mut tasks = JoinSet::new();
    let health = HealthReporter::new();
    health.set_service_status("", ServingStatus::NotServing).await;
    let grpc = client_routes(&node, &health)?;
    let server = |routes, audience, window| {
        Arc::new(Server { routes, audience, security: node.security.clone(), capacity, window })
    };
    let for_nodes = server(node_routes(&node), Audience::Nodes, node_window(&node.limits));
    let mut listeners = vec![
        (http, server(http::routes(&node, grpc.clone()), Audience::Http, CLIENT_WINDOW)),
        (listen, server(grpc, Audience::Grpc, CLIENT_WINDOW)),
    ];
    listeners.extend(nads.into_iter().map(|nad| (nad, for_nodes.clone())));
    // Connections end with the process, so that the last answers get out.
    let connections = TaskTracker::new();
    for (listener, server) in listeners {
        tasks.spawn(listener.serve(server, connections.clone()));
    }
    tasks.spawn(relay::listen_at_all(node.clone(), for_nodes, connections));
    for telnet in telnets {
        tasks.spawn(crate::api::terminals::listen(node.clone(), telnet.into_socket()));
    }
    let hangup = signal(SignalKind::hangup())?;
    if let Some(reloader) = reloader {
        tasks.spawn(reloader.run(hangup));
    }

    let serving = async {
        start(&node, settings.max_level, sampling, launching, &mut tasks).await?;
        crate::bridges::services::start(&node, settings.data, jobs, capacity.terminals, &mut tasks)
            .await?;
        tokio::select! {
            () = node.plane.catch_up() => {}
            error = node.plane.failed() => return ended_by(error),
        }
        node.phase.send_replace(Phase::Ready);
        health.set_service_status("", ServingStatus::Serving).await;
        tracing::info!(event = "node", "{} is {banner}", node.name);
        systemd::notify("READY=1");
        // Nobody need be reading it.
        _ = writeln!(std::io::stdout(), "{banner}");
        ended_by(node.plane.failed().await)
    };
    let mut ended: anyhow::Result<()> = tokio::select! {
        ended = serving => ended,
        () = signals.next() => Ok(()),
        _ = node.drain.wait() => Ok(()),
    };
    health.set_service_status("", ServingStatus::NotServing).await;
    let mut repairs = false;
    if let Some(failure) = ended.as_ref().err().and_then(|error| error.downcast_ref::<Error>()) {
        ended = node.plane.condemn(failure.clone()).await.map_err(Into::into);
        repairs = ended.is_ok();
    }
    if !repairs {
        systemd::notify("STOPPING=1");
    }
    let stop = async {
        let report = drain(&node).await;
        // Whoever waits for the report may start the node again at once, on the same ports.
        tasks.shutdown().await;
        _ = node.drained.set(report);
        tokio::time::sleep(SHUTDOWN_GRACE).await;
        if let Some(exporter) = exporter {
            exporter.finish().await;
        }
    };
    tokio::select! {
        () = stop => if repairs {
            return Err(start_anew()).context("cannot restart to repair this node; start it again");
        },
        () = signals.next() => tracing::warn!("stopping at once"),
    }
    ended
}

/// How the node ends, now that its control plane has.
fn ended_by(error: Error) -> anyhow::Result<()> {
    if error != Error::Removed {
        return Err(error.into());
    }
    tracing::warn!(event = "member", "{error}");
    Ok(())
}

/// Replaces this process by a fresh one of the same command. It returns only if it cannot.
fn start_anew() -> std::io::Error {
    tracing::error!(event = "member", "this node's files are damaged; restarting to repair them");
    let mut arguments = std::env::args_os();
    let mut command = trunkline_worker::command(arguments.next().unwrap_or_default());
    command.args(arguments).as_std_mut().exec()
}

fn security(settings: &Settings) -> Result<(Arc<Security>, Option<Reloader>), Usage> {
    let site = settings.site_certificate()?;
    if settings.insecure {
        if site.is_some() {
            return Err(Usage("--insecure turns TLS off; leave out it, or --tls-cert".into()));
        }
        tracing::warn!("--insecure: whoever can connect to this node can run commands on it");
        return Ok((Security::insecure(), None));
    }
    let keyless = "the node has no key; give --key FILE, made by `trunkline keygen`, or --insecure";
    let key = settings.key.clone().ok_or_else(|| Usage(keyless.into()))?;
    let sources = Sources { key, site, node: settings.name.clone(), hosts: settings.hosts() };
    let (security, reloader) = Security::load(sources).map_err(|e| Usage(format!("{e:#}")))?;
    Ok((security, Some(reloader)))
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
fn launching(node: &str, security: &Arc<Security>, mut listen: SocketAddr) -> launcher::Config {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let (server, tls) = match security.keys() {
        _ if listen.ip().is_loopback() => (listen.to_string(), None),
        Some(_) => (listen.to_string(), Some(security.clone())),
        None => (format!("http://{listen}"), None),
    };
    launcher::Config { node: node.into(), server, tls }
}

fn node_routes(node: &Arc<Node>) -> Router {
    let routes = Routes::new(inspect::service(node)).add_service(relay::service(node));
    node.plane.peer_routes(routes).into_axum_router().merge(trunks::routes(node)).with_state(())
}

fn client_routes(node: &Arc<Node>, health: &HealthReporter) -> anyhow::Result<Router> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(trunkline_proto::DESCRIPTOR)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let health = tonic_health::server::HealthService::from_health_reporter(health.clone());
    let health = tonic_health::pb::health_server::HealthServer::new(health);
    let routes = Routes::new(inspect::service(node))
        .add_service(access::service(node))
        .add_service(health.max_decoding_message_size(SMALL_REQUEST_BYTES))
        .add_service(reflection().build_v1()?.max_decoding_message_size(SMALL_REQUEST_BYTES))
        .add_service(reflection().build_v1alpha()?.max_decoding_message_size(SMALL_REQUEST_BYTES));
    let routes = node.plane.control_routes(routes).into_axum_router();
    let routes = routes.layer(from_fn(unknown_fields::refuse)).merge(attach::routes());
    Ok(routes.layer(from_fn_with_state(node.clone(), access::guard_grpc)).with_state(()))
}

/// Joins the cluster, and brings up the switch and its trunks.
async fn start(
    node: &Arc<Node>,
    level: u32,
    sampling: trunkline_switch::Sampling,
    launching: launcher::Config,
    tasks: &mut JoinSet<()>,
) -> anyhow::Result<()> {
    let identity = node.plane.start().await?;
    let (cluster_id, incarnation) = (identity.cluster_id, identity.incarnation);
    let limits = node.limits.clone();
    let config = trunkline_switch::Config {
        node: node.name.clone(),
        incarnation,
        cluster_id,
        level,
        limits,
    };
    let hub = Hub::new(config, launching, node.telemetry.spans.clone());
    hub.with(|switch, _| switch.set_sampling(sampling, rand::random()));
    let (publish, tables) = watch::channel(node.plane.tables());
    let routing = hub.clone();
    node.plane.on_tables(move |tables| {
        routing.with(|switch, now| switch.set_tables(now, tables));
        publish.send_replace(tables.clone());
    });
    _ = node.hub.set(hub.clone());
    tasks.spawn(hub.clone().keep_time());
    tasks.spawn(trunks::dial_all(node.clone(), hub.clone(), tables));
    hub.until(TRUNK_TIMEOUT, |switch| switch.unreachable().next().is_none()).await;
    tasks.spawn(crate::bridges::journal::run(node.clone(), hub));
    Ok(())
}
