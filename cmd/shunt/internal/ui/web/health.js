// What is on top of every view: the daemon's state, its absences and its problems.

import { byId, h, render } from './dom.js';
import { clock, moment, plural, whole } from './format.js';
import { badge, cite } from './parts.js';

/** @import {Problem, State} from './types.js' */

/** So many problems show before the rest are unfolded. */
const UNFOLDED = 3;
/** A change of daemon is told of for so long, in milliseconds. */
const NEWS_LASTS = 60_000;

/** The start of the last daemon that was seen, and when it was seen to follow another. */
let [started, replaced] = ['', 0];

/**
 * @param {string} tone
 * @param {string} text
 */
export const setHealth = (tone, text) => render(byId('health'), h(`span.pill.${tone}`, null, text));

/**
 * Takes every figure away, since none is known to hold.
 * @param {string} state
 * @param {string} title
 * @param {string} text
 */
export function showAbsence(state, title, text) {
  setHealth('error', state);
  render(byId('notices'), h('p.notice.error', null, h('strong', null, title), ' ', text));
  for (const element of document.querySelectorAll('.live, #problems, #about')) render(element);
}

/** @param {Problem} p */
const problem = (p) => h('li', null, badge(p.severity, p.topic), h('span', null, p.text, ' ', !p.text.includes(p.origin?.file ?? '') && cite(p.origin)));

/** @param {State} state */
function problemList({ problems = [], moreProblems = 0 }) {
  const rest = problems.slice(UNFOLDED);
  return problems.length > 0 && h(`section.problems.notice.${problems[0].severity}`, { 'aria-label': 'Problems' },
    h('ul', null, problems.slice(0, UNFOLDED).map(problem)),
    rest.length > 0 && h('details', null,
      h('summary', null, plural(rest.length + moreProblems, 'more problem')), h('ul', null, rest.map(problem)),
      moreProblems > 0 && h('p.dim', null, `"shunt status" lists the other ${whole(moreProblems)}.`)));
}

/** @param {State} state */
export function showHealth(state) {
  const { daemon, problems = [], moreProblems = 0 } = state;
  render(byId('node'), state.node);
  document.title = `shunt on ${state.node}`;
  if (state.away) {
    showAbsence('Daemon away', `No word from the daemon since ${clock(state.awaySince ?? Date.now())}:`,
      `${state.away}. The kernel may still steer by the last rules, but there are no figures until a daemon answers.`);
    return;
  }
  if (started && started !== daemon.started) replaced = Date.now();
  started = daemon.started;
  if (!daemon.ready) setHealth('error', 'Not ready');
  else if (problems.length > 0) setHealth('warning', plural(problems.length + moreProblems, 'problem'));
  else setHealth('good', 'Steering');
  render(byId('notices'), Date.now() - replaced < NEWS_LASTS && h('p.notice', null, h('strong', null, `A new daemon started at ${clock(started)}.`),
    ' The figures began again, and leave out what the one before is still finishing.'));
  render(byId('problems'), problemList(state));
  render(byId('about'), `shunt ${daemon.version}, started ${moment(started)}. `, daemon.applied && `Rules last changed ${moment(daemon.applied)}. `, 'This page changes nothing.');
}
