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
await serve(await loadSettings({}), JSON.parse(process.argv[2]));
process.stdout.write('', () => process.exit());
