// The signals, in lanes over one axis. They are traced again for each view, so the plot never holds more than it shows.

// These suit both a white and a dark page, and so also paper.
const MARK = "#e0690c", LINE = "#5f8cba", FAINT = "#8d96a1", REFERENCE = "#14a085";
const AXIS_HEIGHT = 44, NAME_HEIGHT = 14, SHORTEST_VIEW = 8;

// A plot of lanes in an element. Lane i lies between y = -i - 1 and y = -i. Names are HTML, so that they stay text.
class LanePlot {
  constructor(element, range, tools) {
    this.names = element.querySelector(".names");
    this.range = range;
    this.plot = Bokeh.Plotting.figure({
      x_range: range, y_range: new Bokeh.Range1d({ start: -1, end: 0 }), y_axis_type: null, tools, toolbar_location: null,
      sizing_mode: "stretch_width", height: 200, min_border: 0, min_border_bottom: AXIS_HEIGHT, lod_threshold: null,
      background_fill_color: null, border_fill_color: null, outline_line_color: null, context_menu: null,
    });
    this.ticker = new Bokeh.FixedTicker({ ticks: [] });
    const formatter = new Bokeh.BasicTickFormatter(), [axis] = this.plot.below;
    formatter.doFormat = (rows) => rows.map((row) => this.labels.get(row) ?? "");
    axis.setv({
      ticker: this.ticker, formatter, axis_line_color: FAINT, major_tick_line_color: FAINT, major_tick_in: 0,
      major_label_text_color: "#7d8794", major_label_text_font: "system-ui", major_label_text_font_size: "11px",
    });
    for (const grid of this.plot.center) grid.setv({ ticker: this.ticker, grid_line_color: FAINT, grid_line_alpha: 0.18 });
    this.element = element;
  }

  // Adds a glyph whose fields are these columns, and returns their source.
  add(glyph, fields, style) {
    const source = new Bokeh.ColumnDataSource({ data: Object.fromEntries(fields.map((field) => [field, []])) });
    this.plot.add_glyph(new Bokeh[glyph]({ ...Object.fromEntries(fields.map((field) => [field, { field }])), ...style }), source);
    return source;
  }

  show() {
    return Bokeh.Plotting.show(this.plot, this.element);
  }

  // A function from values between low and high to their height in a lane, below its name.
  inLane(index, [low, high]) {
    const room = 1 - (NAME_HEIGHT + 2) / this.laneHeight;
    return (value) => -index - 1 + 2 / this.laneHeight + room * (high > low ? (value - low) / (high - low) : 0.5 + 0 * value);
  }

  setTicks(labels) {
    this.labels = labels;
    this.ticker.ticks = [...labels.keys()];
  }

  // Each lane is { name, isSpanned }. Returns an element in each, for what is said of its values.
  setLanes(lanes, height) {
    this.plot.height = Math.round(lanes.length * height) + AXIS_HEIGHT;
    this.laneHeight = height;
    this.plot.y_range.start = -lanes.length;
    this.names.replaceChildren();
    return lanes.map(({ name, isSpanned }, index) => {
      const label = this.names.appendChild(document.createElement("div"));
      label.className = isSpanned ? "spanned" : "";
      label.style.top = `${index * height}px`;
      label.appendChild(document.createElement("b")).textContent = name;
      return label.appendChild(document.createElement("span"));
    });
  }
}

class Signals extends LanePlot {
  constructor(element, data, axis, onView) {
    const range = new Bokeh.Range1d({ start: 0, end: data.total, bounds: [-0.5, data.total], min_interval: Math.min(SHORTEST_VIEW, data.total) });
    const zoom = new Bokeh.WheelZoomTool({ dimensions: "width", maintain_focus: false, speed: 1 / 300 });
    super(element, range, [new Bokeh.PanTool({ dimensions: "width" }), zoom]);
    Object.assign(this, { data, axis, onView, shown: [], finding: null, chosen: -1 });
    this.plot.toolbar.active_scroll = zoom;
    const box = ["left", "right", "bottom", "top"];
    this.marks = this.add("Quad", box, { fill_color: MARK, fill_alpha: 0.17, line_color: null });
    this.choice = this.add("Quad", box, { fill_color: null, line_color: MARK, line_width: 1.5 });
    this.boxes = this.add("Quad", box, { fill_color: FAINT, fill_alpha: 0.35, line_color: null });
    this.lines = this.add("MultiLine", ["xs", "ys", "line_color"], { line_width: 1.2, line_join: "bevel" });
    this.dots = this.add("Scatter", ["x", "y"], { fill_color: MARK, size: 5, line_color: null });
    this.borders = this.add("VSpan", ["x"], { line_color: FAINT, line_dash: "dashed" });
    this.cursor = this.add("VSpan", ["x"], { line_color: FAINT });
    for (const end of [range.properties.start, range.properties.end]) end.change.connect(() => this.drawSoon());
  }

  get pixels() {
    return Math.max(100, this.element.clientWidth);
  }

  rowAt(event) {
    const { left, width } = this.element.getBoundingClientRect();
    return this.range.start + (event.clientX - left) / width * (this.range.end - this.range.start);
  }

  view(first, end) {
    const length = Math.min(Math.max(end - first, SHORTEST_VIEW), this.data.total);
    const start = Math.min(Math.max((first + end - length) / 2, 0), this.data.total - length);
    this.range.setv({ start, end: start + length });
  }

  // The lanes with these numbers, under which come the finding's distances where it has several.
  setFinding(finding, shown) {
    Object.assign(this, { finding, shown, hasDots: Boolean(finding?.measuredFrom) });
    const lanes = shown.map((lane) => ({ name: this.data.lanes[lane].name, isSpanned: !finding || finding.lanes.includes(lane) }));
    if (this.hasDots) lanes.push({ name: `distance from ${finding.measuredFrom}` });
    this.readouts = this.setLanes(lanes, Math.min(200, Math.max(lanes.length > 20 ? 40 : 48, 440 / lanes.length)));
    this.drawSoon();
  }

  drawSoon() {
    this.frame ??= requestAnimationFrame(() => (this.frame = null, this.draw()));
  }

  draw() {
    const first = Math.max(0, Math.floor(this.range.start)), end = Math.min(this.data.total, Math.ceil(this.range.end) + 1);
    const lines = { xs: [], ys: [], line_color: [] }, boxes = { left: [], right: [], bottom: [], top: [] }, reduced = [];
    this.extents = this.shown.map((number, index) => {
      const lane = this.data.lanes[number], { line, boxes: own } = lane.trace(first, end, this.pixels);
      const limits = extent(line.y, own.low, own.high, lane.isCurve ? [0] : []), height = this.inLane(index, limits);
      lines.xs.push(line.x), lines.ys.push(line.y.map(height));
      lines.line_color.push(lane.isCurve ? REFERENCE : !this.finding || this.finding.lanes.includes(number) ? LINE : FAINT);
      boxes.left.push(...own.left), boxes.right.push(...own.right);
      boxes.bottom.push(...own.low.map((low) => height(low) - 0.01)), boxes.top.push(...own.high.map((high) => height(high) + 0.01));
      if (own.left.length) reduced.push(number);
      return limits[0] <= limits[1] ? `${lane.text(limits[0], 4)} to ${lane.text(limits[1], 4)}` : "no values";
    });
    this.lines.data = lines;
    this.boxes.data = boxes;
    this.borders.data = { x: this.data.offsets.slice(1, -1).filter((row) => first < row && row < end).map((row) => row - 0.5).slice(0, 300) };
    this.drawMarks(first, end);
    this.setTicks(this.axis.ticks(this.range.start, this.range.end, Math.max(2, this.pixels / 110)));
    this.point(null);
    this.onView({ first, end, reduced });
  }

  // A mark is never thinner than a few pixels, and marks that touch become one.
  drawMarks(first, end) {
    const { finding } = this, marks = { left: [], right: [], bottom: [], top: [] }, dots = { x: [], y: [] }, stretches = [];
    const pixel = (end - first) / this.pixels, around = (row, length, pixels) => {
      const half = Math.max(length, pixels * pixel) / 2, middle = row + (length - 1) / 2;
      return [middle - half, middle + half];
    };
    const height = this.inLane(this.shown.length, extent([0], finding?.distances ?? []));
    finding?.rows.forEach((row, index) => {
      if (row + finding.lengths[index] < first || row > end) return;
      const [left, right] = around(row, finding.lengths[index], finding.rows.length < 100 ? 5 : 1);
      if (stretches.length && left <= stretches.at(-1)[1]) stretches.at(-1)[1] = Math.max(right, stretches.at(-1)[1]);
      else stretches.push([left, right]);
      if (this.hasDots) dots.x.push((left + right) / 2), dots.y.push(height(finding.distances[index]));
    });
    this.shown.forEach((lane, index) => {
      for (const [left, right] of finding?.lanes.includes(lane) ? stretches : []) {
        marks.left.push(left), marks.right.push(right), marks.bottom.push(-index - 1), marks.top.push(-index);
      }
    });
    const choice = finding && this.chosen >= 0 ? [around(finding.rows[this.chosen], 7)] : [], depth = this.plot.y_range.start;
    this.choice.data = { left: choice.map(([left]) => left), right: choice.map(([, right]) => right), bottom: choice.map(() => depth), top: choice.map(() => 0.006 * depth) };
    this.marks.data = marks;
    this.dots.data = dots;
    if (this.hasDots) this.extents.push(`0 to ${numberText(extent(finding.distances)[1], 3)}`);
  }

  // Shows each lane's value at a row; or with null, its range in the view.
  point(row) {
    this.cursor.data = { x: row === null ? [] : [row] };
    this.readouts.forEach((readout, index) => {
      const lane = this.data.lanes[this.shown[index]];
      readout.textContent = row === null || !lane ? this.extents?.[index] ?? "" : lane.textAt(row);
    });
  }
}
