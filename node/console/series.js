// The last minutes of each class, worked out from the nodes' counters. It begins when the page opens.

export const SPAN_MS = 180_000;
const TIMES = ["duration", "wait", "service"];
const GAUGES = ["waiting", "processes", "slots", "freeSlots"];

/** Each has a time, its length in seconds, and a tally for each class. */
const samples = [];
let last = { time: 0, nodes: new Map() };

const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const tally = () => ({ sends: {}, duration: [], wait: [], service: [], waiting: 0, processes: 0, slots: 0, freeSlots: 0 });

function add(to, counts, before = {}) {
  for (const [key, n] of Object.entries(counts)) to[key] = (to[key] ?? 0) + Math.max(0, n - (before[key] ?? 0));
}

export function record(stats) {
  const now = { time: Date.now(), nodes: new Map() };
  if (now.time - last.time < 500) return;
  const classes = new Map();
  for (const node of stats.nodes) {
    const key = `${node.node}.${node.incarnation}`;
    const earlier = last.nodes.get(key);
    now.nodes.set(key, new Map(node.classes.map((one) => [one.class, one])));
    // The nodes' own services have thousands of slots, which would dwarf the users' classes.
    for (const one of node.classes.filter((one) => !one.class.startsWith("trunkline."))) {
      // What a node counted before it was first seen belongs to no known time.
      const before = earlier ? earlier.get(one.class) : one;
      const total = classes.get(one.class) ?? tally();
      classes.set(one.class, total);
      add(total.sends, one.sends, before?.sends);
      for (const time of TIMES) add(total[time], one[time]?.counts ?? [], before?.[time]?.counts);
      for (const gauge of GAUGES) total[gauge] += one[gauge];
    }
  }
  samples.push({ time: now.time, seconds: last.time ? (now.time - last.time) / 1000 : 0, classes });
  while (samples[0].time < now.time - SPAN_MS) samples.shift();
  last = now;
}

/** An estimate in microseconds. The first bucket ends at 32, and each next at twice that. */
function quantile(counts, share) {
  let rank = share * sum(counts);
  for (const [bucket, n] of counts.entries()) {
    const [lower, upper] = [bucket && 16 * 2 ** bucket, 32 * 2 ** bucket];
    if (n > 0 && rank <= n) return lower + ((upper - lower) * rank) / n;
    rank -= n;
  }
}

/** One class, or all, over some samples. Gauges are as in the last. */
function summary(some, name) {
  const total = tally();
  for (const sample of some) {
    for (const one of name ? [sample.classes.get(name) ?? tally()] : sample.classes.values()) {
      for (const counts of ["sends", ...TIMES]) add(total[counts], one[counts]);
      if (sample === some.at(-1)) for (const gauge of GAUGES) total[gauge] += one[gauge];
    }
  }
  const [sends, seconds] = [sum(Object.values(total.sends)), sum(some.map((sample) => sample.seconds))];
  return {
    ...total,
    time: some.at(-1)?.time,
    rate: sends / seconds,
    failures: (sends - (total.sends.SUCCESSFUL ?? 0)) / seconds,
    p50: quantile(total.duration, 0.5),
    p99: quantile(total.duration, 0.99),
    waitP99: quantile(total.wait, 0.99),
    serviceP99: quantile(total.service, 0.99),
  };
}

export const lately = (name) => summary(samples.slice(-5), name);
export const history = (name) => samples.map((_, index) => summary(samples.slice(Math.max(0, index - 2), index + 1), name));
export const names = () => [...(samples.at(-1)?.classes.keys() ?? [])];

/** How the class's sends have ended since the nodes started. */
export function endings(name) {
  const total = {};
  for (const classes of last.nodes.values()) add(total, classes.get(name)?.sends ?? {});
  return Object.entries(total).sort((a, b) => b[1] - a[1]);
}
