"""The model: features of a query's evidence, and a small neural network that predicts the share of neighbors missed."""

from dataclasses import dataclass

import numpy as np

from workloads import Array

HIDDEN_UNITS = 32
BATCH = 1024


def features(evidence: dict[str, Array]) -> Array:
    """As `Evidence::features` in src/search/miss_model.rs, which says what each is."""
    e = {key: np.asarray(value, np.float64) for key, value in evidence.items()}
    first, following, kth, is_ip = e["first_score"], e["next_score"], e["kth_distance"], e["is_inner_product"] > 0
    unit = e["spacing"] * np.where(is_ip, e["query_length"], np.sqrt(np.abs(following))) + 1e-30
    gap = np.maximum(following - first, 1e-6 * unit)

    def log(value: Array, low: float, high: float) -> Array:
        return np.asarray(np.log(np.clip(value, low, high)))

    def signed_log(value: Array) -> Array:
        return np.asarray(np.sign(value) * log(1 + np.abs(value), 1, 20))

    columns = [
        log(e["k"], 1, 100),
        is_ip,
        e["entries_per_row"],
        log(e["probes"], 2, 2048),
        log(1 - e["probes"] / e["lists"], 0.05, 1),
        log(e["lateness"], 0.002, 1),
        log((e["mean_hit_score"] - first) / gap, 0.02, 1),
        log((following - e["middle_score"]) / gap, 0.01, 1),
        log((kth - e["mean_distance"]) / gap, 0.01, 5),
        log((kth - e["best_distance"]) / gap, 0.03, 8),
        signed_log((following - kth) / gap),
        signed_log((following - kth) / unit),
        log(gap / unit, 0.002, 20),
        log(gap / (np.abs(first) + np.abs(following) + 1e-30), 0.001, 1),
        log(gap / (np.abs(kth) + 1e-30), 0.002, 20),
        np.where(is_ip, 0, log(following / (np.abs(kth) + 1e-30), 0.05, 20)),
    ]
    return np.stack(columns, axis=-1)


@dataclass
class Network:
    """logit = inputs . direct + relu(inputs . hidden) . output, where the last input is 1."""

    direct: Array
    hidden: Array
    output: Array

    def predict(self, rows: Array) -> Array:
        inputs = np.concatenate([rows, np.ones_like(rows[..., :1])], axis=-1)
        logit = inputs @ self.direct + np.maximum(inputs @ self.hidden, 0) @ self.output
        return np.asarray(1 / (1 + np.exp(-np.clip(logit, -30, 30))))


def train(rows: Array, missed: Array, weights: Array, steps: int) -> Network:
    """Minimizes the weighted cross-entropy with Adam. Small predictions weigh more, since searches stop at those."""
    random, size = np.random.default_rng(0), rows.shape[1] + 1
    # `standardize` maps inputs to zero mean and unit variance. It is multiplied into the result.
    standardize = np.diag(np.append(1 / (rows.std(axis=0) + 1e-6), 1))
    standardize[-1, :-1] = -rows.mean(axis=0) * np.diag(standardize)[:-1]
    inputs, shares = np.column_stack([rows, np.ones(len(rows))]) @ standardize, np.cumsum(weights) / weights.sum()
    direct, hidden = np.append(np.zeros(size - 1), -2), random.normal(size=(size, HIDDEN_UNITS)) / np.sqrt(size)
    output = random.normal(size=HIDDEN_UNITS) / 10
    parameters = [direct, hidden, output]
    means, squares = [np.zeros_like(p) for p in parameters], [np.zeros_like(p) for p in parameters]
    for step in range(steps):
        batch = np.searchsorted(shares[:-1], random.random(BATCH))
        some = inputs[batch]
        active = np.maximum(some @ hidden, 0)
        predicted = 1 / (1 + np.exp(-some @ direct - active @ output))
        error = (predicted - missed[batch]) / np.sqrt(predicted + 0.03) / BATCH
        to_hidden = some.T @ (np.outer(error, output) * (active > 0))
        gradients = [some.T @ error, to_hidden + 2e-4 * hidden, active.T @ error + 2e-4 * output]
        for parameter, mean, square, gradient in zip(parameters, means, squares, gradients, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            parameter -= 0.02 * (1 - step / steps) * mean / (np.sqrt(square) + 1e-8)
    return Network(standardize @ direct, standardize @ hidden, output)
