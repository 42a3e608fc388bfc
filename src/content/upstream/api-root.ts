/**
 * Maps API paths between a client and an upstream URL. The upstream's API may be at `/v2`, or for a mirror at a path
 * like `/v2/hub` or `/artifactory/api/docker/hub/v2`.
 */
export class ApiRoot {
  private readonly base: string;
  /** What the upstream puts before each repository's name, such as `hub/`. Empty for most. */
  readonly project: string;

  constructor(readonly url: URL) {
    const path = url.pathname.replace(/\/+$/, '');
    const [, base = `${path}/v2`, project] = /^(.*?\/v2)(?:\/(.+))?$/.exec(path) ?? [];
    this.base = base;
    this.project = project ? `${project}/` : '';
  }

  /** Turns a path as a client writes it into the upstream's path. */
  toUpstream(path: string): string {
    if (!path.startsWith('/v2/')) return path;
    const rest = path.slice('/v2/'.length);
    return `${this.base}/${/^($|[_?])/.test(rest) ? '' : this.project}${rest}`;
  }

  /**
   * Turns a link in upstream's answer into the path that a client would write. A link to another host stays as it
   * is.
   */
  fromUpstream(link: string): string {
    const path = link.startsWith(`${this.url.origin}/`) ? link.slice(this.url.origin.length) : link;
    const prefix = [`${this.base}/${this.project}`, `${this.base}/`].find((start) => path.startsWith(start));
    return prefix ? `/v2/${path.slice(prefix.length)}` : path;
  }

  scope(scope: string): string {
    return scope.replace(/^repository:/, `repository:${this.project}`);
  }
}
