"""Writes the expected values that `make test` compares with. Run it with `make references`.

Every input is generated here. MNE, SciPy, scikit-learn, PyTorch, librosa, Praat and dtaidistance give the outputs.
"""

import itertools
import json
import sys
from pathlib import Path

import librosa
import mne
import numpy as np
import parselmouth
import torch
import torchvision
from dtaidistance import dtw
from mne.channels.interpolation import _make_interpolation_matrix
from safetensors.numpy import save_file
from scipy import signal, special, stats
from sklearn import metrics
from sklearn.calibration import _sigmoid_calibration
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "benches"))
import torch_e2mo  # noqa: E402
import torch_eeg  # noqa: E402
import torch_interview  # noqa: E402

BANDS = [(0.5, 4), (4, 8), (8, 13), (13, 30), (30, 45)]


def save(name, values):
    arrays = {key: np.ascontiguousarray(value, dtype=np.float32) for key, value in values.items()}
    save_file(arrays, HERE / f"{name}.safetensors", metadata={"neurolake": json.dumps({"format_version": 1})})


def features(x, rate):
    hz, density = signal.welch(x, rate, "hann", min(round(2 * rate), len(x)))
    power = density * hz[1]
    bands = np.array([power[(hz >= low) & (hz < high)].sum() for low, high in BANDS])
    span = power[(hz >= 0.5) & (hz < 45)]
    shares = span / span.sum()
    variances = [np.diff(x, order).var() for order in range(3)]
    mobility = np.sqrt(variances[1] / variances[0])
    hjorth = [variances[0], mobility, np.sqrt(variances[2] / variances[1]) / mobility]
    entropy = -(shares * np.log(shares)).sum() / np.log(len(span))
    return np.r_[bands, bands / span.sum(), 0.5 * np.log(2 * np.pi * np.e * bands), hjorth, entropy]


def mutual_information(x, rate):
    hz, levels = np.fft.rfftfreq(len(x), 1 / rate), []
    for low, high in BANDS:
        envelope = np.abs(signal.hilbert(np.fft.irfft(np.fft.rfft(x) * ((hz >= low) & (hz < high)))))
        levels.append(np.digitize(envelope, np.histogram_bin_edges(envelope, 8)[1:-1]))
    return [metrics.mutual_info_score(a, b) for a, b in itertools.combinations(levels, 2)]


def signals():
    random, time = np.random.default_rng(0), np.arange(24 * 256) / 256
    x = 2 * random.normal(size=(2, len(time))).cumsum(1) + 5 * random.normal(size=(2, len(time)))
    x += 20 * np.sin(2 * np.pi * 10 * time) + 8 * np.sin(2 * np.pi * 50 * time) + 100
    x = x.astype(np.float32).astype(float)

    def band(x, low, high):
        return mne.filter.filter_data(x, 256, low, high, verbose="error")

    def notch(x, hz):
        return mne.filter.notch_filter(x, 256, hz, verbose="error")

    cropped = band((x[1] - x.mean(0))[2 * 256 : 10 * 256], 4, 30)
    places = random.normal(size=(15, 3))
    places = (places / np.linalg.norm(places, axis=1, keepdims=True)).astype(np.float32).astype(float)
    return {
        "spline_places": places,
        "spline_weights": _make_interpolation_matrix(places[:12], places[12:]),
        "input": x,
        "baseline": signal.resample_poly(notch(band(x[0], 0.1, 70), 50), 200, 256),
        "short": signal.resample_poly(notch(band(x[0, : 6 * 256], 0.1, 70), 50), 200, 256),
        "highpass": band(x[0, : 8 * 256], 1, None),
        "lowpass_up": signal.resample_poly(band(x[0, : 4 * 256], None, 40), 300, 256),
        "harmonics": signal.resample_poly(notch(x[0, : 8 * 256], [50, 100]), 128, 256),
        "cropped": (cropped - cropped.mean()) / cropped.std(),
        "features_4s": features(x[0, :1024], 256),
        "features_odd": features(x[0, :700], 127.5),
        "features_1s": features(x[0, :256], 256),
        "mutual_information": mutual_information(x[0, :1024], 256),
        "pearson": np.corrcoef(x[0, :1024], x[0, 1024:2048])[0, 1],
    }


def classification_metrics():
    random = np.random.default_rng(1)
    labels = random.random(200) < 0.35
    # Sixteenths are exact in any float, and give ties, some at the threshold.
    probabilities = np.round(16 * np.clip(0.4 + 0.2 * labels + 0.2 * random.normal(size=200), 0, 1)) / 16
    called = probabilities >= 0.5
    values = {
        "balanced_accuracy": metrics.balanced_accuracy_score(labels, called),
        "auroc": metrics.roc_auc_score(labels, probabilities),
        "auc_pr": metrics.average_precision_score(labels, probabilities),
        "accuracy": metrics.accuracy_score(labels, called),
        "precision": metrics.precision_score(labels, called),
        "recall": metrics.recall_score(labels, called),
        "specificity": metrics.recall_score(~labels, ~called),
        "f1": metrics.f1_score(labels, called),
        "brier": metrics.brier_score_loss(labels, probabilities),
    }
    false_alarms, hits, cuts = metrics.roc_curve(labels, probabilities, drop_intermediate=False)
    best, curve = np.argmax(hits - false_alarms), _sigmoid_calibration(special.logit(probabilities.clip(1e-6, 1 - 1e-6)), labels)
    values["platt"] = [-curve[0], -curve[1], cuts[best : best + 2].mean()]
    distinct, tied = random.normal(0.3, size=25), np.array([2, -1, 0, 3, 1, 1, -2, 4, 2, 0, 5]) / 8
    for name, differences in [("wilcoxon_distinct", distinct), ("wilcoxon_tied", tied)]:
        values |= {f"{name}_input": differences, name: list(stats.wilcoxon(differences))}
    return {"labels": labels, "probabilities": probabilities, **values}


def logistic():
    random = np.random.default_rng(2)
    labels = random.random(150) < 0.3
    rows = random.normal(size=(150, 6)) @ random.normal(size=(6, 6)) * [1, 10, 0.1, 1, 100, 0] + labels[:, None] * [
        1,
        5,
        0,
        0,
        0,
        0,
    ]
    rows = rows.astype(np.float32).astype(float)
    values = {"rows": rows, "labels": labels}
    for name, weight in [("balanced", "balanced"), ("unweighted", None)]:
        model = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, class_weight=weight, tol=1e-10))
        values[name] = model.fit(rows, labels).predict_proba(rows)[:, 1]
    return values


def pattern(name, *shape):
    """Values from -1 to 1 that `src/models/testing.rs` makes too, so no weights are stored."""
    with np.errstate(over="ignore"):
        start = np.uint64(0)
        for byte in name.encode():
            start = start * np.uint64(1_000_003) + np.uint64(byte)
        x = (start + np.arange(np.prod(shape), dtype=np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return torch.tensor((x >> np.uint64(40)) / 2**23 - 1).reshape(shape)


def parameter(name, rows, columns):
    kinds = {
        "gain": (1, 0.2),
        "variance": (1, 0.2),
        "scale": (0.3, 0.1),
        "temperature": (0.07, 0),
        "weight": (0, (3 / rows) ** 0.5),
    }
    centre, spread = kinds.get(name.split(".")[-1], (0, 0.2))
    return centre + spread * pattern(name, rows, columns)


def summary(case, model, losses):
    """Each loss, and each gradient's norm and its product with a fixed direction."""
    sum(losses.values()).backward()
    values = {f"{case}/{name}": loss.item() for name, loss in losses.items()}
    for name, value in model.parameters.items():
        gradient = value.grad
        if name.endswith(".weight"):
            gradient = gradient.permute(*reversed(range(gradient.dim())))
        gradient = gradient.flatten()
        values[f"{case}/{name}"] = [gradient.norm().item(), (gradient @ pattern(f"{name}?", len(gradient))).item()]
    return values


def e2mo():
    windows, values = 5, {}
    eye = pattern("eye", windows, 4, 500) * torch.tensor([[0.5], [0.5], [8], [8]]) + torch.tensor([[3.0], [3.0], [0], [0]])
    eye[1, :, 100:140] = torch.nan
    scale = torch.tensor([[3.0, 0.25], [3.0, 0.5], [1.0, 4.0], [-1.0, 2.0]]).double()
    batch = {
        "eeg": torch_e2mo.eeg_patches(50 * pattern("eeg", windows, 3, 400), torch.tensor([3, 0, 1])),
        "eye": torch_e2mo.eye_patches(eye, scale),
    }
    features = pattern("features", windows, 31)
    features[0, 3] = torch.nan
    for modality, target in [("eeg", None), ("eye", features)]:
        model = torch_e2mo.E2Mo("tiny", 3, parameter)
        values |= summary(f"{modality}_tokenizer", model, model.tokenizer_losses(modality, batch[modality], 16, target))

    patches = {"eeg": 6, "eye": 8}
    masks = {modality: pattern(f"{modality} mask", windows, count) > 0 for modality, count in patches.items()}
    codes = {modality: (8 * (pattern(f"{modality} codes", windows, count) + 1)).long() for modality, count in patches.items()}
    draws = (pattern("draws", 2, windows) + 1) / 2
    for case, size, modalities in [("eeg_only", "tiny", ["eeg"]), ("tiny", "tiny", batch), ("base", "base", batch)]:
        model = torch_e2mo.E2Mo(size, 3, parameter)
        used = {modality: batch[modality] for modality in modalities}
        values |= summary(case, model, model.pretraining_losses(used, codes, {"eeg": 16, "eye": 16}, masks, draws))

    model, labels = torch_e2mo.E2Mo("tiny", 3, parameter), torch.tensor([0, 1, 1, 0, 1])
    values |= summary("classifier", model, {"loss": torch.nn.functional.cross_entropy(model.logits(batch), labels)})

    def group(name, value):
        parts = name.split(".")
        above = 2 - int(parts[3]) if "blocks" in parts else 3 if parts[1] in batch else 0
        return {"params": [value], "lr": 1e-3 * 0.65**above, "weight_decay": 0.5 if parts[-1] == "weight" else 0}

    optimiser, losses = torch.optim.AdamW([group(*item) for item in model.parameters.items()], betas=(0.9, 0.98)), []
    for _ in range(6):
        optimiser.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(model.logits(batch), labels))
        losses[-1].backward()
        torch.nn.utils.clip_grad_norm_(list(model.parameters.values()), 3.0)
        optimiser.step()
    return values | {"updates": [loss.item() for loss in losses]}


def eeg_networks():
    x, labels, people = pattern("eeg", 5, 3, 100), torch.tensor([0, 1, 1, 0, 1]), torch.tensor([0, 3, 1, 1, 2])
    shape, values = {"channels": 3, "samples": 100, "rate_hz": 64, "people": 4}, {}
    config = {"width": 16, "heads": 2, "temporal_blocks": 2, "spatial_blocks": 2, "dropout": 0, "reversal": 1}
    for case, patch, without in [("mddnet", 7, []), ("mddnet_paper", 1, ["spatial"])]:
        model = torch_eeg.Mddnet(config | {"patch": patch, "without": without}, shape, parameter)
        values |= summary(case, model, model.losses(x, labels, people, 0.1))

    model = torch_eeg.Eegnet({"filters": 4, "depth": 2, "filter_s": 0.25, "dropout": 0}, shape, parameter)
    model.papers_order = True
    values |= summary("eegnet", model, model.losses(x, labels, people, 0.1))
    model.constrain()
    values["eegnet_scored"] = model.logits(x, False).detach()

    priors = {"positions": (0.5 * pattern("positions", 7, 3)).tolist(), "regions": {"a": [0, 1, 2], "b": [2, 3], "c": [5, 6]}}
    bare = ["prior", "learnable_adjacency", "mutual_information", "attention"]
    for case, without, width in [("elpg", [], 6), ("elpg_bare", bare, 3)]:
        config = {"hidden": 12, "sparsity": 0.1, "without": without, "bands": 3, "priors": None if without else priors}
        model = torch_eeg.ElpgDtfs(config, parameter)
        values |= summary(case, model, model.losses(pattern("features", 5, 7, 9, width), pattern("seed", 5, 7, 7).abs(), labels))
    return values


def voice():
    random, time = np.random.default_rng(3), np.arange(9600) / 8000
    phase = 2 * np.pi * np.cumsum(110 + 100 * time) / 8000
    x = sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 9)) * (np.abs(time - 0.6) > 0.12)
    x = (0.2 * x + 0.002 * random.normal(size=len(time))).astype(np.float32).astype(float)
    pitch = parselmouth.Sound(x, 8000).to_pitch(0.01)
    return {
        "voice": x,
        "stft": np.abs(librosa.stft(x[:3000], n_fft=400, hop_length=170)).T,
        "mel": librosa.feature.melspectrogram(y=x[:3000], sr=8000, n_fft=400, hop_length=170, n_mels=40).T,
        "pitch": pitch.selected_array["frequency"],
        "pitch_times": pitch.xs(),
    }


def warping():
    x = np.random.default_rng(4).normal(size=(7, 90)).cumsum(1).astype(np.float32).astype(float)
    values = {"warp_input": x}
    for case, window in [("free", None), ("band", 5)]:
        settings = {"window": window, "inner_dist": "euclidean"}
        values[f"warp_{case}"] = [dtw.distance(a, b, **settings) for a, b in itertools.combinations(x, 2)]
        values[f"path_{case}"] = dtw.warping_path(x[0], x[1], **settings)
    return values


def fusion():
    network = torchvision.models.densenet121().double().eval()
    for name, value in network.state_dict().items():
        if value.dim() > 1:
            value.copy_((6 / value[0].numel()) ** 0.5 * pattern(name, *value.shape))
        elif value.dim() == 1:
            centre, spread = (1, 0.5) if name.endswith(("weight", "running_var")) else (0, 0.3)
            value.copy_(centre + spread * pattern(name, len(value)))
    normalise = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    features = network.features(normalise(pattern("image", 224, 224).abs().expand(1, 3, -1, -1))).relu().mean((2, 3))

    model, labels, losses = torch_eeg.Network(parameter), torch.tensor([0, 1, 1, 0, 1]), []
    model.linear("classifier", pattern("features", 5, 2048), 2)
    optimiser = torch.optim.Adamax(list(model.parameters.values()), 1e-3)
    for _ in range(6):
        optimiser.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(model.linear("classifier", pattern("features", 5, 2048), 2), labels))
        losses[-1].backward()
        optimiser.step()
    return {"densenet": features.detach(), "adamax": [loss.item() for loss in losses]}


def speech():
    eeg, audio, text = pattern("eeg", 5, 4, 6, 5), pattern("audio", 5, 6, 30), (3.5 * (pattern("text", 5, 4) + 1)).long()
    values, labels, planted = voice() | warping() | fusion(), torch.tensor([0, 1, 1, 0, 1]), torch.tensor([0, 2, 4, 1, 3])
    for case, inputs in [("interview", [eeg, audio]), ("interview_speech", [None, audio]), ("interview_mute", [eeg, None])]:
        model = torch_interview.Interview(parameter)
        values |= summary(case, model, model.losses(*inputs, text, labels, planted))
    return values


if __name__ == "__main__":
    files = {
        "signals": signals,
        "metrics": classification_metrics,
        "logistic": logistic,
        "e2mo": e2mo,
        "eeg_networks": eeg_networks,
        "speech": speech,
    }
    for name in sys.argv[1:] or files:
        save(name, files[name]())
