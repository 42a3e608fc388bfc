import { createHash, type KeyObject, randomBytes, sign, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { promisify } from 'node:util';
import ipaddr from 'ipaddr.js';
import type Forge from 'node-forge';
import { lazy } from '../async/lazy.js';

// node-forge builds each certificate, but node:crypto signs it, on another thread. Forge's own RSA would block the
// event loop for a tenth of a second or more.

const forge = lazy<typeof Forge>('node-forge');
type Asn1 = Forge.asn1.Asn1;

const DAY = 24 * 60 * 60 * 1000;
/** Certificates are valid from this far back, because a node in a VM that slept can wake with its clock far behind. */
const BACKDATED = 90 * DAY;
const SHA256_WITH_RSA = '1.2.840.113549.1.1.11';
const ECDSA_WITH_SHA256 = '1.2.840.10045.4.3.2';
const SUBJECT_KEY_ID = '2.5.29.14';
const AUTHORITY_KEY_ID = '2.5.29.35';
const NAME_CONSTRAINTS = '2.5.29.30';
/** Positions in a TBSCertificate (RFC 5280, 4.1). */
const FIELD = { signature: 2, issuer: 3, subject: 5, publicKey: 6 };

const decode = (der: Buffer): Asn1 => forge().asn1.fromDer(der.toString('binary'));
const encode = (node: Asn1): Buffer => Buffer.from(forge().asn1.toDer(node).getBytes(), 'binary');
const partsOf = (node: Asn1 | undefined): Asn1[] => (Array.isArray(node?.value) ? node.value : []);
const primitive = (type: Forge.asn1.Type, value: string): Asn1 =>
  forge().asn1.create(forge().asn1.Class.UNIVERSAL, type, false, value);
const sequence = (...parts: Asn1[]): Asn1 =>
  forge().asn1.create(forge().asn1.Class.UNIVERSAL, forge().asn1.Type.SEQUENCE, true, parts);
const tagged = (tag: number, value: string | Asn1[]): Asn1 =>
  forge().asn1.create(forge().asn1.Class.CONTEXT_SPECIFIC, tag, Array.isArray(value), value);
const fieldsOf = (certificate: X509Certificate): Asn1[] => partsOf(partsOf(decode(certificate.raw))[0]);

function extensionOf(certificate: X509Certificate, oid: string): Asn1 | undefined {
  const wanted = forge().asn1.oidToDer(oid).getBytes();
  const extensions = partsOf(partsOf(fieldsOf(certificate).at(-1))[0]).map(partsOf);
  const value = extensions.find(([id]) => id?.value === wanted)?.at(-1)?.value;
  return typeof value === 'string' ? forge().asn1.fromDer(value) : undefined;
}

interface Draft {
  commonName: string;
  publicKey: KeyObject;
  notAfter: Date;
  extensions: object[];
}

async function build(draft: Draft, key: KeyObject, issuer?: X509Certificate): Promise<X509Certificate> {
  const serial = randomBytes(16);
  // Positive, and minimally encoded.
  serial[0] = (serial[0]! & 0x3f) | 0x40;
  const name = [{ name: 'commonName', value: draft.commonName.slice(0, 64) }];
  const certificate = forge().pki.createCertificate();
  certificate.serialNumber = serial.toString('hex');
  certificate.validity = { notBefore: new Date(Date.now() - BACKDATED), notAfter: draft.notAfter };
  certificate.setSubject(name);
  certificate.setIssuer(name);
  certificate.setExtensions(draft.extensions);
  // Forge knows only RSA, so it is given a dummy key and algorithm. Both fields are replaced below.
  const one = new (forge().jsbn.BigInteger)('1');
  certificate.publicKey = forge().pki.setRsaPublicKey(one, one);
  certificate.siginfo.algorithmOid = certificate.signatureOid = SHA256_WITH_RSA;
  certificate.signature = '';

  const body = partsOf(forge().pki.certificateToAsn1(certificate))[0]!;
  const fields = partsOf(body);
  fields[FIELD.publicKey] = decode(draft.publicKey.export({ type: 'spki', format: 'der' }));
  if (key.asymmetricKeyType === 'ec') {
    fields[FIELD.signature] = sequence(
      primitive(forge().asn1.Type.OID, forge().asn1.oidToDer(ECDSA_WITH_SHA256).getBytes()),
    );
  }
  // The issuer's name is copied from the CA's certificate and not encoded anew, because Go compares the two byte for
  // byte.
  if (issuer) fields[FIELD.issuer] = fieldsOf(issuer)[FIELD.subject]!;
  const signature = await promisify(sign)('sha256', encode(body), key);
  const bits = primitive(forge().asn1.Type.BITSTRING, `\0${signature.toString('binary')}`);
  return new X509Certificate(encode(sequence(body, fields[FIELD.signature]!, bits)));
}

function nameConstraints(hostnames: string[]): object {
  const addressRange = (bytes: number[], mask: number): Asn1 =>
    sequence(tagged(7, String.fromCharCode(...bytes, ...bytes.map(() => mask))));
  const permitted = hostnames.map((name) =>
    isIP(name) ? addressRange(ipaddr.parse(name).toByteArray(), 0xff) : sequence(tagged(2, name)),
  );
  // Constraints on DNS names say nothing about IP addresses, so those are excluded unless some are permitted.
  const everyAddress = [4, 16].map((length) => addressRange(Array<number>(length).fill(0), 0));
  const excluded = hostnames.some((name) => isIP(name)) ? [] : [tagged(1, everyAddress)];
  return { id: NAME_CONSTRAINTS, critical: true, value: sequence(tagged(0, permitted), ...excluded) };
}

export function createCaCertificate(
  keys: { publicKey: KeyObject; privateKey: KeyObject },
  onlyFor?: string[],
): Promise<X509Certificate> {
  const keyId = createHash('sha1')
    .update(keys.publicKey.export({ type: 'pkcs1', format: 'der' }))
    .digest();
  const extensions = [
    { name: 'basicConstraints', critical: true, cA: true, pathLenConstraint: 0 },
    { name: 'keyUsage', critical: true, keyCertSign: true, cRLSign: true },
    { id: SUBJECT_KEY_ID, value: primitive(forge().asn1.Type.OCTETSTRING, keyId.toString('binary')) },
    ...(onlyFor ? [nameConstraints(onlyFor)] : []),
  ];
  const commonName = `autoregistry CA ${keyId.toString('hex', 0, 4)}`;
  const notAfter = new Date(Date.now() + 3650 * DAY);
  return build({ commonName, publicKey: keys.publicKey, notAfter, extensions }, keys.privateKey);
}

export function createLeafCertificate(
  hostnames: string[],
  publicKey: KeyObject,
  ca: { certificate: X509Certificate; key: KeyObject },
): Promise<X509Certificate> {
  const keyId = extensionOf(ca.certificate, SUBJECT_KEY_ID)?.value;
  const altNames = hostnames.map((name) => (isIP(name) ? { type: 7, ip: name } : { type: 2, value: name }));
  const extensions = [
    { name: 'basicConstraints', critical: true, cA: false },
    { name: 'keyUsage', critical: true, digitalSignature: true },
    { name: 'extKeyUsage', serverAuth: true },
    { name: 'subjectAltName', altNames },
    ...(typeof keyId === 'string' ? [{ id: AUTHORITY_KEY_ID, value: sequence(tagged(0, keyId)) }] : []),
  ];
  const notAfter = new Date(Math.min(Date.now() + 90 * DAY, Date.parse(ca.certificate.validTo)));
  return build({ commonName: hostnames[0] ?? '', publicKey, notAfter, extensions }, ca.key, ca.certificate);
}

/** The DNS names that a CA is limited to, with their subdomains. Empty if it has no such limit. */
export function permittedNames(ca: X509Certificate): string[] {
  // Most CAs have no constraints. Searching for the extension's id shows that without loading node-forge at each start.
  if (!ca.raw.includes(Buffer.from('0603551d1e', 'hex'))) return [];
  const permitted = partsOf(extensionOf(ca, NAME_CONSTRAINTS)).find((part) => Number(part.type) === 0);
  return partsOf(permitted)
    .map((subtree) => partsOf(subtree)[0])
    .flatMap((name) => (Number(name?.type) === 2 && typeof name?.value === 'string' ? [name.value] : []));
}
