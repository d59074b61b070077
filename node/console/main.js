// The frame around the pages: signing in, navigation, and the poll that keeps them live.

import { access, hasToken, inspect, signIn, signOut, useToken } from "./api.js";
import { call } from "./call.js";
import { classes } from "./classes.js";
import { badge, card, code, field, form, h, show } from "./dom.js";
import { events } from "./events.js";
import { jobs } from "./jobs.js";
import { overview } from "./overview.js";
import { processes } from "./processes.js";
import { queues } from "./queues.js";
import { record } from "./series.js";
import { tables } from "./tables.js";
import { terminal } from "./terminal.js";
import { traces } from "./traces.js";

const POLL_MS = 1000;
const PAGES = new Map(Object.entries({ overview, classes, processes, tables, queues, jobs, events, traces, terminal, call }));
const [header, main, trouble] = ["header", "main", "#trouble"].map((name) => document.querySelector(name));
const titled = (name) => name[0].toUpperCase() + name.slice(1);
const pagesFor = (user) => [...PAGES.keys()].filter((name) => name !== "call" || user.admin);

function route() {
  const [path, query] = location.hash.slice(2).split("?");
  const [name, subject = ""] = path.split("/");
  // Unlike decodeURIComponent, this does not throw.
  const decoded = new URLSearchParams(`s=${subject}`).get("s");
  return { name: PAGES.has(name) ? name : "overview", subject: decoded, query: new URLSearchParams(query) };
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  localStorage.setItem("trunkline-theme", theme);
}

function frame(user, status) {
  const dark = () => (document.documentElement.dataset.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "")) === "dark";
  const tab = (name, index) =>
    h("a", { href: `#/${name}`, title: `Key ${(index + 1) % 10}`, "aria-current": name === route().name && "page" }, titled(name));
  show(header,
    h("span.brand", {}, h("img", { src: "console/icon.svg", alt: "", width: 26 }), "Trunkline"),
    h("nav", { "aria-label": "Pages" }, user && pagesFor(user).map(tab)),
    h("div.buttons", {},
      status && badge(`${user.name} at ${status.node}`),
      h("button", { onclick: () => setTheme(dark() ? "light" : "dark") }, "Theme"),
      hasToken() && user && h("button", { onclick: () => (signOut(), location.reload()) }, "Sign out")));
}

function askToSignIn(problem) {
  const enter = (work) => async (values) => {
    try {
      await work(values);
      wake();
    } catch (error) {
      askToSignIn(error.message);
    }
  };
  const input = (name, type, autocomplete) => h("input", { name, type, autocomplete, required: true });
  frame();
  show(trouble);
  show(main, h("div.gate", {}, card("Sign in",
    h("div", { role: "alert" }, problem && h("p.failure", {}, problem)),
    form(enter(({ user, password }) => signIn(user, password)),
      field("User", input("user", "text", "username")),
      field("Password", input("password", "password", "current-password")),
      h("button.primary", {}, "Sign in")),
    form(enter(({ token }) => useToken(token)),
      field("Or a token", input("token", "password", "off")),
      h("button", {}, "Use token")),
    h("p.empty", {}, "An admin makes one with ", code("trunkline user token NAME")))));
}

/** Draws the page once. Says whether to do so again in a moment. */
async function draw() {
  const token = location.hash.match(/^#token=(.+)/)?.[1];
  if (token) {
    useToken(token);
    history.replaceState(null, "", "#/overview");
  }
  const [place, { name, subject, query }] = [location.hash, route()];
  const view = (...content) => show(main, h("div.page", { "data-key": place }, h("h1", {}, titled(name), subject && ` / ${subject}`), content));
  try {
    const { user } = await access("WhoAmI");
    const [status, stats] = await Promise.all([inspect("Status"), inspect("Stats")]);
    record(stats);
    frame(user, status);
    document.title = `${titled(name)} · Trunkline`;
    const content = await PAGES.get(name)({ user, status, subject, query }).catch((error) => {
      if (!error.status) throw error;
      return card("This cannot be shown", h("p.failure", {}, error.message));
    });
    if (place === location.hash) view(content);
    show(trouble, !status.leader && h("p", {}, "There is no leader. Calls go on, but the tables cannot change."));
  } catch (error) {
    if (error.status === 401 || error.status === 403) {
      askToSignIn(hasToken() && error.message);
      return false;
    }
    show(trouble, h("p", {}, `${error.message} What is shown is old. Trying again…`));
  }
  return true;
}

let wake = () => {};
addEventListener("stale", () => wake());
addEventListener("hashchange", () => wake());
addEventListener("keydown", (event) => {
  const typing = event.target.closest("input, textarea, dialog, .screen") || event.altKey || event.ctrlKey || event.metaKey;
  if (!typing && /^\d$/.test(event.key)) header.querySelectorAll("nav a")[(Number(event.key) + 9) % 10]?.click();
});
const theme = localStorage.getItem("trunkline-theme");
if (theme) setTheme(theme);

for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  if (await draw()) setTimeout(wake, POLL_MS);
  await woken;
}
