import { Lexer, type MarkedToken, type Token, type Tokens } from 'marked';
import { parse } from 'sugar-high/core';
import { lang, languages } from 'sugar-high/lang';
import { copyButton, element } from './dom.js';

type Content = (Node | string)[];

const LINK_PROTOCOLS = ['http:', 'https:', 'mailto:'];
const COLOURED = ['keyword', 'string', 'comment', 'class', 'entity'];
/** A text that takes this long to read as Markdown is shown as it is from then on. */
const MAX_RENDER_MS = 500;
/** A few lines can ask for a table of millions of cells. */
const MAX_CELLS = 10_000;

const entities = new Map<string, string>();

/** The browser knows the names of characters. It is given one name at a time, which can hold no tag. */
function decodeEntities(text: string): string {
  return text.replace(/&#?\w{1,32};/g, (name) => {
    if (!entities.has(name)) entities.set(name, new DOMParser().parseFromString(name, 'text/html').body.textContent);
    return entities.get(name) || ' ';
  });
}

/** Only a whole address on the web becomes a link. Nothing is fetched until the reader follows it. */
function link(address: string, label: Content): Content {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (url === undefined || !LINK_PROTOCOLS.includes(url.protocol)) return label;
  const properties = { href: url.href, title: url.href, target: '_blank', rel: 'noopener noreferrer' };
  return [element('a', properties, label.length > 0 ? label : [url.href])];
}

function highlighted(code: string, language: string): Content {
  const config = languages.find(({ id }) => id === lang(language))?.config;
  if (config === undefined) return [code];
  const content = parse(code, config).lines.flatMap(({ tokens }, index) => [
    index > 0 ? '\n' : '',
    ...tokens.map(({ type, value }) =>
      COLOURED.includes(type) ? element('span', { className: type }, [value]) : value,
    ),
  ]);
  // Colours are never worth a changed character.
  return content.map((part) => (typeof part === 'string' ? part : part.textContent)).join('') === code
    ? content
    : [code];
}

function codeBlock({ text, lang: info = '' }: Tokens.Code): Node {
  const [language = ''] = info.split(/\s/);
  return element('div', { className: 'code' }, [
    element('div', { className: 'actions' }, [element('span', {}, [language]), copyButton('Copy code', () => text)]),
    element('pre', { tabIndex: 0 }, [element('code', {}, highlighted(text, language))]),
  ]);
}

function table({ header, rows, raw }: Tokens.Table): Node {
  if (header.length * rows.length > MAX_CELLS) return literal(raw);
  const cell = ({ header: isHeader, align, tokens }: Tokens.TableCell) =>
    element(isHeader && tokens.length > 0 ? 'th' : 'td', { className: align ?? '' }, render(tokens));
  const section = (tag: 'thead' | 'tbody', lines: Tokens.TableCell[][]) =>
    element(
      tag,
      {},
      lines.map((cells) => element('tr', {}, cells.map(cell))),
    );
  const whole = element('table', {}, [section('thead', [header]), section('tbody', rows)]);
  return element('div', { className: 'table', tabIndex: 0 }, [whole]);
}

const literal = (text: string) => element('p', { className: 'literal' }, [text]);

function renderToken(token: MarkedToken): Content {
  switch (token.type) {
    case 'paragraph':
      return [element('p', {}, render(token.tokens))];
    case 'blockquote':
    case 'strong':
    case 'em':
    case 'del':
      return [element(token.type, {}, render(token.tokens))];
    case 'heading':
      // Models skip levels freely, so the depth only sets the size.
      return [element('h2', { className: `depth-${token.depth}` }, render(token.tokens))];
    case 'list':
      return [
        token.ordered
          ? element('ol', { start: Number(token.start) }, render(token.items))
          : element('ul', {}, render(token.items)),
      ];
    case 'list_item':
      return [element('li', {}, render(token.tokens))];
    case 'checkbox':
      return [token.checked ? '☑ ' : '☐ '];
    case 'code':
      return [codeBlock(token)];
    case 'codespan':
      return [element('code', {}, [token.text])];
    case 'table':
      return [table(token)];
    case 'link':
      return link(decodeEntities(token.href), render(token.tokens));
    case 'image':
      return link(decodeEntities(token.href), [`Image: ${token.text || token.href}`]);
    case 'hr':
    case 'br':
      return [element(token.type)];
    case 'html':
      // Models break the lines of a table's cell this way. Any other tag is shown as it was written.
      if (/^<br ?\/?>$/i.test(token.raw)) return [element('br')];
      return [token.block ? literal(token.raw.trimEnd()) : token.raw];
    case 'text':
      return token.tokens ? render(token.tokens) : [decodeEntities(token.text)];
    case 'escape':
      return [token.text];
    case 'space':
    case 'def':
      return [];
  }
}

const render = (tokens: readonly Token[]): Content => tokens.flatMap((token) => renderToken(token as MarkedToken));

/** Shows a text that grows. Blocks that have not changed stay as they are, with any selection in them. */
export class MarkdownView {
  readonly element = element('div', { className: 'markdown' });
  #text = '';
  #blocks: string[] = [];
  #isLiteral = false;

  show(text: string): void {
    if (text === this.#text) return;
    this.#text = text;
    const startedAt = performance.now();
    try {
      if (!this.#isLiteral) this.#showBlocks(Lexer.lex(text, { gfm: true, breaks: true }));
    } catch {
      // Thousands of nested quotes overflow the stack.
      this.#isLiteral = true;
    }
    if (this.#isLiteral) this.element.replaceChildren(literal(text));
    this.#isLiteral ||= performance.now() - startedAt > MAX_RENDER_MS;
  }

  #showBlocks(tokens: ReturnType<typeof Lexer.lex>): void {
    const blocks = tokens.filter(({ type }) => type !== 'space' && type !== 'def');
    // A definition further down changes the links above it.
    const links = JSON.stringify(tokens.links).length;
    const sources = blocks.map(({ raw }) => `${links} ${raw}`);
    let kept = 0;
    while (kept < sources.length && sources[kept] === this.#blocks[kept]) kept++;
    for (const stale of Array.from(this.element.children).slice(kept)) stale.remove();
    for (const block of blocks.slice(kept)) this.element.append(element('div', {}, render([block])));
    this.#blocks = sources;
  }
}
