// Numbers and times, as people read them.

const NONE = "–";
const short = (number) => String(Number(number.toPrecision(3)));

function scaled(value, units) {
  if (value === undefined || Number.isNaN(value)) return NONE;
  const [size, unit] = units.findLast(([size]) => value >= size) ?? units[0];
  return short(value / size) + unit;
}

export const count = (n) => scaled(n, [[1, ""], [1e3, "k"], [1e6, "M"], [1e9, "G"]]);
export const bytes = (n) => scaled(n, [[1, " B"], [2 ** 10, " KiB"], [2 ** 20, " MiB"], [2 ** 30, " GiB"]]);
export const micros = (n) => scaled(n, [[1, " µs"], [1e3, " ms"], [1e6, " s"], [6e7, " min"], [3.6e9, " h"], [8.64e10, " d"]]);
export const millis = (n) => micros(n * 1000);
export const clock = (unixMs) => new Date(unixMs).toLocaleTimeString([], { hourCycle: "h23" });
export const list = (items, none = NONE) => items.join(", ") || none;
export const clipped = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

/** "PATH_STATE_ACTIVE" is "active". */
export const word = (name) => name.split("_").at(-1).toLowerCase();
