//! Joins a program's own spans to those of the switch.

use opentelemetry::{
    Context, TraceFlags,
    trace::{SpanContext, TraceContextExt},
};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use trunkline_proto::trace::{self, HEADER};

use crate::{Headers, Request};

const STATE: &str = "tracestate";

/// Has a message continue from the current span, unless it already says what it continues from.
pub(crate) fn inject(headers: &mut Headers) {
    let current = tracing::Span::current();
    if current.is_none() || headers.contains_key(HEADER) {
        return;
    }
    let context = current.context().span().span_context().clone();
    if context.is_valid() {
        let trace_id = u128::from_be_bytes(context.trace_id().to_bytes());
        let span_id = u64::from_be_bytes(context.span_id().to_bytes());
        headers.insert(
            HEADER.into(),
            trace::Context { trace_id, span_id, sampled: context.is_sampled() }.to_string(),
        );
        let state = Some(context.trace_state().header()).filter(|state| !state.is_empty());
        headers.extend(state.map(|state| (STATE.into(), state)));
    }
}

impl Request {
    /// Makes a span that has not been entered yet a part of this message's trace, if it is in one.
    /// [`Process::run`](crate::Process::run) runs each handler in such a span.
    pub fn adopt(&self, span: &tracing::Span) {
        let Some(parent) = self.context() else { return };
        let state =
            self.headers.get(STATE).and_then(|state| state.parse().ok()).unwrap_or_default();
        let flags = TraceFlags::default().with_sampled(parent.sampled);
        let parent =
            SpanContext::new(parent.trace_id.into(), parent.span_id.into(), flags, true, state);
        // It fails only if the program records no traces.
        _ = span.set_parent(Context::new().with_remote_span_context(parent));
    }

    fn context(&self) -> Option<trace::Context> {
        trace::Context::parse(self.headers.get(HEADER)?)
    }

    pub(crate) fn span(&self) -> tracing::Span {
        let Some(context) = self.context() else { return tracing::Span::none() };
        let span = tracing::info_span!(parent: None, "handle", trace_id = format!("{:032x}", context.trace_id));
        self.adopt(&span);
        span
    }
}
