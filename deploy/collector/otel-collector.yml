# An OpenTelemetry Collector between the nodes and Jaeger or Tempo, which both take OTLP.
#   TRACE_STORE=jaeger:4317 otelcol --config otel-collector.yml      # or tempo:4317
#   OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:4318 trunkline node ...
# Nodes can also send straight to either. The collector adds retries, which nodes do not make.
receivers:
  otlp:
    protocols:
      grpc: {endpoint: "${env:COLLECTOR_HOST:-127.0.0.1}:4317"}
      http: {endpoint: "${env:COLLECTOR_HOST:-127.0.0.1}:4318"}
processors:
  memory_limiter: {check_interval: 1s, limit_mib: 256}
  batch: {}
exporters:
  otlp:
    endpoint: "${env:TRACE_STORE}"
    tls: {insecure: true}
service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [memory_limiter, batch]
      exporters: [otlp]
