import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { describe, expect, test } from 'vitest';
import { cases, checkpoint, expectReference, failure, folderWith, tiny } from './helpers.js';

const read = (name) => readFileSync(tiny(name));
const config = JSON.stringify({ _name_or_path: 'modèle', ...cases.llama.configs[0] }, null, 2);
const withConfig = (contents) => checkpoint('llama', {}, { 'config.json': contents });
const withField = (field) => withConfig(config.replace('{', `{${field},`));
const refuses = (source, code, message) => expect(loadModel(source)).rejects.toEqual(failure(code, message));

describe('a config as people save it', () => {
  test.each([
    ['a byte-order mark', `\ufeff${config}`],
    ['CRLF', config.replaceAll('\n', '\r\n')],
    ['UTF-16', Buffer.from(`\ufeff${config}`, 'utf16le')],
    ['big-endian UTF-16', Buffer.from(`\ufeff${config}`, 'utf16le').swap16()],
    ['UTF-16 without a mark', Buffer.from(config, 'utf16le')],
    ["Python's NaN and Infinity", config.replace('{', '{"a": [NaN, -Infinity], "b": "\\" NaN", "c": Infinity,')],
    ['whole numbers as floats', config.replace('"hidden_size": 32', '"hidden_size": 32.0')],
  ])('loads with %s', (_, contents) => expectReference(withConfig(contents), 'llama'));

  test.each([
    ['a legacy code page', Buffer.from(config, 'latin1'), /config.json: line 2 .*code page.*UTF-8/],
    ['its end cut off', config.slice(0, 100), /config.json is cut off/],
    ['a comment', config.replace('{', '{ // mine'), /not valid JSON.*line 1/],
    ['nothing in it', '', /config.json is empty/],
  ])('is refused with %s', (_, contents, message) => refuses(withConfig(contents), 'CORRUPT_FILE', message));

  test('is refused with NaN where a number matters', () =>
    refuses(withField('"rope_theta": NaN'), 'CORRUPT_FILE', /rope_theta.*NaN/));
});

describe.each([
  ['config.json', 'llama/config.json', {}],
  ['model.safetensors', 'llama/model.safetensors', {}],
  ['pytorch_model.bin', 'formats/training.pt', { 'model.safetensors': null }],
  ['pytorch_model.bin', 'formats/legacy.bin', { 'model.safetensors': null }],
  ['model.gguf', 'gguf/llama.gguf', { 'model.safetensors': null }],
])('in place of %s (%s)', (name, original, others) => {
  const bytes = read(original);
  test.each([
    [
      'a Git LFS pointer',
      'version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n',
      'is a Git LFS pointer',
    ],
    ['a web page', '\n<!DOCTYPE html>\n<html><body>Sign in</body></html>', 'is a saved HTML page'],
    ["the hub's error", 'Entry not found', 'is an error message from the hub'],
    ['half of it', bytes.subarray(0, bytes.length / 2), 'cut off'],
    ['its first bytes', bytes.subarray(0, 40), 'cut off'],
  ])('%s is called what it is', (_, contents, message) => {
    const folder = checkpoint('llama', {}, { ...others, [name]: contents });
    return refuses(folder, 'CORRUPT_FILE', new RegExp(`${name}.*${message}`));
  });
});

describe('finding the model', () => {
  const gguf = read('gguf/llama.gguf');
  const parts = Object.fromEntries(
    [1, 2, 3].map((part) => `split-0000${part}-of-00003.gguf`).map((name) => [name, read(`formats/${name}`)]),
  );

  test.each([
    ['one GGUF file', { 'My Model.GGUF': gguf, '._My Model.GGUF': 'x', 'mmproj-f16.gguf': 'x', 'README.md': 'x' }],
    ['one GGUF file and a config', { 'model.gguf': gguf, 'config.json': '{}' }],
    ['the parts of a split one', parts],
    ['safetensors under another name', { 'config.json': config, 'mine.safetensors': read('llama/model.safetensors') }],
    ['a training run', { 'config.json': config, 'last.pt': read('formats/training.pt'), 'optimizer.pt': 'x' }],
  ])('a folder with %s loads', (_, files) => expectReference(folderWith(files), 'llama'));

  test.each([
    'llama/config.json',
    'llama/model.safetensors',
    'formats/sharded-safetensors/model-00002-of-00002.safetensors',
    'formats/sharded-pytorch/pytorch_model.bin.index.json',
  ])('the file %s stands for its model', (name) => expectReference(tiny(name), 'llama'));

  test('a GGUF file needs no extension', () => expectReference(join(folderWith({ blob: gguf }), 'blob'), 'llama'));

  test("links to nameless blobs load, as in the hub's cache, and a broken one is named", async () => {
    const [blobs, folder] = [folderWith({ a: config, b: read('llama/model.safetensors') }), folderWith()];
    symlinkSync(join(blobs, 'a'), join(folder, 'config.json'));
    symlinkSync(join(blobs, 'b'), join(folder, 'model.safetensors'));
    await expectReference(join(folder, 'model.safetensors'), 'llama');
    symlinkSync(join(blobs, 'c'), join(folder, 'generation_config.json'));
    await refuses(folder, 'NOT_FOUND', /generation_config.json is a link whose target is gone/);
  });

  test.each([
    [{ 'a.gguf': gguf, 'b.gguf': gguf }, 'INVALID_ARGUMENT', /several models.*a.gguf, b.gguf/],
    [{}, 'NOT_FOUND', /no weights/],
    [{ 'config.json': config }, 'NOT_FOUND', /no weights/],
    [{ 'model.safetensors': 'x' }, 'NOT_FOUND', /no config.json/],
    [{ 'config.json': config, 'model-00001-of-00002.safetensors': 'x' }, 'NOT_FOUND', /\.index\.json/],
    [{ 'model.gguf.crdownload': 'x' }, 'CORRUPT_FILE', /unfinished download/],
    [{ 'adapter_config.json': '{}', 'adapter_model.safetensors': 'x' }, 'UNSUPPORTED', /LoRA/],
    [{ 'split-00001-of-00003.gguf': parts['split-00001-of-00003.gguf'] }, 'NOT_FOUND', /00002-of-00003.gguf does not/],
    [{ 'renamed.gguf': parts['split-00001-of-00003.gguf'] }, 'CORRUPT_FILE', /one of 3 parts/],
    [{ ...parts, 'split-00002-of-00003.gguf': parts['split-00003-of-00003.gguf'] }, 'CORRUPT_FILE', /not part 2 of 3/],
  ])('folder %# gets an error that says what is wrong', (files, code, message) =>
    refuses(folderWith(files), code, message),
  );
});

test('shard names cannot leave the folder', async () => {
  const outside = folderWith({ 'outside.safetensors': read('llama/model.safetensors') });
  const relative = join('..', outside.split(/[\\/]/).at(-1), 'outside.safetensors');
  const names = [relative, `inner/../${relative}`, join(outside, 'outside.safetensors'), '..\\a', 'C:a', ''];
  for (const name of [...names, 'model.safetensors.index.json']) {
    const index = { weight_map: { 'lm_head.weight': name } };
    const folder = folderWith({ 'config.json': config, 'inner/file': 'x', 'model.safetensors.index.json': index });
    await refuses(folder, 'CORRUPT_FILE', /no shard inside the model's folder/);
  }
});

describe('a pickle', () => {
  const withPickle = (bytes) => folderWith({ 'config.json': config, 'pytorch_model.bin': bytes });

  test('with an object beside its tensors is refused', () =>
    refuses(withPickle(read('formats/with-object.pt')), 'UNSUPPORTED', /argparse.Namespace.*state_dict/));

  test('that calls a function is refused, and nothing runs', async () => {
    const target = join(folderWith(), 'made');
    const call = `\x80\x02cos\nmkdir\nU${String.fromCharCode(target.length)}${target}\x85R.`;
    await refuses(withPickle(Buffer.from(call, 'latin1')), 'UNSUPPORTED', /os.mkdir/);
    expect(existsSync(target)).toBe(false);
  });

  test('that nests a million deep is only an error', () =>
    refuses(withPickle(Buffer.from(`\x80\x02)${'\x85'.repeat(1e6)}.`, 'latin1')), 'CORRUPT_FILE', /torch.save/));
});
