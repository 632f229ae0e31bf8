"""Checks that tokenloom and huggingface_hub can use each other's cache. It needs the hub, and a built tokenloom."""

import os
import subprocess
import tempfile
from pathlib import Path

from huggingface_hub import hf_hub_download, scan_cache_dir, snapshot_download

CLI = Path(__file__).resolve().parents[2] / "dist/src/cli/main.js"
REPO = "sentence-transformers/all-MiniLM-L6-v2"


def pull(cache, **variables):
    environment = {**os.environ, "HF_HUB_CACHE": cache, **variables}
    done = subprocess.run(["node", CLI, "pull", REPO], env=environment, capture_output=True, text=True, check=True)
    return Path(done.stdout.strip()), done.stderr


def layout(cache):
    """Where each link in the snapshots points."""
    links = [path for path in Path(cache).glob("*/snapshots/**/*") if path.is_symlink()]
    return {path.relative_to(cache): os.readlink(path) for path in links}


with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
    snapshot, _ = pull(ours)
    files = [str(path.relative_to(snapshot)) for path in snapshot.rglob("*") if path.is_file()]
    assert "model.safetensors" in files
    assert scan_cache_dir(ours).warnings == []
    assert Path(snapshot_download(REPO, cache_dir=ours, local_files_only=True, allow_patterns=files)) == snapshot
    for file in files:
        assert Path(hf_hub_download(REPO, file, cache_dir=ours, local_files_only=True)) == snapshot / file
        hf_hub_download(REPO, file, cache_dir=theirs)

    assert layout(ours) == layout(theirs)
    assert pull(theirs, HF_HUB_OFFLINE="1")[0] == theirs / snapshot.relative_to(ours)
    assert "downloading" not in pull(theirs)[1]
    print(f"Both clients lay out {len(files)} files alike, and each uses the other's without a download.")
