// Asks the server for the view, and shows it. Every text goes in as `textContent`, so that it stays text.
"use strict";

const PAUSE_MS = 250, PATIENCE_MS = 10000;
const FEW_ROWS = 8; // with more, those in trouble come first
const MARKS = { good: "\u2713", poor: "!", bad: "\u2717", idle: "\u2026" };
const plots = new Map(), shown = new Map();
let ended = false;
const byId = (id) => document.getElementById(id);

function element(tag, text, ...children) {
  const made = document.createElement(tag);
  made.textContent = text;
  made.append(...children);
  return made;
}

// What has not changed is left alone, so that it can be selected and costs nothing.
function ifChanged(key, content, show) {
  const spelt = JSON.stringify(content);
  if (shown.get(key) !== spelt) show(content);
  shown.set(key, spelt);
}

function fill(id, items, make) {
  ifChanged(id, items, () => byId(id).replaceChildren(...items.map(make)));
}

function showVerdict(health, text) {
  byId("verdict").className = health;
  ifChanged("verdict", text, () => (byId("verdict").textContent = text));
  document.title = `${MARKS[health]} ${text}`;
}

function tableRow({ cells, health, colour }) {
  const row = element("tr", "", ...Object.values(cells).map((text) => element("td", text)));
  row.className = health;
  row.style.setProperty("--colour", colour);
  return row;
}

function showText(view) {
  showVerdict(...view.verdict);
  const reopen = view.closing ? `The command has ended. To open this again: wpaircomp watch ${view.folder}` : "";
  for (const [id, text] of Object.entries({ origin: view.origin, folder: view.folder, message: view.message || reopen }))
    ifChanged(id, text, () => (byId(id).textContent = text));
  byId("origin").className = view.simulated ? "simulated" : "";
  fill("figures", Object.entries(view.figures), ([name, text]) =>
    element("div", "", element("dt", name), element("dd", text)));
  const rank = (row) => ["bad", "poor", "good"].indexOf(row.health);
  if (view.rows.length > FEW_ROWS) view.rows.sort((one, other) => rank(one) - rank(other));
  fill("headings", view.rows.slice(0, 1).map((row) => Object.keys(row.cells)), (names) =>
    element("tr", "", ...names.map((name) => element("th", name))));
  fill("rows", view.rows, tableRow);
  for (const id of ["events", "warnings"]) fill(id, view[id], (text) => element("li", text));
}

// JSON has null where Bokeh wants NaN.
const withGaps = (value) => (Array.isArray(value) ? value.map(withGaps) : (value ?? NaN));

async function showPlots(view) {
  for (const [name, plot] of plots) plot.figure.hidden = !(name in view.plots);
  for (const [name, columns] of Object.entries(view.plots)) {
    const plot = plots.get(name);
    if (!plot.source) {
      const [root] = await Bokeh.embed.embed_item(plot.item, plot.figure.lastChild);
      plot.source = root.model.document.get_model_by_name("data");
    }
    const old = view.old_plots[name];
    plot.figure.className = old ? "old" : "";
    ifChanged(`title ${name}`, old ? `${plot.title}, as in round ${old}` : plot.title, (text) => {
      plot.figure.firstChild.textContent = text;
    });
    ifChanged(`plot ${name}`, columns, () => {
      plot.source.data = Object.fromEntries(Object.entries(columns).map(([key, own]) => [key, withGaps(own)]));
    });
  }
}

async function ask(name) {
  const answer = await fetch(name, { signal: AbortSignal.timeout(PATIENCE_MS) });
  return answer.json();
}

function showNoAnswer() {
  const text = "No answer from the page's server";
  if (ended) ifChanged("message", text, () => (byId("message").textContent = text));
  else showVerdict("idle", `${text}, so what follows is old`);
}

async function follow() {
  const view = await ask("view.json").catch(() => null);
  try {
    if (!view) return showNoAnswer();
    ended = view.ended;
    showText(view);
    await showPlots(view);
  } finally { // a plot that fails must not leave an old headline standing
    if (!view?.closing) setTimeout(follow, view ? PAUSE_MS : 8 * PAUSE_MS);
  }
}

ask("plots.json").then((empty) => {
  for (const [name, { title, item }] of Object.entries(empty)) {
    const figure = element("figure", "", element("figcaption", title), element("div", ""));
    Object.assign(figure, { id: name, hidden: true });
    byId("plots").append(figure);
    plots.set(name, { figure, title, item });
  }
  follow();
});
