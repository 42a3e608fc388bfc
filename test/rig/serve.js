// `autoregistry serve`, with the timeouts that are given as JSON in its one argument.
import { readdirSync } from 'node:fs';

const dist = new URL('../../dist/', import.meta.url);
/** A part of the bundle behind dist/cli.js, which loads in half the time of the single modules. */
const bundled = (name) =>
  import(
    new URL(
      readdirSync(dist).find((file) => file.startsWith(`cli.${name}-`)),
      dist,
    )
  );

const [{ serve }, { loadSettings }] = await Promise.all([bundled('serve'), bundled('settings')]);
// As in cli.ts. Once the test has gone, each failed log line would otherwise be logged in turn, for ever.
process.stdout.on('error', () => {});
await serve(await loadSettings({}), JSON.parse(process.argv[2]));
process.stdout.write('', () => process.exit());
