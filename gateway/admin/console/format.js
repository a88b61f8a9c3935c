// Figures as people read and type them.

const UNITS = ["B", "kB", "MB", "GB", "TB", "PB"];
const UNKNOWN = "–";

const digits = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });
const known = (format) => (value) => (value == null || Number.isNaN(value) ? UNKNOWN : format(value));

export const count = known((value) => value.toLocaleString("en"));
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = known((share) => `${(100 * share).toFixed(share > 0.99 && share < 1 ? 1 : 0)}%`);
export const latency = known((seconds) =>
  seconds < 1 ? `${digits(seconds * 1000)} ms` : `${digits(seconds)} s`,
);
export const rate = known((bytes) => `${size(bytes)}/s`);
export const moment = known((ms) =>
  new Date(ms).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }),
);
export const ago = known((ms) => `${span(Math.max(0, Date.now() - ms) / 1000)} ago`);

export const size = known((bytes) => {
  const step = Math.min(UNITS.length - 1, Math.floor(Math.log10(Math.max(1, bytes * 1.0005)) / 3));
  return `${digits(Math.round(bytes) / 1000 ** step)} ${UNITS[step]}`;
});

export const span = known((seconds) => {
  const [length, unit] = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ].find(([length]) => seconds >= 1.5 * length) ?? [1, "s"];
  return `${Math.round(seconds / length)} ${unit}`;
});

/** Bytes from "4 TB" or "512MiB"; null from an empty field. */
export function parseSize(text) {
  if (!text.trim()) return null;
  const found = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])(i?))?b?$/i.exec(text.trim());
  if (!found) throw new Error(`“${text}” is not a size; write it like “4 TB” or “512MiB”.`);
  const power = found[2] ? "kmgtp".indexOf(found[2].toLowerCase()) + 1 : 0;
  return Math.round(found[1] * (found[3] ? 1024 : 1000) ** power);
}
