import { setFlagsFromString } from 'node:v8';

/** V8 complains about a flag that it doesn't know, so newer ones are left alone until they are tried. */
const NEWEST_TRIED_NODE = 24;

/** Trades a little speed for a third less memory. Call it before the heap has grown. */
export function keepHeapSmall(): void {
  if (Number.parseInt(process.versions.node) > NEWEST_TRIED_NODE) return;
  // Network buffers are freed by young-generation collections, which a small young generation brings sooner.
  setFlagsFromString('--semi-space-growth-factor=1');
  // Optimising undici's WebAssembly parser takes 40 MB, and a body's bytes barely pass through it.
  setFlagsFromString('--liftoff-only');
  setFlagsFromString('--no-wasm-tier-up');
  setFlagsFromString('--no-wasm-dynamic-tiering');
}
