//! The node's latest spans.

use std::{
    collections::VecDeque,
    fmt,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, UNIX_EPOCH},
};

use axum::http::HeaderMap;
use opentelemetry::{
    Context, SpanId, TraceFlags,
    trace::{SpanContext, Status, TraceContextExt},
};
use opentelemetry_sdk::{
    error::OTelSdkResult,
    trace::{SpanData, SpanProcessor},
};
use tokio::sync::mpsc;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use trunkline_proto::{
    trace,
    v1::{FindSpansRequest, Span, SpanKind},
};

use super::throttle::Throttle;

/// Spans that are kept. Failed ones have a ring of their own, which successes cannot wash out.
const KEPT: [usize; 2] = [8192, 2048];

const FOUND: u32 = 50;
const MOST_FOUND: u32 = 2000;

static FAILURES: Throttle = Throttle::new("failures");

/// The way to the exporter.
pub(super) struct Queue {
    pub(super) spans: mpsc::Sender<Arc<Span>>,
    /// Counts those that did not fit, or that the collector did not take.
    pub(super) lost: Arc<AtomicU64>,
}

pub(crate) struct Spans {
    node: String,
    rings: Mutex<[VecDeque<Arc<Span>>; 2]>,
    export: Option<Queue>,
    recorded: AtomicU64,
}

impl Spans {
    pub(super) fn new(node: &str, export: Option<Queue>) -> Self {
        Self { node: node.into(), rings: Mutex::default(), export, recorded: AtomicU64::new(0) }
    }

    /// It never waits.
    pub(crate) fn record(&self, span: Span) {
        let (span, failed) = (Arc::new(span), |span: &Span| usize::from(!span.error.is_empty()));
        self.recorded.fetch_add(1, Ordering::Relaxed);
        if let Some(queue) =
            self.export.as_ref().filter(|queue| queue.spans.try_send(span.clone()).is_err())
        {
            queue.lost.fetch_add(1, Ordering::Relaxed);
        }
        // The error's own text may be a worker's, and belongs in the trace only.
        if let Some(disposition) =
            span.attributes.get("error.type").filter(|_| is_send(&span) && FAILURES.allows())
        {
            tracing::info!(trace_id = %span.trace_id, %disposition, "{} failed", span.name);
        }
        let mut rings = self.rings.lock().unwrap_or_else(PoisonError::into_inner);
        let (ring, most) = (&mut rings[failed(&span)], KEPT[failed(&span)]);
        if ring.len() == most {
            ring.pop_front();
        }
        ring.push_back(span);
    }

    pub(crate) fn find(&self, wanted: &FindSpansRequest) -> Vec<Span> {
        let fits = |span: &&Arc<Span>| match wanted.trace_id.as_str() {
            "" => {
                let class = span.attributes.get("messaging.destination.name");
                (is_send(span) || span.kind() == SpanKind::Server)
                    && (wanted.class.is_empty() || class == Some(&wanted.class))
                    && span.duration_us >= wanted.min_duration_us
                    && !(wanted.failed && span.error.is_empty())
            }
            start => span.trace_id.starts_with(start),
        };
        let rings = self.rings.lock().unwrap_or_else(PoisonError::into_inner);
        let newest =
            rings.iter().flat_map(|ring| ring.iter().rev().filter(fits).take(Self::limit(wanted)));
        let found: Vec<_> = newest.cloned().collect();
        drop(rings);
        found.into_iter().map(Arc::unwrap_or_clone).collect()
    }

    pub(crate) fn limit(wanted: &FindSpansRequest) -> usize {
        (if wanted.limit == 0 { FOUND } else { wanted.limit.min(MOST_FOUND) }) as usize
    }

    /// How many have been recorded, and how many of those did not reach the collector.
    pub(crate) fn counts(&self) -> (u64, u64) {
        let lost = self.export.as_ref().map_or(0, |queue| queue.lost.load(Ordering::Relaxed));
        (self.recorded.load(Ordering::Relaxed), lost)
    }
}

fn is_send(span: &Span) -> bool {
    matches!(span.kind(), SpanKind::Client | SpanKind::Producer)
}

/// The span of an admin's request. What is logged within it carries its trace's id.
pub(crate) fn request_span(path: &str, user: &str, headers: &HeaderMap) -> tracing::Span {
    let method = path.trim_start_matches('/');
    let span =
        tracing::info_span!("request", trace_id = tracing::field::Empty, otel.kind = "server");
    let parent =
        headers.get(trace::HEADER).and_then(|value| trace::Context::parse(value.to_str().ok()?));
    if let Some(trace::Context { trace_id, span_id, .. }) = parent {
        let parent = SpanContext::new(
            trace_id.into(),
            span_id.into(),
            TraceFlags::SAMPLED,
            true,
            Default::default(),
        );
        _ = span.set_parent(Context::new().with_remote_span_context(parent));
    }
    span.set_attribute("rpc.system", "grpc");
    span.set_attribute("rpc.method", method.to_owned());
    span.set_attribute("user.name", user.to_owned());
    let context = span.context();
    context.span().update_name(method.trim_start_matches("trunkline.v1.").to_owned());
    span.record("trace_id", tracing::field::display(context.span().span_context().trace_id()));
    span
}

/// Takes the spans that `tracing` makes.
pub(super) struct Processor(pub(super) Arc<Spans>);

impl fmt::Debug for Processor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Processor").finish_non_exhaustive()
    }
}

impl SpanProcessor for Processor {
    fn on_start(&self, _: &mut opentelemetry_sdk::trace::Span, _: &Context) {}

    fn on_end(&self, span: SpanData) {
        let micros = |since, time: std::time::SystemTime| {
            time.duration_since(since).unwrap_or_default().as_micros() as u64
        };
        let attributes = span.attributes.iter().filter(|pair| pair.key.as_str() != "trace_id");
        self.0.record(Span {
            trace_id: span.span_context.trace_id().to_string(),
            span_id: span.span_context.span_id().to_string(),
            parent_id: Some(span.parent_span_id)
                .filter(|id| *id != SpanId::INVALID)
                .map(|id| id.to_string())
                .unwrap_or_default(),
            name: span.name.into(),
            kind: SpanKind::Server.into(),
            node: self.0.node.clone(),
            start_unix_us: micros(UNIX_EPOCH, span.start_time),
            duration_us: micros(span.start_time, span.end_time),
            attributes: attributes
                .map(|pair| (pair.key.to_string(), pair.value.to_string()))
                .collect(),
            error: match span.status {
                Status::Error { description } => description.into(),
                _ => String::new(),
            },
        });
    }

    fn force_flush(&self) -> OTelSdkResult {
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_spans_is_bounded_and_spares_the_failed_ones() {
        let (queue, _stuck) = mpsc::channel(4);
        let spans = Spans::new("n1", Some(Queue { spans: queue, lost: Arc::default() }));
        let span = |error: &str| Span {
            kind: SpanKind::Client.into(),
            error: error.into(),
            ..Span::default()
        };
        spans.record(span("failed"));
        (0..2 * KEPT[0]).for_each(|_| spans.record(span("")));
        assert_eq!(spans.rings.lock().unwrap().each_ref().map(VecDeque::len), [KEPT[0], 1]);
        assert_eq!(
            spans.find(&FindSpansRequest { failed: true, ..Default::default() }),
            [span("failed")]
        );
        assert_eq!(spans.counts(), (2 * KEPT[0] as u64 + 1, 2 * KEPT[0] as u64 - 3));
    }
}
