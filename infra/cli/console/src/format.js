// Numbers, times and addresses as people read them.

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

/** @type {(collection: string, id: string) => string} */
export const documentAddress = (collection, id) => `#/document/${collection}?${new URLSearchParams({ id })}`;
