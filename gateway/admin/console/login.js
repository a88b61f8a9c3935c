// The form that logs in with the admin token, with an access key, or through a provider.

import { callConsole, post } from "./api.js";
import { button, field, h } from "./dom.js";
import { leaveFor } from "./providers.js";

const LAST_WAY = "Anabranch-Login";
const SECRET = { type: "password", required: true, autocomplete: "current-password" };

/** `show` draws the page anew. `refusal` says why the last login failed. */
export async function login(show, refusal) {
  const offered = await callConsole("GET", ["providers"]);
  const withKey = localStorage.getItem(LAST_WAY) === "key";
  const failure = h("p.failure", { role: "alert" }, refusal);
  function onsubmit(event) {
    event.preventDefault();
    const given = Object.fromEntries(
      [...new FormData(event.target)].map(([name, text]) => [name, text.trim()]),
    );
    post(["session"], given).then(show, (error) => (failure.textContent = error.message));
  }
  function changeWay() {
    localStorage.setItem(LAST_WAY, withKey ? "token" : "key");
    return show();
  }
  return h(
    "form.card.login",
    { onsubmit },
    h("h1", "Log in"),
    withKey ? keyFields() : tokenFields(),
    failure,
    h("button.primary", "Log in"),
    offered.map((name) => button(`Log in with ${name}`, () => leaveFor(name))),
    button(withKey ? "Use the admin token" : "Use an access key", changeWay, { kind: "quiet" }),
  );
}

function keyFields() {
  return [
    field("Access key", "access_key", { required: true, autocomplete: "username", autocapitalize: "none" }),
    field("Secret key", "secret_key", SECRET, "You can see and do what this key may."),
  ];
}

function tokenFields() {
  const hint =
    "The gateway printed it at its first start, and keeps it in secrets/admin_token under its data directory.";
  // Password managers file a password under a user name.
  const user = h("input", { hidden: true, autocomplete: "username", value: "admin" });
  return [user, field("Admin token", "token", SECRET, hint)];
}
