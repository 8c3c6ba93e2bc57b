"""Samples that are sums of a few known atoms, and a plain training loop."""

import copy
from functools import cache

import torch
from torch.nn.functional import mse_loss, normalize

import torch_scsa as ts

D, M, K = 24, 48, 4


@cache
def features(seed=0, signed=False):
    """The atoms, the codes and the samples."""
    generator = torch.Generator().manual_seed(seed)
    atoms = normalize(torch.randn(M, D, generator=generator))
    codes = (torch.rand(20_000, M, generator=generator) < K / M).float()
    codes *= 1 + torch.rand(codes.shape, generator=generator)
    if signed:
        codes *= torch.randn(codes.shape, generator=generator).sign()
    return atoms, codes, codes @ atoms + 0.02 * torch.randn(len(codes), D, generator=generator)


def fresh(*sizes, **settings):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return ts.nn.SparseAutoencoder(*(sizes or (D, M, K)), **settings)


def train(layer, x, steps, lr=0.003, batch=128):
    optimizer, generator = torch.optim.Adam(layer.parameters(), lr), torch.Generator()
    for _ in range(steps):
        rows = x[torch.randint(len(x), (batch,), generator=generator)]
        optimizer.zero_grad()
        mse_loss(layer(rows), rows).backward()
        optimizer.step()
    return layer


@cache
def _trained():
    return train(fresh(), features()[2], 400).eval()


def trained():
    return copy.deepcopy(_trained())


def cosine(layer, atoms):
    return float((atoms @ layer.atoms.detach().float().T).abs().amax(1).mean())


def count(layer, x):
    return float(layer.encode(x).count_nonzero()) / len(x)


def unexplained(layer, x):
    return float((layer(x).detach() - x).double().square().mean() / x.double().var(0).mean())
