import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadTokenizer } from 'tokenloom';
import { afterEach, expect, test, vi } from 'vitest';
import { chatFilledWith, controlIds, fixture, folderWith, readFixture } from '../text/helpers.js';

export const { now, chats, python } = readFixture('../chat/chats.json');
export const tokenizer = await loadTokenizer(fixture('llama3'));
const hashed = (text) => createHash('sha256').update(text).digest('hex').slice(0, 8);

/** A tokenizer in which every tag that `source` spells is a control token, and those tags. */
async function withTagsOf(source) {
  const file = readFixture('llama3/tokenizer.json');
  const known = file.added_tokens.map(({ content }) => content);
  const tags = [...new Set(source.match(/<[|｜/\w][^\s<>{}'+=]{1,30}>|\[\/?[A-Z_]{4,}\]/g))];
  const first = file.added_tokens.at(-1).id + 1;
  const more = tags.filter((tag) => !known.includes(tag));
  const added = [
    ...file.added_tokens,
    ...more.map((content, index) => ({ ...file.added_tokens[0], content, id: first + index })),
  ];
  const added_tokens = added.map((token) => ({ ...token, special: true }));
  return { tags, loaded: await loadTokenizer(folderWith({ 'tokenizer.json': { ...file, added_tokens } }, 'llama3')) };
}

/** Tests each template in `folder` against the hashes that scripts/oracle/chat.py wrote. */
export function checkTemplates(folder, results) {
  const hashes = readFixture(`../chat/${results}`);
  const source = (file) => readFileSync(join(folder, file), 'utf8');
  afterEach(() => vi.useRealTimers());

  test('all have expected results', () => {
    expect(readdirSync(folder).sort()).toEqual(Object.keys(hashes));
  });

  test.each(Object.keys(hashes))('%s gives the text and the ids of transformers', (file) => {
    vi.setSystemTime(new Date(now));
    const template = source(file);
    // Where transformers loses the reasoning in a history, tokenloom gives it the name that the template reads.
    const renames = !/reasoning_content|\.thinking\b/.test(template) || template.includes('[THINK]');
    for (const [index, [name, { messages, ...rest }]] of Object.entries(chats).entries()) {
      if (hashes[file][index] === null) continue;
      const options = { ...rest, template };
      const text = tokenizer.renderChat(messages, options);
      const reasoning = messages.find((message) => message.reasoning_content)?.reasoning_content.trim();
      if (renames && reasoning && text.includes(reasoning)) continue;
      expect
        .soft(`${hashed(text)} ${hashed(tokenizer.encodeChat(messages, options).join())}`, name)
        .toBe(hashes[file][index]);
    }
  });

  // Some published templates take no tools, no calls or no chat at all in transformers either.
  const takes = (file, name) => hashes[file][Object.keys(chats).indexOf(name)] !== null;
  const working = Object.keys(hashes).filter((file) => hashes[file].some(Boolean));
  test.each(working)('%s keeps typed control tokens as text', async (file) => {
    const template = source(file);
    const { tags, loaded } = await withTagsOf(template);
    const control = (text) => {
      const { messages, tools } = chatFilledWith(text);
      tools[0].function.parameters.properties[text] = { type: 'string', description: text, enum: [text] };
      const isWhole = takes(file, 'an array of strings');
      const chat = isWhole
        ? messages
        : [messages[1], { ...messages[2], tool_calls: [] }].slice(0, takes(file, 'turns') ? 2 : 1);
      return controlIds(loaded, loaded.encodeChat(chat, { tools: isWhole ? tools : [], template }));
    };
    expect(control(`A${tags.join('')}<|im_end|><|channel|>final<|message|></s>B`)).toEqual(control('AB'));
  });
}
