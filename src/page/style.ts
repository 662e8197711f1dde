export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f3f5f6; --card: #fff; --well: #f4f7f8; --line: #e1e6e9; --ink: #17262e; --quiet: #5b6b75;
  --tide: #0b7480; --span: #8fd3d3; --good: #1a7548; --warn: #946100; --bad: #c2372f; --mark: #6d55c4;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0e1519; --card: #162026; --well: #1c282f; --line: #29373f; --ink: #e2eaee; --quiet: #93a4ae;
    --tide: #6fd6dc; --span: #1d7079; --good: #62cc96; --warn: #e5b454; --bad: #ff8a80; --mark: #b3a2f7;
  }
}
* { box-sizing: border-box; }
body {
  max-width: 1120px; margin: 0 auto; padding: 0 24px 32px; background: var(--page); color: var(--ink);
  font: 14px/1.5 system-ui, 'Segoe UI', 'Liberation Sans', sans-serif; overflow-wrap: anywhere;
}
h1, h2, h3, p, ul, dl, dd { margin: 0; padding: 0; }
ul { list-style: none; }
h1 { display: flex; align-items: center; gap: 9px; font-size: 19px; }
h1 img { width: 24px; }
h1 span { color: var(--quiet); font-size: 14px; font-weight: 400; margin-top: 3px; }
h2 { font-size: 18px; }
h3 { font-size: 14px; }
a { color: var(--tide); text-decoration: none; }
a:hover { text-decoration: underline; }
code { font: 13px/1.5 ui-monospace, 'Liberation Mono', monospace; white-space: pre-wrap; }
small { display: block; color: var(--quiet); font-size: 12.5px; font-weight: 400; }
time { color: var(--quiet); white-space: nowrap; font-variant-numeric: tabular-nums; }
button, input { padding: 5px 11px; border: 1px solid var(--line); border-radius: 6px; background: var(--card); color: inherit; font: inherit; }
button { flex: none; cursor: pointer; }
button:hover { border-color: var(--quiet); }
:focus-visible { outline: 2px solid var(--tide); outline-offset: 2px; }
.quiet { color: var(--quiet); }
.refusal { color: var(--bad); white-space: pre-line; }
.good { --tone: var(--good); } .warn { --tone: var(--warn); } .bad { --tone: var(--bad); }
.busy { --tone: var(--tide); } .idle { --tone: var(--quiet); }

body > header { display: flex; flex-wrap: wrap; align-items: center; justify-content: space-between; gap: 12px; padding: 20px 0 16px; }
footer { display: flex; flex-wrap: wrap; gap: 4px 16px; color: var(--quiet); font-size: 12.5px; }
footer span { flex: auto; }
#lost { position: sticky; top: 0; z-index: 1; padding: 10px 16px; border-radius: 0 0 8px 8px; background: var(--bad); color: var(--card); font-weight: 600; }
.ranges { display: flex; padding: 3px; border-radius: 9px; background: var(--line); }
.ranges a { flex: auto; padding: 4px 13px; border-radius: 6px; color: var(--ink); text-align: center; text-transform: capitalize; }
.ranges [aria-current=true] { background: var(--card); font-weight: 600; }
.index { display: flex; flex-wrap: wrap; gap: 8px; margin-bottom: 16px; }
section { margin-bottom: 16px; padding: 20px 24px; border: 1px solid var(--line); border-radius: 12px; background: var(--card); }
section > header { display: flex; flex-wrap: wrap; align-items: center; gap: 4px 12px; }
section > header .quiet { margin-left: auto; font-size: 13px; }
.state { padding: 2px 10px; border-radius: 99px; background: color-mix(in srgb, var(--tone) 11%, var(--card)); color: var(--tone); font-size: 12.5px; font-weight: 600; }
.finding { margin-top: 14px; padding: 10px 14px; border-radius: 8px; background: color-mix(in srgb, var(--tone) 8%, var(--card)); }
main > div > .finding { margin: 0 0 16px; padding: 14px 24px; }
.finding h3 { color: var(--tone); }
.finding p { white-space: pre-wrap; }
.facts { display: grid; grid-template-columns: repeat(auto-fit, minmax(120px, 1fr)); gap: 12px 16px; margin: 18px 0 22px; }
.facts dt { color: var(--quiet); font-size: 12.5px; }
.facts dd { font-size: 17px; font-weight: 600; }

.chart { padding: 0 14px 0 88px; border-radius: 8px; cursor: crosshair; user-select: none; }
.chart svg { display: block; overflow: visible; }
.chart a:focus { outline: none; }
.chart text { fill: var(--quiet); font-size: 12px; text-anchor: middle; }
.chart .name { text-anchor: end; font-size: 12.5px; }
.live .name { fill: var(--ink); font-weight: 600; }
.live .note { fill: var(--tide); font-weight: 400; }
.grid { stroke: var(--line); shape-rendering: crispEdges; }
.track { stroke: var(--quiet); stroke-width: 1.5; stroke-dasharray: 2 3; }
.span { stroke: var(--span); stroke-width: 12; }
.hole { stroke: var(--bad); stroke-width: 12; stroke-dasharray: 1.5 2.5; }
.branch { fill: none; stroke: var(--tide); stroke-width: 1.5; }
.cursor { stroke: var(--ink); stroke-width: 1.5; }
.reach { fill: transparent; }
.halo { fill: var(--card); stroke: var(--ink); stroke-width: 1.5; }
.shape { stroke: var(--card); stroke-width: 1.25; stroke-linecap: round; stroke-linejoin: round; }
.full { fill: var(--tide); } .recovery { fill: var(--ink); } .mark { fill: var(--mark); } .loss { fill: var(--bad); }
.incremental { fill: var(--card); stroke: var(--tide); stroke-width: 1.5; }
.edit { fill: var(--card); stroke: var(--warn); stroke-width: 1.5; }
.drill, .failure, .gap { fill: none; stroke: var(--bad); stroke-width: 2; }
.drill { stroke: var(--good); }
.crowded .shape:not(.failure, .gap, .loss, .recovery) { scale: 0.7; }
.icon { flex: none; width: 16px; height: 16px; }
.legend { display: flex; flex-wrap: wrap; gap: 2px 16px; margin: 8px 0 0 88px; color: var(--quiet); font-size: 12px; }
.legend li { display: flex; align-items: center; gap: 5px; }
.swatch { width: 18px; height: 10px; background: var(--span); }

.panel { display: flow-root; position: relative; margin-top: 16px; padding: 14px 16px; border-radius: 8px; background: var(--well); scroll-margin: 16px; }
.panel form { position: absolute; top: 9px; right: 16px; display: flex; gap: 6px; }
.panel input { width: 180px; min-width: 0; }
.panel:has(form) .choice > :first-child { margin-right: 270px; }
.choice h3 + p { margin-top: 7px; }
.choice > * + * { margin-top: 4px; }
.choice h3 { font-size: 15px; }
.command { display: flex; align-items: center; gap: 12px; margin-bottom: 8px; padding: 5px 5px 5px 12px; border: 1px solid var(--line); border-radius: 8px; background: var(--card); }
.command:last-child { margin-bottom: 0; }
.command code { flex: 1; }
.command button { padding: 3px 10px; background: var(--well); font-size: 12.5px; }
.lists { display: grid; grid-template-columns: 1fr 1fr; gap: 20px 40px; margin-top: 22px; }
.lists h3, #runs h2 { margin-bottom: 6px; }
.events a { display: flex; gap: 8px; margin: 0 -8px; padding: 5px 8px; border-radius: 6px; color: inherit; }
.events a:hover, .events [aria-current=true] { background: var(--well); text-decoration: none; }
.events .icon { margin-top: 3px; }
.events span { flex: 1; }
summary { margin: 4px 0 0 4px; color: var(--tide); font-size: 13px; cursor: pointer; }
.footnote, .footnote code { display: block; margin-top: 6px; color: var(--quiet); font-size: 12px; }
.runs li { display: flex; align-items: center; gap: 4px 14px; padding: 7px 0; }
.runs li + li { border-top: 1px solid var(--line); }
.runs .state { flex: none; min-width: 100px; text-align: center; }
.runs .what { flex: 1; }
.runs .what small { display: block; font-size: 12.5px; opacity: .75; }
.runs .quiet, .runs time { font-size: 12.5px; }

@media (max-width: 760px) {
  body { padding: 0 10px 24px; }
  section { padding: 16px 14px; }
  section > header .quiet { width: 100%; }
  .ranges { width: 100%; }
  .ranges a { padding: 6px 0; }
  .wide { display: none; }
  .chart { padding-left: 30px; }
  .crowded .full { stroke: none; transform: scale(0.5); }
  .crowded .drill { transform: scale(0.6); }
  .legend { margin-left: 0; }
  footer span { width: 100%; }
  .panel { padding: 12px; }
  .panel form { position: static; margin-top: 12px; }
  .panel input { flex: 1; }
  .panel:has(form) .choice > :first-child { margin-right: 0; }
  .lists { grid-template-columns: 1fr; }
  .runs li { flex-wrap: wrap; }
  .runs .what { flex-basis: 100%; order: -1; }
}
`;
