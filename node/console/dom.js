// Builds and updates the page. Strings only ever become text, never markup.

const SVG_TAGS = new Set(["svg", "g", "path", "line", "circle", "rect", "text", "title"]);
const HANDLERS = ["onclick", "onsubmit"];
const absent = (value) => value === undefined || value === null || value === false;

/** Makes an element. `tag` may have classes, as in "span.badge.good". */
export function h(tag, attributes, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = SVG_TAGS.has(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of Object.entries(attributes ?? {})) {
    if (HANDLERS.includes(key)) element[key] = value;
    else if (!absent(value)) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter((child) => !absent(child)));
  return element;
}

/** Gives `parent` these children by changing only what differs, so focus and typing survive. */
export function show(parent, ...children) {
  reconcile(parent, h("div", {}, children));
}

function reconcile(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, index) => {
    const present = old.childNodes[index];
    if (!present) old.append(node);
    // A row's button must not turn into another row's under the pointer.
    else if (present.nodeName !== node.nodeName || present.dataset?.key !== node.dataset?.key) present.replaceWith(node);
    else if (node.nodeType !== Node.TEXT_NODE) update(present, node);
    else if (present.data !== node.data) present.data = node.data;
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

function update(old, fresh) {
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const handler of HANDLERS) old[handler] = fresh[handler];
  reconcile(old, fresh);
}

export const card = (title, ...content) => h("section.card", {}, h("h2", {}, title), content);
export const badge = (text, tone = "") => h(`span.badge.${tone}`, {}, text);
export const code = (text) => h("code", {}, text);
export const empty = (...text) => h("p.empty", {}, text);
export const link = (text, ...path) => h("a", { href: `#/${path.map(encodeURIComponent).join("/")}` }, text);
export const field = (label, input) => h("label", {}, h("span", {}, label), input);

/** A form that hands its values to `submit`. */
export function form(submit, ...content) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(event.currentTarget)));
  };
  return h("form", { onsubmit }, content);
}

/** `columns` maps each heading to its cell. A heading that ends in "#" is of numbers. */
export function table(rows, columns, whenEmpty) {
  if (!rows.length) return empty(whenEmpty);
  const cells = Object.entries(columns).filter(([, cell]) => cell);
  const kind = (heading) => (heading.endsWith("#") ? ".number" : "");
  const head = cells.map(([heading]) => h(`th${kind(heading)}`, { scope: "col" }, heading.replace("#", "")));
  const body = rows.map((row) =>
    h("tr", { "data-key": row.key ?? row.name }, cells.map(([heading, cell]) => h(`td${kind(heading)}`, {}, cell(row)))),
  );
  return h("div.scroll", { tabindex: 0 }, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)));
}

/** Says whose part of an answer is missing. */
export function missing({ unreachable }) {
  return unreachable.length > 0 && h("p.warning", {}, `No answer from ${unreachable.join(", ")}, so this is incomplete.`);
}

/** A button for a change. `work` gives what to tell afterwards; `question` is asked first. */
export function action(label, subject, work, question) {
  const onclick = async () => {
    if (question && !(await confirmed(question, label))) return;
    const said = await work().then((text) => h("p", {}, text), (error) => h("p.bad", {}, error.message));
    document.querySelector("#notice").replaceChildren(said);
    setTimeout(() => said.remove(), 10_000);
    dispatchEvent(new Event("stale"));
  };
  return h("button", { onclick, type: "button", "aria-label": `${label} ${subject}` }, label);
}

function confirmed(question, label) {
  const dialog = document.querySelector("dialog");
  const answer = (text, value) => h(`button.${value}`, { onclick: () => dialog.close(value) }, text);
  dialog.replaceChildren(h("p", {}, question), h("div.buttons", {}, answer("Cancel", "plain"), answer(label, "danger")));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "danger")));
}
