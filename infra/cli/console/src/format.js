// Numbers, times and texts as people read them.

/** A message may also start with a name, whose case must stay. */
const PLAIN_FIRST_WORD = /^(an?|at|it|its|no|the|there|searches|writes|vectors) /;

/** @type {(number: number) => string} */
export const count = (number) => Math.round(number).toLocaleString("en");

/**
 * @param {number} seconds
 * @returns {string}
 */
export function duration(seconds) {
  if (seconds < 10) return `${Number(seconds.toFixed(seconds < 1 ? 2 : 1))} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/**
 * @param {string} time
 * @returns {string}
 */
export function ago(time) {
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  return seconds < 120 ? "just now" : `${duration(seconds)} ago`;
}

/** @type {(text: string) => string} */
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @type {(text: string, most: number) => string} */
export const shortened = (text, most) => (text.length > most ? `${text.slice(0, most).toWellFormed()}…` : text);

/** @type {(text: string) => string} */
export const sentence = (text) => (PLAIN_FIRST_WORD.test(text) ? capitalised(text) : text);

/** @type {() => string} */
export const timeNow = () => new Date().toLocaleTimeString("en-GB");

/**
 * @param {number} bytes
 * @returns {string}
 */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]}`;
}
