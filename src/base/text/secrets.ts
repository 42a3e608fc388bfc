import { timingSafeEqual } from 'node:crypto';

/** Compares in a time that does not show where the two differ. It does show whether their lengths do. */
export function isSameSecret(given: string, right: string): boolean {
  const [one, other] = [Buffer.from(given), Buffer.from(right)];
  return one.length === other.length && timingSafeEqual(one, other);
}
