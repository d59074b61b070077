// What has lately happened.

import { inspect } from "./api.js";
import { badge, card, h, missing, table } from "./dom.js";
import { clock } from "./format.js";

const SHOWN = 300;
const TONES = { refusal: "bad", drain: "warn", leader: "warn", admin: "first", table: "first" };

let [seen, after] = [[], {}];

export async function events() {
  const found = await inspect("Events", { after });
  [seen, after] = [[...seen, ...found.events].sort((a, b) => a.unixMs - b.unixMs).slice(-SHOWN), found.after];
  return [
    missing(found),
    card("Newest first", table(seen.toReversed(), {
      Time: (event) => h("time", { title: new Date(event.unixMs).toISOString() }, clock(event.unixMs)),
      Node: (event) => event.node,
      Kind: (event) => badge(event.kind, TONES[event.kind]),
      "What happened": (event) => h("span.prose", {}, event.text),
    }, "Nothing has happened yet.")),
  ];
}
