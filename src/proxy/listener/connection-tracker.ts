import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import type { Activity } from '../../base/status/activity.js';

const LOOK_EVERY = 50;
/** A tunnel that is silent this long is taken to be idle. */
const QUIET = 1000;
/** A pull is many requests with short gaps between them, so it counts as ended only after this long without one. */
const BETWEEN_REQUESTS = 250;

/** What is in flight, so that shutdown can wait for it. */
export class ConnectionTracker {
  connections = 0;
  draining = false;
  private requests = 0;
  private lastEnded = 0;
  private readonly tunnels = new Set<Socket>();

  constructor(private readonly activity: Activity) {}

  request(response: ServerResponse): void {
    this.requests++;
    response.once('close', () => {
      this.requests--;
      this.lastEnded = Date.now();
    });
  }

  tunnel(socket: Socket): void {
    const { tunnels } = this.activity;
    this.tunnels.add(socket);
    tunnels.total++;
    tunnels.open++;
    socket.once('close', () => {
      this.tunnels.delete(socket);
      tunnels.open--;
    });
  }

  /** Waits for requests and for tunnels that are moving. Says whether they ended in time. */
  async drain(deadline: AbortSignal): Promise<boolean> {
    this.draining = true;
    let moved = -1;
    let quietSince = Date.now();
    while (!deadline.aborted) {
      const total = [...this.tunnels].reduce(
        (sum, socket) => sum + socket.bytesRead + socket.bytesWritten,
        0,
      );
      if (total !== moved) quietSince = Date.now();
      moved = total;
      const pullsEnded =
        this.requests === 0 && (this.connections === 0 || Date.now() - this.lastEnded > BETWEEN_REQUESTS);
      if (pullsEnded && (this.tunnels.size === 0 || Date.now() - quietSince > QUIET)) return true;
      await setTimeout(LOOK_EVERY);
    }
    return false;
  }
}
