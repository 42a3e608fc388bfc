import { createHash } from 'node:crypto';
import { SCRIPT } from './page-script.js';
import { STYLE } from './page-style.js';

const hashOf = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;

export const PAGE_POLICY = `default-src 'none'; script-src ${hashOf(SCRIPT)}; style-src ${hashOf(STYLE)}; connect-src 'self'; img-src data:; frame-ancestors 'none'`;

/** A column whose name ends in `?` is left out on narrow screens. */
function section(id: string, title: string, columns: string[], empty: string): string {
  const heads = columns.map(
    (name) => `<th scope="col"${name.endsWith('?') ? ' class="optional"' : ''}>${name.replace('?', '')}</th>`,
  );
  return `<section id="${id}" aria-labelledby="${id}-title"><h2 id="${id}-title">${title}</h2>
<p class="empty">${empty}</p><table hidden><thead><tr>${heads.join('')}</tr></thead><tbody></tbody></table></section>`;
}

export const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>autoregistry</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<header><h1>autoregistry</h1><span id="version" class="soft"></span><p id="daemon" role="status"></p></header>
<main>
<noscript><p>This page needs JavaScript. The same data is at /api/status.</p></noscript>
<dl class="figures">
<div><dt>Pulls</dt><dd id="pullCount"></dd></div>
<div><dt>Local builds</dt><dd id="buildCount"></dd></div>
<div><dt>Store</dt><dd id="size"></dd></div>
<div><dt>Downloads saved</dt><dd id="saved"></dd></div>
</dl>
${section('tasks', 'In progress', ['What', 'Image', 'Progress', 'Sent?'], 'Nothing is moving right now.')}
${section('pulls', 'Recent pulls', ['When?', 'Image', 'Source', 'Took', 'Client?'], 'No pull yet. Wire up a cluster with a command under Set up, then start a pod.')}
${section('builds', 'Local builds', ['Image', 'Digest?', 'Size', 'Delivered?'], 'None yet. Run <code>docker build -t myapp:dev .</code> and use <code>myapp:dev</code> in a pod; no push is needed.')}
${section('problems', 'Recent problems', ['When?', 'Level', 'Cause'], 'None. If a pod runs the wrong image, ask <code>autoregistry why IMAGE</code>.')}
<section aria-labelledby="set-up-title"><h2 id="set-up-title">Set up</h2>
<p class="empty">Intercepting <span id="registries"></span>.</p><div id="commands"></div>
<p id="notice" class="soft" role="status"></p></section>
</main>
<script>${SCRIPT}</script>
</html>
`;
