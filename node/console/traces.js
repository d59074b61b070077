// The search for traces, and the waterfall of one.

import { inspect } from "./api.js";
import { badge, card, code, empty, field, form, h, link, missing, table } from "./dom.js";
import { clock, micros } from "./format.js";

export function traceTable(spans) {
  return table(spans.map((span) => ({ ...span, key: span.spanId })), {
    Time: (span) => clock(span.startUnixUs / 1000),
    Trace: (span) => link(code(span.traceId.slice(0, 12)), "traces", span.traceId),
    What: (span) => span.name,
    Node: (span) => span.node,
    "Took#": (span) => micros(span.durationUs),
    Result: (span) => (span.error ? badge(span.attributes["error.type"] ?? "failed", "bad") : badge("ok", "good")),
  }, ["No traces fit. Make one with ", code("trunkline call upper hello --trace")]);
}

/** Each span under its parent, with its depth. One whose parent no node has is a root. */
function inTreeOrder(spans) {
  const ids = new Set(spans.map((span) => span.spanId));
  const sorted = spans.toSorted((a, b) => a.startUnixUs - b.startUnixUs || b.durationUs - a.durationUs);
  const children = Map.groupBy(sorted, (span) => (ids.has(span.parentId) ? span.parentId : ""));
  const below = (id, depth) => (children.get(id) ?? []).flatMap((span) => [{ ...span, depth }, ...below(span.spanId, depth + 1)]);
  return below("", 0);
}

function tone(span) {
  if (span.error) return "bad";
  return { wait: "warn", start: "warn", trunk: "quiet", reply: "quiet", process: "second" }[span.name.split(" ")[0]] ?? "first";
}

export async function waterfall(traceId) {
  const found = await inspect("FindSpans", { traceId, limit: 2000 });
  const { spans } = found;
  if (!spans.length) return card("Not found", empty("No node has this trace. They keep only the latest, so look in your collector."));
  if (spans.some((span) => span.traceId !== spans[0].traceId)) return card("Several traces begin so", traceTable(spans.slice(0, 50)));
  const start = Math.min(...spans.map((span) => span.startUnixUs));
  const length = Math.max(1, ...spans.map((span) => span.startUnixUs - start + span.durationUs));
  const share = (time) => `${(time * 99.6) / length}%`;
  const rows = inTreeOrder(spans).map((span) => {
    const attempt = span.attributes["trunkline.attempt"];
    const facts = [["began", `at ${micros(span.startUnixUs - start)}`], ...Object.entries(span.attributes).sort()];
    const bar = h("rect", { x: share(span.startUnixUs - start), width: share(Math.max(span.durationUs, length / 250)), height: 14, rx: 3 });
    return h("details", { "data-key": span.spanId },
      h("summary", {},
        h("span.step", {}, h("span.indent", {}, "│ ".repeat(span.depth)), span.name, attempt && ` #${attempt}`),
        h("span.quiet", {}, span.node),
        h("span.number", {}, micros(span.durationUs)),
        h(`svg.${tone(span)}`, { height: 14, "aria-hidden": "true" }, bar)),
      h("dl", {}, facts.map(([key, value]) => [h("dt", {}, key), h("dd", {}, value)])));
  });
  const errors = new Set(spans.map((span) => span.error).filter(Boolean));
  const ticks = [0, 0.25, 0.5, 0.75, 1].map((part) => h("span", {}, micros(length * part)));
  return [
    missing(found),
    card(["Trace ", code(spans[0].traceId), ` at ${clock(start / 1000)}`],
      [...errors].map((error) => h("pre.failure", {}, error)),
      h("div.waterfall", {}, h("div.ruler", {}, h("div", {}, ticks)), rows)),
  ];
}

function search({ id, ...filters }) {
  const traceId = (id.split("-")[1] ?? id).trim().toLowerCase();
  location.hash = traceId ? `#/traces/${encodeURIComponent(traceId)}` : `#/traces?${new URLSearchParams(filters)}`;
  dispatchEvent(new Event("searched"));
}

// The list stands still until it is asked for again, so that a row can be read and chosen.
let found;
for (const event of ["hashchange", "searched"]) {
  addEventListener(event, () => {
    found = undefined;
    dispatchEvent(new Event("stale"));
  });
}

export async function traces({ subject, query }) {
  if (subject) return waterfall(subject);
  const minDurationUs = Math.round(Math.max(0, Number(query.get("slower")) || 0) * 1000);
  const wanted = { class: (query.get("class") ?? "").trim().toLowerCase(), failed: query.has("failed"), minDurationUs };
  const shown = found?.spans.length ? found : (found = await inspect("FindSpans", wanted));
  return [
    card("Search", form(search,
      field("Class", h("input", { name: "class", value: query.get("class") })),
      field("Slower than (ms)", h("input", { name: "slower", type: "number", min: 0, max: 1e9, step: "any", value: query.get("slower") })),
      field("Trace id", h("input", { name: "id", size: 34 })),
      h("label.check", {}, h("input", { name: "failed", type: "checkbox", checked: wanted.failed }), "Only failures"),
      h("button.primary", {}, "Search"))),
    missing(shown),
    card("The latest", traceTable(shown.spans)),
  ];
}
