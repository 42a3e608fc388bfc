// Checks the types, and compiles src into dist. With --if-stale it first installs what a fresh clone lacks, skips what
// is up to date, and leaves out the check, which takes most of the time.
import { execSync } from 'node:child_process';
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const run = (command) => execSync(command, { stdio: ['ignore', 2, 2] });
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const onlyIfStale = process.argv.includes('--if-stale');

function checkTypes() {
  for (const project of ['src/base/status/page', '.'])
    run(`"${process.execPath}" node_modules/typescript/bin/tsc --project ${project}`);
}

async function compile(entryPoints) {
  const { build } = await import('esbuild');
  await build({ entryPoints, outbase: 'src', outdir: 'dist', target: 'es2023', logLevel: 'warning' });
}

/**
 * Node takes a millisecond to load each module, and the proxy has hundreds. So `dist/cli.js` is replaced by one that loads
 * the same code from a few files. The single modules stay, for the tests and the workers.
 */
async function bundleCli() {
  const { build } = await import('esbuild');
  const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  // zod has another 100 modules, which every command loads.
  cpSync('node_modules/zod/LICENSE', 'dist/zod.LICENSE');
  await build({
    entryPoints: ['dist/cli.js'],
    outdir: 'dist',
    allowOverwrite: true,
    bundle: true,
    splitting: true,
    chunkNames: 'cli.[name]-[hash]',
    format: 'esm',
    platform: 'node',
    external: Object.keys(dependencies).filter((name) => name !== 'zod'),
    logLevel: 'warning',
  });
}

/** Installed services name these two programs, and every release must be able to start and stop them. So they never move. */
function placeServicePrograms() {
  cpSync('src/cli/service/launch.sh', 'dist/service/launch.sh');
  writeFileSync('dist/service/supervisor.js', "import '../cli/service/supervisor.js';\n");
}

try {
  const lacksPackages =
    !changedAt('node_modules/typescript') ||
    changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json') - 5000;
  if (onlyIfStale && lacksPackages) run('npm ci --global=false --include=dev --ignore-scripts');

  const sources = [
    'tsconfig.json',
    ...readdirSync('src', { recursive: true }).map((name) => join('src', name)),
  ];
  if (!onlyIfStale || sources.some((path) => changedAt(path) > changedAt('dist/cli.js'))) {
    if (!onlyIfStale) checkTypes();
    rmSync('dist', { recursive: true, force: true });
    await compile(sources.filter((name) => name.endsWith('.ts')));
    for (const path of sources.filter((name) => /\.(sh|css|html)$/.test(name)))
      cpSync(path, path.replace('src', 'dist'));
    placeServicePrograms();
    await bundleCli();
    chmodSync('dist/cli.js', 0o755);
  }
} catch (error) {
  console.error(error.message);
  process.exit(1);
}
