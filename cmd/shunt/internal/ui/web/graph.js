// Draws callers, rules and destinations as three columns of cards. Each edge starts at a row that has its figures
// as text, so the curves of curves.js can be left out on a narrow screen, and a screen reader loses nothing.

import { h } from './dom.js';
import { duration, percent, planeOf, plural, rate, relative } from './format.js';
import { cite, errorShare, gauge, link, lock, more, planeBadge } from './parts.js';

/** @import {Caller, Edge, Graph, Load, Rule} from './types.js' */

const UNITS = { http: 'requests', relay: 'connections', tcp: 'connections', udp: 'UDP' };

/** @param {Rule} r */
const ruleKey = (r) => JSON.stringify([r.service, r.port, r.kind, r.route]);

/** @param {Caller} c */
const callerKey = (c) => JSON.stringify([c.namespace, c.name, c.version, c.listener, c.encryption]);

/** @param {Rule} r */
const ruleName = (r) => (r.route === r.service && r.route ? '' : r.route || 'no rule');

/**
 * What curves.js needs of a row.
 * @param {string} to The key of a card.
 * @param {Rule} rule
 * @param {Load} load
 */
const curve = (to, rule, load) =>
  ({ 'data-key': to, 'data-to': to, 'data-plane': planeOf(rule.kind), 'data-rate': load.rate, 'data-failing': load.errors > 0 });

/**
 * @param {Caller} caller
 * @param {Rule[]} rules
 */
function callerCard(caller, rules) {
  const name = caller.name || (caller.namespace ? 'unlabelled' : 'other callers');
  return h('li.card.caller', { 'data-key': callerKey(caller), tabindex: 0 },
    h('div.title', null, h('h3', null, name, caller.version && h('span.dim', null, ` ${caller.version}`)), caller.encryption && lock(caller.encryption)),
    h('div.subtitle', null, caller.listener ? `listener on ${caller.listener}` : caller.namespace && `namespace ${caller.namespace}`),
    h('ul', null, caller.calls.map((call) => {
      const rule = rules[call.rule];
      const text = `${rule.service} ${ruleName(rule)}`.trim();
      return h('li.edge', curve(ruleKey(rule), rule, call),
        h('span.name', { title: text }, h('span.dim', null, rule.service.replace(/(?<=^[a-z][^.]*)\..*/, '')), ' ', ruleName(rule)),
        h('span.rate', { title: rule.estimated && 'Scaled up from the flows that were seen' }, rule.estimated && '≈', rate(call.rate)),
        errorShare(call));
    })));
}

/**
 * @param {Edge} edge
 * @param {Rule} rule
 */
function edgeRow(edge, rule) {
  const nowhere = rule.action ?? (planeOf(rule.kind) === 'kernel' ? 'refused' : 'answered by the proxy');
  const name = edge.to ? relative(edge.to, rule) : nowhere;
  const latency = edge.p50 && `p50 ${duration(edge.p50)}, p99 ${duration(edge.p99 ?? 0)}`;
  const weighted = edge.to && rule.edges.some((e) => e.wanted > 0);
  return h('li.edge', edge.to ? curve(edge.to, rule, edge) : { 'data-key': '' },
    h('span.name', { title: [edge.to || name, latency].filter(Boolean).join('; ') }, name),
    h('span.secrecy', null, edge.to && lock(edge.encryption)),
    h('span.split', null, edge.drawn ? h('span.dim', null, 'counted below too') : [
      gauge(edge.observed, weighted ? edge.wanted : undefined),
      h('span.observed', { title: 'Observed share' }, percent(edge.observed)),
      h('span.wanted.dim', null, weighted && `want ${percent(edge.wanted)}`)]),
    h('span.rate', null, rate(edge.rate)),
    errorShare(edge));
}

/** @param {Rule} rule */
function ruleCard(rule) {
  const service = rule.service && (rule.service !== 'inbound' || rule.origin) && link('service', { name: rule.service }, rule.service, rule.port > 0 && `:${rule.port}`);
  return h(`li.card.rule.${planeOf(rule.kind)}`, { 'data-key': ruleKey(rule), tabindex: !service && 0 },
    h('div.title', null,
      h('h3', null, service || rule.service || 'no service', ' ', ruleName(rule) && h('span.route', null, ruleName(rule))), planeBadge(planeOf(rule.kind)),
      h('span.rate', { title: UNITS[rule.kind] }, rate(rule.rate)), errorShare(rule)),
    h('div.subtitle', null, h('span.match', { title: rule.match }, rule.match), cite(rule.origin, true)),
    h('ul', null, rule.edges.map((edge) => edgeRow(edge, rule))));
}

/** @param {Graph['destinations'][number]} d */
function destinationCard(d) {
  const health = d.ready === d.endpoints && d.ready > 0 ? '' : d.ready > 0 ? '.warn' : '.bad';
  const endpoints = d.endpoints > 0 ? `${d.ready} of ${plural(d.endpoints, 'endpoint')} ready` : 'no endpoints';
  return h('li.card.destination', { 'data-key': d.name, tabindex: 0 },
    h('div.title', null, h('h3', null, d.name), h('span.rate', null, rate(d.rate)), errorShare(d)),
    h('div.subtitle', null, d.dialled ? h('span', null, d.name === 'inbound' ? "this node's workloads" : 'the address that was dialled') : h(`span${health}`, null, endpoints)));
}

/**
 * Orders callers by the rules that they use, so that few curves cross.
 * @param {Caller} a
 * @param {Caller} b
 */
const byRules = (a, b) => a.calls[0].rule - b.calls[0].rule || a.calls[a.calls.length - 1].rule - b.calls[b.calls.length - 1].rule;

/**
 * @param {string} title
 * @param {Element[]} cards
 */
const column = (title, cards) =>
  h('div.column', null,
    h('div.heading', null, h('h2', null, title), h('span', null, 'rate'), h('span.errors', null, 'errors')),
    h('ul.cards', { 'aria-label': title }, cards));

/**
 * @param {string} tone
 * @param {string} text
 */
const key = (tone, text) => h('span', null, h('svg', { 'aria-hidden': 'true' }, h(`path.curve.${tone}`, { d: 'M1 6H25' })), text);

/**
 * @param {Graph} graph
 * @param {number} seconds The time that it covers.
 */
export const graphOf = (graph, seconds) => [
  h('div.graph', null,
    h('svg.curves', { 'aria-hidden': 'true', 'data-drawn': true }),
    column('Callers', graph.callers.toSorted(byRules).map((caller) => callerCard(caller, graph.rules))),
    column('Rules', graph.rules.map(ruleCard)),
    column('Destinations', graph.destinations.map(destinationCard))),
  h('p.legend', null,
    key('kernel', 'connections steered in the kernel'), key('proxy', 'through the proxy'), key('failing', 'with errors'),
    h('span', null, gauge(60, 75), 'observed share, with a mark at the wanted one'),
    graph.rules.some((rule) => rule.estimated) && h('span', null, '≈ divided among callers by a sample'),
    h('span', null, `last ${Math.round(seconds)} s`)),
  more(graph.rules.length, graph.matching, 'rules with traffic'),
];
