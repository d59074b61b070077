//! What a node tells of itself: its log, its events and its spans.
//!
//! The switch hands over finished spans; the node's own requests make theirs with `tracing`. Both
//! go to `spans`, which keeps the latest and passes all to `export`.

pub(crate) mod events;
mod export;
mod refusals;
mod spans;
mod throttle;

use std::{io::IsTerminal, sync::Arc};

use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use tracing::Level;
use tracing_subscriber::{EnvFilter, Layer, Registry, filter::filter_fn, prelude::*, reload};
use trunkline_cli::Usage;

pub(crate) use self::{
    events::Events,
    export::{Exporter, sampling},
    refusals::{refusals, refused},
    spans::{Spans, request_span},
};

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

pub(crate) struct Telemetry {
    pub(crate) events: Events,
    pub(crate) spans: Arc<Spans>,
    level: reload::Handle<EnvFilter, Registry>,
}

/// A bare level is Trunkline's own. Other crates then log only their errors.
fn filter(text: &str) -> Result<EnvFilter, String> {
    let text = text.trim();
    let cure =
        "give error, warn, info, debug or trace, or a filter such as trunkline=debug,h2=info";
    match text.parse::<Level>() {
        Ok(level) => Ok(EnvFilter::new(format!("error,trunkline={level}"))),
        // Any other single word would pass as the name of a crate, and silence the log.
        Err(_) => EnvFilter::try_new(text)
            .ok()
            .filter(|_| text.contains('='))
            .ok_or_else(|| format!("{text:?} is not a log level; {cure}")),
    }
}

impl Telemetry {
    /// Starts the process's log, on standard error, and the export of its spans.
    pub(crate) fn start(
        node: &str,
        level: &str,
        format: LogFormat,
    ) -> Result<(Self, Option<Exporter>), Usage> {
        let (level, handle) = reload::Layer::new(filter(level).map_err(Usage)?);
        let log = tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr);
        let log = match format {
            LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).boxed(),
            LogFormat::Json => log.json().flatten_event(true).with_span_list(false).boxed(),
        };
        let (exporter, queue) = Exporter::start(node)?.unzip();
        let (events, spans) = (Events::new(node), Arc::new(Spans::new(node, queue)));
        let ours = |record: &tracing::Metadata<'_>| {
            *record.level() <= Level::DEBUG && record.target().starts_with("trunkline")
        };
        let is_event =
            filter_fn(move |record| ours(record) && record.fields().field("event").is_some());
        let is_span = filter_fn(move |record| ours(record) && record.is_span());
        let provider = SdkTracerProvider::builder().with_sampler(Sampler::AlwaysOn);
        let tracer = provider
            .with_span_processor(spans::Processor(spans.clone()))
            .build()
            .tracer("trunkline");
        let traces = tracing_opentelemetry::layer().with_tracer(tracer).with_location(false);
        let traces = traces.with_threads(false).with_tracked_inactivity(false).with_target(false);
        tracing_subscriber::registry()
            .with(log.with_filter(level))
            .with(events.clone().with_filter(is_event.with_max_level_hint(Level::DEBUG)))
            .with(traces.with_filter(is_span.with_max_level_hint(Level::DEBUG)))
            .init();
        Ok((Self { events, spans, level: handle }, exporter))
    }

    /// Changes the log's filter, unless `text` is empty, and gives the one in force.
    pub(crate) fn set_log_level(&self, text: &str) -> Result<String, String> {
        if !text.is_empty() {
            self.level.reload(filter(text)?).map_err(|error| error.to_string())?;
        }
        self.level.with_current(ToString::to_string).map_err(|error| error.to_string())
    }

    pub(crate) fn check_log_level(text: &str) -> Result<String, String> {
        filter(text).map(|_| text.into())
    }
}
