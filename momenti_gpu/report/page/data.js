// Unpacks what contents.py packed, and answers questions about a lane's values.

async function loadData() {
  const text = atob(document.getElementById("data").textContent);
  const packed = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) packed[index] = text.charCodeAt(index);
  const inflated = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(inflated).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const data = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  const planes = new Uint8Array(buffer, 4 + length), count = planes.length / 4, words = new Uint32Array(count);
  for (let index = 0; index < count; index++) {
    words[index] = planes[index] | planes[count + index] << 8 | planes[2 * count + index] << 16 | planes[3 * count + index] << 24;
  }
  const floats = new Float32Array(words.buffer), array = ([first, size]) => floats.subarray(first, first + size);
  data.total = data.offsets.at(-1);
  data.lanes = data.lanes.map((lane) => new Lane(lane, data.bucketRows, array));
  for (const finding of data.findings) {
    finding.rows = finding.starts.map((start, index) => data.offsets[finding.recordings[index]] + start);
    finding.shape.values = array(finding.shape.values);
  }
  return data;
}

// The last index whose item is at most the value, or -1.
function lastAtMost(items, value) {
  let low = 0, high = items.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle] <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

// The least and the most of some lists, without their NaNs.
function extent(...lists) {
  let low = Infinity, high = -Infinity;
  for (const list of lists) {
    for (const value of list) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return [low, high];
}

const wholeText = (value) => value.toLocaleString("en-US");
const numberText = (value, digits = 6) => Number.isFinite(value) ? String(Number(value.toPrecision(Math.min(Math.max(digits, 1), 17)))) : "none";

// One signal: every value within its spans, and the least and the most of each `bucketRows` rows everywhere.
class Lane {
  constructor(stored, bucketRows, array) {
    Object.assign(this, stored, { bucketRows });
    const envelope = array(stored.envelope);
    this.lows = envelope.subarray(0, envelope.length / 2);
    this.highs = envelope.subarray(envelope.length / 2);
    this.reach = this.scale * Math.max(...extent(this.lows, this.highs).map(Math.abs)) || Math.abs(this.origin);
    this.spans = bucketRows > 1 ? stored.spans.map(([first, ...place]) => ({ first, values: array(place) })) : [{ first: 0, values: this.lows }];
    this.firsts = this.spans.map((span) => span.first);
  }

  inUnits(value) {
    return this.origin + this.scale * value;
  }

  text(value, digits = 6) {
    return numberText(this.inUnits(value), this.origin ? digits + Math.ceil(Math.log10(Math.abs(this.origin) / this.reach)) : digits);
  }

  // The stored values of these rows, or null unless all of them were kept.
  window(first, count) {
    const span = this.spans[lastAtMost(this.firsts, first)];
    if (!span || first + count > span.first + span.values.length) return null;
    return span.values.subarray(first - span.first, first - span.first + count);
  }

  textAt(row) {
    const value = this.window(row, 1), bucket = Math.floor(row / this.bucketRows);
    if (value || !Number.isFinite(this.lows[bucket])) return this.text(value ? value[0] : NaN);
    return `${this.text(this.lows[bucket])} to ${this.text(this.highs[bucket])}`;
  }

  // For rows first to end, on about so many pixels: a line through what is known exactly, and boxes for the rest.
  // Where rows share a pixel the line goes through their least and their most, so no spike is lost.
  trace(first, end, pixels) {
    const line = { x: [], y: [] }, boxes = { left: [], right: [], low: [], high: [] }, each = (end - first) / pixels;
    const follow = (lows, highs, from, to, group, rowOf) => {
      for (let index = from - from % group; index < to; index += group) {
        const low = extent(lows.subarray(index, index + group))[0], high = extent(highs.subarray(index, index + group))[1];
        const row = rowOf(index + (Math.min(group, lows.length - index) - 1) / 2);
        const isRising = Math.abs(line.y.at(-1) - low) < Math.abs(line.y.at(-1) - high);
        for (const value of low > high ? [NaN] : low === high ? [low] : isRising ? [low, high] : [high, low]) line.x.push(row), line.y.push(value);
      }
      line.x.push(NaN), line.y.push(NaN);
    };
    if (each >= this.bucketRows) {
      const to = Math.min(Math.ceil(end / this.bucketRows), this.lows.length), rowOf = (bucket) => (bucket + 0.5) * this.bucketRows - 0.5;
      follow(this.lows, this.highs, Math.floor(first / this.bucketRows), to, Math.floor(each / this.bucketRows), rowOf);
      return { line, boxes };
    }
    const outline = (from, to) => {
      for (let bucket = Math.floor(from / this.bucketRows); from < to && bucket * this.bucketRows < to; bucket++) {
        if (!Number.isFinite(this.lows[bucket])) continue;
        boxes.left.push(Math.max(from, bucket * this.bucketRows) - 0.5), boxes.right.push(Math.min(to, (bucket + 1) * this.bucketRows) - 0.5);
        boxes.low.push(this.lows[bucket]), boxes.high.push(this.highs[bucket]);
      }
    };
    let reached = first;
    for (const span of this.spans.slice(Math.max(0, lastAtMost(this.firsts, first)), lastAtMost(this.firsts, end) + 1)) {
      const from = Math.max(first, span.first), to = Math.min(end, span.first + span.values.length);
      if (from >= to) continue;
      outline(reached, from);
      follow(span.values, span.values, from - span.first, to - span.first, Math.max(1, Math.floor(each)), (index) => span.first + index);
      reached = to;
    }
    outline(reached, end);
    return { line, boxes };
  }
}
