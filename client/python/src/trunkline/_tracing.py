"""Carries W3C trace context from a request to the sends that are made for it.

If OpenTelemetry is installed, its current span goes out with each send, and a handler runs in the
context of its request.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ._messages import Headers

try:
    from opentelemetry import context, trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    propagator: TraceContextTextMapPropagator | None = TraceContextTextMapPropagator()
except ImportError:
    propagator = None

NAMES = ("traceparent", "tracestate")

inherited: ContextVar[Headers | None] = ContextVar("trunkline_trace", default=None)


def with_context(headers: Headers | None) -> Headers | None:
    if propagator and trace.get_current_span() is not trace.INVALID_SPAN:
        current: dict[str, str] = {}
        propagator.inject(current)
    elif (current := dict(inherited.get() or ())) == {}:
        return headers
    return headers if headers and NAMES[0] in headers else current | dict(headers or ())


@contextmanager
def continuing(headers: Headers) -> Iterator[None]:
    """Use it within the handler's own task."""
    inherited.set({name: headers[name] for name in NAMES if name in headers})
    attached = context.attach(propagator.extract(dict(headers))) if propagator else None
    try:
        yield
    finally:
        if attached:
            context.detach(attached)
