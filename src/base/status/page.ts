import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { packageFile } from '../../package-files.js';

const read = (name: string): string => readFileSync(packageFile(`base/status/${name}`), 'utf8');
const hashOf = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;

/**
 * Builds the status page as one HTML document, with a Content-Security-Policy that allows only its own script and
 * style.
 */
export function buildPage(): { html: string; policy: string } {
  const style = read('page/style.css');
  // The page has no module loader, so the modules that its script imports are put in front of it.
  const script = ['builds', 'format', 'workloads', 'page/elements', 'page/history', 'page/script']
    .map((name) => read(`${name}.js`).replace(/^import .*$|^export \{[^}]*\};$/gm, ''))
    .join('');
  return {
    html: read('page/index.html')
      .replace('</style>', () => `${style}</style>`)
      .replace('</script>', () => `${script}</script>`),
    policy: `default-src 'none'; script-src ${hashOf(script)}; style-src ${hashOf(style)}; connect-src 'self'; img-src data:; frame-ancestors 'none'`,
  };
}
