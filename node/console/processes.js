// The processes that serve classes.

import { inspect } from "./api.js";
import { badge, card, code, link, missing, table } from "./dom.js";
import { count, millis } from "./format.js";

function state(process) {
  if (process.stopping) return badge("stopping", "warn");
  return process.working ? badge("working", "good") : badge("idle");
}

export function processTable(processes) {
  return table(processes, {
    Process: (process) => code(process.name),
    Class: (process) => link(process.class, "classes", process.class),
    Node: (process) => process.node,
    User: (process) => process.user,
    State: state,
    "Started by": (process) => (process.launched ? "the switch" : "hand"),
    "Working#": (process) => process.working,
    "Free slots#": (process) => process.freeSlots,
    "Connections#": (process) => process.connections,
    "Received#": (process) => count(process.received),
    "Age#": (process) => millis(process.ageMs),
  }, "None is running. A class that has a command starts one with its first message.");
}

export async function processes() {
  const found = await inspect("ListProcesses");
  return [missing(found), card(`${found.processes.length} attached`, processTable(found.processes))];
}
