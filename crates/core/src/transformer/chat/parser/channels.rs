//! Harmony: an answer is a series of messages, and the header of each says whether it is reasoning, text or a call.

use super::calls::json_value;
use super::reader::{Reader, Sink};
use super::{Expected, Start};

const BODY: &str = "<|message|>";
const HEADERS: [&str; 5] = ["<|start|>", "<|channel|>", "<|constrain|>", BODY, "to="];
/// A body ends with one of the first three, or else where the next header begins.
const ENDS: [&str; 5] = ["<|end|>", "<|call|>", "<|return|>", "<|start|>", "<|channel|>"];

pub async fn read(reader: &mut Reader, expected: &Expected) {
    match expected.start {
        Start::Reasoning | Start::AmidReasoning => body(reader, Sink::Reasoning).await,
        Start::AmidText => body(reader, Sink::Text).await,
        Start::MayReason | Start::Answering => {}
    }
    let mut filled = Vec::new();
    while reader.peek().await.is_some() {
        if reader.look_ahead(&HEADERS).await.is_none() {
            body(reader, Sink::Text).await;
            continue;
        }
        let start = reader.at;
        let has_body = reader.until(&[BODY], Sink::Captured).await.is_some();
        let header = reader.captured();
        if !has_body {
            if !header.contains("<|") && !reader.is_cut_off().await {
                reader.emit_since(start, Sink::Text);
            }
            return;
        }
        if let Some(name) = word_after(&header, "to=").filter(|_| !expected.tools.is_empty()) {
            reader.begin_call(name.strip_prefix("functions.").unwrap_or(name));
            if reader.look_ahead(&["{"]).await.is_some() {
                json_value(reader, Sink::Arguments).await;
                if expected.is_single {
                    return;
                }
                body(reader, Sink::Captured).await;
                reader.captured();
            } else {
                body(reader, Sink::Arguments).await;
            }
            if expected.is_single {
                return;
            }
        } else {
            let sink =
                if word_after(&header, "<|channel|>") == Some("analysis") { Sink::Reasoning } else { Sink::Text };
            reader.emit(sink, if filled.contains(&sink) { "\n" } else { "" });
            filled.extend((!filled.contains(&sink)).then_some(sink));
            body(reader, sink).await;
        }
    }
}

fn word_after<'a>(header: &'a str, mark: &str) -> Option<&'a str> {
    let word = header.split_once(mark)?.1.trim_start().split(|next: char| next.is_whitespace() || next == '<').next();
    word.filter(|word| !word.is_empty())
}

async fn body(reader: &mut Reader, sink: Sink) {
    let end =
        if sink == Sink::Reasoning { reader.reason_until(&ENDS, false).await } else { reader.until(&ENDS, sink).await };
    if let Some((mark @ 3.., _)) = end {
        reader.at -= ENDS[mark].len();
    }
}
