// Line charts of a class's history.

import { card, h } from "./dom.js";
import { clock, count, micros } from "./format.js";
import { SPAN_MS, history } from "./series.js";

/** A round number that is at least `value`. */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 4, 6, 8, 10].map((step) => step * power).find((round) => round >= value);
}

/** Draws in a box of 100 by 100, which is stretched. A young history fills it too. */
function plot(points, lines, label) {
  const values = lines.flatMap(([key]) => points.map((point) => point[key] || 0));
  const [top, end] = [ceiling(Math.max(2, ...values)), points.at(-1)?.time ?? Date.now()];
  const span = Math.min(SPAN_MS, Math.max(20_000, end - (points[0]?.time ?? end)));
  const shapes = lines.map(([key, , tone], index) => {
    const known = points.filter((point) => Number.isFinite(point[key]));
    const places = known.map((point) => [100 - ((end - point.time) * 100) / span, 99 - (point[key] * 98) / top]);
    if (!places.length) return null;
    const d = `M${places.map((place) => place.map((n) => n.toFixed(2))).join("L")}`;
    return h(`g.${tone}`, {}, !index && h("path.area", { d: `${d}V100H${places[0][0]}Z` }), h("path.line", { d }));
  });
  const box = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label };
  return { top, times: [end - span, end], svg: h("svg.plot", box, shapes) };
}

/** Each of `lines` is a field of the points, its label and its colour. */
function chart(title, points, unit, ...lines) {
  const { top, times, svg } = plot(points, lines, title);
  const legend = lines.map(([key, label, tone]) => h(`li.${tone}`, {}, `${label} `, h("b", {}, unit(points.at(-1)?.[key]))));
  const axis = (kind, texts) => h(`div.${kind}`, { "aria-hidden": "true" }, texts.map((text) => h("span", {}, text)));
  const picture = h("div.chart", {}, axis("y", [unit(top), unit(top / 2), "0"]), svg, axis("x", times.map(clock)));
  return card(title, h("ul.legend", {}, legend), picture);
}

export const sparkline = (name) => h("div.spark", {}, plot(history(name), [["rate", "", "first"]], `Rate of ${name}`).svg);

/** Of one class, or of all. */
export function charts(name) {
  const points = history(name);
  return [
    chart("Messages a second", points, count, ["rate", "all", "first"], ["failures", "failed", "bad"]),
    chart("Latency", points, micros, ["p50", "median", "first"], ["p99", "p99", "second"]),
    chart("Queue", points, count, ["waiting", "waiting for a slot", "warn"]),
    chart("Pool", points, count, ["processes", "processes", "first"], ["freeSlots", "free slots", "second"]),
  ];
}
