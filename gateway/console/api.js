// Calls the admin API with the session's cookie.

/** Without this header the gateway ignores the cookie. */
export const HEADERS = { "X-Anabranch-Console": "1" };

export const isLoggedIn = async () => (await fetch("console/session", { headers: HEADERS })).json();

/** `path` is a list of segments, and last, optionally, an object of query parameters. */
export async function call(method, path, body) {
  const query = typeof path.at(-1) === "object" ? path.at(-1) : {};
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const url = `api/v1/${path
    .filter((part) => part !== query)
    .map(encodeURIComponent)
    .join("/")}?${given}`;
  const headers = { ...HEADERS, "Content-Type": "application/json" };
  const response = await fetch(url, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The gateway does not answer.");
  });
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
