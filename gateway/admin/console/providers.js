// The OpenID Connect providers: logging in through one, and their roles.

import { callConsole, get } from "./api.js";
import { badge, card, h, table } from "./dom.js";

const ATTEMPT = "Anabranch-Sign-On";

export async function leaveFor(provider) {
  const departure = { provider, redirect_uri: location.origin + location.pathname };
  const { url, attempt } = await callConsole("POST", ["sign-on", "begin"], departure);
  sessionStorage.setItem(ATTEMPT, JSON.stringify({ attempt, page: location.hash }));
  location.assign(url);
}

/** Finishes the login, if a provider has just sent the browser back. */
export async function arrive() {
  const { code, state, error } = Object.fromEntries(new URLSearchParams(location.search));
  const { attempt, page } = JSON.parse(sessionStorage.getItem(ATTEMPT)) ?? {};
  if (!code && !error) return;
  sessionStorage.removeItem(ATTEMPT);
  history.replaceState(null, "", location.pathname + (page ?? ""));
  if (!attempt) throw new Error("This login was not begun in this tab. Try again.");
  if (error) throw new Error(`The provider has refused the login: ${error}.`);
  await callConsole("POST", ["sign-on", "finish"], { attempt, code, state: state ?? "" });
}

export async function providers() {
  return (await get("providers")).map(({ name, issuer, error, roles }) => {
    const rows = roles.map((role) => [
      role.name,
      role.subjects.join(", ") || "–",
      role.groups.join(", ") || "–",
      role.account ? `${role.is_limited ? "Part" : "All"} of account ${role.account}` : "The administrator's rights",
    ]);
    return card(
      [`Provider ${name}`, h("span.badges", error ? badge("away", "bad") : badge("ready", "good"))],
      h("p.muted", issuer),
      error && h("p.failure", error),
      table(["Role", "Subjects", "Groups", "Gets"], rows),
    );
  });
}
