// One object: what it is, what it looks like and, for the administrator, where it lies.

import { objectActions } from "./actions.js";
import { visitor } from "./api.js";
import { blockCards } from "./blocks.js";
import { detailCards } from "./details.js";
import { address, h, heading } from "./dom.js";
import { folderOf, trail } from "./places.js";

export async function object({ bucket, key, version }) {
  if (!bucket || !key) throw new Error("The address names no object.");
  const name = { bucket, key, version };
  const prefix = folderOf(key);
  const leave = (isDeleted) => isDeleted && (location.hash = address("browse", { bucket, prefix }));
  // A policy or a customer's key can hide the details and leave the blocks.
  const [details, blocks] = await Promise.allSettled([detailCards(name), !visitor.key && blockCards(name)]);
  const failure = details.reason ?? blocks.reason;
  return [
    trail(bucket, prefix),
    heading(key.slice(prefix.length) || key, objectActions(bucket, name, leave)),
    details.value,
    failure && h("p.failure.card", failure.message),
    blocks.value,
  ];
}
