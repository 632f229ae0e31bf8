import { generateKeyPairSync, sign, X509Certificate } from 'node:crypto';

/** One DER value, from buffers and hexadecimal text. */
function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part, 'hex')));
  const size = body.length;
  const length = size < 128 ? [size] : size < 256 ? [0x81, size] : [0x82, size >> 8, size & 255];
  return Buffer.concat([Buffer.from([tag, ...length]), body]);
}
const sequence = (...parts) => der(0x30, ...parts);

/** A new key and a self-signed certificate for 127.0.0.1, so that no private key is committed. */
export function loopbackCertificate() {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const ecdsaWithSha256 = sequence(der(6, '2a8648ce3d040302'));
  const name = sequence(der(0x31, sequence(der(6, '550403'), der(12, Buffer.from('test')))));
  const validity = sequence(der(0x17, Buffer.from('200101000000Z')), der(0x18, Buffer.from('29990101000000Z')));
  const alternativeName = sequence(der(6, '551d11'), der(4, sequence(der(0x87, '7f000001'))));
  const [version, serial, extensions] = [der(0xa0, der(2, '02')), der(2, '01'), der(0xa3, sequence(alternativeName))];
  const key = publicKey.export({ type: 'spki', format: 'der' });
  const signed = sequence(version, serial, ecdsaWithSha256, name, validity, name, key, extensions);
  const certificate = sequence(signed, ecdsaWithSha256, der(3, '00', sign('sha256', signed, privateKey)));
  return {
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
    cert: new X509Certificate(certificate).toString(),
  };
}
