// This file also runs in the browser, as part of the status page, so it must import nothing.

/** One line of a tag's history. */
export interface PastBuild {
  image: string;
  /** What `undo --to` takes. It never changes. */
  number: number;
  id: string;
  /** When the tag first got it, in ISO form. */
  time: string;
  /** The unpacked bytes of the layers that the build before it lacked. */
  changed?: number;
  commit?: string;
  /** As last seen in a cluster that the proxy watches. */
  outcome: 'ran' | 'crashed' | 'never deployed';
  /** The tag has it now. */
  current: boolean;
}

/** A hash is cut to its usual length. Whatever follows it, such as `-dirty`, stays. */
export const shortCommit = (commit = ''): string => commit.replace(/^([0-9a-f]{7})[0-9a-f]{5,}/, '$1');
