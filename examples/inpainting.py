"""Fill in a photograph of which 70% of the pixels are lost and the rest are noisy.

python -m examples.inpainting
"""

from collections.abc import Sequence

import torch
from skimage.restoration import inpaint_biharmonic

import torch_scsa as ts
from examples._common import compare, make_parser, photograph, recover_image

KEPT, NOISE_STD = 0.3, 0.05


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    args = make_parser(__doc__, quick="a 64×64 part, not 256×256").parse_args(argv)
    image, generator = photograph(args.quick), torch.Generator().manual_seed(0)
    keep = torch.rand(image.shape, generator=generator) < KEPT
    A = ts.operators.Mask(keep)
    b = A(image + NOISE_STD * torch.randn(image.shape, generator=generator))

    holes = A.adjoint(b)
    biharmonic = torch.tensor(inpaint_biharmonic(holes.numpy(), ~keep.numpy()))
    estimates = {"Biharmonic": biharmonic, **recover_image(A, b)}
    title = f"A photograph from {KEPT:.0%} of its pixels, with noise of unknown level"
    return compare(title, {"Measured": holes}, estimates, image, args.out, "inpainting")


if __name__ == "__main__":
    main()
