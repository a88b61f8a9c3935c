// Calls the admin API with the session's cookie.

// The login's answer has two keys that make the cookie count. Unlike it, they are kept for this port alone.
const [PROOF, TICKET] = ["X-Anabranch-Console", "X-Anabranch-Download"];

export const proof = () => ({ [PROOF]: localStorage.getItem(PROOF) ?? "" });
export const ticket = () => localStorage.getItem(TICKET) ?? "";

/** `key` has the access key, account and places of a key's login, and is null for the administrator. */
export const visitor = { key: null, who: null };

export async function isLoggedIn() {
  const login = await callConsole("GET", ["session"]);
  visitor.key = login?.key ?? null;
  visitor.who = login?.who ?? null;
  return login != null;
}

/** `path` is a list of segments, and last, optionally, an object of query parameters. */
export const call = (method, path, body) => request("api/v1", method, path, body);
/** The same, for the routes that only the console uses. */
export const callConsole = (method, path, body) => request("console", method, path, body);

async function request(root, method, path, body) {
  const query = typeof path.at(-1) === "object" ? path.at(-1) : {};
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const url = `${root}/${path
    .filter((part) => part !== query)
    .map(encodeURIComponent)
    .join("/")}?${given}`;
  const headers = { ...proof(), "Content-Type": "application/json" };
  const response = await fetch(url, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The gateway does not answer.");
  });
  for (const key of [PROOF, TICKET]) {
    if (response.headers.has(key)) localStorage.setItem(key, response.headers.get(key));
  }
  const answer = await response.json().catch(() => null);
  if (response.ok) return answer;
  if (response.status === 401 && !["session", "sign-on"].includes(path[0])) dispatchEvent(new Event("logged-out"));
  const message = answer?.message ?? `the gateway answered ${response.status}`;
  throw new Error(`${message[0].toUpperCase()}${message.slice(1).replace(/\.$/, "")}.`);
}

export const get = (...path) => call("GET", path);
export const post = (path, body) => call("POST", path, body);

/** Choices for a select of SLA profiles. */
export async function profileChoices() {
  return { "": "None", ...Object.fromEntries((await get("profiles")).map(({ name }) => [name, name])) };
}
