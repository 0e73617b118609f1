// Live flows, the latest first. The daemon applies the filters.

import { follow, reasonOf, sleep } from './api.js';
import { byId, h, render } from './dom.js';
import { clock, duration, identity, plural } from './format.js';
import { badge, empty, lock, planeBadge, table } from './parts.js';

/** @import {Flow, View} from './types.js' */

const KEPT = 100;

/** @param {Flow} f */
function result(f) {
  const text = f.verdict ?? f.status ?? (f.failed ? 'failed' : f.reason ? 'no answer' : 'relayed');
  const remarks = [
    (f.tries ?? 0) > 1 && `${f.tries} tries`, f.grpcStatus && f.grpcStatus !== '0' && `grpc-status ${f.grpcStatus}`,
    f.reason && [f.reason, f.detail].filter(Boolean).join(': '), f.audit && `audited by ${f.audit}`, f.dryRun && `on dry run, ${f.dryRun}`,
  ].filter(Boolean);
  return [badge(f.failed ? 'error' : (f.status ?? 0) >= 400 ? 'warning' : 'good', text), remarks.length > 0 && h('span.dim', null, remarks.join(', '))];
}

/** @param {Flow} f */
const cells = (f) => [
  h('span.dim.nowrap', null, clock(f.time), '.', String(new Date(f.time).getMilliseconds()).padStart(3, '0')),
  h('span', { title: identity(f.caller) }, h('span.dim', null, f.from?.namespace), ' ', f.from?.name, ' ', f.from?.version, !f.from?.name && f.source),
  h('span.code', null, f.method ? `${f.method} ${f.host ?? ''}${f.path ?? ''}` : `${f.protocol} ${f.inbound ? f.dialled : `${f.host ?? f.service ?? ''}:${f.dialled?.split(':').pop()}`}`),
  result(f),
  f.route,
  [f.destination, ' ', h('span.dim', null, f.upstream), ' ', f.mutualTLS && lock('mutual')],
  f.verdict ? planeBadge('kernel') : duration(f.milliseconds),
];

/** What has been seen with one filter. It outlasts a pause. */
let seen = { filter: '', rows: /** @type {{key: string, flow: Flow}[]} */ ([]), lost: 0 };
let serial = 0;

/** @param {string} trouble */
function draw(trouble) {
  render(byId('flow-note'), trouble ? h('span.bad', null, trouble) : seen.lost > 0 ?
    `This is a sample: ${plural(seen.lost, 'flow')} went by unseen. Narrow the filters to see each one.` : `The latest ${KEPT}, as each ends.`);
  render(byId('flow-list'), seen.rows.length === 0 ? empty(trouble ? 'No flows.' : 'Waiting for a flow that matches…') :
    table('flows', ['Time', 'Caller', 'Call', 'Result', 'Rule', 'Destination', '>Took'], seen.rows.map(({ key, flow }) => ({ key, cells: cells(flow) }))));
}

/** @type {View} */
export const flows = {
  async run(query, signal) {
    if (seen.filter !== String(query)) seen = { filter: String(query), rows: [], lost: 0 };
    let [trouble, changed] = ['', false];
    const timer = setInterval(() => {
      if (changed) draw(trouble);
      changed = false;
    }, 400);
    signal.addEventListener('abort', () => clearInterval(timer));
    while (!signal.aborted) {
      try {
        for await (const flow of /** @type {AsyncGenerator<Flow>} */ (follow('flows', query, signal))) {
          if (signal.aborted) return;
          [trouble, changed] = [flow.error ?? '', true];
          if (!flow.time) {
            draw(trouble);
            continue;
          }
          seen.lost += flow.lost ?? 0;
          seen.rows = [{ key: String(serial++), flow }, ...seen.rows.slice(0, KEPT - 1)];
        }
      } catch (error) {
        [trouble, changed] = [reasonOf(error), true];
      }
      await sleep(1000);
    }
  },
};
