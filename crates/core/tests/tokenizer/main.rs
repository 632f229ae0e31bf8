//! What only Rust can reach: the streaming detokenizer, truncation and end tokens.

use std::path::Path;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokenloom_core::transformer::files::gguf::GgufFile;
use tokenloom_core::transformer::sampling::defaults;
use tokenloom_core::transformer::tokenizer::{Detokenizer, Pair, Side, Tokenizer};

fn fixture(name: &str) -> Arc<Tokenizer> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../__test__/fixtures/text");
    Arc::new(Tokenizer::open(&folder.join(name)).unwrap())
}

fn ids(tokenizer: &Tokenizer, pieces: &[&str]) -> Vec<u32> {
    pieces.iter().map(|piece| tokenizer.token_id(piece).unwrap()).collect()
}

/// The text that each token releases, and then what the end does.
fn chunks(mut detokenizer: Detokenizer, ids: &[u32]) -> Vec<String> {
    let mut chunks = vec![String::new(); ids.len() + 1];
    for (&id, chunk) in ids.iter().zip(&mut chunks) {
        detokenizer.push(id, chunk);
    }
    detokenizer.finish(&mut chunks[ids.len()]);
    chunks
}

#[test]
fn a_character_cut_at_every_byte_is_released_whole() {
    let sentencepiece = fixture("llama2.gguf");
    let byte_pieces =
        "a歪😸b".bytes().map(|byte| sentencepiece.token_id(&format!("<0x{byte:02X}>")).unwrap()).collect();
    let byte_level = fixture("gpt-2.gguf");
    let single = |byte| (0..256).find(|&id| byte_level.token_bytes(id) == [byte]).unwrap();
    let single_bytes = "a歪😸b".bytes().map(single).collect();
    let plain_bytes: Vec<u32> = "a歪😸b".bytes().map(u32::from).collect();
    let bytes = Arc::new(Tokenizer::bytes(256));
    for (tokenizer, ids) in [(sentencepiece, byte_pieces), (byte_level, single_bytes), (bytes, plain_bytes)] {
        let released = chunks(Detokenizer::new(tokenizer, true, false), &ids);
        assert_eq!(released, ["a", "", "", "歪", "", "", "", "😸", "b", ""]);
    }
}

#[test]
fn an_answer_drops_its_leading_space_and_a_continuation_keeps_it() {
    for name in ["llama2", "llama2.gguf", "llama2-json"] {
        let tokenizer = fixture(name);
        // BOS, and then pieces that spell `▁Hello▁world`.
        let ids = tokenizer.encode("Hello world", true).unwrap();
        let text = |continues| chunks(Detokenizer::new(tokenizer.clone(), continues, false), &ids).concat();
        assert_eq!([text(false), text(true)], ["Hello world", " Hello world"]);
    }
}

#[test]
fn control_tokens_are_spelled_out_only_on_request() {
    let tokenizer = fixture("llama3");
    let ids = ids(&tokenizer, &["[TOOL_CALLS]", "<think>", "a"]);
    let text = |keep_control| chunks(Detokenizer::new(tokenizer.clone(), false, keep_control), &ids).concat();
    assert_eq!([text(false), text(true)], ["<think>a", "[TOOL_CALLS]<think>a"]);
}

#[test]
fn any_bytes_stream_to_their_lossy_text() {
    let tokenizer = Arc::new(Tokenizer::bytes(300));
    let mut random = SmallRng::seed_from_u64(0);
    for _ in 0..2000 {
        let ids: Vec<u32> = (0..random.random_range(0..12)).map(|_| random.random_range(120..260)).collect();
        let bytes: Vec<u8> = ids.iter().filter_map(|&id| u8::try_from(id).ok()).collect();
        let streamed = chunks(Detokenizer::new(tokenizer.clone(), false, false), &ids).concat();
        assert_eq!(streamed, String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn truncation_keeps_the_start_of_the_text_and_the_tokens_around_it() {
    let tokenizer = fixture("bert");
    let expected = ids(&tokenizer, &["[CLS]", "hello", "world", "hello", "[SEP]"]);
    assert_eq!(tokenizer.encode_truncated(&"hello world ".repeat(1_000_000), 5).unwrap(), expected);
    let after_spaces = " ".repeat(20_000) + "hello world hello world";
    assert_eq!(tokenizer.encode_truncated(&after_spaces, 5).unwrap(), expected);
}

/// llama.cpp's server ends the first text with EOS, and then with a separator if `add_sep_token` is set.
#[test]
fn a_gguf_file_says_whether_a_separator_parts_a_pair() {
    const KEY: &[u8] = b"tokenizer.ggml.add_sep_token";
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../__test__/fixtures/retrieval");
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("separator.gguf");
    for (name, separator) in [("xlm-roberta", "</s>"), ("roberta", "</s>"), ("modernbert", "[SEP]")] {
        let mut file = std::fs::read(fixtures.join(format!("{name}-reranker/model.gguf"))).unwrap();
        // Four bytes of type stand between a key and its value.
        let value = file.windows(KEY.len()).position(|bytes| bytes == KEY).unwrap() + KEY.len() + 4;
        for adds in [false, true] {
            file[value] = adds.into();
            std::fs::write(&path, &file).unwrap();
            let tokenizer = Tokenizer::open(&path).unwrap();
            let mut expected = tokenizer.encode("a cat", true).unwrap();
            expected.extend(adds.then(|| tokenizer.token_id(separator).unwrap()));
            expected.extend(&tokenizer.encode("the dog", true).unwrap()[1..]);
            let pair = tokenizer.encode_pair("a cat", "the dog", 64, Side::Right).unwrap();
            assert_eq!(pair.ids, expected, "{name} with {adds}");
        }
    }
}

#[test]
fn texts_and_pairs_are_cut_as_in_transformers() {
    type Case = (String, String, String, usize, Vec<u32>, Vec<u32>, Vec<u32>);
    let cases: Vec<Case> =
        serde_json::from_str(include_str!("../../../../__test__/fixtures/vocabularies/pairs.json")).unwrap();
    for tokenizer in ["bert", "bert-json", "../vocabularies/bert.gguf"].map(fixture) {
        for (side, first, second, limit, ids, types, alone) in cases.iter().cloned() {
            let side = if side == "left" { Side::Left } else { Side::Right };
            let pair = tokenizer.encode_pair(&first, &second, limit, side).unwrap();
            assert_eq!(pair, Pair { ids, types }, "{first}, {second} in {limit}");
            assert_eq!(tokenizer.encode_cut(&first, limit, side).unwrap(), alone);
        }
    }
}

#[test]
fn left_truncation_keeps_the_end_of_a_long_text() {
    let (tokenizer, text) = (fixture("bert"), "hello ".repeat(2_000_000) + "a world");
    assert_eq!(tokenizer.encode_cut(&text, 4, Side::Left).unwrap(), ids(&tokenizer, &["[CLS]", "a", "world", "[SEP]"]));
}

#[test]
fn a_gguf_file_ends_where_llama_cpp_does_and_has_sampling_defaults() {
    let tokenizer = fixture("../vocabularies/settings.gguf");
    assert_eq!(
        tokenizer.end_tokens(),
        ids(&tokenizer, &["</s>", "<|im_end|>", "<|file_sep|>", "<|return|>", "<|call|>"])
    );
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../__test__/fixtures/vocabularies/settings.gguf");
    let settings = defaults::of_gguf(&GgufFile::open(&path).unwrap()).unwrap();
    let values =
        ["temperature", "top_k", "repetition_penalty", "mirostat", "do_sample"].map(|name| settings[name].to_string());
    assert_eq!(values, ["0.6", "20", "1.05", "2", "null"]);
}

#[test]
fn gemma_4_ends_at_its_own_tags_but_not_at_one_of_html() {
    let tokenizer = fixture("../vocabularies/gemma4.gguf");
    assert_eq!(tokenizer.end_tokens(), ids(&tokenizer, &["<eos>", "<turn|>", "<|tool_response>"]));
    assert!(tokenizer.is_control(tokenizer.token_id("<|tool_call>").unwrap()));
}

#[test]
fn end_tokens_are_eos_and_the_ends_of_turns() {
    let folder = fixture("llama3");
    assert_eq!(folder.end_tokens(), ids(&folder, &["</s>", "<|im_end|>"]));
    let gguf = fixture("llama-bpe.gguf");
    assert_eq!(gguf.end_tokens(), ids(&gguf, &["</s>", "<|im_end|>", "<end_of_turn>", "<|eot_id|>", "<|end|>"]));
}
