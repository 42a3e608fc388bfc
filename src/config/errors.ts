/** Wrong usage or settings: the command exits with 2. */
export class UsageError extends Error {}
