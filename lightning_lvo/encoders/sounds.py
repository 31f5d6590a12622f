"""Encodes a sound with a model for speech or for audio in general."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder

# Whisper pads every sound to 30 seconds. Windows of 5 cost a sixth of that for a short clip.
_WINDOW_SECONDS = 5
# The convolutions of wav2vec 2.0 need 25 milliseconds for one frame.
_MIN_SECONDS = 0.1


@dataclass(frozen=True)
class Sound:
    """Holds the float32 ``samples`` of one channel, and their ``rate`` per second."""

    samples: np.ndarray
    rate: int

    def at_rate(self, rate: int) -> np.ndarray:
        """Return the samples at another rate. Cutting or padding the spectrum filters out what would alias."""
        length = round(len(self.samples) * rate / self.rate)
        if rate == self.rate or not length:
            return self.samples
        resampled = np.fft.irfft(np.fft.rfft(self.samples), length) * (length / len(self.samples))
        return resampled.astype(np.float32)


class SoundEncoder(HuggingFaceEncoder):
    """Encodes each sound as the mean of its frames' hidden states.

    A speech model is cut after its middle layer. Its later layers keep the words and drop most else, such as the
    speaker or the kind of noise.
    """

    kind = "sounds"
    preprocessor_class = "AutoFeatureExtractor"
    tower = "audio_model"
    cpu_batch_size = 1

    def _prepare(self) -> None:
        config = self.model.config
        self._rate = int(self.preprocess.sampling_rate)
        self._is_whisper = config.model_type == "whisper"
        if self._is_whisper:
            self.model.layers = self.model.layers[: (len(self.model.layers) + 1) // 2]
            self.model.layer_norm = nn.Identity()  # It was trained on the last layer's output.
            config.max_source_positions = _WINDOW_SECONDS * self._rate // self.preprocess.hop_length // 2
            positions = self.model.embed_positions.weight[: config.max_source_positions]
            self.model.embed_positions = nn.Embedding.from_pretrained(positions)
        elif hasattr(config, "conv_dim"):  # wav2vec 2.0, HuBERT and WavLM have this.
            self.model.encoder.layers = self.model.encoder.layers[: (len(self.model.encoder.layers) + 1) // 2]

    def _frames(self, samples: np.ndarray) -> Tensor:
        """Return the hidden states for one window, shape (n_frames, width)."""
        samples = np.pad(samples, (0, max(0, round(_MIN_SECONDS * self._rate) - len(samples))))
        window = _WINDOW_SECONDS * self._rate
        options = {"max_length": window} if self._is_whisper else {}
        inputs = self.preprocess([samples], sampling_rate=self._rate, return_tensors="pt", **options)
        states: Tensor = self.model(**inputs.to(self.device)).last_hidden_state[0]
        if self._is_whisper:
            return states[: len(states) * len(samples) // window]  # The other frames are padding.
        return states.flatten(1).T if states.ndim == 3 else states  # CLAP gives a map over frequency and time.

    def _vector(self, sound: Sound) -> Tensor:
        samples = sound.at_rate(self._rate)
        window = _WINDOW_SECONDS * self._rate
        starts = range(0, max(1, len(samples)), window)
        return torch.cat([self._frames(samples[start : start + window]) for start in starts]).mean(0)

    def _encode(self, samples: list[Sound]) -> Tensor:
        return torch.stack(list(map(self._vector, samples)))
