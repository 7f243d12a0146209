"""The fused gains pass, against eager torch and against the speed of memory."""

import torch
from _measure import Targets, fastest

from torchsub.kernels import formulas
from torchsub.kernels.backend import choose
from torchsub.kernels.sources import Dense, Rows


def main() -> None:
    matrix, best = torch.rand(10_000, 10_000), torch.rand(10_000)
    kernels, rows = choose(matrix.device), Rows(10_000, a=best.double())

    def fused() -> torch.Tensor:
        return kernels.gains(Dense(matrix), formulas.excess, rows)

    def eager() -> torch.Tensor:
        return (matrix - best[:, None]).clamp_(min=0).sum(0)

    torch.testing.assert_close(fused().float(), eager())
    ours, plain, limit = fastest(fused, eager, matrix.sum, rounds=15)
    targets = Targets("gains")
    speeds = f"fused {0.4 / ours:.1f}, eager {0.4 / plain:.1f}, torch.sum {0.4 / limit:.1f} GB/s"
    targets.add("speed-up over eager torch", plain / ours, low=15, detail=speeds)
    targets.add("% of torch.sum's bandwidth", 100 * limit / ours, low=75)


if __name__ == "__main__":
    main()
