// The replicated tables, and the paths that follow from them.

import { control, inspect } from "./api.js";
import { action, badge, card, code, h, link, missing, table } from "./dom.js";
import { count, list, word } from "./format.js";

const PATH_TONES = { active: "good", down: "bad", barred: "warn" };

/** The last columns of a table whose rows can be disabled. */
function switches(kind, user, effect) {
  const toggle = ({ name, disabled }) => {
    const [label, verb] = disabled ? ["Enable", "enable"] : ["Disable", "disable"];
    const change = { [verb]: { table: `TABLE_${kind.toUpperCase()}`, name } };
    const work = () => control("Apply", { changes: [change], author: "console" }).then(() => `${name} is ${verb}d.`);
    return action(label, `${kind} ${name}`, work, !disabled && `Disable ${name}? ${effect}`);
  };
  return {
    State: (row) => (row.disabled ? badge("disabled", "warn") : badge("enabled", "good")),
    Action: user.admin && toggle,
  };
}

export async function tables({ user }) {
  const [{ tables }, found] = await Promise.all([control("GetTables", { local: true }), inspect("ListPaths", { quick: true })]);
  return [
    missing(found),
    card("Classes", table(tables.classes, {
      Class: (row) => [link(row.name, "classes", row.name), " ", row.audited && badge("audited")],
      Command: (row) => (row.command.length ? code(row.command.join(" ")) : "started by hand"),
      Mode: (row) => row.command.length > 0 && word(row.mode).replace("unspecified", "exec"),
      On: (row) => row.on || "every node",
      "Most per node#": (row) => row.command.length > 0 && (row.max ?? 4),
      ...switches("class", user, "New work for it is refused, and running work ends."),
    }, ["None. Add one with ", code("trunkline class add upper -- tr a-z A-Z")])),
    h("div.split", {},
      card("LIDs: names for sets of nodes", table(tables.lids, {
        LID: (row) => row.name,
        Nodes: (row) => list(row.nodes),
        ...switches("LID", user, "New work for it is refused."),
      }, ["None. See ", code("trunkline lid --help")])),
      card("NADs: trunk listeners", table(tables.nads, {
        NAD: (row) => row.name,
        Node: (row) => row.node,
        Address: (row) => code(row.address),
        Trunks: (row) => list(row.trunks, "all"),
        "Priority#": (row) => row.priority,
        ...switches("NAD", user, "Messages will avoid it."),
      }, "None: this node has no trunk listener."))),
    card("Paths", table(found.paths, {
      From: (path) => path.fromNad,
      To: (path) => path.toNad,
      State: (path) => badge(word(path.state).replace("unspecified", "unknown"), PATH_TONES[word(path.state)]),
      "Frames sent#": (path) => count(path.framesSent),
      "Received#": (path) => count(path.framesReceived),
      "Failures#": (path) => path.failures,
      "Last error": (path) => path.errors.at(-1)?.text,
    }, "None: a path joins two nodes.")),
  ];
}
