//! Constrained output: which tokens may come next under a JSON Schema, a regular expression or a syntax of calls.
//!
//! Each becomes a grammar in Lark, which llguidance compiles.

mod alternatives;
mod compiling;
pub(crate) mod json;
pub(crate) mod lark;
mod notation;
mod numbers;
pub(crate) mod regex;
pub(crate) mod schema;
mod values;
mod vocabulary;

use std::sync::{Arc, OnceLock};

pub(crate) use compiling::with_deep_stack;
use compiling::{Abort, Compiler};
use lark::Grammar;
use llguidance::Matcher;
use llguidance::api::TopLevelGrammar;
use llguidance::toktrie::SimpleVob;
pub(crate) use notation::{Fields, Notation};
use numbers::NumberLimit;
use vocabulary::Vocabulary;

use super::tokenizer::Tokenizer;
use crate::{Error, Result, ensure, error};

const MAX_LINE_CHARS: usize = 200;
const MAX_LINES: usize = 5;

/// What an answer must match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GrammarSpec {
    /// A JSON Schema, as JSON text.
    JsonSchema(String),
    /// A regular expression in JavaScript's dialect, which the whole answer matches.
    Regex(String),
}

/// Compiles grammars for one model.
pub struct Grammars {
    index: Arc<Index>,
    compiler: Compiler,
}

/// A model's vocabulary, which is indexed when the first grammar is compiled.
struct Index {
    tokenizer: Arc<Tokenizer>,
    vocab_size: usize,
    end_tokens: Vec<u32>,
    vocabulary: OnceLock<Result<Arc<Vocabulary>>>,
}

impl Grammars {
    /// For a model with `vocab_size` logits.
    pub fn new(tokenizer: Arc<Tokenizer>, vocab_size: usize, end_tokens: Vec<u32>) -> Self {
        let index = Arc::new(Index { tokenizer, vocab_size, end_tokens, vocabulary: OnceLock::new() });
        Self { index, compiler: Compiler::default() }
    }

    /// The constraint for one sequence, or `None` soon after `is_cancelled` holds. This can be slow, so keep it off the
    /// thread that runs the model.
    pub(crate) fn compile(
        &self,
        write: impl FnOnce(&Tokenizer) -> Result<Grammar> + Send + 'static,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<Option<Constraint>> {
        let index = Arc::clone(&self.index);
        self.compiler.run(move |abort| index.compile(write(&index.tokenizer)?, abort), is_cancelled)
    }
}

impl Index {
    fn compile(&self, Grammar { source, premises }: Grammar, abort: &Abort) -> Result<Constraint> {
        let index = || Vocabulary::new(&self.tokenizer, self.vocab_size, &self.end_tokens).map(Arc::new);
        let vocabulary = self.vocabulary.get_or_init(index).clone()?;
        let parser = |source: String| {
            abort.check()?;
            let parser = vocabulary.factory.create_parser(TopLevelGrammar::from_lark(source));
            parser.map_err(|cause| unenforceable(format!("{cause:#}")))
        };
        premises.into_iter().try_for_each(|schema| parser(format!("start: %json {schema}")).map(drop))?;
        let numbers = source.contains("%json").then(NumberLimit::default);
        let matcher = Matcher::new(Ok(parser(source)?)).into_cancellable();
        abort.watch(matcher.cancellation_handle())?;
        let mut constraint = Constraint { matcher, vocabulary, numbers, allowed: SimpleVob::new(), finished: false };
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

    /// Whether `token` may come next.
    pub fn allows(&self, token: u32) -> bool {
        self.allowed.is_allowed(token)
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
