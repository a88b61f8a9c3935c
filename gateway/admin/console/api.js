// Calls the admin API with the session's cookie.

// The login's answer has two keys that make the cookie count. Unlike it, they are kept for this port alone.
const [PROOF, TICKET] = ["X-Anabranch-Console", "X-Anabranch-Download"];

export const proof = () => ({ [PROOF]: localStorage.getItem(PROOF) ?? "" });
export const ticket = () => localStorage.getItem(TICKET) ?? "";

export const isLoggedIn = async () => (await fetch("console/session", { headers: proof() })).json();

/** `path` is a list of segments, and last, optionally, an object of query parameters. */
export async function call(method, path, body) {
  const query = typeof path.at(-1) === "object" ? path.at(-1) : {};
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const url = `api/v1/${path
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
  if (response.status === 401 && path[0] !== "session") dispatchEvent(new Event("logged-out"));
  const message = answer?.message ?? `the gateway answered ${response.status}`;
  throw new Error(`${message[0].toUpperCase()}${message.slice(1)}.`);
}

export const get = (...path) => call("GET", path);
export const post = (path, body) => call("POST", path, body);

/** Choices for a select of SLA profiles. */
export async function profileChoices() {
  return { "": "None", ...Object.fromEntries((await get("profiles")).map(({ name }) => [name, name])) };
}
