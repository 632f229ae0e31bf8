//! The text side of an answer: tokens are spelled, cut at a stop string, and taken apart.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::transformer::chat::{Answer, Ending, Parser, Reading};
use crate::transformer::engine::request::Chunk;
use crate::transformer::engine::stop::StopMatcher;
use crate::transformer::tokenizer::{Detokenizer, Tokenizer};

pub struct TextOutput {
    tokenizer: Arc<Tokenizer>,
    detokenizer: Detokenizer,
    stops: StopMatcher,
    /// For the answer to a conversation.
    pub parser: Option<Parser>,
    /// The control tokens that are spelled out; `None` for all.
    spelled: Option<Vec<u32>>,
    /// The bytes that the stop matcher was given and has released, and where among them it was given a control token
    /// that is not spelled out.
    given: usize,
    released: usize,
    hidden: VecDeque<Range<usize>>,
}

impl TextOutput {
    /// With `continues_text` the first token keeps its leading space.
    pub fn new(
        tokenizer: &Arc<Tokenizer>,
        stops: StopMatcher,
        reading: Option<Reading>,
        continues_text: bool,
        keep_control: bool,
    ) -> Self {
        let (parser, marks) = reading.map(|reading| (reading.parser, reading.marks)).unzip();
        Self {
            tokenizer: Arc::clone(tokenizer),
            detokenizer: Detokenizer::new(Arc::clone(tokenizer), continues_text, true),
            stops,
            parser,
            spelled: (!keep_control).then(|| marks.unwrap_or_default()),
            given: 0,
            released: 0,
            hidden: VecDeque::new(),
        }
    }

    /// Whether a control token's name is a stop string. It then ends the answer as an end token does.
    pub fn is_stop_token(&mut self, token: u32) -> bool {
        self.tokenizer.is_control(token) && self.stops.stop_at(self.tokenizer.token_bytes(token))
    }

    /// Adds what the token settles to `chunk`, and returns whether the answer is over.
    pub fn push(&mut self, token: u32, chunk: &mut Chunk) -> bool {
        let mut piece = String::new();
        if self.tokenizer.is_control(token) && self.spelled.as_ref().is_some_and(|spelled| !spelled.contains(&token)) {
            // Only the stop strings that name it see it, so that it does not hide the others.
            let name = String::from_utf8_lossy(self.tokenizer.token_bytes(token));
            if self.stops.mentions(&name) {
                piece = name.into();
                self.hidden.push_back(self.given..self.given + piece.len());
            }
        } else {
            self.detokenizer.push(token, &mut piece);
        }
        self.given += piece.len();
        let mut text = String::new();
        let stops = self.stops.push(&piece, &mut text);
        if stops {
            // The start of a character after the stop string is not part of the answer.
            self.detokenizer.finish(&mut piece);
        }
        self.release(&text, None, chunk);
        stops || self.parser.as_ref().is_some_and(Parser::is_done)
    }

    /// Adds what was held back to `chunk`.
    pub fn finish(&mut self, ending: Ending, chunk: &mut Chunk) {
        let mut text = String::new();
        chunk.stop = self.stops.finish(&mut text);
        self.detokenizer.finish(&mut text);
        self.release(&text, Some(ending), chunk);
    }

    fn release(&mut self, text: &str, ending: Option<Ending>, chunk: &mut Chunk) {
        let is_visible = |(at, _): &(usize, char)| !self.hidden.iter().any(|name| name.contains(&(self.released + at)));
        let visible: String = text.char_indices().filter(is_visible).map(|(_, character)| character).collect();
        self.released += text.len();
        self.hidden.retain(|name| name.end > self.released);
        chunk.append(match &mut self.parser {
            Some(parser) => parser.push(&visible, ending),
            None => Answer { text: visible, ..Answer::default() },
        });
    }
}
