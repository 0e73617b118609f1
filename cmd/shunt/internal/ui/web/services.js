// The list of services, and the page of one.

import { byId, h, render } from './dom.js';
import { planeOf, plural, rate, relative, whole } from './format.js';
import { graphOf } from './graph.js';
import { cite, empty, endpointLabels, endpointName, errorShare, link, lock, more, planeBadge, serviceLink, shareLine, stateBadge, table } from './parts.js';

/** @import {Detail, Endpoint, Route, View} from './types.js' */

/** @type {View} */
export const services = {
  limit: 50,
  show({ listing }, query) {
    const rows = listing.services.map((s) => ({
      key: s.name,
      cells: [
        serviceLink(s.name), s.namespace,
        s.addresses && [h('span.code', null, s.addresses[0]), s.addresses.length > 1 && h('span.dim', null, ` and ${s.addresses.length - 1} more`)],
        s.planes.map(planeBadge), whole(s.rules), s.rate > 0 ? rate(s.rate) : h('span.dim', null, 'idle'), s.rate > 0 && errorShare(s),
      ],
    }));
    render(byId('listing'),
      rows.length === 0 ? empty(query.has('q') ? 'No service matches the filter.' : 'The rules name no service.') :
        table('services', ['Service', 'Namespace', 'Address', 'Carried by', '>Rules', '>Rate', '>Errors'], rows),
      more(rows.length, listing.matching, 'services'));
  },
};

/**
 * @param {Route} route
 * @param {Detail} detail
 * @param {string} name That of the page.
 */
const routeCells = (route, detail, name) => [
  [h('strong', null, route.name), route.service !== name && h('div', null, serviceLink(route.service))],
  h('span.nowrap', null, route.port || 'any', ' ', planeBadge(planeOf(route.kind))),
  route.match,
  route.action ?? route.destinations?.map((d) =>
    shareLine(d.percent, relative(d.name, route), ' ', lock(planeOf(route.kind) === 'kernel' ? 'none' : detail.destinations[d.name].encryption))),
  cite(route.origin),
];

/** @param {Endpoint} e */
function troubles(e) {
  const lines = [e.problem, ...(e.failures ?? []).map((f) => `${whole(f.count)} × ${f.kind}${f.cause ? `: ${f.cause}` : ''}`)].filter(Boolean);
  if (lines.length > 0) return lines.map((line) => h(line === e.problem && e.state === 'ready' ? 'div.dim' : 'div.bad', null, line));
  return e.failuresSeen && h('span.dim', null, e.failuresSeen === 'none' ? 'not seen by the kernel' : 'none');
}

/** @param {Endpoint} e */
const endpointCells = (e) =>
  [e.destination, endpointName(e), stateBadge(e), e.weight && `${e.weight}${e.priority ? `, tier ${e.priority}` : ''}`, endpointLabels(e), troubles(e)];

/** @type {View} */
export const service = {
  limit: 12,
  show({ daemon, detail, graph }, query) {
    const name = query.get('name') ?? '';
    const [first] = detail.addresses ?? [];
    const isListener = first?.plane === 'listener';
    render(byId('service-name'), name);
    render(byId('service-links'),
      !isListener && link('flows', { service: name }, 'Watch its flows'),
      first && link('explain', { target: `${first.transport === 'udp' ? 'udp://' : ''}${first.address}`, ...(isListener && { gateway: 'on' }) }, 'Explain a call'));
    if (detail.error || (!first && !detail.routes?.length && graph.rules.length === 0)) {
      render(byId('detail'), empty(detail.error ?? 'The rules in force have no service of this name.'));
      return;
    }
    const part = (/** @type {string} */ title, /** @type {string[]} */ headings, /** @type {import('./dom.js').Child[][]} */ rows) =>
      h('div', null, rows.length > 0 && [h('h2', null, title), table(title.toLowerCase(), headings, rows.map((cells) => ({ cells })))]);
    render(byId('detail'),
      h('div', null, graph.rules.length > 0 ? graphOf(graph, daemon.seconds) : empty(daemon.seconds > 0 ? 'It has no traffic now.' : 'Measuring…')),
      part('Rules', ['Rule', 'Port', 'Matches', 'Goes to', 'Written at'], (detail.routes ?? []).map((route) => routeCells(route, detail, name))),
      part('Endpoints', ['Destination', 'Endpoint', 'State', 'Weight', 'Labels', 'Recent failures'], detail.endpoints.map(endpointCells)),
      h('div', null, !!detail.moreEndpoints && h('p.more', null, `And ${plural(detail.moreEndpoints, 'more endpoint')}, all ready.`)),
      part('Addresses', ['Address', 'Carried by', 'Why', 'Written at'],
        detail.addresses.map((a) => [h('span.code', null, `${a.transport} ${a.address}`), planeBadge(a.plane), a.why, cite(a.origin)])));
  },
};
