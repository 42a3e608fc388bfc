import { basename } from 'node:path';

/** Given a reason, reports the running test file as skipped, and ends it. */
export function skipFileIf(reason) {
  if (!reason) return;
  console.log(
    `TAP version 14\nok 1 - ${basename(process.argv[1])} # SKIP real engines can't run: ${reason}\n1..1`,
  );
  process.exit(0);
}
