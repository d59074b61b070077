// The cluster at a glance: its map, its nodes and its traffic.

import { inspect } from "./api.js";
import { charts } from "./chart.js";
import { classTable } from "./classes.js";
import { action, badge, card, h, table } from "./dom.js";
import { bytes, clipped, count, micros, word } from "./format.js";
import { lately, names } from "./series.js";

const [WIDTH, HEIGHT] = [640, 400];
const NOTABLE_SKEW_MS = 5000;

function condition(node) {
  if (!node.up) return ["down", "bad"];
  if (node.draining) return ["draining", "warn"];
  if (node.diskFull) return ["disk full", "bad"];
  if (node.damagedFiles > 0) return ["mending", "warn"];
  if (node.catchingUp) return ["catching up", "warn"];
  if (Math.abs(node.clockSkewMs) > NOTABLE_SKEW_MS) return ["wrong clock", "warn"];
  return ["up", "good"];
}

const role = (node, status) => (node.name === status.leader ? "leader" : node.voter ? "voter" : "learner");

function map(status, paths) {
  const { nodes } = status;
  const radius = Math.min(44, 330 / nodes.length);
  const places = new Map(nodes.map((node, index) => {
    const angle = 2 * Math.PI * (index / nodes.length) - Math.PI / (nodes.length === 2 ? 1 : 2);
    const [reach, drop] = [Math.min(1, nodes.length - 1), nodes.length === 3 ? 36 : 0];
    return [node.name, [WIDTH / 2 + reach * 230 * Math.cos(angle), HEIGHT / 2 + drop + reach * 150 * Math.sin(angle)]];
  }));
  const drawn = paths.filter((path) => places.has(path.fromNode) && places.has(path.toNode));
  const pairs = Map.groupBy(drawn, (path) => `${path.fromNode} ${path.toNode}`);
  const lines = [...pairs.values()].flatMap((pair) => pair.map((path, index) => {
    const [[x1, y1], [x2, y2]] = [places.get(path.fromNode), places.get(path.toNode)];
    // Paths between the same two nodes bow apart.
    const bow = ((index - (pair.length - 1) / 2) * 44) / Math.hypot(x2 - x1, y2 - y1);
    const d = `M${x1},${y1}Q${(x1 + x2) / 2 + (y1 - y2) * bow},${(y1 + y2) / 2 + (x2 - x1) * bow} ${x2},${y2}`;
    const isCut = nodes.some((node) => !node.up && [path.fromNode, path.toNode].includes(node.name));
    const state = isCut ? "down" : word(path.state);
    const via = path.via ? ` via ${path.via}` : "";
    return h(`path.trunk.${state}`, { d }, h("title", {}, `${path.fromNad} to ${path.toNad}${via}: ${state}`));
  }));
  const discs = nodes.map((node) => {
    const [state, tone] = condition(node);
    const caption = state === "up" ? role(node, status) : state;
    return h(`g.node.${tone}.${role(node, status)}`, { transform: `translate(${places.get(node.name)})` },
      h("title", {}, `${node.name}: ${caption}`),
      h("circle.halo", { r: radius + 7 }),
      h("circle", { r: radius }),
      h("text.name", { y: radius > 30 ? 0 : 4, "font-size": Math.max(9, radius / 2.5) }, clipped(node.name, 8)),
      radius > 30 && h("text.caption", { y: 18 }, caption));
  });
  const key = [["good", "in use"], ["quiet", "standby or disabled"], ["bad", "down"]];
  return card("Map",
    h("ul.legend", {}, key.map(([tone, text]) => h(`li.${tone}`, {}, text))),
    h("svg.map", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "Nodes and paths" }, lines, discs));
}

function drain({ name }) {
  const work = async () => {
    const { cutOff } = await inspect("Drain", { node: name }, 3600);
    return cutOff.length ? `${name} has stopped, and cut off ${cutOff.length} busy processes.` : `${name} has drained and stopped.`;
  };
  return action("Drain", name, work, `${name} will finish its work, move its clients and exit. The console cannot start it again.`);
}

export async function overview({ status, user }) {
  const { paths } = await inspect("ListPaths", { quick: true });
  const [now, up] = [lately(), status.nodes.filter((node) => node.up).length];
  const tile = (label, value, bad) => h(`div.tile.${bad ? "bad" : ""}`, {}, h("span", {}, label), h("b", {}, value));
  const busiest = names().map((name) => ({ name, rate: lately(name).rate || 0 })).sort((a, b) => b.rate - a.rate);
  const ifUp = (cell) => (node) => node.up && cell(node);
  return [
    h("div.tiles", {},
      tile("Nodes up", `${up} of ${status.nodes.length}`, up < status.nodes.length),
      tile("Leader", status.leader || "none", !status.leader),
      tile("Messages a second", count(now.rate)),
      tile("Failures a second", count(now.failures), now.failures > 0),
      tile("Latency, p99", micros(now.p99)),
      tile("Waiting", count(now.waiting))),
    h("div.split", {}, map(status, paths), h("div.pair", {}, charts())),
    h("div.split", {},
      card("Nodes", table(status.nodes, {
        Node: (node) => node.name,
        State: (node) => badge(...condition(node)),
        Role: (node) => role(node, status),
        "Processes#": ifUp((node) => node.processes),
        "Memory#": ifUp((node) => `${bytes(node.memoryBytes)} of ${bytes(node.memoryBudgetBytes)}`),
        Action: user.admin && ifUp(drain),
      })),
      card("Busiest classes", classTable(busiest.slice(0, 6).map(({ name }) => name).sort()))),
  ];
}
