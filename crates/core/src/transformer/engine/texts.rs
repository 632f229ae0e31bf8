//! The tokens that an embedder or a reranker reads for a call's texts.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::json;

use crate::transformer::chat::render_plain;
use crate::transformer::loader::{PairLayout, TextSettings};
use crate::transformer::tokenizer::{FirstText, MAX_TEXT_BYTES, Side, Tokenizer};
use crate::{Result, ensure, error};

const QWEN_INSTRUCTION: &str = "Given a web search query, retrieve relevant passages that answer the query";
/// Qwen3-Reranker's prompt, in the notation of GGUF's `rerank` template.
const QWEN_PROMPT: &str = "<|im_start|>system\nJudge whether the Document meets the requirements based on the Query \
    and the Instruct provided. Note that the answer can only be \"yes\" or \"no\".<|im_end|>\n<|im_start|>user\n\
    <Instruct>: Given a web search query, retrieve relevant passages that answer the query\n<Query>: {query}\n\
    <Document>: {document}<|im_end|>\n<|im_start|>assistant\n<think>\n\n</think>\n\n";

/// What all the texts of a call have in common.
pub(super) enum Opening {
    /// Goes before each text. Pooling leaves out this many first tokens.
    Prompt(String, usize),
    Query(FirstText),
    /// The pieces of a template, and the texts that stand between all but the last two.
    Frame(Vec<String>, Vec<String>),
}

/// A text as the model reads it.
pub(super) struct Encoded {
    pub tokens: Vec<u32>,
    /// The first tokens, those of a prompt, that pooling leaves out.
    pub unpooled: usize,
    /// Where the tokens of type 1 begin.
    pub second_text: Option<usize>,
}

pub(super) struct TextReader {
    pub tokenizer: Arc<Tokenizer>,
    pub settings: TextSettings,
    pub max_tokens: usize,
}

impl TextReader {
    fn side(&self) -> Side {
        self.settings.side.unwrap_or(self.tokenizer.truncation_side())
    }

    /// As a normalizer does it: letter by letter, and not in control tokens.
    fn cased<'text>(&self, text: &'text str) -> Cow<'text, str> {
        if !self.settings.lowercase {
            return text.into();
        }
        let (mut lower, mut copied) = (String::new(), 0);
        let controls = self.tokenizer.control_tokens().find(text).into_iter().map(|(span, _)| span);
        for span in controls.chain(std::iter::once(text.len()..text.len())) {
            lower.extend(text[copied..span.start].chars().flat_map(char::to_lowercase));
            copied = span.end;
            lower += &text[span];
        }
        lower.into()
    }

    /// With a `query`, the call's texts are documents to rank.
    pub fn open(&self, prompt: &str, query: Option<&str>) -> Result<Opening> {
        let Some((query, ranking)) = query.zip(self.settings.ranking) else {
            if self.settings.template_args.is_some() && self.settings.ranking.is_none() {
                return self.by_template(prompt, &["user"], &[])?.ok_or_else(unfit_template);
            }
            let mut ids = Vec::new();
            if self.settings.skips_prompt && !prompt.is_empty() {
                ids = self.tokenizer.encode_cut(&self.cased(prompt), self.max_tokens, self.side())?;
                ids.pop_if(|closing| self.tokenizer.is_control(*closing));
            }
            return Ok(Opening::Prompt(prompt.into(), ids.len()));
        };
        if ranking.layout == PairLayout::Tokenizer {
            let first = self.tokenizer.begin_pair(&self.cased(&[prompt, query].concat()), self.max_tokens, self.side());
            return first.map(Opening::Query);
        }
        let stored = self.tokenizer.chat().templates.get("rerank");
        let rendered =
            if stored.is_none() { self.by_template(prompt, &["query", "document"], &[query])? } else { None };
        if let Some(opening) = rendered {
            return Ok(opening);
        }
        let source = stored.map(String::as_str).or((ranking.layout == PairLayout::Qwen).then_some(QWEN_PROMPT));
        let (mut marks, mut texts) = (vec!["{query}", "{document}"], vec![query.to_owned()]);
        if !prompt.is_empty() {
            marks.insert(0, QWEN_INSTRUCTION);
            texts.insert(0, prompt.to_owned());
        }
        Ok(Opening::Frame(source.and_then(|source| split_at(source, &marks)).ok_or_else(unfit_template)?, texts))
    }

    /// Renders stand-ins for the messages of `roles`. `None` if the template does not write them as they are.
    fn by_template(&self, prompt: &str, roles: &[&str], texts: &[&str]) -> Result<Option<Opening>> {
        let system = (!prompt.is_empty()).then_some(("system", prompt));
        let roles: Vec<_> = system.iter().map(|(role, _)| role).chain(roles).collect();
        // The spaces show whether a template trims.
        let marks: Vec<_> = roles.iter().map(|role| format!(" \u{fdd0}{role}\u{fdd0} ")).collect();
        let messages = roles.iter().zip(&marks).map(|(role, mark)| json!({ "role": role, "content": mark })).collect();
        let mut variables = self.settings.template_args.clone().unwrap_or_default();
        variables.insert("messages".into(), messages);
        let Some(text) = render_plain(self.tokenizer.chat(), &variables)? else { return Ok(None) };

        let given = system.iter().map(|(_, prompt)| prompt).chain(texts).map(|text| (*text).to_owned());
        let frame = split_at(&text, &marks).map(|pieces| Opening::Frame(pieces, given.collect()));
        let knows_roles = marks.last().is_some_and(|mark| text.contains(mark.trim()));
        if frame.is_none() && knows_roles { Err(unfit_template()) } else { Ok(frame) }
    }

    /// Without `truncate`, a text that does not fit is refused.
    pub fn encode(&self, opening: &Opening, text: &str, truncate: bool) -> Result<Encoded> {
        let (tokenizer, side, limit) = (&self.tokenizer, self.side(), self.max_tokens + usize::from(!truncate));
        let (mut unpooled, mut second_text) = (0, None);
        let tokens = match opening {
            Opening::Prompt(prompt, length) => {
                unpooled = *length;
                tokenizer.encode_cut(&self.cased(&[prompt, text].concat()), limit, side)?
            }
            Opening::Query(query) => {
                let pair = tokenizer.join_pair(query, &self.cased(text), limit, side)?;
                second_text = pair.types.iter().position(|kind| *kind > 0);
                pair.ids
            }
            Opening::Frame(pieces, texts) => {
                let texts: Vec<_> = texts.iter().map(String::as_str).chain([text]).collect();
                tokenizer.encode_framed(pieces, &texts, limit, side)?
            }
        };
        // The tokenizer does not read a huge text to its end.
        let fits = truncate || tokens.len() <= self.max_tokens && text.len() < MAX_TEXT_BYTES - 4;
        let with = if matches!(opening, Opening::Prompt(prompt, _) if prompt.is_empty()) {
            ""
        } else {
            ", with what goes before it,"
        };
        let (max, advice) = (self.max_tokens, "split it, or leave truncate on");
        ensure!(fits, ContextOverflow, "it is{with} longer than the {max} tokens that the model reads; {advice}");
        Ok(Encoded { tokens, unpooled, second_text })
    }
}

fn unfit_template() -> crate::Error {
    error!(Unsupported, "the model's template must write the prompt, if there is one, and each text once and unchanged")
}

/// What stands around the `marks`, if `text` has each once and in this order.
fn split_at(mut text: &str, marks: &[impl AsRef<str>]) -> Option<Vec<String>> {
    let mut pieces = Vec::new();
    for mark in marks.iter().map(AsRef::as_ref) {
        let piece;
        (piece, text) = text.split_once(mark).filter(|(_, rest)| !rest.contains(mark))?;
        pieces.push(piece.to_owned());
    }
    pieces.push(text.to_owned());
    Some(pieces)
}
