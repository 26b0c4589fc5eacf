// Joins the buttons, the keys and the pointer to the two plots.

const USUAL_LANES = 10, CLICK_PIXELS = 8;
const byId = (id) => document.getElementById(id);

class Explorer {
  constructor(data) {
    Object.assign(this, { data, axis: new Axis(data), cards: [...document.querySelectorAll(".finding")], finding: null, chosen: -1 });
    byId("explorer").hidden = false;
    this.signals = new Signals(byId("signals"), data, this.axis, (view) => this.describeView(view));
    this.overlay = new Overlay(byId("overlay"), data);
    byId(data.normalize ? "shapes" : "units").checked = true;
    for (const id of ["stepping", "beside"]) byId(id).hidden = !data.findings.length;
    byId("download").hidden = !data.table;
    this.boxes = data.lanes.filter((lane) => !lane.isCurve).map((lane) => {
      const label = byId("picker").appendChild(document.createElement("label")), box = document.createElement("input");
      box.type = "checkbox";
      box.addEventListener("change", () => ((this.isPicked = true), this.showLanes()));
      label.append(box, ` ${lane.name}`);
      return box;
    });
    byId("picker").hidden = this.boxes.length < 2;
    this.listen();
    this.followAddress();
  }

  // An address ends in #finding=2&occurrence=5, both counted from 1.
  followAddress() {
    const asked = new URLSearchParams(location.hash.slice(1));
    const [finding, occurrence] = ["finding", "occurrence"].map((name) => Number.parseInt(asked.get(name)) - 1);
    this.chooseFinding(this.data.findings[finding] ? finding : 0);
    if (this.finding?.rows[occurrence] !== undefined) this.choose(occurrence);
  }

  listen() {
    const { signals } = this, plot = byId("signals");
    const actions = {
      previous: () => this.step(-1), next: () => this.step(1), closer: () => this.zoom(0.4), farther: () => this.zoom(2.5),
      whole: () => signals.view(0, this.data.total), download: () => this.download(), all: () => this.pickAll(byId("all").checked),
      shapes: () => this.drawOverlay(), units: () => this.drawOverlay(),
    };
    for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
    this.cards.forEach((card, index) => card.addEventListener("click", () => this.chooseFinding(index)));
    const keys = { ArrowLeft: actions.previous, ArrowRight: actions.next, Escape: actions.whole };
    document.addEventListener("keydown", (event) => {
      if (!keys[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      keys[event.key]();
    }, true);
    addEventListener("hashchange", () => this.followAddress());
    // The plot zooms only with a key held, so that the wheel can still scroll the page. A pinch counts as Ctrl.
    plot.addEventListener("wheel", (event) => event.ctrlKey || event.metaKey || event.stopPropagation(), { capture: true, passive: true });
    let pressedAt = null;
    plot.addEventListener("pointerdown", (event) => (pressedAt = event.isPrimary ? event.clientX : null), true);
    plot.addEventListener("pointerup", (event) => {
      if (pressedAt !== null && Math.abs(event.clientX - pressedAt) < 4) this.chooseNear(signals.rowAt(event)) || this.point(event);
    }, true);
    plot.addEventListener("pointermove", (event) => event.buttons || this.point(event), true);
    plot.addEventListener("pointerleave", (event) => event.pointerType === "touch" || this.point(null));
    new ResizeObserver(() => matchMedia("print").matches || this.resized()).observe(plot);
  }

  // For paper, as page.css explains.
  resized() {
    const section = byId("explorer");
    section.style.setProperty("--width", `${section.clientWidth}px`);
    section.style.setProperty("--fit", Math.min(1, 680 / section.clientWidth));
    section.style.setProperty("--columns", getComputedStyle(document.querySelector(".views")).gridTemplateColumns);
    this.signals.drawSoon();
  }

  chooseFinding(index) {
    this.finding = this.data.findings[index] ?? null;
    this.cards.forEach((card, other) => card.setAttribute("aria-pressed", other === index));
    this.showLanes();
    this.choose(-1);
  }

  pickAll(isAll) {
    this.isPicked = isAll;
    for (const box of this.boxes) box.checked = true;
    this.showLanes();
  }

  // Until the reader picks some: the finding's own signals, and as many others as stay legible.
  showLanes() {
    const { lanes, dims } = this.data, numbers = [...lanes.keys()], signals = numbers.filter((number) => !lanes[number].isCurve);
    const own = this.finding?.lanes.slice(0, 2 * USUAL_LANES) ?? [];
    const others = signals.filter((number) => !own.includes(number)).slice(0, Math.max(0, USUAL_LANES - own.length));
    if (!this.isPicked || !this.boxes.some((box) => box.checked)) {
      this.boxes.forEach((box, number) => (box.checked = own.includes(number) || others.includes(number)));
    }
    const count = this.boxes.filter((box) => box.checked).length;
    byId("all").checked = count === signals.length;
    byId("picker").firstElementChild.textContent = `Choose signals (${count} of ${wholeText(dims)} are shown)`;
    this.signals.setFinding(this.finding, numbers.filter((number) => lanes[number].isCurve || this.boxes[number].checked));
  }

  // One occurrence, or with -1 the whole series.
  choose(index) {
    const { finding, signals } = this;
    this.chosen = signals.chosen = index;
    const row = finding?.rows[index], length = finding?.lengths[index], margin = Math.floor(length / 2);
    if (index < 0) signals.view(0, this.data.total);
    else signals.view(row - margin + 1, row + length + margin - 2);
    signals.drawSoon();
    if (!finding) return;
    const number = this.data.findings.indexOf(finding) + 1, address = `#finding=${number}${index < 0 ? "" : `&occurrence=${index + 1}`}`;
    // A page within a notebook or a mail has no address of its own.
    if (window === top && (location.hash || number > 1 || index >= 0)) history.replaceState(null, "", address);
    const count = finding.rows.length, isCut = count < finding.count;
    const place = () => [this.axis.isSeveral && `#${finding.recordings[index]}`, `row ${wholeText(finding.starts[index])}`, finding.times[index]];
    const which = finding.captions?.[index] ?? `Occurrence ${wholeText(index + 1)} of ${wholeText(count)}`;
    byId("chosen").textContent = index >= 0
      ? [which[0].toUpperCase() + which.slice(1), ...place(), `distance ${numberText(finding.distances[index], 4)}`].filter(Boolean).join(" · ")
      : `${isCut ? "The closest " : ""}${wholeText(count)} ${count === 1 ? "place is" : "places are"} marked${isCut ? `, of ${wholeText(finding.count)}` : ""}`;
    this.drawOverlay();
  }

  // The first step goes to the closest occurrence, and later ones in the order of time.
  step(direction) {
    const count = this.finding?.rows.length;
    if (count) this.choose(this.chosen < 0 ? this.finding.first : (this.chosen + direction + count) % count);
  }

  chooseNear(row) {
    const { finding, signals } = this;
    if (!finding?.rows.length) return false;
    const middles = finding.rows.map((first, index) => first + finding.lengths[index] / 2), before = Math.max(0, lastAtMost(middles, row));
    const index = Math.abs(middles[before + 1] - row) < Math.abs(middles[before] - row) ? before + 1 : before;
    const reach = finding.lengths[index] / 2 + CLICK_PIXELS * (signals.range.end - signals.range.start) / signals.pixels;
    const isThere = index === this.chosen && signals.range.end - signals.range.start < 3 * finding.lengths[index];
    if (isThere || Math.abs(middles[index] - row) > reach) return false;
    this.choose(index);
    return true;
  }

  zoom(factor) {
    const { start, end } = this.signals.range, half = factor * (end - start) / 2;
    this.signals.view((start + end) / 2 - half, (start + end) / 2 + half);
  }

  point(event) {
    const row = event && Math.min(Math.max(Math.round(this.signals.rowAt(event)), 0), this.data.total - 1);
    this.signals.point(row);
    byId("pointer").textContent = row === null ? this.viewText : this.axis.describe(row);
  }

  describeView({ first, end, reduced }) {
    const { data } = this, bucketRows = wholeText(data.bucketRows);
    const isWhole = data.lanes.every((lane) => lane.isCurve || lane.window(0, data.total));
    byId("pointer").textContent = this.viewText = `${wholeText(end - first)} rows in view, from ${this.axis.describe(first)}`;
    byId("detail").textContent = isWhole ? "This page holds every value, so you can zoom in anywhere."
      : reduced.length ? `The detail is reduced where you see grey boxes: each spans the least to the most of ${bucketRows} rows, so no spike is lost.`
      : end - first < data.bucketRows * this.signals.pixels ? "Every value in this view is on the page."
      : `This page holds every value only around the findings, the closest first. Elsewhere it has the least and the most of each ${bucketRows} rows.`;
    Object.assign(byId("signals").dataset, { first, end });
  }

  drawOverlay() {
    byId("legend").replaceChildren(...this.overlay.draw(this.finding, this.chosen, byId("units").checked).map(([colour, text]) => {
      const line = document.createElement("span");
      if (colour) line.appendChild(document.createElement("i")).style.color = colour;
      line.append(text);
      return line;
    }));
  }

  download() {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([`\ufeff${this.data.table}`], { type: "text/csv" }));
    link.download = `${this.data.noun}-table.csv`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }
}

loadData().then(async (data) => {
  const explorer = new Explorer(data);
  await Promise.all([explorer.signals.show(), data.findings.length && explorer.overlay.show()]);
  document.body.dataset.ready = Math.round(performance.now());
});
