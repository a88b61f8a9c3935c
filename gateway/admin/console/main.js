// Logs in, and shows the page that the address names.

import { accounts } from "./accounts.js";
import { activity } from "./activity.js";
import { call, isLoggedIn, visitor } from "./api.js";
import { browse } from "./browse.js";
import { buckets } from "./buckets.js";
import { delivery } from "./delivery.js";
import { h, notify } from "./dom.js";
import { imports } from "./imports.js";
import { login } from "./login.js";
import { nodes } from "./nodes.js";
import { object } from "./object.js";
import { overview } from "./overview.js";
import { arrive } from "./providers.js";
import { settings } from "./settings.js";

const PAGES = new Map(
  Object.entries({ overview, nodes, buckets, browse, object, settings, accounts, delivery, imports, activity }),
);
/** The only pages of a key's login. */
const BUCKET_PAGES = ["buckets", "browse", "object", "settings"];
const [main, nav, who, logOut] = ["main", "nav", "#who", "#log-out"].map((name) =>
  document.querySelector(name),
);
let latest = 0;
let refusal = null;

async function show() {
  const turn = ++latest;
  const [given, query] = location.hash.slice(1).split("?");
  let name = PAGES.has(given) ? given : "overview";
  const parameters = Object.fromEntries(new URLSearchParams(query));
  let content;
  let isIn = true;
  try {
    isIn = await isLoggedIn();
    if (visitor.key && !BUCKET_PAGES.includes(name)) name = "buckets";
    content = isIn ? await PAGES.get(name)(parameters) : await login(show, refusal);
    refusal = null;
  } catch (error) {
    content = h("p.failure.card", error.message);
  }
  if (turn !== latest) return;
  nav.hidden = logOut.hidden = !isIn;
  const section = BUCKET_PAGES.includes(name) ? "buckets" : name;
  for (const link of nav.children) {
    link.ariaCurrent = link.hash === `#${section}` ? "page" : null;
    link.hidden = Boolean(visitor.key) && link.hash !== "#buckets";
  }
  who.textContent = visitor.who ?? visitor.key?.account ?? "";
  who.title = visitor.key?.access_key ?? "";
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  main.replaceChildren(h("div.stack", content));
  document.title = `${main.querySelector("h1")?.textContent ?? "Console"} · Anabranch`;
  (isIn ? main : main.querySelector("input:not([hidden])")).focus({ preventScroll: true });
  scrollTo(0, 0);
}

logOut.addEventListener("click", () =>
  call("DELETE", ["session"]).then(() => dispatchEvent(new Event("logged-out")), notify),
);
addEventListener("hashchange", show);
addEventListener("logged-out", show);
// A file that misses the drop zone must not replace the console.
for (const event of ["dragover", "drop"]) addEventListener(event, (dropped) => dropped.preventDefault());
await arrive().catch((error) => (refusal = error.message));
show();
