export const STYLE = `
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --text: #1b1f27; --soft: #586174; --line: #dfe3ea;
  --accent: #1a5fd0; --good: #12703a; --warn: #8a5300; --bad: #b42318; }
@media (prefers-color-scheme: dark) {
  :root { --page: #101318; --card: #191d25; --text: #e7eaf0; --soft: #9ba5b7; --line: #2c323e;
    --accent: #7cb0ff; --good: #5fd08a; --warn: #f0b75b; --bad: #ff8f85; }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body { margin: 0 auto; max-width: 66rem; padding: 1.5rem 1rem 3rem; background: var(--page); color: var(--text);
  font: 15px/1.5 system-ui, sans-serif; }
header { display: flex; flex-wrap: wrap; align-items: baseline; gap: .25rem .75rem; margin-bottom: 1rem; }
h1 { margin: 0; font-size: 1.4rem; }
h2 { margin: 0 0 .5rem; font-size: 1rem; }
h3 { margin: .75rem 0 .25rem; font-size: .9rem; font-weight: 500; color: var(--soft); }
#daemon { margin: 0 0 0 auto; }
#daemon::before { content: '● '; }
section, .figures div { background: var(--card); border: 1px solid var(--line); border-radius: 8px; padding: .9rem 1rem; }
section { margin-top: .75rem; }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(9rem, 1fr)); gap: .75rem; margin: 0; }
dt, th, .soft, .empty { color: var(--soft); font-weight: 400; }
dd { margin: 0; font-size: 1.3rem; font-weight: 600; }
.empty { margin: 0; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th { text-align: left; font-size: .85rem; }
th, td { padding: .3rem 1rem .3rem 0; vertical-align: baseline; white-space: nowrap; }
td { border-top: 1px solid var(--line); }
td.wide { width: 100%; white-space: normal; overflow-wrap: anywhere; }
th:last-child, td:last-child { padding-right: 0; }
code, .name { font: .87rem ui-monospace, monospace; }
progress { width: min(14rem, 22vw); accent-color: var(--accent); vertical-align: middle; }
.command { display: flex; gap: .5rem; align-items: start; }
pre { flex: 1; min-width: 0; margin: 0; padding: .5rem .75rem; background: var(--page); border-radius: 6px;
  white-space: pre-wrap; overflow-wrap: anywhere; }
button { font: inherit; min-width: 5rem; padding: .4rem .75rem; color: var(--accent); background: none;
  border: 1px solid var(--line); border-radius: 6px; cursor: pointer; }
#notice { position: absolute; clip-path: inset(50%); }
:focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }
.local, .connected { color: var(--good); }
.cache, .pushed { color: var(--accent); }
.offline, .warn { color: var(--warn); }
.error { color: var(--bad); }
@media (max-width: 44rem) { .optional { display: none; } th, td { padding-right: .5rem; } }
`;
