// A terminal at this node, signed on as the console's user, and the stations of all nodes.

import { ownClass, randomHex, send } from "./api.js";
import { badge, card, h, table } from "./dom.js";

const KEPT = 50_000;
const KEYS = { Enter: "\r", Backspace: "\b" };

let session;

/** Shows only text: of all controls, it knows line ends and backspace. */
function print(own, text) {
  for (const c of text.replace(/\x1b\[[0-9;?]*[A-Za-z]/g, "")) {
    if (c === "\b") own.text = own.text.replace(/[^\n]$/u, "");
    else if (c === "\n" || c >= " ") own.text += c;
  }
  own.text = own.text.slice(-KEPT);
  const screen = document.querySelector(".screen");
  screen?.replaceChildren(own.text);
  screen?.scrollTo(0, screen.scrollHeight);
}

async function open() {
  const own = (session = { path: `console-terminal/${randomHex(16)}`, text: "", typing: Promise.resolve() });
  try {
    const reader = (await send(`${own.path}?open`)).body.pipeThrough(new TextDecoderStream()).getReader();
    for (let chunk; !(chunk = await reader.read()).done; ) print(own, chunk.value);
  } catch (error) {
    print(own, `\n${error.message}`);
  }
  own.ended = true;
  print(own, "\n[closed; press a key to connect again]");
}

function type(keys) {
  const own = session;
  if (own.ended) open();
  else own.typing = own.typing.then(() => send(own.path, keys)).catch((error) => print(own, `\n[${error.message}]\n`));
}

// Tab is left to the browser, so that the keyboard can leave the terminal.
addEventListener("keydown", (event) => {
  if (!event.target.matches(".screen") || event.metaKey) return;
  const copies = event.ctrlKey && (event.key === "v" || (event.key === "c" && !getSelection().isCollapsed));
  const control = event.ctrlKey && !event.altKey && /^[a-z]$/.test(event.key) && String.fromCharCode(event.key.charCodeAt(0) - 96);
  const keys = !copies && (control || KEYS[event.key] || ([...event.key].length === 1 && event.key));
  if (!keys) return;
  event.preventDefault();
  type(keys);
});
addEventListener("paste", (event) => document.activeElement.matches(".screen") && type(event.clipboardData.getData("text")));

export async function terminal({ status }) {
  const ask = (node) => ownClass("terminals", node.name, { action: "STATION_ACTION_STATUS", stations: ["*"] }).catch(() => ({ stations: [] }));
  const answers = await Promise.all(status.nodes.filter((node) => node.up).map(ask));
  if (!session) open();
  const state = ({ settings }) => (settings.enabled && settings.ready ? badge("ready", "good") : badge(settings.enabled ? "not ready" : "disabled", "warn"));
  return [
    h("pre.screen", { tabindex: 0, role: "log", "aria-label": "Terminal" }, session.text),
    card("Connected stations", table(answers.flatMap((answer) => answer.stations), {
      Station: (station) => station.name,
      "Number#": (station) => station.number,
      Node: (station) => station.node,
      Address: (station) => station.address,
      User: (station) => station.user,
      Application: (station) => station.application,
      State: state,
      "Lines#": (station) => station.lines,
      "Queued#": (station) => station.queued,
    }, "None.")),
  ];
}
