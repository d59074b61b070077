// A test call, with its reply and its trace.

import { fromBase64, messages, randomHex, toBase64 } from "./api.js";
import { badge, card, code, empty, field, form, h } from "./dom.js";
import { clipped } from "./format.js";
import { names } from "./series.js";
import { waterfall } from "./traces.js";

const REPLY_SHOWN = 20_000;

let latest;

async function send({ address, body, seconds }) {
  const made = (latest = { traceId: randomHex(16) });
  const headers = { traceparent: `00-${made.traceId}-${randomHex(8)}-01` };
  const request = { address: address.trim(), body: toBase64(body), headers, timeoutMs: seconds * 1000 };
  dispatchEvent(new Event("stale"));
  made.result = await messages("Call", request, Number(seconds) + 15).catch((error) => error);
  dispatchEvent(new Event("stale"));
}

function outcome({ result }) {
  if (!result) return empty("Waiting for the reply…");
  if (result instanceof Error) return h("pre.failure", {}, result.message);
  const reply = clipped(fromBase64(result.body), REPLY_SHOWN);
  return [h("p", {}, badge("SUCCESSFUL", "good"), " from ", code(result.process)), h("pre.reply", {}, reply)];
}

export async function call() {
  return [
    h("div.split", {},
      card("Request", form(send,
        field("Address", h("input", { name: "address", required: true, list: "classes", placeholder: "class, or class@node" })),
        field("Timeout (s)", h("input", { name: "seconds", type: "number", required: true, min: 1, max: 300, value: 30 })),
        h("label.whole", {}, h("span", {}, "Body"), h("textarea", { name: "body", rows: 4 })),
        h("button.primary", {}, "Call"),
        h("datalist", { id: "classes" }, names().map((value) => h("option", { value }))))),
      card("Reply", latest ? outcome(latest) : empty("The call is real: a worker will run it."))),
    latest?.result && (await waterfall(latest.traceId)),
  ];
}
