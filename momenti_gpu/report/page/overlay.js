// The chosen occurrence, over the others and over what they are measured from.

const MOST_BEHIND = 30, MOST_OVERLAID = 12;
const TIME_UNITS = [["days", 86400], ["hours", 3600], ["minutes", 60], ["seconds", 1], ["ms", 1e-3], ["µs", 1e-6]];

function normalised(values) {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  const deviation = Math.sqrt(values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / values.length);
  return values.map((value) => (value - mean) / (deviation || 1));
}

class Overlay extends LanePlot {
  constructor(element, data) {
    super(element, new Bokeh.Range1d({ start: 0, end: 1 }), []);
    this.data = data;
    this.lines = this.add("MultiLine", ["xs", "ys", "line_color", "line_width"], { line_join: "bevel" });
  }

  // Returns the legend, as [colour, text] for each kind of line.
  draw(finding, chosen, inUnits) {
    const { shape, window } = finding, numbers = finding.lanes.slice(0, MOST_OVERLAID), points = Math.ceil(window / shape.stride);
    const places = Array.from({ length: points }, (_, index) => index * shape.stride);
    const isKept = (index) => numbers.every((number) => this.data.lanes[number].window(finding.rows[index], finding.lengths[index]));
    const kept = finding.captions ? [] : finding.rows.map((_, index) => index).filter((index) => index !== chosen && isKept(index));
    const behind = kept.filter((_, index) => index % Math.ceil(kept.length / MOST_BEHIND) === 0);
    const own = finding.captions ? [finding.first].filter(isKept) : [chosen].filter((index) => index >= 0 && isKept(index));
    const hasShape = shape.hasUnits || !inUnits, lines = { xs: [], ys: [], line_color: [], line_width: [] };
    const lanes = numbers.map((number) => ({ name: this.data.lanes[number].name, isSpanned: true }));
    const readouts = this.setLanes(lanes, Math.min(200, Math.max(48, 400 / lanes.length)));
    const ranges = numbers.map((number, column) => {
      const lane = this.data.lanes[number], compared = inUnits ? (values) => values : normalised;
      const read = (index) => {
        const values = lane.window(finding.rows[index], finding.lengths[index]);
        return compared(places.map((place) => lane.inUnits(values[Math.floor(place * values.length / window)])));
      };
      const stored = Array.from(shape.values.subarray(column * points, (column + 1) * points));
      const curves = [
        ...behind.map((index) => [read(index), FAINT + "50", 1]),
        ...(hasShape ? [[compared(stored.map((value) => shape.origins[column] + shape.scales[column] * value)), REFERENCE, 2.6]] : []),
        ...own.map((index) => [read(index), MARK, 1.4]),
      ];
      const limits = extent(...curves.map(([values]) => values)), height = this.inLane(column, limits);
      for (const [values, colour, width] of curves) lines.xs.push(places), lines.ys.push(values.map(height)), lines.line_color.push(colour), lines.line_width.push(width);
      return inUnits && curves.length ? limits.map((limit) => lane.text((limit - lane.origin) / lane.scale, 4)).join(" to ") : "";
    });
    readouts.forEach((readout, index) => (readout.textContent = ranges[index]));
    this.range.setv({ start: -0.02 * window, end: window - 1 });
    const { step } = this.data, [unit, seconds] = step ? TIME_UNITS.find(([, size]) => step * window >= 3 * size) ?? TIME_UNITS.at(-1) : ["rows", 1];
    const rowsEach = step ? seconds / step : 1, ticks = multiples(roundStep(Math.max(1, window / rowsEach / 5)), 0, 0.95 * window / rowsEach);
    this.setTicks(new Map(ticks.map((tick) => [tick * rowsEach, wholeText(tick)])));
    this.lines.data = lines;
    return [
      own.length && [MARK, finding.captions?.[own[0]] ?? "the chosen occurrence"],
      hasShape && [REFERENCE, finding.measuredFrom || shape.legend],
      behind.length && [FAINT, `${behind.length + own.length < finding.count ? `${behind.length} of the ` : "the "}${own.length ? "other " : ""}occurrences`],
      [null, `The axis counts ${unit} into the window.${shape.stride > 1 ? ` One row in ${shape.stride} is drawn.` : ""}`],
      finding.lanes.length > numbers.length && [null, `${finding.lanes.length - numbers.length} more signals take part.`],
    ].filter(Boolean);
  }
}
