// Every class's traffic, and one class in full.

import { control, inspect } from "./api.js";
import { charts, sparkline } from "./chart.js";
import { badge, card, code, h, link, table } from "./dom.js";
import { count, micros } from "./format.js";
import { processTable } from "./processes.js";
import { endings, lately, names } from "./series.js";
import { traceTable } from "./traces.js";

export function classTable(classes, inFull) {
  return table(classes.map((name) => ({ ...lately(name), name })), {
    Class: (row) => link(row.name, "classes", row.name),
    Traffic: (row) => sparkline(row.name),
    "Rate#": (row) => count(row.rate),
    "Failures#": (row) => h(`span.${row.failures > 0 ? "bad" : ""}`, {}, count(row.failures)),
    "Median#": inFull && ((row) => micros(row.p50)),
    "p99#": (row) => micros(row.p99),
    "Wait p99#": inFull && ((row) => micros(row.waitP99)),
    "Service p99#": inFull && ((row) => micros(row.serviceP99)),
    "Waiting#": (row) => count(row.waiting),
    "Processes#": (row) => row.processes,
  }, ["No classes yet. Start one with ", code("trunkline serve upper -- tr a-z A-Z")]);
}

async function oneClass(name) {
  const [processes, traces] = await Promise.all([
    inspect("ListProcesses", { class: name.startsWith("(") ? "" : name }),
    inspect("FindSpans", { class: name, limit: 8 }),
  ]);
  return [
    h("div.four", {}, charts(name)),
    h("div.split", {},
      card("How sends ended", table(endings(name), {
        Disposition: ([ending]) => badge(ending, ending === "SUCCESSFUL" ? "good" : "bad"),
        "Since the nodes started#": ([, n]) => n.toLocaleString(),
      }, "Nothing has been sent to it yet.")),
      card("Latest traces", traceTable(traces.spans))),
    card("Processes", processTable(processes.processes.filter((process) => process.class === name))),
  ];
}

export async function classes({ subject }) {
  if (subject) return oneClass(subject);
  const { tables } = await control("GetTables", { local: true });
  const all = new Set([...tables.classes.map((row) => row.name), ...names()]);
  return card("The last five seconds", classTable([...all].sort(), true));
}
