// Logs in, and shows the page that the address names.

import { accounts } from "./accounts.js";
import { activity } from "./activity.js";
import { call, isLoggedIn, post } from "./api.js";
import { browse } from "./browse.js";
import { buckets } from "./buckets.js";
import { field, h, notify } from "./dom.js";
import { imports } from "./imports.js";
import { nodes } from "./nodes.js";
import { object } from "./object.js";
import { overview } from "./overview.js";

const PAGES = new Map(Object.entries({ overview, nodes, buckets, browse, object, accounts, imports, activity }));
const [main, nav, logOut] = ["main", "nav", "#log-out"].map((selector) => document.querySelector(selector));
let latest = 0;

async function show() {
  const turn = ++latest;
  const [given, query] = location.hash.slice(1).split("?");
  const name = PAGES.has(given) ? given : "overview";
  const parameters = Object.fromEntries(new URLSearchParams(query));
  let content;
  let isIn = true;
  try {
    isIn = await isLoggedIn();
    content = isIn ? await PAGES.get(name)(parameters) : login();
  } catch (error) {
    content = h("p.failure.card", error.message);
  }
  if (turn !== latest) return;
  nav.hidden = logOut.hidden = !isIn;
  const section = ["browse", "object"].includes(name) ? "buckets" : name;
  for (const link of nav.children) link.ariaCurrent = link.hash === `#${section}` ? "page" : null;
  document.querySelector("dialog")?.close();
  main.replaceChildren(h("div.stack", content));
  document.title = `${main.querySelector("h1")?.textContent ?? "Console"} · Anabranch`;
  (isIn ? main : main.querySelector("input")).focus({ preventScroll: true });
  scrollTo(0, 0);
}

function login() {
  const failure = h("p.failure", { role: "alert" });
  function onsubmit(event) {
    event.preventDefault();
    const token = new FormData(event.target).get("token");
    post(["session"], { token }).then(show, (error) => (failure.textContent = error.message));
  }
  const hint =
    "The gateway printed it at its first start, and keeps it in secrets/admin_token under its data directory.";
  const token = field(
    "Admin token",
    "token",
    { type: "password", required: true, autocomplete: "current-password" },
    hint,
  );
  // Password managers file a password under a user name.
  const user = h("input", { hidden: true, autocomplete: "username", value: "admin" });
  return h(
    "form.card.login",
    { onsubmit },
    h("h1", "Log in"),
    user,
    token,
    failure,
    h("button.primary", "Log in"),
  );
}

logOut.addEventListener("click", () => call("DELETE", ["session"]).then(show, notify));
addEventListener("hashchange", show);
addEventListener("logged-out", show);
// A file that misses the drop zone must not replace the console.
for (const event of ["dragover", "drop"]) addEventListener(event, (dropped) => dropped.preventDefault());
show();
