"""The interview transformer in PyTorch, as the reference for its losses and gradients."""

import torch
import torch.nn.functional as F
from torch_layers import Network


def resized(x, size):
    """The last axis at another size, by area."""
    return x.repeat_interleave(size, -1).unflatten(-1, (size, -1)).mean(-1)


def shifted(frames, earlier):
    """Each window's frames moved earlier; those at the edges repeat."""
    count = frames.shape[1]
    return torch.stack([own[(torch.arange(count) + by).clamp(0, count - 1)] for own, by in zip(frames, earlier, strict=True)])


class Interview(Network):
    patch, rows, width, heads, reach, vocabulary = 3, 2, 8, 2, 2, 7

    def eeg_tokens(self, image):
        """From [windows, channels, frames, bands] to [windows, frames, rows, width]."""
        channels = image.shape[1]
        described = self.linear("eeg.bands", image.mean(2), self.width) + self.get("eeg.channel", channels, self.width)
        weights = (described.tanh() @ self.get("eeg.query", self.width, 1)).softmax(1)
        image = resized(image, self.patch) * channels * weights[..., None]
        image = resized(image.permute(0, 2, 3, 1), self.rows * self.patch).transpose(2, 3)
        return self.linear("eeg.embed", image.unflatten(2, (self.rows, -1)).flatten(3), self.width)

    def audio_tokens(self, patches):
        pixels, contours = patches.tensor_split([self.rows * self.patch**2], 2)
        pixels = self.linear("audio.embed", pixels.unflatten(2, (self.rows, -1)), self.width)
        return torch.cat([pixels, self.linear("audio.contours", contours, self.width)[:, :, None]], 2)

    def similarities(self, eeg, audio):
        def encode(tokens):
            hidden = F.gelu(self.linear("synchroniser.hidden", tokens.mean(2), self.width))
            frames = hidden @ self.get("synchroniser.out", self.width, self.width)
            return F.normalize(frames - frames.mean(1, keepdim=True), dim=2)

        cosines = encode(eeg) @ encode(audio).transpose(1, 2)
        return torch.stack([cosines.diagonal(offset, 1, 2).mean(1) for offset in range(-self.reach, self.reach + 1)], 1)

    def attend(self, name, x, other):
        queries = self.linear(f"{name}.queries", self.norm(f"{name}.norm", x), self.width)
        others = self.linear(f"{name}.others", self.norm(f"{name}.other_norm", other), 2 * self.width)
        heads = [part.unflatten(2, (self.heads, -1)).transpose(1, 2) for part in [queries, *others.chunk(2, 2)]]
        return x + self.linear(f"{name}.out", F.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2), self.width)

    def exchange(self, name, a, b):
        if a is None or b is None:
            return b if a is None else a
        return torch.cat([self.attend(f"{name}.0", a, b), self.attend(f"{name}.1", b, a)], 1)

    def stream(self, at, tokens):
        if tokens is None:
            return None
        tokens = tokens.flatten(1, -2)
        tokens = tokens + self.get(f"streams.{at}.position", *tokens.shape[1:])
        return self.block(f"streams.{at}.own", tokens, 2 * self.width, self.heads, F.gelu, 0)

    def losses(self, eeg, audio, text, labels, planted):
        eeg, audio = None if eeg is None else self.eeg_tokens(eeg), None if audio is None else self.audio_tokens(audio)
        losses = {}
        if eeg is not None and audio is not None:
            audio = shifted(audio, self.reach - planted)
            found = self.similarities(eeg, audio)
            distance = (torch.arange(found.shape[1]) - planted[:, None]).abs()
            smoothed = 0.9 * (distance == 0).double() + 0.1 * F.normalize((distance == 1).double(), 1)
            losses["synchronisation_loss"] = F.cross_entropy(10 * found, smoothed)
            audio = shifted(audio, found.argmax(1) - self.reach)
        eeg, audio, text = map(self.stream, range(3), [eeg, audio, self.get("words", self.vocabulary, self.width)[text]])
        tokens = self.exchange("eeg_attention", eeg, self.exchange("speech_attention", audio, text))
        tokens = self.norm("norm", self.block("blocks.0", tokens, 2 * self.width, self.heads, F.gelu, 0))
        return losses | {"label_loss": F.cross_entropy(self.linear("head", tokens.mean(1), 2), labels)}
