// Draws each <figure> from the page's data. Names reach the page only as text, never as markup.
"use strict";
(() => {
  const entries = JSON.parse(document.getElementById("figures").textContent);
  const timed = [];
  const ROUND = Array.from({ length: 16 }, (_, power) => [1, 2, 5].map((digit) => Number(`${digit}e${power - 4}`))).flat();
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

  function shareZoom(plot, key) {
    if (key !== "x" || !timed.includes(plot)) return;
    const { min, max } = plot.scales.x;
    for (const other of timed) {
      if (other.scales.x.min !== min || other.scales.x.max !== max) other.setScale("x", { min, max });
    }
  }

  function csv({ chart, header }) {
    const names = header.map((name) => `"${name.replaceAll('"', '""')}"`);
    const rows = chart.x.map((x, at) => [x, ...chart.series.map((series) => series.values[at] ?? "")]);
    return [names, ...rows].map((row) => row.join(",") + "\n").join("");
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
          y: { range: (_, min, max) => [Math.min(0, min * 1.05), max > 0 ? max * 1.05 : 1] },
        },
        axes: [{ ...axis(chart.x_label), size: 32, incrs: ROUND }, { ...axis(chart.y_label), size: 62 }],
        cursor: { y: false, sync: chart.timed ? { key: "time" } : undefined },
        hooks: { setScale: [shareZoom], draw: [() => { figure.dataset.drawn = "yes"; }] },
        series: [
          { label: chart.x_label, value: (_, value) => value ?? "" },
          ...chart.series.map((series, index) => style(series, index, chart)),
        ],
      },
      [chart.x, ...chart.series.map((series) => series.values)],
      figure,
    );
    const names = figure.querySelectorAll(".u-legend .u-label");
    chart.series.forEach((series, index) => names[index + 1].before(swatch(series, index)));
    if (chart.timed) timed.push(plot);
    addEventListener("resize", () => plot.setSize(size()));
  }
})();
