import type { Tick } from '../snapshot.js';

let last = 0;

/** Numbers observations in order. A clock would not do: two can fall in one millisecond, and it can be set back. */
export const nextTick = (): Tick => ++last;
