// Asking the server each second, and saying so when it does not answer.

const REFRESH_MS = 1000;
const PATIENCE_MS = 4000;

const known = { status: null, curve: null, heardAt: null };
const wantedJob = () => location.hash.slice(1, 65);
let latestRefresh = 0;
let isLoadingCurve = false;

class Refusal extends Error {}

async function get(name, job, patience) {
  // A relative URL would inherit any password in the page's own, which fetch refuses.
  const url = new URL(name, location.origin + location.pathname);
  url.searchParams.set("job", job);
  const response = await fetch(url, { signal: AbortSignal.timeout(patience) });
  if ([401, 403].includes(response.status)) throw new Refusal(await response.text());
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function draw() {
  if (!known.status) return;
  update(byId("address"), known.status.start.address);
  for (const [id, contentOf] of Object.entries(CARDS)) {
    const card = byId(id);
    const width = Math.max(card.clientWidth - 2 * parseFloat(getComputedStyle(card).paddingLeft), 240);
    const content = contentOf(known.status, wantedJob(), known.curve, width);
    card.hidden = !content;
    update(card, content);
  }
}

function showConnection(error) {
  const [word, headline, advice] =
    !error ? ["live"]
    : error instanceof Refusal ? ["logged out", "The server refuses this login.", error.message]
    : ["no answer", "The server does not answer.", "It may have stopped, or the network may be down. This page keeps trying."];
  const age = known.heardAt && ` What you see is out of date: it is from ${known.heardAt.toLocaleString()}.`;
  document.body.classList.toggle("dead", Boolean(error));
  document.title = error ? `✕ ${word} · cocoa-ps` : "cocoa-ps";
  byId("trouble").hidden = !error;
  update(byId("trouble"), error && [html("strong", {}, headline), html("span", {}, advice, age)]);
  update(fill(byId("connection"), { class: `state ${error ? "bad" : "good"}` }, []), word);
  const dot = svg("svg", { viewBox: "0 0 2 2" }, svg("circle", { cx: 1, cy: 1, r: 0.8, fill: error ? "#d92d20" : "#2da44e" }));
  const icon = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(dot))}`;
  if (byId("icon").href !== icon) byId("icon").href = icon;
}

// The curve of an ended job is asked for once, since the server may have to read it from disk.
async function refreshCurve() {
  const job = known.status.shown;
  if (isLoadingCurve || !job || (known.curve?.id === job.id && known.curve.is_final && job.has_ended)) return;
  isLoadingCurve = true;
  known.curve = await get("curve.json", job.id, 15 * PATIENCE_MS).catch(() => known.curve);
  isLoadingCurve = false;
  draw();
}

async function refresh() {
  const number = ++latestRefresh;
  const answer = await get("status.json", wantedJob(), PATIENCE_MS).catch((error) => error);
  if (number !== latestRefresh) return;
  setTimeout(() => number === latestRefresh && refresh(), REFRESH_MS);
  if (answer instanceof Error) return showConnection(answer);
  Object.assign(known, { status: answer, heardAt: new Date() });
  showConnection();
  draw();
  refreshCurve();
}

// In one column the job lies below the list, where a choice would go unseen.
async function showWanted() {
  draw();
  await refresh();
  const { top } = byId("job").getBoundingClientRect();
  if (wantedJob() && (top < 0 || top > innerHeight * 0.6)) byId("job").scrollIntoView();
}

addEventListener("click", ({ target }) => {
  const item = target.closest("#jobs li");
  if (item && !target.closest("a, button") && getSelection().isCollapsed) location.hash = item.dataset.key;
});
addEventListener("hashchange", showWanted);
addEventListener("resize", draw);
showWanted();
