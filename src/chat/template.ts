import { invalidArgument } from '../errors/index.js';
import type { Variables } from './messages.js';
import { dumps, equals, str, strftime, strip, type Value } from './python.js';

/** The syntax nodes that are evaluated here. `Output` is ours: it stands for `{{ expression }}`. */
type SyntaxNode =
  | { type: 'Identifier' | 'StringLiteral'; value: string }
  | { type: 'Output'; expression: SyntaxNode }
  | { type: 'For'; iterable: SyntaxNode }
  | { type: 'BinaryExpression'; operator: { value: string }; left: SyntaxNode; right: SyntaxNode }
  | { type: 'MemberExpression'; object: SyntaxNode; property: SyntaxNode; computed: boolean }
  | { type: 'CallExpression'; callee: SyntaxNode; args: SyntaxNode[] }
  | { type: 'KeywordArgumentExpression'; key: { value: string }; value: SyntaxNode }
  | { type: 'FilterExpression'; operand: SyntaxNode; filter: SyntaxNode }
  | { type: 'TestExpression'; operand: SyntaxNode; negate: boolean; test: { value: string } };
type NodeOf<Type> = Extract<SyntaxNode, { type: Type }>;

interface Scope {
  set(name: string, value: unknown): Value;
}

// The package's own declarations describe an ES module, and hide the syntax tree.
const jinja = require('@huggingface/jinja') as {
  Template: new (source: string) => { parsed: SyntaxNode };
  Environment: new (parent?: Scope) => Scope;
  Interpreter: new (scope: Scope) => { evaluate(node: SyntaxNode | undefined, scope: Scope): Value };
};

const STATEMENTS = ['If', 'For', 'Set', 'Macro', 'CallStatement', 'FilterStatement', 'Comment', 'Break', 'Continue'];
const ITERABLE = ['StringValue', 'ArrayValue', 'TupleValue', 'ObjectValue', 'UndefinedValue'];
/** The limit of Jinja's sandbox. */
const MAX_RANGE = 100_000;
/** A template comes with a download and runs on the event loop, so it must end. */
const MAX_STEPS = 2_000_000;

const toValue = (value: string | boolean | number) => new jinja.Environment().set('value', value);
const nameOf = (node: SyntaxNode) => (node.type === 'Identifier' ? node.value : undefined);

const loopedOver = new WeakSet<SyntaxNode>();

/** Wraps each expression that a block prints in an `Output` node, and notes those that loops run over. */
function mark(statement: object): void {
  const blocks = statement as Record<string, SyntaxNode[] | undefined>;
  for (const name of ['body', 'alternate', 'defaultBlock']) {
    blocks[name] &&= blocks[name].map((node) => {
      if (node.type === 'For') loopedOver.add(node.iterable);
      if (STATEMENTS.includes(node.type)) mark(node);
      else if (node.type !== 'StringLiteral') return { type: 'Output', expression: node };
      return node;
    });
  }
}

/** The library follows JavaScript where Jinja follows Python. This takes over the operations where that shows. */
class PythonInterpreter extends jinja.Interpreter {
  #steps = 0;

  /** A node is one step, and so is each item of a list that is built or looped over. */
  override evaluate(node: SyntaxNode | undefined, scope: Scope): Value {
    const isLookup = (node?.type === 'Identifier' || node?.type === 'MemberExpression') && !loopedOver.has(node);
    const result = this.#evaluateNode(node, scope);
    this.#steps += 1 + (!isLookup && Array.isArray(result.value) ? result.value.length : 0);
    if (this.#steps > MAX_STEPS) throw new Error(`it takes over ${MAX_STEPS} steps`);
    return result;
  }

  #evaluateNode(node: SyntaxNode | undefined, scope: Scope): Value {
    const result = this.#evaluateAsPython(node, scope);
    if (result === undefined) return super.evaluate(node, scope) ?? new jinja.Environment().set('value', undefined);
    return typeof result === 'object' ? result : toValue(result);
  }

  #evaluateAsPython(node: SyntaxNode | undefined, scope: Scope): Value | string | boolean | number | undefined {
    switch (node?.type) {
      case 'Output':
        return str(this.evaluate(node.expression, scope));
      case 'BinaryExpression':
        return this.#operator(node, scope);
      case 'CallExpression':
        return this.#method(node, scope);
      case 'FilterExpression':
        return this.#filter(node, scope);
      case 'TestExpression':
        if (node.test.value !== 'iterable') return undefined;
        return ITERABLE.includes(this.evaluate(node.operand, scope).type) !== node.negate;
      default:
        return undefined;
    }
  }

  #operator({ operator, left, right }: NodeOf<'BinaryExpression'>, scope: Scope) {
    if (!['==', '!=', '~'].includes(operator.value)) return undefined;
    const [a, b] = [this.evaluate(left, scope), this.evaluate(right, scope)];
    return operator.value === '~' ? str(a) + str(b) : equals(a, b) === (operator.value === '==');
  }

  #method({ callee, args }: NodeOf<'CallExpression'>, scope: Scope) {
    if (callee.type !== 'MemberExpression' || callee.computed) return undefined;
    const method = nameOf(callee.property) ?? '';
    if (!['strip', 'lstrip', 'rstrip'].includes(method)) return undefined;
    const text = this.evaluate(callee.object, scope);
    if (text.type !== 'StringValue') throw new Error(`${method} needs a string`);
    return this.#strip(text.value, method, args, scope);
  }

  #strip(text: string, method: string, args: SyntaxNode[], scope: Scope): string {
    const [characters] = this.#arguments(args, ['chars'], scope);
    return strip(text, method, characters?.type === 'StringValue' ? characters.value : undefined);
  }

  #filter({ operand, filter }: NodeOf<'FilterExpression'>, scope: Scope) {
    const { callee, args } = filter.type === 'CallExpression' ? filter : { callee: filter, args: [] };
    switch (nameOf(callee)) {
      case 'string':
        return str(this.evaluate(operand, scope));
      case 'trim':
        return this.#strip(str(this.evaluate(operand, scope)), 'strip', args, scope);
      case 'length':
      case 'count':
        return lengthOf(this.evaluate(operand, scope));
      case 'tojson': {
        const names = ['ensure_ascii', 'indent', 'separators', 'sort_keys'];
        const [ascii, indent, separators, sorted] = this.#arguments(args, names, scope).map((given) => given?.value);
        return dumps(this.evaluate(operand, scope), {
          ensureAscii: Boolean(ascii),
          sortKeys: Boolean(sorted),
          indent: typeof indent === 'number' ? ' '.repeat(indent) : typeof indent === 'string' ? indent : undefined,
          separators: Array.isArray(separators) ? separators.map(str) : undefined,
        });
      }
      default:
        return undefined;
    }
  }

  /** The value of each parameter in `names`, whether it is given by position or by keyword. */
  #arguments(args: SyntaxNode[], names: string[], scope: Scope): (Value | undefined)[] {
    return names.map((name, position) => {
      const given = args.find((argument, index) =>
        argument.type === 'KeywordArgumentExpression' ? argument.key.value === name : index === position,
      );
      return given && this.evaluate(given.type === 'KeywordArgumentExpression' ? given.value : given, scope);
    });
  }
}

function lengthOf({ type, value }: Value): number {
  if (typeof value === 'string' || Array.isArray(value)) return Array.from<unknown>(value).length;
  if (value instanceof Map) return value.size;
  if (type === 'UndefinedValue') return 0;
  throw new Error(`${type} has no length`);
}

function range(first: number, second?: number, step = 1): number[] {
  const [start, stop] = second === undefined ? [0, first] : [first, second];
  const length = Math.ceil((stop - start) / step);
  if (!(length <= MAX_RANGE)) throw new Error(`a range may have ${MAX_RANGE} items`);
  return Array.from({ length }, (_, index) => start + index * step);
}

function raiseException(message: string): never {
  throw new Error(message);
}

const GLOBALS = {
  ...{ true: true, false: false, none: null, True: true, False: false, None: null },
  ...{ range, raise_exception: raiseException },
};

const reasonOf = (error: unknown) => (error instanceof Error ? error.message : String(error));

/** A chat template, rendered as transformers renders it. */
export class ChatTemplate {
  readonly #program: SyntaxNode;

  constructor(source: string) {
    try {
      // Jinja reads every kind of line end as LF.
      this.#program = new jinja.Template(source.replace(/\r\n?/g, '\n')).parsed;
    } catch (error) {
      throw invalidArgument(`the chat template is not valid Jinja: ${reasonOf(error)}`);
    }
    mark(this.#program);
  }

  /** The text for these variables. `now` is the time that `strftime_now` sees. */
  render(variables: Variables, now: Date): string {
    try {
      const scope = new jinja.Environment();
      const all = { ...GLOBALS, strftime_now: (format: string) => strftime(now, format), ...variables };
      for (const [name, value] of Object.entries(all)) scope.set(name, value);
      return str(new PythonInterpreter(scope).evaluate(this.#program, scope));
    } catch (error) {
      throw invalidArgument(`the chat template cannot render these messages: ${reasonOf(error)}`);
    }
  }
}
