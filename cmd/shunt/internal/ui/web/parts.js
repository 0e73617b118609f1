// The small pieces that several views use.

import { h } from './dom.js';
import { errorPercent, pairs, percent, place } from './format.js';

/** @import {Child} from './dom.js' */
/** @import {Encryption, Endpoint, Load, Origin} from './types.js' */

/**
 * @param {string} view
 * @param {Record<string, string>} query
 * @param {...Child} children
 */
export const link = (view, query, ...children) => h('a', { href: `#${view}?${new URLSearchParams(query)}` }, children);

/** @param {string} name */
export const serviceLink = (name) => link('service', { name }, name);

/**
 * @param {string} tone good, warning, error, kernel, proxy, or none.
 * @param {...Child} children
 */
export const badge = (tone, ...children) => h(`span.badge.${tone}`, null, children);

/** @param {string} plane */
export const planeBadge = (plane) => badge({ kernel: 'kernel', proxy: 'proxy', listener: 'proxy' }[plane] ?? '', plane);

const LOCKS = {
  none: ['plain', 'shunt adds no encryption'],
  tls: ['TLS', 'Encrypted with TLS'],
  mutual: ['mTLS', 'Encrypted with mutual TLS'],
  partly: ['some mTLS', 'Mutual TLS only to the endpoints that ask for it'],
};

/** @param {Encryption} encryption */
export function lock(encryption) {
  const [word, title] = LOCKS[encryption];
  const shackle = encryption === 'none' ? 'M4 5.5V3.5a2 2 0 0 1 3.9-.6' : 'M4 5.5V3.8a2 2 0 0 1 4 0v1.7';
  return h(`span.lock.${encryption}`, { title },
    h('svg', { viewBox: '0 0 12 12', 'aria-hidden': 'true' }, h('path', { d: shackle }), h('rect', { x: 2.5, y: 5.5, width: 7, height: 5, rx: 1 })), word);
}

/** @param {Load} load */
export const errorShare = (load) => h(`span.errors.${load.errors > 0 ? 'bad' : 'dim'}`, { title: 'Errors' }, errorPercent(load), h('span.unseen', null, ' errors'));

/**
 * A bar for a share, with a mark at the share that is wanted.
 * @param {number} share
 * @param {number} [wanted]
 */
export const gauge = (share, wanted) =>
  h('svg.gauge', { 'aria-hidden': 'true' },
    h('rect.track', { y: 3, width: '100%', height: 6, rx: 2 }),
    h('rect.fill', { y: 3, width: `${Math.min(share, 100)}%`, height: 6, rx: 2 }),
    wanted !== undefined && h('rect.mark', { x: `${wanted}%`, width: 2, height: 12, transform: 'translate(-1)' }));

/**
 * @param {number} share
 * @param {...Child} children
 */
export const shareLine = (share, ...children) => h('div.share', null, gauge(share), h('span.number', null, percent(share)), h('span', null, children));

/**
 * @param {Origin} [origin]
 * @param {boolean} [brief] Leaves out the folders of a file. Otherwise only a long path loses some.
 */
export function cite(origin, brief) {
  if (!origin?.file) return null;
  const text = place(origin);
  const short = brief ? text.replace(/^\/.*\//, '') : text.replace(/^\/.{30,}(?=\/[^/]*\/)/, '…');
  return h('span.origin', { title: text }, short);
}

/** @param {...Child} children */
export const empty = (...children) => h('p.panel.empty', null, children);

/**
 * A table that becomes a list of labelled cells on a narrow screen.
 * @param {string} name
 * @param {string[]} headings One that begins with ">" is of numbers.
 * @param {{key?: string, cells: Child[]}[]} rows
 */
export function table(name, headings, rows) {
  const columns = headings.map((text) => ({ label: text.replace('>', ''), kind: text[0] === '>' ? '.number' : '' }));
  return h('div.panel', null, h(`table.${name}`, null,
    h('thead', null, h('tr', null, columns.map((c) => h(`th${c.kind}`, { scope: 'col' }, c.label)))),
    h('tbody', null, rows.map(({ key, cells }) =>
      h('tr', { 'data-key': key }, columns.map((c, i) => h(`td${c.kind}`, { 'data-label': c.label }, cells[i] && h('div', null, cells[i]))))))));
}

/**
 * Says that a list is cut short, and offers more of it.
 * @param {number} shown
 * @param {number} matching
 * @param {string} things
 */
export const more = (shown, matching, things) =>
  shown < matching && h('p.more', null,
    `Showing ${shown.toLocaleString('en-US')} of ${matching.toLocaleString('en-US')} ${things}: those with errors, and then the busiest.`,
    shown < 1000 && h('button', { type: 'button', 'data-limit': shown * 3 }, 'Show more'));

/** @param {Endpoint} endpoint */
export const stateBadge = ({ state }) => badge({ ready: 'good', standby: '', 'other-family': '', unresolved: 'warning', degraded: 'warning', pending: 'warning' }[state] ?? 'error', state);

/** @param {Endpoint} e */
export const endpointName = (e) => [h('span.code', null, e.address ?? e.hostname ?? 'none'), e.address && e.hostname && h('div.dim', null, e.hostname)];

/** @param {Endpoint} e */
export const endpointLabels = (e) => e.labels && h('span.dim', null, pairs(e.labels));
