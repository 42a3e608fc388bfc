import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

/** V8 complains about a flag that it doesn't know, so newer ones are left alone until they are tried. */
const NEWEST_TRIED_NODE = 24;

const DEAD_BUFFERS = 36 * 1024 * 1024;
const LOOK_EVERY = { busy: 40, idle: 250 };

/**
 * With many transfers, buffers outlive the young generation, and V8 lets 100 MB of them pile up
 * before it collects the old one. This asks it sooner.
 */
function collectBuffersSooner(): void {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc') as () => void;
  const bufferBytes = (): number => getHeapStatistics().external_memory;
  let [least, last] = [bufferBytes(), 0];
  const look = (): void => {
    const crowded = bufferBytes() > least + DEAD_BUFFERS;
    if (crowded) collect();
    const now = bufferBytes();
    least = crowded ? now : Math.min(least, now);
    setTimeout(look, Math.abs(now - last) > 100_000 ? LOOK_EVERY.busy : LOOK_EVERY.idle).unref();
    last = now;
  };
  look();
}

/** Trades a little speed for less memory. Call it before the heap has grown. */
export function keepHeapSmall(): void {
  if (Number.parseInt(process.versions.node) > NEWEST_TRIED_NODE) return;
  // Network buffers are freed by young-generation collections, which a small young generation brings sooner.
  setFlagsFromString('--semi-space-growth-factor=1');
  // What waits for the disk reaches the old generation, which V8 would let grow fourfold between collections.
  setFlagsFromString('--heap-growing-percent=30');
  // Optimising undici's WebAssembly parser takes 40 MB, and a body's bytes barely pass through it.
  setFlagsFromString('--liftoff-only');
  setFlagsFromString('--no-wasm-tier-up');
  setFlagsFromString('--no-wasm-dynamic-tiering');
  collectBuffersSooner();
}
