export interface ListenAddress {
  /** Absent for all interfaces. */
  host?: string;
  port: number;
}

/** Where this process listens. The parts that need to know are built before it does, so they are handed this. */
export class OwnPort {
  private readonly bound: ListenAddress[] = [];

  /** With the ports that were really bound. Empty in a command that only opens the store. */
  get addresses(): ListenAddress[] {
    return [...this.bound];
  }

  /** Where a daemon on this machine finds us, such as `127.0.0.1:3128`. */
  get loopbackHost(): string | undefined {
    const ipv4 = this.bound.find(({ host }) =>
      [undefined, '0.0.0.0', '::', '127.0.0.1', 'localhost'].includes(host),
    );
    const ipv6 = this.bound.find(({ host }) => host === '::1');
    return ipv4 ? `127.0.0.1:${ipv4.port}` : ipv6 && `[::1]:${ipv6.port}`;
  }

  listensOn(addresses: ListenAddress[]): void {
    this.bound.push(...addresses);
  }
}
