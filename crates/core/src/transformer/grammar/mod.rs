//! Constrained output: which tokens may come next under a JSON Schema, a regular expression or a Lark grammar.

mod notation;
mod numbers;
mod vocabulary;

use std::sync::{Arc, OnceLock};

use llguidance::Matcher;
use llguidance::api::TopLevelGrammar;
use llguidance::toktrie::SimpleVob;
pub use notation::{Fields, Notation};
use numbers::NumberLimit;
use vocabulary::Vocabulary;

use super::tokenizer::Tokenizer;
use crate::{Error, Result, catch_panic, ensure, error};

/// The longest grammar source.
pub const MAX_GRAMMAR_BYTES: usize = 1 << 20;
/// llguidance recurses once for each link of a chain of `$ref`s or properties. This is room for the longest chain that
/// fits in a source; only the pages that are touched take memory.
const COMPILE_STACK_BYTES: usize = 256 << 20;
const MAX_LINE_CHARS: usize = 200;
const MAX_LINES: usize = 5;

/// The source of a grammar, in llguidance's dialects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GrammarSpec {
    /// A JSON Schema, as JSON text.
    JsonSchema(String),
    /// A regular expression that the whole output matches.
    Regex(String),
    /// A Lark grammar.
    Lark(String),
}

/// Runs `work` on a thread with room for the deepest recursion that the limits on schemas and templates allow.
pub(crate) fn with_deep_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("tokenloom-grammar".into()).stack_size(COMPILE_STACK_BYTES);
        let working = thread.spawn_scoped(scope, || catch_panic(work));
        let working = working.map_err(|cause| error!(OutOfMemory, "cannot start a thread: {cause}"))?;
        working.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Compiles grammars for one model.
pub struct Grammars {
    tokenizer: Arc<Tokenizer>,
    vocab_size: usize,
    end_tokens: Vec<u32>,
    vocabulary: OnceLock<Result<Arc<Vocabulary>>>,
}

impl Grammars {
    /// For a model with `vocab_size` logits. The vocabulary is indexed when the first grammar is compiled.
    pub fn new(tokenizer: Arc<Tokenizer>, vocab_size: usize, end_tokens: Vec<u32>) -> Self {
        Self { tokenizer, vocab_size, end_tokens, vocabulary: OnceLock::new() }
    }

    /// The constraint for one sequence. This can be slow, so keep it off the thread that runs the model.
    pub fn compile(&self, spec: &GrammarSpec) -> Result<Constraint> {
        with_deep_stack(|| self.compile_here(spec))
    }

    fn compile_here(&self, spec: &GrammarSpec) -> Result<Constraint> {
        let (GrammarSpec::JsonSchema(source) | GrammarSpec::Regex(source) | GrammarSpec::Lark(source)) = spec;
        let bytes = source.len();
        ensure!(
            bytes <= MAX_GRAMMAR_BYTES,
            InvalidArgument,
            "the grammar has {bytes} bytes; the limit is {MAX_GRAMMAR_BYTES}"
        );
        let (grammar, has_json) = match spec {
            GrammarSpec::JsonSchema(_) => {
                (TopLevelGrammar::from_json_schema(serde_json::from_str(source).map_err(unenforceable)?), true)
            }
            GrammarSpec::Regex(_) => (TopLevelGrammar::from_regex(source), false),
            GrammarSpec::Lark(_) => (TopLevelGrammar::from_lark(source.clone()), source.contains("%json")),
        };
        let index = || Vocabulary::new(&self.tokenizer, self.vocab_size, &self.end_tokens).map(Arc::new);
        let vocabulary = self.vocabulary.get_or_init(index).clone()?;
        let parser = vocabulary.factory.create_parser(grammar).map_err(|cause| unenforceable(format!("{cause:#}")))?;
        let numbers = has_json.then(NumberLimit::default);
        let mut constraint = Constraint {
            matcher: Matcher::new(Ok(parser)),
            vocabulary,
            numbers,
            allowed: SimpleVob::new(),
            finished: false,
        };
        // The first mask is the dearest, and shows a grammar that nothing can match.
        constraint.look_ahead()?;
        Ok(constraint)
    }
}

/// One sequence's place in a grammar.
pub struct Constraint {
    matcher: Matcher,
    vocabulary: Arc<Vocabulary>,
    numbers: Option<NumberLimit>,
    /// The tokens that may come next.
    allowed: SimpleVob,
    finished: bool,
}

impl Constraint {
    /// Sets the logit of each token that may not come next to minus infinity.
    pub fn mask(&self, logits: &mut [f32]) -> Result<()> {
        let allowed = &self.allowed;
        ensure!(!allowed.is_zero(), InvalidArgument, "no token of this model can continue the constrained output");
        for (logits, &bits) in logits.chunks_mut(32).zip(allowed.as_slice()) {
            match bits {
                0 => logits.fill(f32::NEG_INFINITY),
                u32::MAX => {}
                _ => {
                    (0..logits.len()).filter(|bit| bits >> bit & 1 == 0).for_each(|bit| logits[bit] = f32::NEG_INFINITY)
                }
            }
        }
        Ok(())
    }

    /// Moves past `token`, which the last mask allowed.
    pub fn accept(&mut self, token: u32) -> Result<()> {
        if self.vocabulary.end_tokens.contains(&token) {
            self.finished = true;
            return Ok(());
        }
        if let Some(numbers) = &mut self.numbers {
            numbers.advance(self.vocabulary.bytes(token));
        }
        self.matcher.consume_token(token).map_err(unenforceable)?;
        self.look_ahead()
    }

    /// Whether the output is whole, and nothing more may follow.
    pub fn is_finished(&self) -> bool {
        self.finished
    }

    /// Only the next mask tells for certain that the output has to end, and a model may have no end token to say so.
    fn look_ahead(&mut self) -> Result<()> {
        self.allowed = self.matcher.compute_mask_or_eos().map_err(unenforceable)?;
        let may_end = self.vocabulary.take_end(&mut self.allowed);
        self.finished = may_end && self.allowed.is_zero();
        self.vocabulary.end_tokens.iter().for_each(|&token| self.allowed.set(token as usize, may_end));
        if let Some(numbers) = &self.numbers {
            numbers.narrow(&self.vocabulary, &mut self.allowed);
        }
        Ok(())
    }
}

/// llguidance's messages can quote the whole grammar, and advise options that only its own callers can set.
fn unenforceable(cause: impl std::fmt::Display) -> Error {
    let cause = cause.to_string();
    let reason = if cause.contains("coerce_one_of") {
        "the choices of \"oneOf\" may overlap; tell them apart by a type or a required const, or use \"anyOf\"".into()
    } else if ["symbols.len()", "too many expressions", "fuel exhausted"].iter().any(|sign| cause.contains(sign)) {
        "it is too large or too ambiguous".into()
    } else {
        let is_excerpt = |line: &str| line.trim_start_matches([' ', '^']).is_empty() || line.contains(" | ");
        let lines = cause.lines().take_while(|line| !line.starts_with('<')).filter(|line| !is_excerpt(line));
        let shorten = |line: &str| line.trim().chars().take(MAX_LINE_CHARS).collect::<String>();
        lines.take(MAX_LINES).map(shorten).collect::<Vec<_>>().join(" ")
    };
    error!(InvalidArgument, "the constraint on the output cannot be enforced: {reason}")
}
