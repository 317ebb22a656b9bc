"""The exponential of a Hermitian matrix of moderate spread, by matrix products alone.

A polynomial of degree 8 stands in for a root of exp, and is then squared repeatedly. Only the top
of the spectrum carries weight, so lower down the polynomial need not be accurate, only small. That
lets it cover two to seven times the interval of one that is accurate throughout.
"""

import functools
import itertools
import math

import torch
from torch import Tensor

from mxl_torch.psd.blocks import diagonal

# The interval that each number of squarings covers within the tolerance below.
_WIDTHS = (4.1, 9.2, 31.0, 83.0, 194.0, 398.0)
# Estimates of a spectrum's ends fall short, so these shares of the interval are kept beyond them.
_ABOVE, _BELOW = 0.07, 0.10
WIDEST = _WIDTHS[-1] * (1 - _ABOVE - _BELOW)


@functools.cache
def _coefficients(squarings: int) -> tuple[float, ...]:
    """The polynomial on [-1, 1], arranged so that three products evaluate it.

    With ``y = x^2 (a x^2 + b x)``, it is ``(y + c x^2 + d x) (y + e x^2) + f y`` plus a quadratic.
    The letters follow by matching powers from the top. For such schemes, see Sastre and Ibanez,
    Mathematics 9(14), 1600, 2021.
    """
    nodes = torch.linspace(0, math.pi, 400, dtype=torch.float64, device="cpu").cos()
    values, root = (_WIDTHS[squarings] * ((nodes - 1) / 2 + _ABOVE)).exp(), 2.0**-squarings
    tolerance = (values * (1 + 3e-6) + 5e-7) ** root - values**root
    basis, wanted = torch.linalg.vander(nodes, N=9) / tolerance[:, None], values**root / tolerance
    weights = torch.ones_like(nodes)
    for _ in range(20):  # Lawson's way to the least largest error, by weighted least squares
        series = torch.linalg.pinv(basis * weights[:, None]) @ (wanted * weights)
        weights *= (basis @ series - wanted).abs().sqrt()
    p = series.tolist()
    a = math.sqrt(p[8])
    b = p[7] / (2 * a)
    both = (p[6] - b**2) / a  # c + e
    d = (p[5] - b * both) / a
    linear, constant = both - a * d / b, p[4] - b * d - a * p[3] / b
    # Of the two solutions, the one nearer 0 loses fewer digits to cancellation.
    e = (linear - math.copysign(math.sqrt(linear**2 - 4 * constant), linear)) / 2
    return a, b, both - e, d, e, (p[3] - d * e) / b, p[2], p[1], p[0]


def _product(left: Tensor, right: Tensor, out: Tensor, beta: float = 0, alpha: float = 1) -> Tensor:
    """``beta * out + alpha * left @ right``, in ``out``, for stacks whose result is Hermitian.

    Of one large matrix, only the strips on and above the diagonal are computed.
    """
    size = left.shape[-1]
    if size < 384 or len(left) > 1:
        return out.baddbmm_(left, right, beta=beta, alpha=alpha)
    edges = [size * quarter // 4 for quarter in range(0, 5, 2 if size < 768 else 1)]
    for start, stop in itertools.pairwise(edges):
        strip = out[0, start:stop, start:]
        strip.addmm_(left[0, start:stop], right[0, :, start:], beta=beta, alpha=alpha)
        out[0, stop:, start:stop] = strip[:, stop - start :].mH
    return out


def exponential(matrix: Tensor, top: Tensor, span: float) -> tuple[Tensor, float]:
    """``exp(matrix - top)``, and the eigenvalue of that result up to which it can be trusted.

    ``top`` is ``(..., 1)`` and ``span`` at most `WIDEST`: estimates from below of the largest
    eigenvalue, and of its distance from the least. The matrix is left as it is.
    """
    squarings = sum(span > width * (1 - _ABOVE - _BELOW) for width in _WIDTHS)
    width, (a, b, c, d, e, f, p2, p1, p0) = _WIDTHS[squarings], _coefficients(squarings)
    # Fresh memory costs as much as a pass over it, so four buffers serve throughout.
    x, square, left, right = matrix.new_empty(4, top.numel(), *matrix.shape[-2:])
    torch.mul(matrix.view_as(x), 2 / width, out=x)
    diagonal(x).sub_(top.view(-1, 1) + (_ABOVE - 0.5) * width, alpha=2 / width)
    _product(x, x, square)
    _product(square, torch.add(x, square, alpha=a / b, out=left), right, alpha=b)
    right.add_(square, alpha=e)
    torch.add(right, square, alpha=c - e, out=left).add_(x, alpha=d)
    x.add_(right, alpha=f / p1).add_(square, alpha=(p2 - f * e) / p1)
    diagonal(_product(left, right, x, beta=p1)).add_(p0)
    for _ in range(squarings):
        x, square = _product(x, x, square), x
    return x.view_as(matrix), math.exp(_ABOVE * width)
