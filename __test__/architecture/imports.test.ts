// The core's folders import in one direction, as docs/architecture.md draws it.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';

const CORE = join(import.meta.dirname, '../../crates/core/src');
/** Each may use only those before it. */
const ORDER = [
  'tensor',
  'graph',
  ...['memory', 'files', 'tokenizer', 'grammar', 'sampling', 'chat', 'cache', 'layers', 'models', 'loader', 'engine']
    .concat('sparse_attention', 'nn', 'graph_transformer')
    .map((name) => `transformer::${name}`),
];

const folderOf = (path) => ORDER.find((folder) => `${path}::`.startsWith(`${folder}::`));

/** Every path in a `use` tree: `a::{b, c::{d}}` gives `a::b` and `a::c::d`. */
function expand(tree) {
  const group = /([\w:]*)\{([^{}]*)\}/.exec(tree);
  if (!group) return tree.split(',').filter(Boolean);
  const members = group[2].split(',').filter(Boolean);
  return expand(tree.replace(group[0], members.map((member) => group[1] + member).join()));
}

/** The paths within the crate that the module at `modulePath` names, from the crate's root. */
function pathsIn(modulePath, source) {
  const code = source.replace(/\/\/.*/g, '');
  const used = [...code.matchAll(/\buse ([^;]+);/g)].flatMap(([, tree]) => expand(tree.replace(/ as \w+|\s/g, '')));
  const inline = code.replace(/\buse [^;]+;/g, '').match(/\b(crate|super)(::\w+)+/g) ?? [];
  return [...used, ...inline].flatMap((path) => {
    const parts = path.split('::');
    const ups = parts.findIndex((part) => part !== 'super');
    if (parts[0] === 'crate') return parts.slice(1).join('::');
    return ups > 0 ? [...modulePath.split('::').slice(0, -ups), ...parts.slice(ups)].join('::') : [];
  });
}

function wrongImports(modulePath, source) {
  const rank = (path) => ORDER.indexOf(folderOf(path));
  return pathsIn(modulePath, source).filter((path) => rank(path) > rank(modulePath));
}

const modules = new Map(
  readdirSync(CORE, { recursive: true })
    .filter((file) => file.endsWith('.rs'))
    .map((file) => [
      file.replace(/([\\/]mod)?\.rs$/, '').replace(/[\\/]/g, '::'),
      readFileSync(join(CORE, file), 'utf8'),
    ]),
);

test('every folder has a place in the order', () => {
  expect([...modules.keys()].filter((path) => !folderOf(path)).sort()).toEqual(['error', 'lib', 'transformer']);
});

test('no folder imports against the direction', () => {
  const placed = [...modules].filter(([path]) => folderOf(path));
  expect(placed.flatMap(([path, source]) => wrongImports(path, source).map((used) => `${path}: ${used}`))).toEqual([]);
});

test('no two files of transformer/ import each other', () => {
  const fileOf = (path) => (modules.has(path) || !path.includes('::') ? path : fileOf(path.replace(/::[^:]*$/, '')));
  const isParent = (path) => [...modules.keys()].some((other) => other.startsWith(`${path}::`));
  const files = [...modules].filter(([path]) => path.startsWith('transformer::') && !isParent(path));
  const edges = new Set(files.flatMap(([path, source]) => pathsIn(path, source).map((to) => `${path} ${fileOf(to)}`)));
  const isMutual = ([from, to]) => from < to && edges.has(`${to} ${from}`);
  // The inbox holds jobs, and each job holds the way back to it.
  const unavoidable = ['transformer::engine::job transformer::engine::shared'];
  expect([...edges].filter((edge) => isMutual(edge.split(' ')))).toEqual(unavoidable);
});

test.each([
  ['transformer::cache::store', 'use crate::transformer::models::ModelSpec;'],
  ['transformer::cache::store', 'use crate::transformer::{files::Cut,\n models::{Scratch as S}};'],
  ['transformer::files', 'pub use super::loader::load;'],
  ['transformer::files::gguf', 'fn f() { super::super::tokenizer::open() }'],
  ['tensor::packed', 'fn f() -> crate::transformer::layers::Linear {}'],
])('the check sees, in %s: %j', (path, source) => {
  expect(wrongImports(path, source)).toHaveLength(1);
});
