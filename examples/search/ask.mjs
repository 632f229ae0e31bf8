// Answers a question from a folder of text files: index, search, rerank, answer.
//
//   node examples/search/ask.mjs examples/search/notes "When is the pool open?"
import { readdir, readFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { loadModel } from 'tokenloom';

const PASSAGE_CHARACTERS = 800;
const CANDIDATES = 20;
const SOURCES = 3;

const [folder, question] = process.argv.slice(2);
if (!folder || !question) {
  console.error('usage: node ask.mjs FOLDER QUESTION');
  process.exit(2);
}

/** UTF-16 by its byte-order mark, else UTF-8, else the code page of Western Windows. */
function decode(bytes) {
  const marked = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)];
  try {
    return new TextDecoder(marked ?? 'utf-8', { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder('windows-1252').decode(bytes, { stream: true });
  }
}

/** Paragraphs, each after its heading. Long ones are split between words, since an embedder reads only so much. */
function passagesOf(text) {
  const piece = new RegExp(`\\S.{0,${PASSAGE_CHARACTERS}}(?!\\S)|\\S{${PASSAGE_CHARACTERS}}`, 'gu');
  const paragraphs = text
    .replace(/\r\n?/g, '\n')
    .replace(/^#+ (.*)\n+/gm, '$1: ')
    .split(/\n\s*\n/);
  return paragraphs.flatMap((paragraph) => paragraph.replace(/\s+/g, ' ').match(piece) ?? []);
}

const passages = [];
for (const entry of await readdir(folder, { recursive: true, withFileTypes: true })) {
  if (entry.isDirectory() || !/^[^.].*\.(txt|md)$/i.test(entry.name)) continue;
  const path = join(entry.parentPath, entry.name);
  for (const text of passagesOf(decode(await readFile(path)))) passages.push({ file: relative(folder, path), text });
}
if (passages.length === 0) {
  console.error(`${folder} has no .txt or .md file with text`);
  process.exit(1);
}

const [embedder, reranker, writer] = await Promise.all([
  loadModel('sentence-transformers/all-MiniLM-L6-v2'),
  loadModel('cross-encoder/ms-marco-MiniLM-L6-v2'),
  loadModel('HuggingFaceTB/SmolLM2-360M-Instruct'),
]);
const textsOf = (some) => some.map(({ text }) => text);

// Index. A service would store these vectors.
const vectors = await embedder.embed(textsOf(passages), { promptName: 'document' });
console.log(`Indexed ${passages.length} passages.`);

// Search. The vectors have length 1, so the dot product is the cosine.
const [asked] = await embedder.embed([question], { promptName: 'query' });
const cosine = (vector) => vector.reduce((sum, value, index) => sum + value * asked[index], 0);
const candidates = passages
  .map((passage, index) => ({ ...passage, cosine: cosine(vectors[index]) }))
  .sort((a, b) => b.cosine - a.cosine)
  .slice(0, CANDIDATES);

// Rerank. This model reads the question with each passage, which is slower and more exact.
const ranking = await reranker.rerank(question, textsOf(candidates), { topN: SOURCES });
const sources = ranking.map(({ index, score }) => ({ ...candidates[index], score }));
for (const { score, file, text } of sources)
  console.log(`${score.toFixed(1).padStart(6)} ${file}: ${text.slice(0, 40)}...`);

// Answer.
const content = `${textsOf(sources).join('\n\n')}\n\nAnswer in one sentence, from the text above: ${question}`;
console.log();
for await (const { text } of writer.stream([{ role: 'user', content }], { maxNewTokens: 100, doSample: false })) {
  process.stdout.write(text);
}
console.log();
await Promise.all([embedder, reranker, writer].map((model) => model.dispose()));
