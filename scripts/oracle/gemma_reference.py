"""The next-token distributions that transformers gives for a GGUF file. gemma_agreement.mjs runs it.

Usage: gemma_reference.py MODEL.gguf IDS.json STRIDE OUT.f32
"""

import json
import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM

path, ids, stride, out = Path(sys.argv[1]), json.loads(Path(sys.argv[2]).read_text()), int(sys.argv[3]), sys.argv[4]
model = AutoModelForCausalLM.from_pretrained(path.parent, gguf_file=path.name, dtype=torch.float32)
with torch.no_grad():
    logits = model(torch.tensor([ids]), logits_to_keep=torch.arange(stride - 1, len(ids), stride)).logits[0]
logits.double().softmax(-1).float().numpy().tofile(out)
