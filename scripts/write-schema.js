import { writeFileSync } from 'node:fs';
import { jsonSchema } from '../dist/base/settings/schema.js';

writeFileSync(
  new URL('../docs/settings.schema.json', import.meta.url),
  `${JSON.stringify(jsonSchema(), undefined, 2)}\n`,
);
