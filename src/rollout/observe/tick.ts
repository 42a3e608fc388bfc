import type { Tick } from '../snapshot.js';

let last = 0;

/** A clock would not do: two observations can fall in one millisecond, and a clock can be set back. */
export const nextTick = (): Tick => ++last;
