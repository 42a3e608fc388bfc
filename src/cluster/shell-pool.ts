import type Docker from 'dockerode';
import { LATE, within } from '../async/deadline.js';
import { execOnce, OpenShell, type Outcome } from './exec.js';

const MOST_SHELLS = 3;
const KEEP_FOR = 15 * 60_000;
const PATIENCE = { open: 10_000, ping: 1000 };

/**
 * A `docker exec` costs as much as the kubectl that it starts, and a rollout needs five. So shells stay open on the
 * node between builds. They only save time: a command that finds none ready gets an exec of its own.
 */
export class ShellPool {
  private readonly idle: OpenShell[] = [];
  /** Idle, busy or opening. */
  private count = 0;
  private isClosed = false;
  private expiry?: NodeJS.Timeout;

  constructor(private readonly container: Docker.Container) {}

  async run(command: string[]): Promise<Outcome> {
    const shell = this.idle.pop();
    if (shell && (await this.answers(shell))) {
      return shell.run(command).then(
        (outcome) => (this.keep(shell), outcome),
        (error: unknown) => {
          this.discard(shell);
          throw error;
        },
      );
    }
    const outcome = await execOnce(this.container, command);
    void this.grow();
    return outcome;
  }

  /** The node may have been paused, or the connection lost in the laptop's sleep. */
  private async answers(shell: OpenShell): Promise<boolean> {
    const answer = await within(PATIENCE.ping, shell.run([':'])).catch(() => LATE);
    if (answer === LATE) this.discard(shell);
    return answer !== LATE;
  }

  private async grow(): Promise<void> {
    if (this.isClosed || this.count >= MOST_SHELLS) return;
    this.count++;
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), PATIENCE.open).unref();
    try {
      this.keep(await OpenShell.open(this.container, late.signal));
    } catch {
      // It stays counted, so a socket proxy that carries no input is asked only a few times.
    }
    clearTimeout(timer);
  }

  private keep(shell: OpenShell): void {
    if (this.isClosed) return this.discard(shell);
    this.idle.push(shell);
    clearTimeout(this.expiry);
    this.expiry = setTimeout(() => this.discardIdle(), KEEP_FOR).unref();
  }

  private discard(shell: OpenShell): void {
    this.count--;
    shell.close();
  }

  private discardIdle(): void {
    clearTimeout(this.expiry);
    for (const shell of this.idle.splice(0)) this.discard(shell);
  }

  /** Commands under way go on, and later ones get an exec each. */
  close(): void {
    this.isClosed = true;
    this.discardIdle();
  }
}
