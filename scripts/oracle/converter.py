"""Runs llama.cpp's own converters on tiny checkpoints."""

import argparse
import importlib
import logging
import multiprocessing
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch


def parse_arguments(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("llama_cpp", type=Path, help="a checkout of llama.cpp")
    parser.add_argument("names", nargs="*", help="the fixtures to write; all of them by default")
    return parser.parse_args()


class Converter:
    def __init__(self, llama_cpp: Path) -> None:
        self.llama_cpp = llama_cpp
        sys.path.insert(0, str(llama_cpp))
        self.script = importlib.import_module("convert_hf_to_gguf")

    def model(self, folder: Path, out: Path, pre: str | None, *options: str, raw_config: bool = False) -> None:
        """`pre` names the pre-tokenizer, which the converter can recognize only in a published vocabulary.

        With `raw_config` it reads config.json without the defaults of transformers.
        """

        def convert() -> None:
            patch("conversion.base.TextModel.get_vocab_base_pre", return_value=pre).start()
            if raw_config:
                patch("conversion.base.AutoConfig.from_pretrained", side_effect=ValueError("raw config")).start()
            self.script.main()

        self._run(convert, folder, "--outfile", out, "--outtype", "bf16", *options)

    def adapter(self, folder: Path, base: Path, out: Path) -> None:
        def convert() -> None:
            runpy.run_path(str(self.llama_cpp / "convert_lora_to_gguf.py"), run_name="__main__")

        self._run(convert, folder, "--base", base, "--outfile", out, "--outtype", "f32")

    @staticmethod
    def _run(convert: Callable[[], None], *arguments: object) -> None:
        """In a fork, because the converter keeps options on its classes and a new process takes long to import torch."""
        logging.basicConfig(level=logging.ERROR)
        with patch.object(sys, "argv", ["convert", *map(str, arguments)]):
            process = multiprocessing.get_context("fork").Process(target=convert)
            process.start()
        process.join()
        assert process.exitcode == 0, f"llama.cpp could not convert {arguments[0]}"
