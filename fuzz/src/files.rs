//! The readers of model files. They take paths, so each input is written out first.

use std::path::PathBuf;

use tokenloom_core::transformer::loader::{LoadSettings, TensorFiles, inspect};
use tokenloom_core::transformer::tokenizer::Tokenizer;

fn written(name: &str, bytes: &[u8]) -> PathBuf {
    let folder = PathBuf::from(format!("target/inputs/{}", std::process::id()));
    std::fs::create_dir_all(&folder).unwrap();
    // A file that is cut to nothing and filled again would be flushed to the disk.
    drop(std::fs::remove_file(folder.join(name)));
    std::fs::write(folder.join(name), bytes).unwrap();
    folder.join(name)
}

fn use_tokenizer(tokenizer: Tokenizer) {
    if let Ok(ids) = tokenizer.encode(" Hello,  wörld 12\n<s>😸\u{0}ﬁ", true) {
        drop(tokenizer.decode(&ids, false));
    }
}

fn read_tensors(files: TensorFiles) {
    for name in files.names().take(8) {
        drop(files.tensor(name));
    }
}

/// The container, the model that its keys describe, and its vocabulary.
pub fn gguf(bytes: &[u8]) {
    let path = written("model.gguf", bytes);
    drop(TensorFiles::open_file(&path).map(read_tensors));
    drop(inspect(&path, &LoadSettings::default()));
    drop(Tokenizer::open(&path).map(use_tokenizer));
}

/// Both of `torch.save`'s formats.
pub fn pickle(bytes: &[u8]) {
    drop(TensorFiles::open_file(&written("pytorch_model.bin", bytes)).map(read_tensors));
}

pub fn sentencepiece(bytes: &[u8]) {
    drop(Tokenizer::open(&written("tokenizer.model", bytes)).map(use_tokenizer));
}
