// Requests to the server, with the admin token if there is one. That lasts as long as the tab.

const TOKEN_KEY = "freshet-token";

/** Fires "change" when the token is set or forgotten. */
export const tokenEvents = new EventTarget();

/** The server has refused the request, in its own words. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {{detail: string, is_recorded?: boolean}} body
   */
  constructor(status, body) {
    super(body.detail);
    this.status = status;
    this.isRecorded = body.is_recorded === true;
  }
}

export class NeedsToken extends Error {
  constructor() {
    super("This needs the admin token, which is the value of `FRESHET_ADMIN_TOKEN`.");
  }
}

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

export function forgetToken() {
  sessionStorage.removeItem(TOKEN_KEY);
  tokenEvents.dispatchEvent(new Event("change"));
}

/**
 * Keeps it, unless the server refuses it.
 * @param {string} typed
 */
export async function tryToken(typed) {
  // A header takes bytes, one to a character.
  const token = String.fromCharCode(...new TextEncoder().encode(typed.trim()));
  await send("_freshet/token", { method: "POST" }, token);
  sessionStorage.setItem(TOKEN_KEY, token);
  tokenEvents.dispatchEvent(new Event("change"));
}

/**
 * Resolves to the answer's JSON.
 * @param {string} path Relative to the console, which a proxy may serve under a prefix.
 * @param {RequestInit} [options]
 * @returns {Promise<any>}
 */
export async function request(path, options = {}) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  try {
    return await send(path, options, token);
  } catch (error) {
    const isStillKept = token !== null && token === sessionStorage.getItem(TOKEN_KEY);
    if (error instanceof NeedsToken && isStillKept) forgetToken();
    throw error;
  }
}

/**
 * The path of something about one collection.
 * @param {string} name
 * @param {string} what
 * @param {URLSearchParams | Record<string, string>} parameters
 * @returns {string}
 */
export function pathOf(name, what, parameters) {
  return `_freshet/collections/${name}/${what}?${new URLSearchParams(parameters)}`;
}

/**
 * @param {string} path
 * @param {RequestInit} options
 * @param {string | null} token
 * @returns {Promise<any>}
 */
async function send(path, options, token) {
  const headers = new Headers(options.headers);
  if (token !== null) headers.set("authorization", `Bearer ${token}`);
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error("freshet does not answer. Check that `freshet serve` is running.");
  });
  const body = await response.json().catch(() => {
    throw new Error(`The server's answer, with the status ${response.status}, cannot be read.`);
  });
  // A search token can be refused too, which another admin token would not mend.
  if (response.status === 401 && String(body.detail).includes("FRESHET_ADMIN_TOKEN")) throw new NeedsToken();
  if (!response.ok) throw new Refusal(response.status, body);
  return body;
}
