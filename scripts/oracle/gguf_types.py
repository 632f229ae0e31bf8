"""Blocks of every GGUF type with the values that the gguf package reads, and the lattices of the IQ formats.

Takes llama.cpp's source, whose copy of the package has more types than the released one.
Writes __test__/fixtures/blocks and crates/core/src/tensor/formats/lattices.bin.
"""

import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

sys.path.insert(0, str(Path(sys.argv[1]) / "gguf-py"))
import gguf  # noqa: E402

ROOT = Path(__file__).parents[2]
OUT = ROOT / "__test__/fixtures/blocks"
TYPES = """F32 F16 BF16 Q4_0 Q4_1 Q5_0 Q5_1 Q8_0 Q2_K Q3_K Q4_K Q5_K Q6_K IQ4_NL IQ4_XS MXFP4
    IQ3_S IQ3_XXS IQ2_XXS IQ2_XS IQ2_S IQ1_S IQ1_M TQ1_0 TQ2_0 Q1_0 Q2_0""".split()


def write_lattices() -> None:
    points = []
    for name in "IQ2_XXS IQ2_XS IQ2_S IQ3_XXS IQ3_S IQ1_S".split():
        kind = getattr(gguf.quants, name)
        kind.init_grid()
        ranks = np.searchsorted(kind.grid_map, kind.grid[0, 0])
        points.append((ranks << np.arange(0, 16, 16 // ranks.shape[1])).sum(axis=1))
    np.concatenate(points).astype("<u2").tofile(ROOT / "crates/core/src/tensor/formats/lattices.bin")


def write_blocks() -> None:
    """Random bytes with finite values, two blocks or more in a row."""
    random = np.random.default_rng(0)
    OUT.mkdir(exist_ok=True)
    out, expected = gguf.GGUFWriter(OUT / "blocks.gguf", "none"), {}
    for name in TYPES:
        kind = gguf.GGMLQuantizationType[name]
        block_len, block_bytes = gguf.GGML_QUANT_SIZES[kind]
        candidates = random.integers(256, size=(2000, block_bytes), dtype=np.uint8)
        if name == "MXFP4":  # the scales at both ends, which are no normal floats
            candidates[:3, 0] = [0, 1, 255]
            candidates[2, 1:] &= 0x99
        with np.errstate(all="ignore"):
            finite = candidates[np.isfinite(gguf.dequantize(candidates, kind)).all(axis=1)]
        rows = 7 if block_len == 256 else 17
        blocks = finite[: rows * max(2, 40 // block_len)].reshape(rows, -1)
        out.add_tensor(name, blocks, raw_dtype=kind)
        expected[name] = np.ascontiguousarray(gguf.dequantize(blocks, kind), np.float32)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()

    # GGUF has no scaled FP8. Each row is the byte of every finite value, times that row's scale.
    codes = np.array([code for code in range(256) if code & 127 != 127] + [0, 0], np.uint8)
    values = gguf.dequantize(codes, gguf.GGMLQuantizationType.F8_E4M3)
    expected["F8_SCALED"] = np.float32([[1], [0.0123]]) * values
    save_file(expected, OUT / "blocks.safetensors")


write_lattices()
write_blocks()
