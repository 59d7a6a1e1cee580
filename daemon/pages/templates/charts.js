const HEAT = "#c8452a", COLD = "#2a6fb0", GREY = "#5b6675";

function chart(element, traces, yTitle, layout = {}) {
  const axis = {gridcolor: "#e8ebef", automargin: true, zerolinecolor: "#c3cad3"};
  return Plotly.react(element, traces, {
    margin: {l: 58, r: 12, t: 8, b: 28},
    font: {family: "system-ui, sans-serif", size: 12},
    showlegend: false,
    legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom"},
    ...layout,
    xaxis: {...axis, ...layout.xaxis},
    yaxis: {...axis, title: {text: yTitle}, ...layout.yaxis},
  }, {responsive: true, displayModeBar: false});
}

// One trace through all runs, broken at the gaps between them.
function curve(runs, key, color, name) {
  const lonely = runs.some(run => run.time.length === 1);
  return {
    x: runs.flatMap(run => [...run.time, null]), y: runs.flatMap(run => [...run[key], null]),
    mode: lonely ? "lines+markers" : "lines", marker: {size: 2}, line: {color, width: 1.2}, name,
  };
}

function powerTraces(runs) {
  const band = {
    x: runs.flatMap(run => [...run.time, ...[...run.time].reverse(), null]),
    y: runs.flatMap(run => [...run.band_high, ...[...run.band_low].reverse(), null]),
    mode: "lines", fill: "toself", fillcolor: "rgba(200, 69, 42, 0.22)", line: {width: 0}, hoverinfo: "skip",
  };
  return [band, curve(runs, "power_kw", HEAT, "kW")];
}
