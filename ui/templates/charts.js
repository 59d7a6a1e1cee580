const HEAT = "#d5502f", COLD = "#3a82c8", GREY = "#778394";
const IS_GERMAN = document.documentElement.lang === "de";

function chart(element, traces, yTitle, layout = {}) {
  const colour = name => getComputedStyle(document.documentElement).getPropertyValue(name);
  const axis = {gridcolor: colour("--grid"), automargin: true, zerolinecolor: colour("--line")};
  // Months by number, since the script knows their names only in English.
  const isTime = typeof traces[0]?.x[0] === "string";
  const dates = IS_GERMAN && isTime ? {tickformatstops: [
    {dtickrange: [null, 86399999], value: "%H:%M\n%d.%m.%Y"}, {dtickrange: [86400000, null], value: "%d.%m.\n%Y"}]} : {};
  return Plotly.react(element, traces, {
    margin: {l: 58, r: 12, t: 8, b: 28},
    font: {family: "system-ui, sans-serif", size: 12, color: colour("--ink")},
    paper_bgcolor: "transparent", plot_bgcolor: "transparent",
    separators: IS_GERMAN ? ",." : ".,",
    showlegend: false,
    legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom"},
    ...layout,
    xaxis: {...axis, ...dates, ...layout.xaxis},
    yaxis: {...axis, title: {text: yTitle}, ...layout.yaxis},
  }, {responsive: true, displayModeBar: false});
}

// One trace through all runs, broken at the gaps between them.
function curve(runs, key, color, name) {
  const lonely = runs.some(run => run.time.length === 1);
  return {
    x: runs.flatMap(run => [...run.time, null]), y: runs.flatMap(run => [...run[key], null]),
    mode: lonely ? "lines+markers" : "lines", marker: {size: 3}, line: {color, width: 1.2}, name,
  };
}

function powerTraces(runs) {
  const band = {
    x: runs.flatMap(run => [...run.time, ...[...run.time].reverse(), null]),
    y: runs.flatMap(run => [...run.band_high, ...[...run.band_low].reverse(), null]),
    mode: "lines", fill: "toself", fillcolor: "rgba(213, 80, 47, 0.22)", line: {width: 0}, hoverinfo: "skip",
  };
  return [band, curve(runs, "power_kw", HEAT, "kW")];
}

const temperatureTraces = (runs, names) => [curve(runs, "t_supply_c", HEAT, names.supply), curve(runs, "t_return_c", COLD, names.return)];

// Where there is more cooling than heat, the contract's figures lie below 0.
const signOf = runs => runs.flatMap(run => run.power_kw).reduce((sum, kw) => sum + kw, 0) < 0 ? -1 : 1;

// A dashed line across a chart, by default at the contracted capacity.
const level = (y, text = IS_GERMAN ? "Anschlussleistung" : "Capacity") => y ? [{type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: {color: GREY, width: 1, dash: "dash"},
  label: {text, textposition: "start", yanchor: y > 0 ? "top" : "bottom", font: {size: 11, color: GREY}}}] : [];

// Shading over some spans of time.
const shaded = (spans, fillcolor) => spans.map(([x0, x1]) => ({type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor, line: {width: 1, color: fillcolor}, layer: "below"}));

function dailyChart(element, daily, names) {
  const bars = (key, color) => ({
    type: "bar", x: daily.day, y: daily[`${key}_kwh`], marker: {color}, name: names[key],
    error_y: {array: daily[`${key}_u95_kwh`], color: GREY, thickness: 1, width: 2, visible: daily.day.length < 70},
  });
  const kinds = [bars("heat", HEAT), bars("cooling", COLD)].filter((bar, at) => !at || bar.y.some(Boolean));
  // A tick for each day, but only if the bars span few days: the axis of an empty chart spans a year.
  const isShort = Date.parse(daily.day.at(-1)) - Date.parse(daily.day[0]) < 8 * 86400000;
  const days = isShort ? {dtick: 86400000, tickformat: IS_GERMAN ? "%d.%m." : "%b %-d"} : {};
  return chart(element, kinds, "kWh", {showlegend: kinds.length > 1, xaxis: {type: "date", ...days}});
}
