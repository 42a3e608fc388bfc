import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { within } from '../async/deadline.js';
import { limits } from '../limits.js';
import { type Farewell, parseFarewell } from './protocol.js';

const TICK = 1000;

/** How a link ended. Without a farewell or a silence, its connection broke. */
export interface Ending {
  farewell?: Farewell;
  wasSilent?: boolean;
}

/** One end of a link: its HTTP/2 session, which is closed if the other side falls silent. */
export class LinkSession {
  /** One timer serves all sessions, so that hundreds of idle ones wake the process once a second. */
  private static readonly open = new Set<LinkSession>();
  private static timer?: NodeJS.Timeout;

  readonly ended: Promise<Ending>;
  heardAt = Date.now();
  /** Called for each second in which bytes have arrived, with their count. */
  onArrival?: (bytes: number) => void;
  private readonly ending: Ending = {};
  private bytesRead = 0;
  /** Counted in ticks and not by the clock, so that a pause of this process is not held against the other side. */
  private quietFor = 0;
  private age = 0;

  constructor(
    private readonly http2: Http2Session,
    private readonly socket: Socket,
    /** Given at the gateway's end. It pings even while a layer arrives, as the laptop then hears little else. */
    private readonly pingEvery?: number,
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
    LinkSession.open.add(this);
    LinkSession.timer ??= setInterval(
      () => LinkSession.open.forEach((session) => session.tick()),
      TICK,
    ).unref();
  }

  get isOpen(): boolean {
    return !this.http2.destroyed && !this.http2.closed && !this.socket.destroyed;
  }

  /** Any byte counts as a sign of life, since a ping's answer may wait behind a layer on a thin link. */
  private tick(): void {
    if (this.socket.bytesRead !== this.bytesRead) {
      if (this.isOpen) this.onArrival?.(this.socket.bytesRead - this.bytesRead);
      [this.bytesRead, this.quietFor, this.heardAt] = [this.socket.bytesRead, 0, Date.now()];
    } else if ((this.quietFor += TICK) >= limits.laptopSilence - TICK) {
      this.ending.wasSilent = true;
      this.destroy();
    }
    this.age += TICK;
    if (this.pingEvery && this.age % this.pingEvery === 0 && this.isOpen) this.http2.ping(() => undefined);
  }

  /** Tells the other side why, and closes. */
  async close(farewell: Farewell): Promise<void> {
    this.ending.farewell ??= farewell;
    if (this.isOpen) this.http2.goaway(0, 0, Buffer.from(JSON.stringify(farewell)));
    await within(1000, this.ended);
    this.destroy();
  }

  destroy(): void {
    LinkSession.open.delete(this);
    this.http2.destroy();
    this.socket.destroy();
  }
}
