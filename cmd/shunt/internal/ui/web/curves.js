// Lays the graph's cards out beside what they are joined to, and draws the curves between them.

import { h, render } from './dom.js';

const GAP = 10;

/** @param {Element} element */
function middleOf(element) {
  const box = element.getBoundingClientRect();
  return box.top + box.height / 2;
}

/**
 * Moves each card of a column as near to a height as those above and the column's end allow.
 * @param {HTMLElement[]} cards
 * @param {(card: HTMLElement) => number[]} heights Those of what a card is joined to.
 * @param {number} end
 */
function spread(cards, heights, end) {
  let top = cards[0]?.parentElement?.getBoundingClientRect().top ?? 0;
  let needed = cards.reduce((sum, card) => sum + card.offsetHeight + GAP, -GAP);
  const margins = cards.map((card) => {
    const joined = heights(card);
    const ideal = joined.reduce((sum, y) => sum + y, 0) / joined.length - card.offsetHeight / 2;
    const margin = Math.max(0, Math.round(Math.min(ideal, end - needed) - top)) || 0;
    top += margin + card.offsetHeight + GAP;
    needed -= card.offsetHeight + GAP;
    return margin;
  });
  cards.forEach((card, i) => card.style.setProperty('--drop', `${margins[i]}px`));
}

/** Draws the graph that is in view, if there is one. The card that has the pointer or the focus stands out. */
export function drawCurves() {
  const graph = document.querySelector('section:not([hidden]) .graph');
  const canvas = graph?.querySelector('.curves');
  if (!graph || !canvas || getComputedStyle(canvas).display === 'none') return;
  const all = (/** @type {string} */ selector, from = graph) => /** @type {HTMLElement[]} */ ([...from.querySelectorAll(selector)]);
  const cards = new Map(all('.rule, .destination').map((card) => [card.dataset.key, card]));
  const edges = all('[data-to]').map((row) => ({ row, from: row.closest('.card'), to: /** @type {HTMLElement} */ (cards.get(row.dataset.to)) }));
  const [leaving, arriving] = [Map.groupBy(edges, (e) => e.from), Map.groupBy(edges, (e) => e.to)];
  const end = all('.rule').at(-1)?.getBoundingClientRect().bottom ?? 0;
  // A caller stands beside its first rule, where a long graph does not push it out of sight.
  spread(all('.caller'), (card) => (leaving.get(card) ?? []).slice(0, 1).map((e) => middleOf(e.to)), end);
  spread(all('.destination'), (card) => (arriving.get(card) ?? []).slice(0, 3).map((e) => middleOf(e.row)), end);

  const origin = canvas.getBoundingClientRect();
  const busiest = Math.max(...edges.map((e) => Number(e.row.dataset.rate)));
  const chosen = graph.querySelector('.card:hover') ?? graph.querySelector('.card:focus-within');
  render(canvas, edges.map(({ row, from, to }) => {
    const [x1, y1] = [row.getBoundingClientRect().right + 1 - origin.left, middleOf(row) - origin.top];
    const [x2, y2] = [to.getBoundingClientRect().left - origin.left, middleOf(to) - origin.top];
    const bend = (x1 + x2) / 2;
    const share = Number(row.dataset.rate) / busiest || 0;
    const tone = 'failing' in row.dataset ? 'failing' : row.dataset.plane;
    const faint = share === 0 || (chosen && chosen !== from && chosen !== to);
    return h(`path.curve.${tone}.${faint ? 'faint' : ''}`, {
      d: `M${x1} ${y1}C${bend} ${y1} ${bend} ${y2} ${x2} ${y2}`, 'stroke-width': (1.2 + 3.3 * Math.sqrt(share)).toFixed(1),
    });
  }));
}

for (const event of ['resize', 'pointerover', 'focusin', 'focusout']) addEventListener(event, drawCurves);
