"""Writes benches/embeddings/reranker: ms-marco-MiniLM-L6-v2 as the ONNX files that @huggingface/transformers reads.

It needs torch, transformers, onnx and onnxruntime.
"""

from pathlib import Path

import torch
from onnxruntime.quantization import QuantType, quantize_dynamic
from transformers import AutoModelForSequenceClassification, AutoTokenizer

NAME = "cross-encoder/ms-marco-MiniLM-L6-v2"
INPUTS = ["input_ids", "attention_mask", "token_type_ids"]
OUT = Path(__file__).parent / "reranker"

tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForSequenceClassification.from_pretrained(NAME, attn_implementation="eager").eval()
tokenizer.save_pretrained(OUT)
model.config.save_pretrained(OUT)
(OUT / "onnx").mkdir(exist_ok=True)

# Of two lengths, so that the trace keeps the mask.
sample = tokenizer(["a query"] * 2, ["a document", "a longer document"], padding=True, return_tensors="pt")
axes = {name: {0: "batch", 1: "tokens"} for name in INPUTS} | {"logits": {0: "batch"}}
torch.onnx.export(model, tuple(sample[name] for name in INPUTS), OUT / "onnx/model.onnx", input_names=INPUTS,
                  output_names=["logits"], dynamic_axes=axes, opset_version=17, dynamo=False)
quantize_dynamic(OUT / "onnx/model.onnx", OUT / "onnx/model_quantized.onnx", per_channel=True, reduce_range=True,
                 weight_type=QuantType.QInt8)
