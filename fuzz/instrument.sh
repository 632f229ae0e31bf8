#!/bin/sh
# A wrapper of rustc that adds libFuzzer's coverage counters to our own code only.
case " $* " in
*" --crate-name tokenloom_"*)
  exec "$@" -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares
  ;;
esac
exec "$@"
