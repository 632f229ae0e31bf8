#!/usr/bin/env bash
# Fuzzes one reader with libFuzzer, on stable Rust. What fails is kept in fuzz/target/findings.
# A file in place of SECONDS is run once, to repeat a failure.
set -euo pipefail
target=${1:-} seconds=${2:-600}
[ -f "$seconds" ] && seconds=$(realpath "$seconds")
cd "$(dirname "$0")"
fixtures=../__test__/fixtures corpus=target/corpus/$target
case $target in
gguf) max_len=100000 seeds=(-name '*.gguf' -size -100000c) ;;
pickle) max_len=50000 seeds=(-name '*.pt' -o -name '*.bin') ;;
sentencepiece) max_len=8000 seeds=(-name '*.model') ;;
calls) max_len=1000 seeds=(-false) ;; # The target writes its own, with each template.
*) echo "usage: $0 gguf|pickle|sentencepiece|calls [SECONDS|FILE]" >&2 && exit 2 ;;
esac

host=$(rustc --print host-tuple)
RUSTC_WRAPPER="$PWD/instrument.sh" cargo build --quiet --target "$host" --target-dir target
mkdir -p "$corpus" target/findings
find "$fixtures" -type f \( "${seeds[@]}" \) | while read -r seed; do cp "$seed" "$corpus/$(tr / - <<<"${seed#"$fixtures"/}")"; done

export FUZZ_TARGET=$target
[ -f "$seconds" ] && exec "target/$host/debug/tokenloom-fuzz" "$seconds"
exec "target/$host/debug/tokenloom-fuzz" "$corpus" -max_total_time="$seconds" -max_len=$max_len -rss_limit_mb=1024 \
  -timeout="${FUZZ_TIMEOUT:-20}" -print_final_stats=1 -artifact_prefix="target/findings/$target-"
