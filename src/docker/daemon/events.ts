import { activeTimeoutSignal } from '../../base/async/deadline.js';
import type { Engine } from './engine-api.js';
import { jsonLines } from './json-lines.js';

export interface DockerEvent {
  Type?: string;
  Action?: string;
  timeNano?: number;
  Actor?: { ID?: string; Attributes?: Record<string, string | undefined> };
}

/** The image events that the daemon still remembers. It keeps only the last 256 or so events, of all kinds together. */
export async function recentEvents(engine: Engine): Promise<DockerEvent[]> {
  const { SystemTime } = await engine.json<{ SystemTime: string }>({ path: '/info' });
  const query = {
    since: '1',
    until: String(Date.parse(SystemTime) / 1000),
    ...(engine.isPodman && { stream: 'false' }),
  };
  const stream = await engine.stream({
    path: '/events',
    query,
    signal: activeTimeoutSignal(engine.timeouts.daemonAnswer),
  });
  const events: DockerEvent[] = [];
  for await (const event of jsonLines<DockerEvent>(stream))
    if (event.Type === 'image' || events.length === 0) events.push(event);
  return events;
}
