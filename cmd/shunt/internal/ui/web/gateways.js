// The ports that the daemon has open, and what policies have refused.

import { byId, h, render } from './dom.js';
import { rate, whole } from './format.js';
import { badge, cite, empty, errorShare, serviceLink, table } from './parts.js';

/** @import {View} from './types.js' */

/** @type {Record<string, [tone: string, text: string]>} */
const RESULTS = {
  denied: ['error', 'denied'],
  unauthenticated: ['error', 'no valid token'],
  audited: ['', 'audited'],
  dry_run_denied: ['warning', 'dry run: would deny'],
  dry_run_allowed: ['', 'dry run: would allow'],
};

/** @type {View} */
export const gateways = {
  show({ daemon, listeners, decisions }) {
    const ports = listeners?.map((l) => ({
      key: l.address,
      cells: [serviceLink(l.name), h('span.code', null, l.address), l.error ? h('span.bad', null, l.error) : badge('good', 'open'), cite(l.origin), rate(l.rate), errorShare(l)],
    }));
    const rulings = decisions?.map((d) => ({
      cells: [d.policy || h('span.dim', null, 'no policy allows it'), d.namespace, badge(...(RESULTS[d.result] ?? ['error', d.result])), rate(d.rate), whole(d.total)],
    }));
    let none = daemon.identity ? 'No policy has refused or audited anything.' : 'Identity is off, so no policy is enforced.';
    if (daemon.seconds === 0) none = 'Measuring…';
    render(byId('edge'),
      h('h2', null, 'Listeners'),
      ports ? table('listeners', ['Listener', 'Address', 'State', 'Written at', '>Rate', '>Errors'], ports) : empty('The rules open no port on this node.'),
      h('h2', null, 'Denials by policy'),
      rulings ? table('denials', ['Policy', 'Namespace', 'Result', '>Rate', '>Total'], rulings) : empty(none));
  },
};
