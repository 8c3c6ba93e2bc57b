"""How this file was written. Every later release must open it, so never write it again."""

from pathlib import Path

import torch

import torch_scsa as ts
from torch_scsa.sklearn import SCSAClassifier, SCSARegressor

if __name__ == "__main__":
    A, b, _ = ts.problems.make_problem(20, 24, 2, noise_std=0.01, dtype=torch.float64, seed=0)
    X, y, quick = A.numpy(), b[0].numpy(), {"alphas": 4, "concavities": [0], "cv": 2}
    p, t = ts.posterior(A, b), torch.arange(16.0)
    stored = {
        "X": X,
        "posterior": p,
        "interval": p.interval(0.9),
        "sources": ts.locate(lambda f: (f[..., None] * t).cos(), t.cos(), t / 8 + 0.2),
        "regressor": SCSARegressor(**quick).fit(X, y),
        "classifier": SCSAClassifier(**quick).fit(X[:, :3], X[:, 0] > 0),
    }
    # The regressor has worked out its posterior, and the classifier has not.
    stored["std"] = stored["regressor"].predict(X, return_std=True)[1]
    torch.save(stored, Path(__file__).with_name("stored.pt"))
