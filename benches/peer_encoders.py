"""`transformers` and `timm` on the windows of a lake: `peer_encoders.py text_embeddings|resnet LAKE WEIGHTS`.

Only the computing is timed, at the fastest of a few batch sizes.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import timm
import torch
import transformers
from peer_speech import column, picture

TOLERANCE = 1e-4
# The most that all-MiniLM-L6-v2 reads at once.
TOKENS = 256


def fastest(compute: Callable[[int], Any], sizes: list[int]) -> tuple[Any, float]:
    times = []
    for size in sizes:
        start = time.perf_counter()
        result = compute(size)
        times.append(time.perf_counter() - start)
    return result.numpy(), min(times)


def report(what: str, found: Any, expected: Any, seconds: float) -> None:
    error = np.abs(found - expected).max()
    print(f"{len(found)} {what}; they differ by at most {error:.1e}\n{seconds}")
    if not error <= TOLERANCE:
        sys.exit(f"the {what} differ by {error}")


def text_embeddings(lake: str, weights: str) -> None:
    """Texts of like length share a batch, as in sentence-transformers. It cuts long ones off, so those are not compared."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(weights)
    network = transformers.AutoModel.from_pretrained(weights).eval()
    texts = [str(text) for text in column(lake, "windows", "text")]
    lengths = np.array([len(ids) for ids in tokenizer(texts)["input_ids"]])
    order = lengths.argsort()

    def vectors(some: Any) -> Any:
        batch = tokenizer([texts[at] for at in some], padding=True, truncation=True, max_length=TOKENS, return_tensors="pt")
        sums = (network(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)
        return torch.nn.functional.normalize(sums)

    vectors(order[:4])
    expected, seconds = fastest(
        lambda size: torch.cat([vectors(order[at : at + size]) for at in range(0, len(order), size)]), [8, 32]
    )
    whole = lengths[order] <= TOKENS
    report("vectors", column(lake, "encoded", "text_embedding")[order][whole], expected[whole], seconds)


def resnet(lake: str, weights: str) -> None:
    network = timm.create_model(f"hf-hub:{weights}", pretrained=True, num_classes=0).eval().to(memory_format=torch.channels_last)
    images = torch.stack([picture(sound) for sound in column(lake, "windows", "audio", "window_index")])
    images = images.contiguous(memory_format=torch.channels_last)

    network(images[:4])
    expected, seconds = fastest(lambda size: torch.cat([network(some) for some in images.split(size)]), [4, 16])
    report("images' features", column(lake, "encoded", "embedding", "window_index"), expected, seconds)


if __name__ == "__main__":
    with torch.no_grad():
        globals()[sys.argv[1]](*sys.argv[2:])
