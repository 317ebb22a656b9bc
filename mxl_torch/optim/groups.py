"""Parameter groups for a model that mixes PSD and ordinary parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn


def param_groups(
    model: nn.Module,
    *,
    psd: Iterable[str] | Mapping[str, Mapping[str, Any]] = (),
    **adamw_options: Any,
) -> list[dict[str, Any]]:
    """Split a model's parameters into groups for `MXL`. Nothing is guessed from a shape.

    Args:
        model: A module declares its own PSD parameters with a method ``psd_options()`` that maps
            their names to group options, as `Mahalanobis` does.
        psd: The full names of further PSD parameters, or a mapping from names to group options,
            such as ``{"head.cov": {"max_trace": 10.0}}``.
        **adamw_options: Options for all other parameters: ``lr`` (1e-3 unless given), ``betas``,
            ``eps``, ``weight_decay``, ``amsgrad``, ``maximize``.

    Returns:
        The ordinary group first, if there is one, then one group for each set of PSD options.

    Raises:
        TypeError: If a keyword is not one of those options of AdamW.
        ValueError: If ``psd`` names a parameter that the model does not have.

    Examples:
        >>> import torch
        >>> model = nn.Linear(3, 3)
        >>> model.cov = nn.Parameter(torch.eye(3) / 4)
        >>> groups = param_groups(model, psd=["cov"], lr=1e-4)
        >>> [([name for name, _ in group["params"]], group["psd"]) for group in groups]
        [(['weight', 'bias'], False), (['cov'], True)]
    """
    if unknown := adamw_options.keys() - {
        "lr",
        "betas",
        "eps",
        "weight_decay",
        "amsgrad",
        "maximize",
    }:
        raise TypeError(
            f"{min(unknown)} is not an option of AdamW; give MXL's options to MXL, or in psd="
        )
    options: dict[nn.Parameter, dict[str, Any]] = {}
    for module in model.modules():
        if callable(declare := getattr(type(module), "psd_options", None)):
            for name, declared in declare(module).items():
                options[module.get_parameter(name)] = dict(declared)
    by_name = dict(model.named_parameters(remove_duplicate=False))
    for name in [psd] if isinstance(psd, str) else psd:
        if name not in by_name:
            square = [key for key, p in by_name.items() if p.ndim > 1 and p.size(-1) == p.size(-2)]
            raise ValueError(f"the model has no parameter {name!r}; its square ones: {square[:10]}")
        chosen = psd[name] if isinstance(psd, Mapping) else {}
        options.setdefault(by_name[name], {}).update(chosen)

    ordinary: list[tuple[str, nn.Parameter]] = []
    matrices: dict[tuple[Any, ...], list[tuple[str, nn.Parameter]]] = {}
    for name, parameter in model.named_parameters():
        if parameter in options:
            key = tuple(sorted(options[parameter].items()))
            matrices.setdefault(key, []).append((name, parameter))
        else:
            ordinary.append((name, parameter))
    groups = [{"params": ordinary, "psd": False, **adamw_options}] if ordinary else []
    return groups + [{"params": named, "psd": True, **dict(key)} for key, named in matrices.items()]
