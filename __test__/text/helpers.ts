import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, expect } from 'vitest';

export const fixture = (name) => join(import.meta.dirname, '../fixtures/text', name);
export const readFixture = (name) => JSON.parse(readFileSync(fixture(name), 'utf8'));
export const failure = (code, message) => expect.objectContaining({ code, message: expect.stringMatching(message) });

const root = mkdtempSync(join(tmpdir(), 'tokenloom-text-'));
afterAll(() => rmSync(root, { recursive: true }));

/** A new folder with these files, on top of a copy of a fixture. Objects are written as JSON, and null removes. */
export function folderWith(files = {}, base = undefined) {
  const folder = mkdtempSync(join(root, 'é '));
  if (base) cpSync(fixture(base), folder, { recursive: true });
  for (const [name, content] of Object.entries(files)) {
    const path = join(folder, name);
    mkdirSync(dirname(path), { recursive: true });
    if (content === null) rmSync(path);
    else
      writeFileSync(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content));
  }
  return folder;
}

export const controlIds = (tokenizer, ids) => ids.filter((id) => tokenizer.isControl(id));

/** A conversation with `text` in every place that a caller can fill. */
export function chatFilledWith(text) {
  const call = {
    id: 'call00001',
    type: 'function',
    function: { name: text, arguments: JSON.stringify({ [text]: text }) },
  };
  const parameters = { type: 'object', properties: { [text]: { enum: [text] } } };
  const messages = [
    { role: 'system', content: text },
    { role: 'user', content: text, name: text },
    { role: 'assistant', content: text, reasoning_content: text, tool_calls: [call] },
    { role: 'tool', content: text, name: text, tool_call_id: 'call00001' },
  ];
  return { messages, tools: [{ type: 'function', function: { name: text, description: text, parameters } }] };
}
