"""Whisper as the recogniser of a `windows` stage. It needs `pip install transformers torch`.

    transcribe: {command: [python, examples/recognise.py, --language, en], resident: true}

It loads the model once. For each WAV file (one channel, 16 bits, 16 kHz) that is named on a line of its standard input, or as an
argument, it prints a line of JSON: {"audio": PATH, "words": [{"word": .., "start": .., "end": ..}]}, or an "error" in place of
the words. Whisper does not tell speakers apart.
"""

import argparse
import json
import sys
import wave
from typing import Any

RATE_HZ = 16_000


def load(model: str, device: str) -> Any:
    try:
        import transformers
    except ImportError as error:
        sys.exit(f"{error}; run `{sys.executable} -m pip install transformers torch`")

    transformers.logging.set_verbosity_error()
    try:
        return transformers.pipeline("automatic-speech-recognition", model=model, device=device)
    except (OSError, ValueError) as error:
        sys.exit(f"{model} cannot be loaded: {' '.join(str(error).split())}")


def read(path: str) -> Any:
    import numpy as np

    with wave.open(path) as file:
        if (file.getnchannels(), file.getsampwidth(), file.getframerate()) != (1, 2, RATE_HZ):
            raise ValueError("it is not one channel of 16 bits at 16 kHz")
        return np.frombuffer(file.readframes(file.getnframes()), "<i2").astype(np.float32) / 32768


def timed_words(recogniser: Any, path: str, options: dict[str, Any]) -> list[dict[str, Any]]:
    """Times stay inside the sound, and in order."""
    samples = read(path)
    duration_s = len(samples) / RATE_HZ
    heard = recogniser(samples, return_timestamps="word", generate_kwargs=options)

    words, start_s = [], 0.0
    for chunk in heard["chunks"]:
        start, end = chunk["timestamp"]
        start_s = min(max(start or 0.0, start_s), duration_s)
        end_s = min(max(duration_s if end is None else end, start_s), duration_s)
        words.append({"word": chunk["text"].strip(), "start": start_s, "end": end_s})
    return words


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("audio", nargs="*", help="default: the lines of standard input")
    parser.add_argument("--model", default="openai/whisper-small", help="a name on the hub, or a folder (default: %(default)s)")
    parser.add_argument("--language", help="like `en` or `zh` (default: Whisper guesses it for each file)")
    parser.add_argument("--beams", type=int, default=1, help="more is slower, and often better (default: %(default)s)")
    parser.add_argument("--device", default="cpu", help="like `cuda` (default: %(default)s)")
    arguments = parser.parse_args()

    recogniser = load(arguments.model, arguments.device)
    options = {"num_beams": arguments.beams}
    # The models for English alone refuse both.
    if getattr(recogniser.model.generation_config, "is_multilingual", False):
        options |= {"task": "transcribe", "language": arguments.language}

    for path in arguments.audio or (line.rstrip("\n") for line in sys.stdin):
        answer: dict[str, Any] = {"audio": path}
        try:
            answer["words"] = timed_words(recogniser, path, options)
        except (OSError, EOFError, ValueError, wave.Error) as error:
            answer["error"] = str(error)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
