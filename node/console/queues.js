// Audited classes' queues, and their parked messages.

import { fromBase64, journal } from "./api.js";
import { action, badge, card, code, h, link, table } from "./dom.js";
import { bytes, clipped, clock, count, millis } from "./format.js";

/** So many queues' parked messages are shown at once, and so many of each. */
const [QUEUES_SHOWN, PARKED_SHOWN] = [5, 20];

function change(label, queue, subject, choice, question) {
  const request = { class: queue.class, action: `QUEUE_ACTION_${label.split(" ")[0].toUpperCase()}`, ...choice };
  return action(label, subject, () => journal("ChangeQueue", request).then(() => `Done: ${label} ${subject}.`), question);
}

function state(queue) {
  if (queue.paused) return badge("paused", "warn");
  if (queue.trouble) return h("span.bad", {}, queue.trouble);
  return queue.divertedTo ? badge(`diverted to ${queue.divertedTo}`, "warn") : badge("running", "good");
}

async function parked(queue, user) {
  const title = `Parked in ${queue.class}`;
  const found = await journal("Peek", { class: queue.class, parked: true, limit: PARKED_SHOWN, local: true }).catch((error) => error);
  if (found instanceof Error) return card(title, h("p.warning", {}, found.message));
  const repairs = ({ key }) => h("div.buttons", {},
    change("Retry", queue, `message ${key} of ${queue.class}`, { sequences: [key] }),
    change("Remove", queue, `message ${key} of ${queue.class}`, { sequences: [key] }, `Message ${key} will never be worked.`));
  return card(title,
    table(found.messages.map((message) => ({ ...message, key: message.entry.sequence })), {
      "Sequence#": ({ key }) => key,
      Stored: ({ entry }) => clock(entry.unixMs),
      Body: ({ entry }) => code(clipped(fromBase64(entry.body.slice(0, 400)), 120)),
      "Attempts#": ({ attempts }) => attempts,
      "Last reason": ({ reasons }) => h("span.prose", {}, reasons.at(-1)),
      Action: user.admin && repairs,
    }, "None any more."),
    queue.parked > found.messages.length && h("p.empty", {}, "For the rest: ", code(`trunkline queue peek ${queue.class} --parked`)));
}

export async function queues({ user, subject }) {
  const { queues } = await journal("ListQueues", { local: true });
  const troubled = queues.filter((queue) => queue.parked > 0 && (!subject || queue.class === subject));
  const controls = (queue) => h("div.buttons", {},
    change(queue.paused ? "Resume" : "Pause", queue, queue.class),
    queue.parked > 0 && change("Retry parked", queue, `of ${queue.class}`, { allParked: true }));
  return [
    card("Audited classes", table(queues.map((queue) => ({ ...queue, key: queue.class })), {
      Class: (queue) => link(queue.class, "classes", queue.class),
      State: state,
      "Depth#": (queue) => count(queue.depth),
      "Retrying#": (queue) => count(queue.retrying),
      "Parked#": (queue) => (queue.parked ? link(badge(count(queue.parked), "bad"), "queues", queue.class) : 0),
      "Oldest#": (queue) => millis(queue.oldestUnixMs ? Math.max(0, Date.now() - queue.oldestUnixMs) : undefined),
      "Size#": (queue) => `${bytes(queue.bytes)} of ${bytes(queue.maxBytes)}`,
      Action: user.admin && controls,
    }, ["No class is audited. Make one with ", code("trunkline class add orders --audited")])),
    await Promise.all(troubled.slice(0, QUEUES_SHOWN).map((queue) => parked(queue, user))),
  ];
}
