// The form of "shunt explain", and its answer.

import { ask, reasonOf } from './api.js';
import { byId, h, render } from './dom.js';
import { clock, identity, percent, plural } from './format.js';
import { badge, cite, empty, endpointLabels, endpointName, lock, planeBadge, serviceLink, shareLine, stateBadge } from './parts.js';

/** @import {Child} from './dom.js' */
/** @import {Access, Answer, Destination, Tried, View} from './types.js' */

const SHOWN_ENDPOINTS = 6;

/** @param {Access} a */
function access(a) {
  const verdict = a.plane === 'none' ? badge('warning', 'not judged') : a.allowed ? badge('good', 'allowed') : badge('error', a.status ? `denied with ${a.status}` : 'denied');
  return h('div', null, verdict, a.why, ' ', cite(a.origin),
    a.encrypted && h('div', null, lock('mutual'), ` to ${a.serverIdentities?.join(' or ')}`),
    a.audit && h('div.dim', null, `audited by ${a.audit}`), a.dryRun && h('div.dim', null, `on dry run, ${a.dryRun}`));
}

/**
 * @param {Tried} rule
 * @param {boolean} wins
 */
function tried(rule, wins) {
  const mark = wins ? badge('good', 'wins') : rule.percent ? badge('warning', `takes ${percent(rule.percent)}`) : badge('', 'misses');
  return h(wins ? 'div.winner' : 'div', null, mark, h('strong', null, rule.name), ' ', cite(rule.origin, true), h('div.dim', null, rule.why));
}

/** @param {Destination} d */
function destination(d) {
  const endpoints = d.endpoints ?? [];
  return h('div', null,
    shareLine(d.percent, h('strong', null, d.name), ' ', h('span.dim', null, d.balancer), ' ', d.tls && !d.access?.some((a) => a.encrypted) && lock('tls')),
    h('div.under', null,
      d.problem && h('div.bad', null, `fails: ${d.problem}`),
      endpoints.slice(0, SHOWN_ENDPOINTS).map((e) => h('div', null, stateBadge(e), endpointName(e), ' ', endpointLabels(e))),
      endpoints.length > SHOWN_ENDPOINTS && h('div.dim', null, `and ${endpoints.length - SHOWN_ENDPOINTS} more`),
      d.access?.map(access), d.changes?.map((change) => h('div.dim', null, change))));
}

/**
 * @param {Answer} a
 * @returns {Child}
 */
function outcome(a) {
  if (a.outcome === 'forwarded') return a.destinations?.map(destination);
  const what = { untouched: badge('', 'goes where it was dialled'), refused: badge('error', 'refused') }[a.outcome];
  return h('div', null, what ?? badge((a.status ?? 0) >= 400 ? 'error' : '', `the proxy answers ${a.status}`), a.reason, a.location && h('div.code', null, `location: ${a.location}`));
}

/** @param {Answer} a */
function sheet(a) {
  const lines = (/** @type {string[] | undefined} */ texts) => texts?.map((text) => h('div', null, text));
  const forwardsRequest = a.outcome === 'forwarded' && a.request;
  /** @type {[string, Child][]} */
  const rows = [
    ['Request', a.request && h('span.code', null, a.request)],
    ['Caller', a.plane !== 'listener' && `namespace ${identity(a.caller)}, dialling ${a.transport} ${a.dialled}`],
    ['Service', a.service && [serviceLink(a.service), ' ', cite(a.origin, true)]],
    ['Steering', [planeBadge(a.plane), a.why]],
    ['TLS', a.termination && ['terminated ', cite(a.termination, true)]],
    ['Policies', a.access && access(a.access)],
    ['Rules', (a.rule || a.missed?.length) && [a.missed?.map((rule) => tried(rule, false)), a.rule && tried(a.rule, true)]],
    ['Outcome', outcome(a)],
    ['Timeout', forwardsRequest && (a.timeout ?? 'none')],
    ['Retries', forwardsRequest && (a.retries?.attempts && a.retries.on?.length ? `up to ${a.retries.attempts}, on ${a.retries.on.join(', ')}` : 'none')],
    ['Faults', lines(a.faults)],
    ['Mirrors', lines(a.mirrors)],
    ['Limits', a.rateLimits && `${plural(a.rateLimits, 'rate limit')} may answer 429`],
    ['Notes', lines(a.notes)],
    ['Asked at', clock(Date.now())],
  ];
  return h('dl.panel.sheet', null, rows.filter(([, value]) => value).map(([name, value]) => h('div', null, h('dt', null, name), h('dd', null, value))));
}

/** @type {View} */
export const explain = {
  async run(query, signal) {
    // The names are only a help with typing.
    ask('workloads', new URLSearchParams(), signal).then((/** @type {string[]} */ names) => render(byId('workloads'), names.map((value) => h('option', { value }))), () => {});
    if (!query.has('target')) {
      render(byId('answer'), empty('Name a URL to see which rule wins, and why the others miss.'));
      return;
    }
    /** @type {{answer?: Answer, error?: string}} */
    const { answer, error } = await ask('explain', query, signal).catch((failure) => ({ error: reasonOf(failure) }));
    if (!signal.aborted) render(byId('answer'), answer ? sheet(answer) : h('p.notice.error', null, error));
  },
};
