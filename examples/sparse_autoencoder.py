"""Sparse features of a language model: collect activations, train, splice in, and read the atoms.

python -m examples.sparse_autoencoder [--text FILE]

It needs the extra `language`, downloads the model (350 MB), and takes about five minutes on a CPU.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_scsa as ts
from examples._common import make_parser
from examples._language import LanguageModel

ATOMS, ACTIVE, SHOWN = 2048, 32, 10


def train(x: Tensor, steps: int) -> ts.nn.SparseAutoencoder:
    layer = ts.nn.SparseAutoencoder(x.shape[1], ATOMS, k=ACTIVE)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.003)
    for step in range(1, steps + 1):
        batch = x[torch.randint(len(x), (256,))]
        loss = (layer(batch) - batch).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 100 == 0:
            print(f"  step {step}: {loss.item() / batch.var(0).mean():.1%} unexplained", flush=True)
    return layer.eval().requires_grad_(False)


def show_atoms(lm: LanguageModel, passages: Tensor, codes: Tensor) -> None:
    """Atoms from common to rare, each with the different words before and at its strongest uses."""
    uses = codes.count_nonzero(0)
    order = uses.argsort(descending=True)[: int((uses >= 8).sum())]
    for atom in order[torch.linspace(0, len(order) - 1, SHOWN + 1).long()[1:]].tolist():
        found = {}
        for row in codes[:, atom].topk(8).indices.tolist():
            passage, place = divmod(row, passages.shape[1] - 1)
            before, token = (lm.tokenizer.decode(passages[passage, place + k]) for k in (0, 1))
            found[f"{before}[{token}]".strip()] = None
        print(f"  atom {atom:4}, in {uses[atom] / len(codes):5.1%}: ", "  ".join(list(found)[:5]))


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = make_parser(__doc__, "take 8,000 tokens and 60 steps, not 100,000 and 300")
    parser.add_argument("--text", type=Path, help="the default is Python's language reference")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--block", type=int, default=3, help="the block whose output is coded")
    args = parser.parse_args(argv)
    torch.manual_seed(0)

    lm = LanguageModel(args.model, args.block)
    passages = lm.passages(args.text, 8_000 if args.quick else 100_000)
    held_out, rest = passages.tensor_split([len(passages) // 10])
    print(f"Collecting the activations of {passages.numel():,} tokens", flush=True)
    x, test = lm.activations(rest), lm.activations(held_out)
    args.out.mkdir(parents=True, exist_ok=True)
    np.save(args.out / "activations.npy", x.numpy())

    print(f"Training {ATOMS} atoms, {ACTIVE} active", flush=True)
    layer = train(x, 60 if args.quick else 300)
    torch.save(layer.state_dict(), args.out / "sparse_autoencoder.pt")
    codes = layer.encode(test)
    error = (layer.decode(codes) - test).square().mean()
    results = {
        "Unexplained variance": float(error / test.var(0).mean()),
        "Active atoms a token": float(codes.count_nonzero() / len(codes)),
        "The model's loss": lm.loss(held_out),
        "With the reconstruction": lm.loss(held_out, layer),
        "With the mean activation": lm.loss(held_out, lambda _: x.mean(0)),
    }
    print("On held-out text")
    for name, value in results.items():
        print(f"  {name:<26}{value:7.3f}")
    print("Some atoms, and the [tokens] that fire them most")
    show_atoms(lm, held_out, codes)
    print(f"Saved activations.npy and sparse_autoencoder.pt in {args.out}")
    return results


if __name__ == "__main__":
    main()
