"""all-mpnet-base-v2 in NumPy, from the weights on Hugging Face. It saves the benchmarks from installing PyTorch."""

import os

import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

from formats import Array
from texts import batches_by_length, tokenizer_of

MODEL = "sentence-transformers/all-mpnet-base-v2"
LAYERS, HEADS, WIDTH = 12, 12, 768
# The model's positions start after the padding token's number.
FIRST_POSITION = 2


def gelu(x: Array) -> Array:
    """The usual approximation by tanh."""
    return np.asarray(0.5 * x * (1 + np.tanh(0.7978846 * x * (1 + 0.044715 * x * x))))


def position_buckets(length: int) -> Array:
    """For each pair of tokens, one of 16 buckets in each direction: exact up to 8 apart, and then logarithmic."""
    offset = np.arange(length) - np.arange(length)[:, None]
    far = np.minimum(8 + 2 * np.log2(np.maximum(abs(offset), 8) / 8), 15).astype(int)
    return np.asarray(16 * (offset > 0) + np.where(abs(offset) < 8, abs(offset), far))


class Model:
    def __init__(self) -> None:
        self.weights: dict[str, Array] = load_file(hf_hub_download(MODEL, "model.safetensors"))

    def linear(self, x: Array, name: str) -> Array:
        flat = x.reshape(-1, x.shape[-1]) @ self.weights[f"{name}.weight"].T + self.weights[f"{name}.bias"]
        return np.asarray(flat.reshape(*x.shape[:-1], -1))

    def normalize(self, x: Array, name: str) -> Array:
        scaled = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)
        return np.asarray(scaled * self.weights[f"{name}.LayerNorm.weight"] + self.weights[f"{name}.LayerNorm.bias"])

    def attention(self, x: Array, bias: Array, name: str) -> Array:
        q, k, v = (self.linear(x, f"{name}.{part}").reshape(*x.shape[:2], HEADS, -1).swapaxes(1, 2) for part in "qkv")
        scores = q @ k.swapaxes(2, 3) / (WIDTH // HEADS) ** 0.5 + bias
        shares = np.exp(scores - scores.max(-1, keepdims=True))
        mixed = (shares / shares.sum(-1, keepdims=True)) @ v
        return self.linear(mixed.swapaxes(1, 2).reshape(x.shape), f"{name}.o")

    def embed(self, ids: Array) -> Array:
        """The mean of the last layer over the tokens of each row of `ids`."""
        positions = self.weights["embeddings.position_embeddings.weight"][FIRST_POSITION:][: ids.shape[1]]
        x = self.normalize(self.weights["embeddings.word_embeddings.weight"][ids] + positions, "embeddings")
        bias = self.weights["encoder.relative_attention_bias.weight"][position_buckets(ids.shape[1])].transpose(2, 0, 1)
        for name in (f"encoder.layer.{layer}" for layer in range(LAYERS)):
            x = self.normalize(x + self.attention(x, bias, f"{name}.attention.attn"), f"{name}.attention")
            hidden = gelu(self.linear(x, f"{name}.intermediate.dense"))
            x = self.normalize(x + self.linear(hidden, f"{name}.output.dense"), f"{name}.output")
        return np.asarray(x.mean(axis=1))


def embed(passages: list[str]) -> Array:
    """Embeddings of unit length."""
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
    model, vectors = Model(), np.empty((len(passages), WIDTH), np.float32)
    for rows, ids in batches_by_length(tokenizer_of(MODEL), passages):
        vectors[rows] = model.embed(ids)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
