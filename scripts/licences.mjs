// The notices that must go with a bundled copy of a library.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

function noticeOf(folder) {
  const read = (name) => readFileSync(join(folder, name), 'utf8').replaceAll('\r\n', '\n');
  const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
  const { name, license, version } = JSON.parse(read('package.json'));
  return `${name} ${version}, under the ${license} licence\n${file ? read(file) : ''}`;
}

/** A comment with the licences of the packages in these folders. */
export function licenceComment(folders) {
  return `/*\n${folders.map(noticeOf).join('\n').replaceAll('*/', '* /')}*/`;
}
