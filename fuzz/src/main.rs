//! Fuzz targets, chosen by `FUZZ_TARGET`. Any input may be refused, but none may panic, hang or exhaust memory.
#![no_main]

mod calls;
mod files;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("gguf") => files::gguf,
    Ok("pickle") => files::pickle,
    Ok("sentencepiece") => files::sentencepiece,
    Ok("calls") => calls::parse,
    _ => panic!("start it with run.sh"),
});

libfuzzer_sys::fuzz_target!(
    init: if std::env::var("FUZZ_TARGET").as_deref() == Ok("calls") {
        calls::write_seeds();
    },
    |bytes: &[u8]| TARGET(bytes)
);
