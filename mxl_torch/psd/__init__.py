"""The geometry of positive-semidefinite matrices under a trace bound, as pure functions.

Every matrix argument is ``(..., n, n)``, real or complex; only its Hermitian part counts. The last
``block_dims`` leading dimensions are the blocks of one block-diagonal matrix and share one bound.
The other leading dimensions are independent, and a scalar result has their shape. Shapes are
written ``(*batch, *blocks, n, n)`` to tell the two apart. A matrix is feasible if it is positive
semidefinite with a trace of at most ``max_trace``.

Autograd through these functions is undefined at repeated eigenvalues, as it is for ``eigh``.
"""

from mxl_torch.psd.divergence import entropy, entropy_conjugate, fenchel_coupling, quantum_kl
from mxl_torch.psd.gap import optimality_gap
from mxl_torch.psd.mirror import inverse_mirror_map, mirror_map
from mxl_torch.psd.spectral import factor

__all__ = [
    "entropy",
    "entropy_conjugate",
    "factor",
    "fenchel_coupling",
    "inverse_mirror_map",
    "mirror_map",
    "optimality_gap",
    "quantum_kl",
]
