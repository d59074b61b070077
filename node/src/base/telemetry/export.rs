//! Sends spans to a collector by OTLP, as the standard `OTEL_*` variables say.
//!
//! It has a thread of its own, behind a bounded queue, so a collector that is slow or dead costs
//! spans and nothing else.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::sync_channel,
    },
    thread,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Context, Result, bail};
use opentelemetry::{
    InstrumentationScope, KeyValue, SpanId, TraceFlags, TraceId,
    trace::{SpanContext, SpanKind, Status},
};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{SpanExporter, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::{
    Resource,
    trace::{SpanData, SpanExporter as _},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};
use tokio_rustls::rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_util::sync::CancellationToken;
use tonic::transport::{Certificate, ClientTlsConfig};
use trunkline_cli::Usage;
use trunkline_proto::v1::{self as api, Span};
use trunkline_switch::Sampling;

use super::spans::Queue;

/// How long a node that is stopping waits for its last spans to leave.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// The rate of sampling, unless it is set: by itself, and when `OTEL_TRACES_SAMPLER` chooses.
const SAMPLES_A_SECOND: (f64, f64) = (10.0, 10_000.0);

const NUMBERS: [&str; 3] =
    ["messaging.message.body.size", "trunkline.sequence", "trunkline.attempt"];

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// A setting of the exporter, for traces or else for all signals.
fn otlp(setting: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{setting}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{setting}")))
}

fn number(name: &str, default: u64) -> Result<u64, Usage> {
    let read = |text: String| text.parse().ok().filter(|n| (1..=1 << 24).contains(n));
    variable(name)
        .map_or(Some(default), read)
        .ok_or_else(|| Usage(format!("{name} must be a number above 0; mend it")))
}

/// `rate` is the flag's.
pub(crate) fn sampling(rate: Option<u32>) -> Result<Sampling, Usage> {
    let sampler = variable("OTEL_TRACES_SAMPLER");
    let ratio = match sampler.as_deref().map(|name| name.trim_start_matches("parentbased_")) {
        None => None,
        Some("always_on") => Some(1.0),
        Some("always_off") => Some(0.0),
        Some("traceidratio") => {
            let ratio =
                variable("OTEL_TRACES_SAMPLER_ARG").map_or(Some(1.0), |ratio| ratio.parse().ok());
            let wrong =
                || Usage("OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1; mend it".into());
            Some(ratio.filter(|ratio| (0.0..=1.0).contains(ratio)).ok_or_else(wrong)?)
        }
        Some(other) => {
            let cure = "use always_on, always_off or traceidratio, with or without parentbased_";
            return Err(Usage(format!("OTEL_TRACES_SAMPLER is {other:?}; {cure}")));
        }
    };
    let default = if ratio.is_some() { SAMPLES_A_SECOND.1 } else { SAMPLES_A_SECOND.0 };
    Ok(Sampling { per_second: rate.map_or(default, f64::from), ratio })
}

pub(crate) struct Exporter {
    stop: CancellationToken,
    ended: oneshot::Receiver<()>,
}

impl Exporter {
    /// There is none unless the variables ask for one.
    pub(super) fn start(node: &str) -> Result<Option<(Self, Queue)>, Usage> {
        let wanted = variable("OTEL_TRACES_EXPORTER")
            .map_or(otlp("ENDPOINT").is_some(), |name| name.contains("otlp"));
        if !wanted
            || variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"))
        {
            return Ok(None);
        }
        let (spans, queue) = mpsc::channel(number("OTEL_BSP_MAX_QUEUE_SIZE", 8192)? as usize);
        let (lost, stop, (end, ended)) =
            (Arc::<AtomicU64>::default(), CancellationToken::new(), oneshot::channel());
        let pump = Pump {
            queue,
            lost: lost.clone(),
            stop: stop.clone(),
            delay: Duration::from_millis(number("OTEL_BSP_SCHEDULE_DELAY", 500)?),
            batch: number("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 512)? as usize,
        };
        let (node, (report, built)) = (node.to_owned(), sync_channel(1));
        let run = move || -> std::io::Result<()> {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                match build(&node) {
                    Ok(exporter) if report.send(Ok(())).is_ok() => pump.run(exporter).await,
                    built => drop(report.send(built.map(drop))),
                }
            });
            _ = end.send(());
            Ok(())
        };
        let started = thread::Builder::new().name("otlp".into()).spawn(run).map_err(Into::into);
        let built = started.and_then(|_| built.recv()?);
        built.map_err(|error| {
            Usage(format!("cannot export spans: {error:#}; mend the OTEL_EXPORTER_OTLP variables"))
        })?;
        Ok(Some((Self { stop, ended }, Queue { spans, lost })))
    }

    pub(crate) async fn finish(self) {
        self.stop.cancel();
        _ = timeout(LAST_WORDS, self.ended).await;
    }
}

fn build(node: &str) -> Result<SpanExporter> {
    let is_tls = otlp("ENDPOINT").is_some_and(|endpoint| endpoint.starts_with("https:"));
    let authority = otlp("CERTIFICATE")
        .map(|path| std::fs::read(&path).with_context(|| format!("cannot read {path:?}")));
    let (authority, builder) = (authority.transpose()?, SpanExporter::builder());
    let time_limit =
        Duration::from_millis(otlp("TIMEOUT").and_then(|ms| ms.parse().ok()).unwrap_or(10_000));
    let mut exporter = match (otlp("PROTOCOL").as_deref().unwrap_or("http/protobuf"), authority) {
        ("grpc", _) if !is_tls => builder.with_tonic().build()?,
        ("grpc", None) => builder
            .with_tonic()
            .with_tls_config(ClientTlsConfig::new().with_native_roots())
            .build()?,
        ("grpc", Some(pem)) => builder
            .with_tonic()
            .with_tls_config(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
            .build()?,
        ("http/protobuf", _) if !is_tls => builder
            .with_http()
            .with_http_client(HyperClient::with_default_connector(time_limit, None))
            .build()?,
        ("http/protobuf", authority) => {
            let (tls, provider) =
                (hyper_rustls::HttpsConnectorBuilder::new(), crate::base::security::provider());
            let tls = match authority {
                None => tls.with_provider_and_native_roots(provider)?,
                Some(pem) => {
                    let mut roots = RootCertStore::empty();
                    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&pem).flatten());
                    let config = ClientConfig::builder_with_provider(provider)
                        .with_safe_default_protocol_versions()?;
                    tls.with_tls_config(config.with_root_certificates(roots).with_no_client_auth())
                }
            };
            let client =
                HyperClient::new(tls.https_only().enable_http1().build(), time_limit, None);
            builder.with_http().with_http_client(client).build()?
        }
        (other, _) => bail!("the protocol {other:?} is not grpc or http/protobuf"),
    };
    let mut resource = Resource::builder().with_attributes([
        KeyValue::new("service.instance.id", node.to_owned()),
        KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
    ]);
    let named =
        variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|pairs| pairs.contains("service.name="));
    if variable("OTEL_SERVICE_NAME").is_none() && !named {
        resource = resource.with_service_name("trunkline");
    }
    exporter.set_resource(&resource.build());
    Ok(exporter)
}

struct Pump {
    queue: mpsc::Receiver<Arc<Span>>,
    lost: Arc<AtomicU64>,
    stop: CancellationToken,
    /// How long spans may gather, and how many go in one request.
    delay: Duration,
    batch: usize,
}

impl Pump {
    async fn run(mut self, exporter: SpanExporter) {
        let (mut spans, mut failing) = (Vec::new(), false);
        let scope = InstrumentationScope::builder("trunkline")
            .with_version(env!("CARGO_PKG_VERSION"))
            .build();
        loop {
            spans.extend(self.stop.run_until_cancelled(self.queue.recv()).await.flatten());
            if self.queue.len() < self.batch {
                self.stop.run_until_cancelled(sleep(self.delay)).await;
            }
            spans.extend(std::iter::from_fn(|| self.queue.try_recv().ok()).take(self.batch));
            let count = spans.len() as u64;
            if count == 0 {
                return;
            }
            let sent =
                exporter.export(spans.drain(..).map(|span| convert(&span, &scope)).collect()).await;
            match (&sent, std::mem::replace(&mut failing, sent.is_err())) {
                (Err(error), false) => {
                    tracing::warn!("the collector is not getting spans: {error}")
                }
                (Ok(()), true) => tracing::info!("the collector is getting spans again"),
                _ => {}
            }
            self.lost.fetch_add(if sent.is_err() { count } else { 0 }, Ordering::Relaxed);
        }
    }
}

fn convert(span: &Span, scope: &InstrumentationScope) -> SpanData {
    let id = |hex: &str| SpanId::from_hex(hex).unwrap_or(SpanId::INVALID);
    let trace_id = TraceId::from_hex(&span.trace_id).unwrap_or(TraceId::INVALID);
    let attribute = |(key, value): (&String, &String)| match value.parse::<i64>() {
        Ok(number) if NUMBERS.contains(&key.as_str()) => KeyValue::new(key.clone(), number),
        _ => KeyValue::new(key.clone(), value.clone()),
    };
    let start_time = UNIX_EPOCH + Duration::from_micros(span.start_unix_us);
    SpanData {
        span_context: SpanContext::new(
            trace_id,
            id(&span.span_id),
            TraceFlags::SAMPLED,
            false,
            Default::default(),
        ),
        parent_span_id: id(&span.parent_id),
        parent_span_is_remote: span.kind() != api::SpanKind::Unspecified
            && !span.parent_id.is_empty(),
        span_kind: match span.kind() {
            api::SpanKind::Unspecified => SpanKind::Internal,
            api::SpanKind::Server => SpanKind::Server,
            api::SpanKind::Client => SpanKind::Client,
            api::SpanKind::Producer => SpanKind::Producer,
            api::SpanKind::Consumer => SpanKind::Consumer,
        },
        name: span.name.clone().into(),
        start_time,
        end_time: start_time + Duration::from_micros(span.duration_us),
        attributes: span.attributes.iter().map(attribute).collect(),
        dropped_attributes_count: 0,
        events: Default::default(),
        links: Default::default(),
        status: if span.error.is_empty() {
            Status::Unset
        } else {
            Status::error(span.error.clone())
        },
        instrumentation_scope: scope.clone(),
    }
}
