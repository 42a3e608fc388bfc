import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { within } from '../../base/async/deadline.js';
import type { Timeouts } from '../../base/timeouts.js';
import { type Farewell, parseFarewell } from './protocol.js';

/** `laptopSilence` is counted in this many ticks, which makes each a second. */
const TICKS = { ofSilence: 15, betweenPings: 5 };

/** How a link ended. Without a farewell or a silence, its connection broke. */
export interface Ending {
  farewell?: Farewell;
  wasSilent?: boolean;
}

/** One end of a link: its HTTP/2 session, which is closed if the other side falls silent. */
export class LinkSession {
  /** Sessions with the same tick share a timer, so that hundreds of idle ones wake the process once a second. */
  private static readonly byTick = new Map<number, Set<LinkSession>>();

  private static sessionsWith(tick: number): Set<LinkSession> {
    if (!LinkSession.byTick.has(tick)) {
      const sessions = new Set<LinkSession>();
      LinkSession.byTick.set(tick, sessions);
      setInterval(() => sessions.forEach((session) => session.tick()), tick).unref();
    }
    return LinkSession.byTick.get(tick)!;
  }

  readonly ended: Promise<Ending>;
  heardAt = Date.now();
  private readonly ending: Ending = {};
  private bytesRead = 0;
  /** Counted in ticks and not by the clock, so that a pause of this process is not held against the other side. */
  private quietFor = 0;
  private age = 0;
  private readonly peers: Set<LinkSession>;

  constructor(
    private readonly http2: Http2Session,
    private readonly socket: Socket,
    { laptopSilence }: Timeouts,
    /**
     * Set at the gateway's end, and told of the bytes that arrived in each tick. That end pings, even while a layer
     * arrives, as the laptop then hears little else.
     */
    private readonly onArrival?: (bytes: number) => void,
  ) {
    socket.setTimeout(0).setNoDelay();
    http2
      .on('error', () => undefined)
      .on('goaway', (_: number, __: number, data?: Buffer) => {
        this.ending.farewell ??= parseFarewell(data);
        this.destroy();
      });
    this.ended = new Promise((resolve) => {
      const end = (): void => (this.destroy(), resolve(this.ending));
      http2.once('close', end);
      // A server's socket stays half open after the other side's end.
      socket.once('end', end).once('close', end);
    });
    this.peers = LinkSession.sessionsWith(laptopSilence / TICKS.ofSilence).add(this);
  }

  get isOpen(): boolean {
    return !this.http2.destroyed && !this.http2.closed && !this.socket.destroyed;
  }

  /** Any byte counts as a sign of life, since a ping's answer may wait behind a layer on a thin link. */
  private tick(): void {
    if (this.socket.bytesRead !== this.bytesRead) {
      if (this.isOpen) this.onArrival?.(this.socket.bytesRead - this.bytesRead);
      [this.bytesRead, this.quietFor, this.heardAt] = [this.socket.bytesRead, 0, Date.now()];
    } else if (++this.quietFor >= TICKS.ofSilence - 1) {
      this.ending.wasSilent = true;
      this.destroy();
    }
    if (this.onArrival && ++this.age % TICKS.betweenPings === 0 && this.isOpen)
      this.http2.ping(() => undefined);
  }

  /** Tells the other side why, and closes. */
  async close(farewell: Farewell): Promise<void> {
    this.ending.farewell ??= farewell;
    if (this.isOpen) this.http2.goaway(0, 0, Buffer.from(JSON.stringify(farewell)));
    await within(1000, this.ended);
    this.destroy();
  }

  destroy(): void {
    this.peers.delete(this);
    this.http2.destroy();
    this.socket.destroy();
  }
}
