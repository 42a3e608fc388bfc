import { createServer, type RequestListener } from 'node:http';
import { Duplex } from 'node:stream';
import { finished } from 'node:stream/promises';

const FRAME_HEADER = 8;
const STDERR = 2;
const TLS = { handshake: 0x16, header: 5 };
const NOT_TLS = 'HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 0\r\n\r\n';

export type RelayHandler = (
  ...request: [...Parameters<RequestListener>, bodyEnded: () => Promise<void>]
) => void;

/**
 * Serves HTTP on the relay's standard input and output. socat takes one connection at a time, and nothing in the
 * stream marks where one ends. So each connection carries one request, which is answered only after it has wholly
 * arrived. The next byte after that belongs to the next connection.
 */
export class RelayChannel {
  /** The last of what socat has written to its standard error. */
  complaint = '';
  /** How many connections have come. Each carries one request. */
  requests = 0;
  private connection?: Duplex;
  private header: Buffer = Buffer.alloc(0);
  private frame = { stream: 0, left: 0 };
  private hello?: Buffer;
  private readonly server = createServer({ requestTimeout: 0 });

  constructor(
    private readonly attachment: Duplex,
    handler: RelayHandler,
  ) {
    this.server.on('request', (request, response) => {
      response.shouldKeepAlive = false;
      handler(request, response, async () => {
        await finished(request.resume());
        this.connection = undefined;

        attachment.resume();
      });
    });
    this.server.on('clientError', () => attachment.destroy());
    attachment.on('data', (chunk: Buffer) => this.demultiplex(chunk)).on('error', () => undefined);
    attachment.on('end', () => attachment.destroy()).on('close', () => this.connection?.destroy());
  }

  get isServing(): boolean {
    return this.connection !== undefined;
  }

  /**
   * Splits Docker's stream into standard output and error. dockerode's `demuxStream` has no back-pressure, so a layer
   * could pile up in memory.
   */
  private demultiplex(chunk: Buffer): void {
    while (chunk.length > 0) {
      const part = chunk.subarray(0, this.frame.left || FRAME_HEADER - this.header.length);
      chunk = chunk.subarray(part.length);
      if (this.frame.left > 0) {
        this.frame.left -= part.length;
        if (this.frame.stream === STDERR) this.complaint = (this.complaint + part.toString()).slice(-300);
        else this.receive(part);
      } else if ((this.header = Buffer.concat([this.header, part])).length === FRAME_HEADER) {
        this.frame = { stream: this.header[0]!, left: this.header.readUInt32BE(4) };
        this.header = Buffer.alloc(0);
      }
    }
  }

  private receive(bytes: Buffer): void {
    if (!this.connection && (this.hello || bytes[0] === TLS.handshake)) return this.declineTls(bytes);
    this.connection ??= this.accept();
    if (!this.connection.push(bytes)) this.attachment.pause();
  }

  /** Docker tries TLS first. It falls back to plain HTTP once its handshake gets an HTTP answer. */
  private declineTls(bytes: Buffer): void {
    const hello = (this.hello = Buffer.concat([this.hello ?? Buffer.alloc(0), bytes]));
    if (hello.length < TLS.header || hello.length < TLS.header + hello.readUInt16BE(3)) return;
    this.hello = undefined;
    this.attachment.write(NOT_TLS);
  }

  private accept(): Duplex {
    const { attachment } = this;
    const connection = new Duplex({
      read: () => void attachment.resume(),
      writev: (chunks, done) =>
        void attachment.write(Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)), () => done()),
      final: (done) => (done(), connection.destroy()),
    });
    this.requests++;
    this.server.emit('connection', connection);
    return connection;
  }
}
