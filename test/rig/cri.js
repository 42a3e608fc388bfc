import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { connect } from 'node:net';

const varint = (number) =>
  number < 128 ? [number] : [(number % 128) + 128, ...varint(Math.floor(number / 128))];

/** A length-delimited protobuf field. */
function field(number, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([Buffer.from([number * 8 + 2, ...varint(body.length)]), body]);
}

async function call(socket, method, message) {
  const session = connectHttp2('http://cri', { createConnection: () => connect(socket) }).on(
    'error',
    () => {},
  );
  try {
    const stream = session.request({
      ':method': 'POST',
      ':path': `/runtime.v1.ImageService/${method}`,
      'content-type': 'application/grpc',
      te: 'trailers',
    });
    const frame = Buffer.alloc(5);
    frame.writeUInt32BE(message.length, 1);
    const outcome = {};
    const chunks = [];
    for (const event of ['response', 'trailers'])
      stream.on(event, (headers) => Object.assign(outcome, headers));
    await once(
      stream.on('data', (chunk) => chunks.push(chunk)).end(Buffer.concat([frame, message])),
      'close',
    );
    if (outcome['grpc-status'] !== '0') throw new Error(decodeURIComponent(outcome['grpc-message']));
    return Buffer.concat(chunks).subarray(5);
  } finally {
    session.destroy();
  }
}

/** The calls that the kubelet makes. */
export function cri(socket) {
  const spec = (image) => field(1, field(1, image));
  return {
    pull: (image, login) =>
      call(
        socket,
        'PullImage',
        Buffer.concat([
          spec(image),
          ...(login ? [field(2, field(1, login.username), field(2, login.password))] : []),
        ]),
      ),
    /** What `IfNotPresent` asks. */
    has: async (image) => (await call(socket, 'ImageStatus', spec(image))).length > 0,
    remove: (image) => call(socket, 'RemoveImage', spec(image)),
  };
}
