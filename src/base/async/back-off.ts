/** The wait before a retry, in milliseconds. It doubles with each attempt, from `first` up to `longest`. */
export const backOff = (attempts: number, first: number, longest: number): number =>
  Math.min(longest, first * 2 ** (attempts - 1));
