// Turns numbers and names into short texts.

/** @import {Identity, Kind, Load, Origin} from './types.js' */

/** @param {number} n */
export const whole = (n) => Math.round(n).toLocaleString('en-US');

/**
 * @param {number} n
 * @param {string} noun
 */
export const plural = (n, noun) => `${whole(n)} ${noun}${n === 1 ? '' : 's'}`;

/**
 * Does not round a little to nothing.
 * @param {number} n
 */
export function amount(n) {
  if (n >= 9999.5) return `${(n / 1000).toFixed(n < 99950 ? 1 : 0)}k`;
  return n >= 9.95 || n === 0 ? whole(n) : Math.max(n, 0.1).toFixed(1);
}

/** @param {number} n */
export const rate = (n) => `${amount(n)}/s`;

/**
 * Does not round a little to nothing, or nearly all to all.
 * @param {number} p
 */
export function percent(p) {
  if ((p > 0 && p < 9.95) || (p > 99.5 && p < 99.9999)) return `${Math.min(Math.max(p, 0.1), 99.9).toFixed(1).replace('.0', '')}%`;
  return `${p.toFixed(0)}%`;
}

/** @param {Load} load */
export const errorPercent = (load) => percent(load.errors > 0 ? Math.min(100, (100 * load.errors) / load.rate) : 0);

/** @param {number} ms */
export const duration = (ms) => (ms < 999.5 ? `${ms.toFixed(ms < 9.95 ? 1 : 0)} ms` : `${(ms / 1000).toFixed(1)} s`);

/** @param {string | number} time */
export const clock = (time) => new Date(time).toLocaleTimeString('en-GB');

/** @param {string} time */
export const moment = (time) => new Date(time).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'medium' });

/** @param {Origin} origin */
export const place = (origin) => (origin.line ? `${origin.file}:${origin.line}` : (origin.file ?? ''));

/** @param {Record<string, string>} [labels] */
export const pairs = (labels) => Object.entries(labels ?? {}).map(([key, value]) => `${key}=${value}`).join(', ');

/** @param {Identity} caller */
export const identity = (caller) => `${caller.namespace} ${pairs(caller.labels)}`.trim();

/** @param {Kind} kind */
export const planeOf = (kind) => (kind === 'tcp' || kind === 'udp' ? 'kernel' : 'proxy');

/**
 * Leaves out of a destination's name what it shares with its rule.
 * @param {string} destination
 * @param {{service: string, port: number}} rule
 */
export function relative(destination, { service, port }) {
  const own = `${service}:${port}/`;
  return destination.startsWith(own) ? destination.slice(own.length) : destination;
}
