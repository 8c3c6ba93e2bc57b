"""Recover a photograph from a tenth as many measurements as pixels, with no tuning.

python -m examples.demo
"""

from collections.abc import Sequence
from pathlib import Path

import torch

import torch_scsa as ts
from examples import ecg
from examples._common import compare, make_parser, photograph, psnr, recover_image, tuned_lasso
from examples._operators import blocks

BLOCK, SHARE = 32, 0.1


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = make_parser(__doc__, quick="a 64×64 part, not 256×256")
    parser.add_argument("recording", type=Path, nargs="?", help="run examples.ecg on this instead")
    args = parser.parse_args(argv)
    if args.recording is not None:
        return ecg.main(argv)

    image = photograph(args.quick)
    gaussian = ts.problems.make_matrix(round(SHARE * BLOCK**2), BLOCK**2)
    A = blocks(torch.linalg.qr(gaussian.T).Q.T, image.shape)
    b = A(image)

    W = ts.operators.Wavelet(image.shape, "sym4", levels=3 if args.quick else 4)
    lasso = tuned_lasso(
        A @ W, b, lambda c: psnr(W(c), image), decades=(2, 3.5), tol=1e-4, weights=~W.coarse_mask()
    )
    estimates = {"Wavelet Lasso, tuned": W(lasso), **recover_image(A, b)}
    title = f"A photograph from {SHARE:.0%} as many random measurements as pixels"
    return compare(title, {"Original": image}, estimates, image, args.out, "demo")


if __name__ == "__main__":
    main()
