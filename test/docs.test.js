import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { root } from './rig/engines.js';

const read = (path) => readFileSync(join(root, path), 'utf8');
const filesIn = (folder) =>
  readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name));
const code = [...filesIn('src'), ...filesIn('test')];
const pages = ['README.md', ...filesIn('docs'), ...code].filter((path) => path.endsWith('.md'));

const anchorsOf = (page) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

await t.test('every link leads to a file and a heading', async (t) => {
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)]
      .filter(([, path, anchor]) => {
        const target = path ? join(dirname(page), path) : page;
        return !existsSync(join(root, target)) || (anchor && !anchorsOf(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  t.same(broken, []);
});

await t.test('every source file that a page names exists', async (t) => {
  const missing = pages.flatMap((page) =>
    (read(page).match(/\b[\w/-]+\.(ts|test\.js)\b/g) ?? [])
      .filter((name) => !code.some((path) => `/${path}`.endsWith(`/${name}`)))
      .map((name) => `${page}: ${name}`),
  );
  t.same(missing, []);
});

await t.test('the README lists every page, and the code names no other', async (t) => {
  const named = (text) => text.match(/docs\/[\w-]+\.md/g) ?? [];
  const listed = named(read('README.md').split('## Docs')[1]);
  t.same(listed.toSorted(), pages.filter((page) => page.startsWith('docs/')).sort());
  const cited = code.filter((path) => /\.[jt]s$/.test(path)).flatMap((path) => named(read(path)));
  t.same(
    cited.filter((page) => !listed.includes(page)),
    [],
  );
});
