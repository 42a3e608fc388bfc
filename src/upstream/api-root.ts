/** Where a URL has its registry API: `/v2`, or a mirror's `/v2/hub` or `/artifactory/api/docker/hub/v2`. */
export class ApiRoot {
  private readonly base: string;
  /** What the upstream puts before each repository's name, with its slash. */
  readonly project: string;

  constructor(readonly url: URL) {
    const path = url.pathname.replace(/\/+$/, '');
    const [, base = `${path}/v2`, project] = /^(.*?\/v2)(?:\/(.+))?$/.exec(path) ?? [];
    this.base = base;
    this.project = project ? `${project}/` : '';
  }

  /** For a path as a client writes it. */
  toUpstream(path: string): string {
    if (!path.startsWith('/v2/')) return path;
    const rest = path.slice('/v2/'.length);
    return `${this.base}/${/^($|[_?])/.test(rest) ? '' : this.project}${rest}`;
  }

  /** For a link in upstream's answer. One that leads elsewhere stays as it is. */
  fromUpstream(link: string): string {
    const path = link.startsWith(`${this.url.origin}/`) ? link.slice(this.url.origin.length) : link;
    const prefix = [`${this.base}/${this.project}`, `${this.base}/`].find((start) => path.startsWith(start));
    return prefix ? `/v2/${path.slice(prefix.length)}` : path;
  }

  scope(scope: string): string {
    return scope.replace(/^repository:/, `repository:${this.project}`);
  }
}
