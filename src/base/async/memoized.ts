/**
 * Calls `compute` once for each object. A reload replaces the settings' sections, so a result for one lasts until
 * then.
 */
export function memoized<Key extends object, Value>(compute: (key: Key) => Value): (key: Key) => Value {
  const known = new WeakMap<Key, Value>();
  return (key) => {
    if (!known.has(key)) known.set(key, compute(key));
    return known.get(key)!;
  };
}

/** Runs `work` at the first call, and gives all later ones its result. A failure is not kept. */
export function memoizedSuccess<Value>(work: () => Promise<Value>): () => Promise<Value> {
  let known: Promise<Value> | undefined;
  return () => (known ??= work().catch((error: Error) => ((known = undefined), Promise.reject(error))));
}
