// Turns rows into recordings and times, and chooses the ticks of the shared axis.

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const DAY = 86400;
const ROUND_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY, 2 * DAY, 7 * DAY, 14 * DAY];

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= least);
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.max(0, Math.floor(high / step) - first + 1) }, (_, index) => (first + index) * step);
}

// Between two neighbouring points of a rising list.
function interpolated(from, to, value) {
  const index = Math.min(Math.max(lastAtMost(from, value), 0), from.length - 2);
  if (index < 0) return to[0];
  return to[index] + (to[index + 1] - to[index]) * (value - from[index]) / (from[index + 1] - from[index] || 1);
}

class Axis {
  constructor({ offsets, clocks, sources }) {
    Object.assign(this, { offsets, clocks, sources, isSeveral: sources.length > 1 });
    for (const clock of clocks.filter(Boolean)) {
      clock.rises = clock.seconds.every((second, index) => !index || second >= clock.seconds[index - 1]);
    }
  }

  recordingOf(row) {
    return Math.min(Math.max(lastAtMost(this.offsets, row), 0), this.sources.length - 1);
  }

  // What its zone adds to UTC there.
  shiftAt(clock, start) {
    return clock.shifts[Math.max(0, lastAtMost(clock.rows, start))] ?? 0;
  }

  // [day, time of day], with as many digits as a step of so many seconds needs.
  timeTexts(clock, seconds, step) {
    const digits = Math.min(9, Math.max(0, Math.ceil(-Math.log10(step) - 1e-6))), two = (value) => String(value).padStart(2, "0");
    const size = Number((clock.isDate ? seconds : Math.abs(seconds)).toFixed(digits)), whole = Math.floor(size);
    const fraction = (size - whole).toFixed(digits).slice(1), sign = seconds < 0 && size ? "−" : "";
    if (!clock.isDate) {
      const minutes = whole < 3600 ? Math.floor(whole / 60) : `${Math.floor(whole / 3600)}:${two(Math.floor(whole / 60) % 60)}`;
      return ["", whole < 60 ? `${sign}${whole}${fraction} s` : `${sign}${minutes}:${two(whole % 60)}${fraction}`];
    }
    const date = new Date(whole * 1000), day = `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
    const time = `${two(date.getUTCHours())}:${two(date.getUTCMinutes())}${step < 59 ? `:${two(date.getUTCSeconds())}${fraction}` : ""}`;
    return [day, step < 0.99 * DAY ? time : ""];
  }

  // For the pointer.
  describe(row) {
    const recording = this.recordingOf(row), start = row - this.offsets[recording], clock = this.clocks[recording];
    const texts = [this.isSeveral && `#${recording} ${this.sources[recording]}`.trim(), `row ${wholeText(start)}`];
    if (clock) {
      const [before, seconds, after] = [start - 1, start, start + 1].map((own) => interpolated(clock.rows, clock.seconds, own));
      const step = Math.min(Math.abs(seconds - before), Math.abs(after - seconds)) || 1;
      texts.push(this.timeTexts(clock, seconds + this.shiftAt(clock, start), step).join(" ").trim());
    }
    return texts.filter(Boolean).join(" · ");
  }

  // A Map from about `count` rows to their labels: round times, or round rows, or where recordings begin.
  ticks(first, end, count) {
    const from = this.recordingOf(first), to = this.recordingOf(end - 1), ticks = new Map();
    if (to - from >= count / 2) {
      for (let recording = from, last = -Infinity; recording <= to; recording++) {
        if (this.offsets[recording] - last >= (end - first) / count / 2) ticks.set(last = this.offsets[recording], `#${recording}`);
      }
      return ticks;
    }
    for (let recording = from; recording <= to; recording++) {
      const offset = this.offsets[recording], spacing = (end - first) / count, clock = this.clocks[recording];
      const low = Math.max(first, offset) - offset, high = Math.min(end, this.offsets[recording + 1] - (recording < to) * spacing / 2) - offset;
      const own = clock?.rises && clock.rows.length > 1 ? this.timeTicks(clock, low, high, spacing) : null;
      const starts = own ?? multiples(roundStep(Math.max(1, spacing)), low, high).map((start) => [start, wholeText(start)]);
      starts.forEach(([start, label], index) => ticks.set(offset + start, this.isSeveral && !index ? `${label}\n#${recording}` : label));
    }
    return ticks;
  }

  timeTicks(clock, low, high, spacing) {
    const shift = this.shiftAt(clock, low), [early, late] = [low, high].map((start) => interpolated(clock.rows, clock.seconds, start) + shift);
    const least = (late - early) * spacing / (high - low);
    if (!(least > 0)) return null;
    const step = least < 1 ? roundStep(least) : ROUND_SECONDS.find((each) => each >= least) ?? DAY * roundStep(least / DAY);
    let moments = multiples(step, early, late);
    if (clock.isDate && step > 14 * DAY) {
      const months = [1, 2, 3, 6].find((each) => each * 30 * DAY >= least) ?? 12 * roundStep(least / 365 / DAY);
      const monthOf = (second) => 12 * new Date(second * 1000).getUTCFullYear() + new Date(second * 1000).getUTCMonth();
      moments = multiples(months, monthOf(early - 1) + 1, monthOf(late)).map((month) => Date.UTC(Math.floor(month / 12), month % 12) / 1000);
    }
    const ticks = [];
    let lastDay = "";
    for (const moment of moments) {
      const rough = interpolated(clock.seconds, clock.rows, moment - shift);
      const start = interpolated(clock.seconds, clock.rows, moment - this.shiftAt(clock, rough));
      if (ticks.length && start - ticks.at(-1)[0] < 0.7 * spacing) continue;  // time jumps here
      const [day, time] = this.timeTexts(clock, moment, step);
      ticks.push([start, [time, day !== lastDay && day].filter(Boolean).join("\n")]);
      lastDay = day;
    }
    return ticks;
  }
}
