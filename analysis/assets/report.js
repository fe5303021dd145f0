// Draws each <figure> from the page's data. Names reach the page only as text, never as markup.
"use strict";
(() => {
  const entries = JSON.parse(document.getElementById("figures").content.textContent);
  const timed = [];
  const ROUND = Array.from({ length: 16 }, (_, power) => [1, 2, 5].map((digit) => Number(`${digit}e${power - 4}`))).flat();
  const ROW = 13;
  const LABEL_ROWS = Array.from({ length: 9 }, (_, row) => [-row, row]).flat();
  const number = (value) => value == null ? "" : String(Number(value.toPrecision(6)));

  // A circle, a square, a triangle or a diamond, as in the SVG files.
  function marker(context, kind, x, y, radius) {
    const corners = [24, 4, 3, 4][kind % 4];
    const turn = kind % 4 === 1 ? Math.PI / 4 : 0;
    const reach = corners === 24 ? radius : radius * 1.25;
    context.beginPath();
    for (let corner = 0; corner < corners; corner++) {
      const angle = turn + (2 * Math.PI * corner) / corners;
      context.lineTo(x + reach * Math.sin(angle), y - reach * Math.cos(angle));
    }
    context.fill();
  }

  // The legend shows dashes and shapes, not only colours.
  function swatch(series, index) {
    const canvas = Object.assign(document.createElement("canvas"), { width: 64, height: 24 });
    const context = canvas.getContext("2d");
    context.scale(2, 2);
    context.fillStyle = context.strokeStyle = series.colour;
    if (series.shape === "points") {
      marker(context, index, 16, 6, 4);
    } else {
      context.lineWidth = series.shape === "bars" ? 9 : series.width + 0.4;
      context.setLineDash(series.dash);
      context.moveTo(0, 6);
      context.lineTo(32, 6);
      context.stroke();
    }
    return canvas;
  }

  function style(series, index, chart) {
    const options = {
      label: series.label,
      stroke: series.colour,
      width: series.width,
      dash: series.dash.map((length) => length * devicePixelRatio),
      value: (_, value) => number(value),
      // A value between two gaps has no line, so it gets a dot.
      points: {
        show: false,
        size: 3,
        fill: series.colour,
        filter: () => {
          const all = series.values;
          const lone = [...all.keys()].filter((at) => all[at] != null && all[at - 1] == null && all[at + 1] == null);
          return lone.length && series.shape === "line" ? lone : null;
        },
      },
    };
    if (series.shape === "steps") options.paths = uPlot.paths.stepped({ align: 1 });
    if (series.shape === "bars") Object.assign(options, { paths: uPlot.paths.bars({ size: [0.85] }), fill: series.colour, width: 0 });
    if (series.shape === "points") {
      options.paths = () => null;
      options.points = {
        show: (plot) => {
          const { min, max } = plot.scales.x;
          plot.ctx.save();
          plot.ctx.fillStyle = series.colour;
          series.values.forEach((value, at) => {
            const x = chart.x[at];
            if (value == null || x < min || x > max) return;
            marker(plot.ctx, index, plot.valToPos(x, "x", true), plot.valToPos(value, "y", true), 4 * devicePixelRatio);
          });
          plot.ctx.restore();
          return false;
        },
      };
    }
    return options;
  }

  function xRange(chart) {
    const all = (shape) => chart.series.every((series) => series.shape === shape);
    const last = chart.x[chart.x.length - 1];
    if (all("points") && !chart.timed) return (_, min, max) => max === last ? [Math.min(0, min), max * 1.1 || 1] : [min, max];
    const half = all("bars") ? (chart.x[1] - chart.x[0]) / 2 : 0;
    return (_, min, max) => [min - half, max + half + (min === max ? 1 : 0)];
  }

  // Room for the bounds of the checks that are in view, and for their labels above them.
  function yRange(chart) {
    return (plot, min, max) => {
      const { min: from, max: to } = plot.scales.x;
      const checks = chart.checks.filter((check) => from == null || (check.from_s < to && from < check.to_s));
      const bounds = checks.flatMap((check) => check.bounds);
      const top = Math.max(Math.min(max, chart.ceiling ?? max), ...bounds);
      return [Math.min(0, min * 1.05, ...bounds), top > 0 ? top * (checks.length ? 1.15 : 1.05) : 1];
    };
  }

  // Lets `paint` draw over the plot's area, in CSS pixels from its corner.
  function overlay(plot, paint) {
    const { ctx, bbox } = plot;
    const [width, height] = [bbox.width / devicePixelRatio, bbox.height / devicePixelRatio];
    ctx.save();
    ctx.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, bbox.left, bbox.top);
    ctx.beginPath();
    ctx.rect(0, 0, width, height);
    ctx.clip();
    ctx.setLineDash([]);
    Object.assign(ctx, { font: "12px system-ui", textAlign: "left", textBaseline: "middle" });
    paint(ctx, width, height);
    ctx.restore();
  }

  // A check's window is a band, with a line across it at each bound.
  function drawChecks(plot, chart) {
    overlay(plot, (context, _, height) => {
      for (const check of chart.checks) {
        const [from, to] = [check.from_s, check.to_s].map((time) => plot.valToPos(time, "x"));
        if (to <= 0) continue;
        context.fillStyle = check.colour;
        context.globalAlpha = 0.07;
        context.fillRect(from, 0, to - from, height);
        context.globalAlpha = 1;
        for (const bound of check.bounds) context.fillRect(from, plot.valToPos(bound, "y") - 1, to - from, 2);
        context.fillText(check.label, Math.max(from, 0) + 3, ROW * (check.row + 0.7));
      }
    });
  }

  // The named dots that are in view.
  function dots(plot, chart) {
    return chart.names.flatMap((name, at) => {
      const series = chart.series.find((own, index) => own.values[at] != null && plot.series[index + 1].show);
      if (!series || chart.x[at] < plot.scales.x.min || chart.x[at] > plot.scales.x.max) return [];
      return [{ name, x: plot.valToPos(chart.x[at], "x"), y: plot.valToPos(series.values[at], "y") }];
    });
  }

  // Each name takes the nearest free place, with a leader line. One that finds none is left to the tooltip.
  function drawNames(plot, chart) {
    overlay(plot, (context, width, height) => {
      const all = dots(plot, chart);
      const taken = all.map(({ x, y }) => ({ left: x - 4, right: x + 4, y }));
      const isFree = (box) => box.left >= 0 && box.right <= width && box.y >= 6 && box.y <= height - 6
        && !taken.some((other) => box.left < other.right && other.left < box.right && Math.abs(box.y - other.y) < ROW - 1);
      Object.assign(context, { fillStyle: "#1a1a1a", strokeStyle: "#999", lineWidth: 0.6 });
      for (const { name, x, y } of all) {
        const length = context.measureText(name).width;
        const boxes = LABEL_ROWS.flatMap((row) => [x + 12, x - 12 - length].map((left) => ({ left, right: left + length, y: y + ROW * row })));
        const box = boxes.find(isFree);
        if (!box) continue;
        taken.push(box);
        context.beginPath();
        context.moveTo(x, y);
        context.lineTo(box.left > x ? x + 11 : x - 11, box.y);
        context.stroke();
        context.fillText(name, box.left, box.y);
      }
    });
  }

  function nameDotsAtCursor(plot, chart) {
    const near = dots(plot, chart).filter(({ x, y }) => Math.hypot(x - plot.cursor.left, y - plot.cursor.top) < 8);
    plot.over.title = near.map((dot) => dot.name).join(", ");
  }

  function shareZoom(plot, key) {
    if (key !== "x" || !timed.includes(plot)) return;
    const { min, max } = plot.scales.x;
    for (const other of timed) {
      if (other.scales.x.min !== min || other.scales.x.max !== max) other.setScale("x", { min, max });
    }
  }

  function csv({ chart, header, names }) {
    const quote = (name) => `"${name.replaceAll('"', '""')}"`;
    const rows = chart.x.map((x, at) => [x, ...chart.series.map((series) => series.values[at] ?? ""), ...names.slice(at, at + 1).map(quote)]);
    return [header.map(quote), ...rows].map((row) => row.join(",") + "\n").join("");
  }

  function offer(caption, name, type, content) {
    const button = document.createElement("button");
    button.textContent = name.split(".").pop().toUpperCase();
    button.title = `Save as ${name}`;
    button.onclick = () => {
      const href = URL.createObjectURL(new Blob([content()], { type }));
      Object.assign(document.createElement("a"), { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
    };
    caption.append(button);
  }

  for (const figure of document.querySelectorAll("figure[data-figure]")) {
    const entry = entries[figure.dataset.figure];
    const { chart } = entry;
    offer(figure.firstChild, `${chart.id}.svg`, "image/svg+xml", () => entry.svg);
    offer(figure.firstChild, `${chart.id}.csv`, "text/csv", () => csv(entry));
    const size = () => ({ width: figure.clientWidth, height: chart.id.startsWith("controller") ? 170 : 250 });
    const axis = (label) => ({ label, labelSize: 18, labelFont: "12px system-ui", grid: { stroke: "#e8e8e8", width: 1 }, values: (_, ticks) => ticks.map(number) });
    const plot = new uPlot(
      {
        ...size(),
        padding: [12, 20, 0, 0],
        scales: {
          x: { time: false, range: xRange(chart) },
          y: { range: yRange(chart) },
        },
        axes: [{ ...axis(chart.x_label), size: 32, incrs: ROUND }, { ...axis(chart.y_label), size: 62 }],
        cursor: { y: false, sync: chart.timed ? { key: "time" } : undefined },
        hooks: {
          setScale: [shareZoom],
          setCursor: [(own) => nameDotsAtCursor(own, chart)],
          draw: [(own) => drawChecks(own, chart), (own) => drawNames(own, chart), () => { figure.dataset.drawn = "yes"; }],
        },
        series: [
          { label: chart.x_label, value: (_, value) => value ?? "" },
          ...chart.series.map((series, index) => style(series, index, chart)),
        ],
      },
      [chart.x, ...chart.series.map((series) => series.values)],
      figure.querySelector(".plot"),
    );
    const names = figure.querySelectorAll(".u-legend .u-label");
    chart.series.forEach((series, index) => names[index + 1].before(swatch(series, index)));
    if (chart.timed) timed.push(plot);
    addEventListener("resize", () => plot.setSize(size()));
  }
})();
