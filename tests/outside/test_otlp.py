"""What a collector that we did not write is given."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as otlp
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as otlp_grpc
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from cluster import Cluster, until, web

TRACE, CALLER = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"


def values(attributes):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in attributes}


class Collector(otlp_grpc.TraceServiceServicer):
    def __init__(self):
        self.received, self.headers = [], {}

    def Export(self, request, context):
        self.headers |= dict(context.invocation_metadata()) if context else {}
        for group in request.resource_spans:
            resource = values(group.resource.attributes)
            self.received += [(resource, s) for scope in group.scope_spans for s in scope.spans]
        return otlp.ExportTraceServiceResponse()

    def trace(self, trace_id):
        found = [pair for pair in self.received if pair[1].trace_id.hex() == trace_id]
        return {span.name: (resource, span) for resource, span in found}


@pytest.fixture(params=["http/protobuf", "grpc"])
def collector(request):
    collector = Collector()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert self.path == "/v1/traces"
            collector.headers |= dict(self.headers)
            body = self.rfile.read(int(self.headers["content-length"]))
            collector.Export(otlp.ExportTraceServiceRequest.FromString(body), None)
            self.send_response(200)
            self.send_header("content-length", "0")
            self.end_headers()

    if request.param == "grpc":
        server = grpc.server(ThreadPoolExecutor(2))
        otlp_grpc.add_TraceServiceServicer_to_server(collector, server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
    else:
        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        port = server.server_port
        threading.Thread(target=server.serve_forever).start()
    collector.variables = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}",
        "OTEL_EXPORTER_OTLP_PROTOCOL": request.param,
        "OTEL_EXPORTER_OTLP_HEADERS": "x-tenant=blue",
        "OTEL_RESOURCE_ATTRIBUTES": "deployment.environment.name=test",
    }
    yield collector
    server.stop(None) if request.param == "grpc" else server.shutdown()


def test_a_call_across_nodes_is_one_trace_with_the_right_parents(collector, tmp_path):
    with Cluster(tmp_path, 2, **collector.variables) as cluster:
        cluster.run("class", "add", "context", "--on", "n2", "--", "printenv", "TRACEPARENT")
        status, seen = cluster.post(
            "n1", "/v1/call/context", "hello", traceparent=f"00-{TRACE}-{CALLER}-01"
        )
        assert status == 200
        family = {
            "call context": ("n1", None),
            "wait context": ("n1", "call context"),
            "start context": ("n2", "call context"),
            "trunk to n2": ("n1", "call context"),
            "process context": ("n2", "trunk to n2"),
            "reply from n2": ("n1", "trunk to n2"),
        }
        until("the spans", lambda: collector.trace(TRACE).keys() >= family.keys())
        trace = collector.trace(TRACE)
        assert trace.keys() == family.keys()
        for name, (node, parent) in family.items():
            resource, span = trace[name]
            assert (resource["service.name"], resource["service.instance.id"]) == (
                "trunkline",
                node,
            )
            assert resource["deployment.environment.name"] == "test"
            parent_id = trace[parent][1].span_id.hex() if parent else CALLER
            assert span.parent_span_id.hex() == parent_id, name
            assert 0 < span.start_time_unix_nano <= span.end_time_unix_nano

        call, process = trace["call context"][1], trace["process context"][1]
        assert seen == f"00-{TRACE}-{process.span_id.hex()}-01\n"
        assert (call.kind, process.kind) == (Span.SPAN_KIND_CLIENT, Span.SPAN_KIND_CONSUMER)
        conventions = {
            "messaging.system": "trunkline",
            "messaging.operation.type": "send",
            "messaging.destination.name": "context",
            "messaging.message.body.size": 5,
        }
        assert values(call.attributes).items() >= conventions.items()
        assert collector.headers["x-tenant"] == "blue"

        # A failure is kept, although its caller did not sample it.
        unsampled = "1" * 32
        cluster.post("n1", "/v1/call/nobody", "", traceparent=f"00-{unsampled}-{CALLER}-00")
        [(_, failed)] = until("the failure", lambda: collector.trace(unsampled)).values()
        assert failed.status.code == Status.STATUS_CODE_ERROR
        assert values(failed.attributes)["error.type"] == "BAD_GENERIC_NAME"


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_a_collector_that_never_answers_costs_only_spans(protocol, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        variables = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{mute.getsockname()[1]}",
            "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
            "OTEL_EXPORTER_OTLP_TIMEOUT": "3600000",
            "OTEL_BSP_MAX_QUEUE_SIZE": "8",
            "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "8",
            "OTEL_TRACES_SAMPLER": "always_on",
        }
        with Cluster(tmp_path, 1, **variables) as cluster:
            cluster.run("class", "add", "echo", "--mode", "lines", "--", "cat")
            for n in range(200):
                assert cluster.post("n1", "/v1/call/echo", str(n)) == (200, str(n))
            metrics = web.open(cluster.urls["n1"] + "/metrics").read().decode()
            counts = dict(line.rsplit(" ", 1) for line in metrics.splitlines())
            assert int(counts["trunkline_spans_lost_total"]) > 300
