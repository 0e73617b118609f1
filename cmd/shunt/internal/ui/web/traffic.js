// The first view: the node's totals, and its graph.

import { byId, h, render } from './dom.js';
import { amount, errorPercent, plural, rate, whole } from './format.js';
import { graphOf } from './graph.js';
import { empty, link } from './parts.js';

/** @import {Child} from './dom.js' */
/** @import {Daemon, Kind, View} from './types.js' */

/**
 * @param {string} name
 * @param {Child} value
 * @param {Child} note
 */
const tile = (name, value, note) => h('div', null, h('dt', null, name), h('dd', null, h('strong', null, value), h('span.dim', null, note)));

/** @param {Daemon} daemon */
function totals(daemon) {
  const sum = (/** @type {Kind[]} */ ...kinds) => ({
    rate: kinds.reduce((n, kind) => n + (daemon.loads[kind]?.rate ?? 0), 0),
    errors: kinds.reduce((n, kind) => n + (daemon.loads[kind]?.errors ?? 0), 0),
  });
  const all = sum('http', 'relay', 'tcp', 'udp');
  const measured = (/** @type {Child} */ value) => (daemon.seconds > 0 ? value : '–');
  return h('dl.panel.tiles', null,
    tile('Requests', measured(amount(sum('http').rate)), 'a second, through the proxy'),
    tile('Connections', measured(amount(sum('relay', 'tcp', 'udp').rate)), `a second, ${amount(sum('tcp', 'udp').rate)} in the kernel`),
    tile('Errors', measured(h(all.errors > 0 ? 'span.bad' : 'span', null, errorPercent(all))),
      daemon.denied > 0 ? link('gateways', {}, `${rate(daemon.denied)} denied by policy`) : `${amount(all.errors)} a second`),
    daemon.identity && tile('Inbound', measured(amount(daemon.inbound.rate)),
      ['a second, ', h(daemon.inbound.errors > 0 ? 'span.bad' : 'span', null, `${errorPercent(daemon.inbound)} errors`)]),
    tile('Services', whole(daemon.services), plural(daemon.endpoints, 'endpoint')),
    tile('Workloads', whole(daemon.workloads), 'steered on this node'));
}

/** @type {View} */
export const traffic = {
  limit: 12,
  show({ daemon, graph }, query) {
    render(byId('totals'), totals(daemon));
    let nothing = `No traffic has been steered in the last ${Math.round(daemon.seconds)} s.`;
    if (daemon.seconds === 0) nothing = 'Measuring…';
    else if (query.has('q') || query.has('errors')) nothing = 'No traffic matches the filter.';
    render(byId('traffic-graph'), graph.rules.length > 0 ? graphOf(graph, daemon.seconds) : empty(nothing));
  },
};
