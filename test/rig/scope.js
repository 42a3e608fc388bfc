/** For scripts, in place of a tap test: runs `work(t)`, then what it gave to `t.teardown`. */
export async function scope(work) {
  const teardowns = [];
  try {
    return await work({ teardown: (step) => teardowns.unshift(step) });
  } finally {
    for (const step of teardowns) await step();
  }
}
