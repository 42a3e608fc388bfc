// This file also runs in the browser, as part of the status page, so it must import nothing.

/** Where content came from, as the X-Autoregistry-Source header says it. */
export type Source = 'local' | 'pushed' | 'cache' | 'upstream' | 'offline';

export const SOURCE_LABELS: Record<Source, string> = {
  local: 'local build',
  pushed: 'pushed by hand',
  cache: 'cache',
  upstream: 'upstream',
  offline: 'offline copy',
};

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  const amount = bytes / 1000 ** power;
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

export function formatDuration(milliseconds: number): string {
  return milliseconds < 1000 ? `${Math.round(milliseconds)} ms` : `${(milliseconds / 1000).toFixed(1)} s`;
}

/** Whose laptop supplies a name at a gateway. The times are in ISO form. */
export interface Ownership {
  user: string;
  /** When the stored build was made. */
  built?: string;
  awaySince?: string;
  warning?: string;
  /** Set unless the stored build is the one that the laptop last had under the name. */
  newest?: 'sending' | 'refused' | 'removed';
  /** Why it was refused. */
  problem?: string;
}

export function formatAge(milliseconds: number): string {
  const minutes = Math.max(0, Math.floor(milliseconds / 60_000));
  if (minutes < 120) return `${minutes} min`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h` : `${Math.floor(minutes / 1440)} days`;
}

export function describeOwnership(
  { user, built, awaySince, newest, problem }: Ownership,
  now: number,
): string {
  const age = built ? `built ${formatAge(now - Date.parse(built))} ago` : 'no build stored';
  const news = {
    sending: '; the newest has not arrived',
    refused: `; the newest was refused: ${problem}`,
    removed: '; the laptop no longer supplies it',
  };
  return `${user}, ${age}${awaySince ? `, away since ${new Date(awaySince).toLocaleString()}` : ''}${newest ? news[newest] : ''}`;
}
