// What each card of the page holds, given the server's status. False hides the card.

const heading = (tag, title, aside) => html(tag, {}, title, aside && html("small", {}, aside));
const stateOf = ({ state, mood }) => html("span", { class: `state ${mood}` }, state);
const line = (kind, text) => text && html("p", { class: kind, "data-key": kind }, text);
const titleOf = (tag, job) => html("div", { class: "title" }, html(tag, { class: "name" }, job.name), stateOf(job));
const idOf = ({ id }) => [html("a", { class: "id", href: `#${id}`, draggable: false }, id), copyButton("the job's id")];

const figureList = (id, figures) =>
  html("dl", { id }, figures.map(([name, value, aside]) =>
    html("div", { "data-key": name }, html("dt", {}, name), html("dd", {}, value, aside && html("small", {}, aside))),
  ));

// A column is a title and a class. A row has the attributes of its `tr`, and its cells.
function table(id, columns, rows) {
  const cells = (tag, contents) =>
    contents.map((content, at) => html(tag, { class: columns[at][1] ?? "", "data-title": columns[at][0] }, content));
  const head = html("thead", {}, html("tr", {}, cells("th", columns.map(([title]) => title))));
  const body = html("tbody", { id }, rows.map(([attributes, contents]) => html("tr", attributes, cells("td", contents))));
  return html("div", { class: "scrolls", "data-key": id }, html("table", {}, head, body));
}

function startCard({ start: { steps, notes } }) {
  const step = ({ title, about, command }) => [
    heading("h2", title, about),
    html("div", { class: "command", "data-key": command }, html("pre", {}, command), copyButton("the command")),
  ];
  return steps.length > 0 && [steps.map(step), line("faint", notes)];
}

function queueCard({ jobs, turns, hidden_jobs, shown }, wanted) {
  const item = (job) =>
    html("li", { "data-key": job.id, "aria-current": job.id === (wanted || shown?.id) },
      titleOf("strong", job),
      html("div", { class: "byline" }, idOf(job), html("span", { class: "brief" }, job.brief)),
      line("work", job.work),
      line("notes", job.notes),
    );
  return jobs.length > 0 && [
    heading("h2", "Jobs", turns),
    html("ul", { id: "jobs" }, jobs.map(item)),
    hidden_jobs > 0 && line("faint", `and ${hidden_jobs} more, which cocoa status lists`),
  ];
}

function jobCard({ shown: job, wanted: answered }, wanted, curve, width) {
  const back = wanted && html("a", { id: "back", href: "#" }, "Back to the overview");
  if (answered !== wanted && job?.id !== wanted) return line("faint", `Waiting for ${wanted ? `job ${wanted}` : "the server"}…`);
  if (!job) {
    const why = "It may have been forgotten to make room, or belong to another server, or to a run without --state-dir.";
    return wanted && [heading("h2", `This server does not remember a job ${wanted}`), line("faint", why), back];
  }
  const { scores, path } = job;
  const columns = path && [["C", "number"], [path.metric, "number"], ...(path.has_folds ? [["std", "number"]] : []), ["", "text"]];
  const model = { id: "download", href: `model?job=${job.id}`, download: "" };
  const ownCurve = curve?.id === job.id && curve.points.length > 0 && curve;
  return html("article", { "data-key": job.id },
    titleOf("h2", job),
    html("div", { class: "byline" }, idOf(job), back, job.has_model && html("a", model, "Download the model")),
    line("work", job.work),
    line("notes", job.notes),
    figureList("figures", job.figures),
    line("staleness", job.staleness),
    scores && [heading("h3", "Scores", scores.rows), figureList("scores", scores.figures)],
    scores?.bins.length > 0 && [
      heading("h3", "Calibration", "by bins of the prediction"),
      table("calibration", scores.titles.map((title) => [title, "number"]), scores.bins.map((cells) => [{}, cells])),
    ],
    ownCurve && [heading("h3", "Duality gap", "by the job's own time"), curveChart(ownCurve, width), markList(ownCurve)],
    job.awaits_certificate && line("faint", "No certificate yet."),
    path && [
      heading("h3", "Path of C", path.about),
      table("path", columns, path.trials.map(({ cells, is_best }) => [{ class: is_best ? "best" : "" }, cells])),
    ],
  );
}

function crewCard({ workers, presence, is_pool }) {
  const figures = [...(is_pool ? ["parts", "budget"] : []), "rows", "lag", "answers in"];
  const columns = [
    [is_pool ? "worker" : "rank", "rank"], ["host", "host"], ["state", "how"],
    ...figures.map((name) => [name, "number"]), ["note", "text"],
  ];
  const row = (worker) => [
    { class: worker.mood, title: worker.address, "data-key": worker.rank },
    [`${worker.rank}`, worker.host || worker.address, stateOf(worker), ...figures.map((name) => worker[name]), worker.notes],
  ];
  return [heading("h2", "Workers", presence), workers.length > 0 && table("workers", columns, workers.map(row))];
}

function placementCard({ shown: job }, wanted) {
  if (!job?.parts.length || (wanted && job.id !== wanted)) return false;
  const columns = [["part"], ["worker"], ["state"], ["size", "number size"], ["files", "text"]];
  const row = ({ cells: [numbers, worker, state, ...rest], mood }) => [{ class: mood }, [numbers, worker, stateOf({ state, mood }), ...rest]];
  return [heading("h2", "Parts", `of ${job.name}`), table("parts", columns, job.parts.map(row))];
}

const CARDS = { start: startCard, queue: queueCard, job: jobCard, crew: crewCard, placement: placementCard };
