// Certificates are put together here, so that tests don't judge the product's certificates by its own code.
import { generateKeyPair, randomBytes, sign, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { folder } from './processes.js';

/** A DER value of up to 64 kB. */
function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}
const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(0x06, Buffer.from(hex, 'hex'));
const TRUE = der(0x01, [0xff]);

const OID = { CN: '550403', O: '55040a', basicConstraints: '551d13', subjectAltName: '551d11' };
const SIGNATURES = {
  ec: sequence(oid('2a8648ce3d040302')),
  rsa: sequence(oid('2a864886f70d01010b'), der(0x05)),
};

/** Reads a name such as `/O=team/CN=alice`. */
const nameOf = (subject) =>
  sequence(
    ...[...subject.matchAll(/\/(\w+)=([^/]*)/g)].map(([, kind, value]) =>
      der(0x31, sequence(oid(OID[kind]), der(0x0c, value))),
    ),
  );
const dayFromNow = (days) =>
  der(0x17, new Date(Date.now() + days * 86_400_000).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, ''));
const altName = (name) => (isIP(name) ? der(0x87, name.split('.').map(Number)) : der(0x82, name));

export const RSA = ['rsa', { modulusLength: 2048 }];
const P256 = ['ec', { namedCurve: 'P-256' }];

/** A certificate and its key, as text and as the files `ca.crt` and `ca.key` in a folder of their own. */
export async function certificate({
  subject = '/CN=test',
  names = [],
  issuer,
  isCa = false,
  key = P256,
  days = 30,
} = {}) {
  const { publicKey, privateKey } = await promisify(generateKeyPair)(...key);
  const signer = issuer ?? { subject, privateKey };
  const algorithm = SIGNATURES[signer.privateKey.asymmetricKeyType];
  const extensions = [
    sequence(oid(OID.basicConstraints), TRUE, der(0x04, sequence(isCa ? TRUE : []))),
    names.length > 0 ? sequence(oid(OID.subjectAltName), der(0x04, sequence(...names.map(altName)))) : [],
  ];
  const signed = sequence(
    der(0xa0, der(0x02, [2])),
    der(0x02, [1], randomBytes(8)),
    algorithm,
    nameOf(signer.subject),
    sequence(dayFromNow(-1), dayFromNow(days)),
    nameOf(subject),
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(...extensions)),
  );
  const signature = der(0x03, [0], sign('sha256', signed, signer.privateKey));
  const pem = {
    cert: new X509Certificate(sequence(signed, algorithm, signature)).toString(),
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
  };
  const path = folder({ 'ca.crt': pem.cert, 'ca.key': pem.key });
  return { ...pem, subject, privateKey, path, certFile: join(path, 'ca.crt'), keyFile: join(path, 'ca.key') };
}

let shared;

/** The CA of the tests' own servers, and one certificate for all of them. */
export function testPki() {
  return (shared ??= certificate({ subject: '/CN=test CA', isCa: true }).then(async (ca) => ({
    ca,
    server: await certificate({
      issuer: ca,
      names: ['localhost', '127.0.0.1', '127.0.0.2', '*.registry.test', '*.corp.test'],
    }),
  })));
}
