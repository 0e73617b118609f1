// Shows the view that the URL's fragment names, such as #service?name=web, and keeps it current.

import { ask, reasonOf, sleep } from './api.js';
import { drawCurves } from './curves.js';
import { byId } from './dom.js';
import { explain } from './explain.js';
import { flows } from './flows.js';
import { clock } from './format.js';
import { gateways } from './gateways.js';
import { setHealth, showAbsence, showHealth } from './health.js';
import { service, services } from './services.js';
import { traffic } from './traffic.js';

/** @import {State, View} from './types.js' */

/** @type {Map<string, View>} */
const views = new Map(Object.entries({ traffic, services, service, gateways, flows, explain }));

let { name, query } = readFragment();
let paused = false;
let asking = new AbortController();

function readFragment() {
  const [first, ...rest] = location.hash.slice(1).split('?');
  return { name: views.has(first) ? first : 'traffic', query: new URLSearchParams(rest.join('?')) };
}

/**
 * @param {View} view
 * @param {AbortSignal} signal
 */
async function poll(view, signal) {
  const question = new URLSearchParams([...query, ['view', name], ['limit', String(view.limit ?? 0)]]);
  for (; !signal.aborted; await sleep(1000)) {
    /** @type {State | string} */
    const state = await ask('state', question, signal).catch(reasonOf);
    if (signal.aborted) return;
    if (typeof state === 'string') {
      showAbsence('Disconnected', 'No answer from "shunt ui".', state);
      continue;
    }
    try {
      showHealth(state);
      if (!state.away) view.show?.(state, query);
      drawCurves();
    } catch (error) {
      // Old figures must not pass for live ones.
      showAbsence('Page failed', 'The page could not draw the latest figures.', String(error));
      reportError(error);
    }
  }
}

/**
 * Starts asking anew. A hidden or paused page asks nothing, and the daemon then does nothing for it.
 * @param {boolean} [pause]
 */
function restart(pause = false) {
  asking.abort();
  asking = new AbortController();
  paused = pause;
  byId('pause').textContent = paused ? 'Resume' : 'Pause';
  if (paused) setHealth('', `Paused at ${clock(Date.now())}`);
  if (paused || document.hidden) return;
  const view = /** @type {View} */ (views.get(name));
  poll(view, asking.signal);
  view.run?.(query, asking.signal);
}

function enter() {
  ({ name, query } = readFragment());
  for (const id of views.keys()) byId(id).hidden = id !== name;
  for (const tab of document.querySelectorAll('nav a')) {
    tab.ariaCurrent = tab.getAttribute('href') === `#${name === 'service' ? 'services' : name}` ? 'page' : null;
  }
  // What was drawn on an earlier visit is out of date.
  for (const element of document.querySelectorAll('.live, #service-name, #service-links')) element.replaceChildren();
  for (const field of /** @type {NodeListOf<HTMLInputElement>} */ (byId(name).querySelectorAll('[name]'))) {
    if (field.type === 'checkbox') field.checked = query.has(field.name);
    else field.value = query.get(field.name) ?? '';
  }
  restart();
}

/** @param {URLSearchParams} next */
function setQuery(next) {
  query = next;
  // Headers may hold credentials, which do not belong in the browser's history.
  const kept = new URLSearchParams([...query].filter(([key]) => key !== 'headers'));
  history.replaceState(null, '', `#${name}${kept.size > 0 ? '?' : ''}${kept}`);
  restart();
}

for (const form of document.forms) {
  let typing = 0;
  const apply = () => {
    clearTimeout(typing);
    const filled = [...new FormData(form)].filter(([, value]) => value).map(([key, value]) => [key, String(value)]);
    if (byId(name).contains(form)) setQuery(new URLSearchParams(filled));
  };
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    apply();
  });
  if (form.querySelector('button')) continue;
  form.addEventListener('input', () => {
    clearTimeout(typing);
    typing = setTimeout(apply, 200);
  });
}

addEventListener('click', ({ target }) => {
  const limit = /** @type {Element} */ (target).getAttribute('data-limit');
  if (limit) setQuery(new URLSearchParams({ ...Object.fromEntries(query), limit }));
});
addEventListener('hashchange', () => {
  enter();
  // The link that was followed may be gone, and the keyboard's place with it.
  if (!document.activeElement?.closest('nav')) byId(name).querySelector('h1')?.focus({ preventScroll: true });
  scrollTo(0, 0);
});
document.addEventListener('visibilitychange', () => paused || restart());
byId('pause').addEventListener('click', () => restart(!paused));
enter();
