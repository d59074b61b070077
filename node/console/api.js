// Talks to the node that served the page.

const TOKEN = "trunkline-token";

/** The node's refusal. `status` is zero if it did not answer. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function send(path, body, signal) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const request = { method: "POST", headers, body, signal };
  const response = await fetch(path, request).catch(() => {
    throw new Refusal(0, `The node at ${location.host} does not answer.`);
  });
  if (!response.ok) throw new Refusal(response.status, (await response.text()).trim());
  return response;
}

const post = async (path, message, seconds) => (await send(path, JSON.stringify(message), AbortSignal.timeout(seconds * 1000))).json();

const service = (name) => (method, message = {}, seconds = 15) =>
  post(`console-rpc/${name}Service/${method}`, message, seconds);
export const access = service("Access");
export const control = service("Control");
export const inspect = service("Inspect");
export const journal = service("Journal");
export const messages = service("Switch");

export const ownClass = (name, node, message) => post(`console-call/trunkline.${name}/${node}`, message, 15);

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const signOut = () => sessionStorage.removeItem(TOKEN);

export function useToken(token) {
  // Anything else cannot go into a header, and would look like a dead node.
  sessionStorage.setItem(TOKEN, token.trim().replace(/[^!-~]/g, "?"));
}

export async function signIn(user, password) {
  signOut();
  useToken((await post("v1/login", { user, password }, 60)).token);
}

export const randomHex = (bytes) =>
  Array.from(crypto.getRandomValues(new Uint8Array(bytes)), (byte) => byte.toString(16).padStart(2, "0")).join("");
export const toBase64 = (text) => btoa(Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join(""));
export const fromBase64 = (data) => new TextDecoder().decode(Uint8Array.from(atob(data), (c) => c.charCodeAt(0)));
