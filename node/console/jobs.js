// Jobs in the nodes' spools, what each node runs, and the user's files.

import { ownClass } from "./api.js";
import { action, badge, card, code, h, missing, table } from "./dom.js";
import { bytes, clock, list, word } from "./format.js";

const SHOWN = 100;
const TONES = { running: "first", done: "good", failed: "bad", refused: "bad", interrupted: "bad", cancelled: "warn" };
const OFFERED = { queued: ["Cancel"], running: ["Cancel"], done: ["Purge"] };

/** Each node's answer, with its name. */
async function gather(status, name, request) {
  const ask = (node) => node.up && ownClass(name, node.name, request).catch(() => false);
  const answers = await Promise.all(status.nodes.map(async (node) => ({ answer: await ask(node), name: node.name })));
  return {
    nodes: answers.filter(({ answer }) => answer).map(({ answer, name }) => ({ ...answer, name })),
    unreachable: answers.filter(({ answer }) => !answer).map(({ name }) => name),
  };
}

function handle({ id, origin, state }) {
  const button = (label) => {
    const work = () => ownClass("jobs", origin, { action: `JOB_ACTION_${label.toUpperCase()}`, job: { id } });
    return action(label, id, () => work().then(() => `Done: ${label} ${id}.`), `${label} the job ${id}?`);
  };
  return h("div.buttons", {}, (OFFERED[word(state)] ?? ["Rerun", "Purge"]).map(button));
}

function control({ name, controls }) {
  const [label, change] = controls.off.length ? ["Turn on", { on: {} }] : ["Idle", { off: {} }];
  return action(label, name, () => ownClass("jobs", name, { action: "JOB_ACTION_CONTROL", ...change }).then(() => `Done: ${label} ${name}.`));
}

export async function jobs({ status, user }) {
  const hasFiles = user.admin || user.files;
  const [spools, catalogues] = await Promise.all([
    gather(status, "jobs", { action: "JOB_ACTION_LIST" }),
    hasFiles && gather(status, "files", { action: "FILE_ACTION_LIST" }),
  ]);
  const all = spools.nodes.flatMap((node) => node.jobs.map((job) => ({ ...job, key: job.id, origin: node.name })));
  const gate = ({ type, destination }) => word(type).replace("unspecified", "all") + (destination && `@${destination}`);
  return [
    missing(spools),
    card("Jobs, newest first", table(all.sort((a, b) => b.submittedUnixMs - a.submittedUnixMs).slice(0, SHOWN), {
      Job: (job) => code(job.id),
      Submitted: (job) => clock(job.submittedUnixMs),
      User: (job) => job.user,
      Type: (job) => word(job.type),
      File: (job) => job.files[0]?.name,
      Destination: (job) => job.destination,
      Node: (job) => job.node,
      State: (job) => badge(word(job.state), TONES[word(job.state)]),
      Why: (job) => h("span.prose", {}, job.reason),
      Action: user.admin && handle,
    }, ["None. Queue one with ", code("trunkline job submit DEST FILE")])),
    h("div.split", {},
      card("Nodes", table(spools.nodes, {
        Node: (node) => node.name,
        "Slots#": (node) => node.slots,
        "Active#": (node) => node.active,
        "Transfers#": (node) => node.controls.transfers,
        Off: (node) => list(node.controls.off.map(gate)),
        Action: user.admin && control,
      }, "None answers.")),
      hasFiles && card(`Files of ${user.name}`, table(catalogues.nodes.flatMap((node) => node.files.slice(0, SHOWN)), {
        Node: (file) => file.node,
        Name: (file) => h("span.prose", {}, file.name),
        "Size#": (file) => bytes(file.size),
        Changed: (file) => new Date(file.changedUnixMs).toLocaleString(),
        Sharing: (file) => list([file.public ? "public" : "private", ...Object.keys(file.permits)]),
      }, ["None. Store one with ", code("trunkline file put FILE NODE:NAME")]))),
  ];
}
