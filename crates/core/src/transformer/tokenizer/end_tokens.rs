//! Tokens that end an answer, told by their spelling. Checkpoints often list only one of them as EOS.

use super::blueprint::Blueprint;

/// The ends of a turn or a text in the families' chat formats.
pub const END_OF_TURN: &[&str] = &[
    "<|im_end|>",
    "<|eot_id|>",
    "<|eom_id|>",
    "<|end|>",
    "<end_of_turn>",
    "<|endoftext|>",
    "<|end_of_text|>",
    "<|return|>",
    "<|call|>",
    "<turn|>",
    "<|tool_response>",
];

/// What llama.cpp stops at besides: the ends of other families.
const OTHER_ENDS: &[&str] = &[
    "</s>",
    "<eos>",
    "<|eot|>",
    "<|flush|>",
    "<|calls|>",
    "<EOT>",
    "_<EOT>",
    "[EOT]",
    "[EOS]",
    "<end_of_utterance>",
    "<｜end▁of▁sentence｜>",
    "[e~[",
    "<|ifm|im_end|>",
];

/// What parts the files of a repository in code models: each one's GGUF key, and its spellings if that is missing.
pub const CODE_SEPARATORS: [(&str, &[&str]); 3] = [
    ("fim_pad", &["<|fim_pad|>", "<fim-pad>", "<fim_pad>", "<PAD>", "[PAD]"]),
    ("fim_rep", &["<|fim_repo|>", "<|repo_name|>", "<fim-repo>", "<REPO>", "<reponame>"]),
    ("fim_sep", &["<|file_sep|>"]),
];

/// The pairs of tokens that tell a vocabulary for Harmony.
const HARMONY: [[&str; 2]; 3] =
    [["<|return|>", "<|call|>"], ["<|calls|>", "<|flush|>"], ["<|channel|>", "<|message|>"]];

impl Blueprint {
    /// Makes control and end tokens of those ends of turns that the vocabulary has and that are `wanted`.
    pub fn end_at_turns(&mut self, wanted: impl Fn(&str) -> bool) {
        // In Harmony, `<|end|>` closes one of the messages of a turn.
        let is_harmony = HARMONY.iter().any(|pieces| self.has_all(pieces));
        for &piece in END_OF_TURN.iter().filter(|piece| wanted(piece)) {
            let id = self.mark_control(piece).filter(|_| !(is_harmony && piece == "<|end|>"));
            self.end_tokens.extend(id);
        }
    }

    /// Ends answers wherever llama.cpp does. How texts are encoded stays as it is.
    pub fn end_as_llama_cpp(&mut self) {
        self.end_at_turns(|_| true);
        // Gemma 4 has `</s>` as a tag of HTML.
        let is_gemma4 = self.has_all(&["<|tool_response>"]);
        let pieces = OTHER_ENDS.iter().filter(|&&piece| !(is_gemma4 && piece == "</s>"));
        let ids: Vec<u32> = pieces.filter_map(|piece| self.token_id(piece)).collect();
        self.end_tokens.extend(ids);
    }

    fn has_all(&self, pieces: &[&str]) -> bool {
        pieces.iter().all(|piece| self.token_id(piece).is_some())
    }
}
