"""torchvision's DenseNet-121 and dtaidistance, on the windows of a lake.

`peer_speech.py weights FILE`, `peer_speech.py densenet LAKE FILE` or `peer_speech.py ftsm LAKE`.
"""

import re
import sys
import time
from pathlib import Path

import librosa
import numpy as np
import torch
import torchvision
from deltalake import DeltaTable
from dtaidistance import dtw


def column(lake: str, table: str, name: str, *order: str) -> np.ndarray:
    rows = DeltaTable(Path(lake) / table).to_pyarrow_table().sort_by([(key, "ascending") for key in ["subject", *order]])
    return np.stack(rows[name].to_numpy())


def weights(file: str) -> None:
    """A file like the published one, in PyTorch's old format and with its old names. Its batch norms have seen images."""
    torch.manual_seed(0)
    network = torchvision.models.densenet121()
    with torch.no_grad():
        for layer in network.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):
                layer.momentum = None
                layer.weight.uniform_(0.5, 1.5)
                layer.bias.normal_(0, 0.3)
        network(torch.randn(4, 3, 28, 28).repeat_interleave(8, 2).repeat_interleave(8, 3))
    named = {re.sub(r"(denselayer\d+\.\w+)([12])\.", r"\1.\2.", name): value for name, value in network.state_dict().items()}
    torch.save(named, file, _use_new_zipfile_serialization=False)


def picture(sound: np.ndarray) -> torch.Tensor:
    mel = librosa.feature.melspectrogram(y=sound, sr=16000, n_fft=1024, hop_length=512)
    grey = torch.tensor(1 + librosa.power_to_db(mel, ref=np.max, amin=1e-30) / 80).flip(0)
    for _ in range(2):
        grey = grey.repeat_interleave(224, 1).unflatten(1, (224, -1)).mean(2).T
    return torchvision.transforms.functional.normalize(grey.expand(3, -1, -1), [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


def densenet(lake: str, file: str) -> None:
    """Only the network is timed, in the faster of PyTorch's two memory layouts."""
    network = torchvision.models.densenet121().eval()
    named = torch.load(file, weights_only=False)
    network.load_state_dict({re.sub(r"(norm|conv)\.([12])\.", r"\1\2.", name): value for name, value in named.items()})
    images, times = torch.stack([picture(sound) for sound in column(lake, "windows", "audio", "window_index")]), []
    for layout in [torch.contiguous_format, torch.channels_last]:
        network, images = network.to(memory_format=layout), images.contiguous(memory_format=layout)
        with torch.inference_mode():
            network.features(images[:4])
            start = time.perf_counter()
            expected = torch.cat([network.features(some).relu().mean((2, 3)) for some in images.split(4)]).numpy()
            times.append(time.perf_counter() - start)
    error = np.abs(column(lake, "images", "embedding", "window_index") - expected).max()
    print(f"{len(images)} images; features differ by at most {error:.1e}, and the largest is {expected.max():.1f}\n{min(times)}")
    if error > 1e-3:
        sys.exit("the features differ")


def ftsm(lake: str) -> None:
    """Each recording is one window."""
    windows = column(lake, "windows", "eeg").astype(float)
    windows = windows.reshape(len(windows), 18, -1)
    windows = (windows - windows.mean(2, keepdims=True)) / windows.std(2, keepdims=True)
    start = time.perf_counter()
    expected = np.array([dtw.distance_matrix_fast(window, compact=True, inner_dist="euclidean") for window in windows])
    seconds = time.perf_counter() - start
    found = np.sort(column(lake, "ranking_distances", "distance").reshape(len(windows), -1))[:, ::2] * windows.shape[2]
    error = np.abs(found / np.sort(expected) - 1).max()
    print(f"{expected.size} pairs of {windows.shape[2]} samples; distances differ by at most {error:.1e}, relative\n{seconds}")
    if error > 1e-3:
        sys.exit("the distances differ")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
